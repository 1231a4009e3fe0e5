"""Lowers a problem's unknowns, priors and dynamics to a program."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import sympy

from compartments.codegen.program import Shape, Variable, shape_of
from compartments.diagram.axes import check_differs, entries
from compartments.inference.dirichlet import DirichletStates
from compartments.inference.table import filled
from compartments.inference.transforms import constrain, stretch
from compartments.language.calendar import moment_text
from compartments.language.distribution import Distribution
from compartments.language.functions import Expr, require
from compartments.language.interventions import Intervention, as_interventions
from compartments.language.varying import EachStep
from compartments.simulation.interventions import rows_governed
from compartments.simulation.moment import Moment
from compartments.simulation.scope import Scope
from compartments.simulation.steps import Change, History, advance, run_steps
from compartments.simulation.values import is_expression, names_reached, own_names, symbols
from compartments.support.errors import CompartmentsError, located

if TYPE_CHECKING:
    from compartments.inference.problem import Problem


class Block(NamedTuple):
    """One unknown, which may be an array. `latent` ones are too many to list in a summary."""

    name: str
    prior: Distribution | None  # None for a latent state, whose density is the process noise
    arguments: list[Variable]
    value: Variable
    latent: bool


class Lowering(Scope):
    """The program's inputs are the blocks, in order: unconstrained, or as they are if `natural`.

    `rows` and `values` may differ from the problem's own, for a forecast and its scenario. So may
    further `interventions` be added, which must begin after the data and bring no unknowns.
    """

    def __init__(
        self,
        problem: "Problem",
        *,
        natural: bool = False,
        rows: int | None = None,
        values: Mapping[str, Any] | None = None,
        interventions: Sequence[Intervention] = (),
    ) -> None:
        self.problem, self.table, self.natural = problem, problem._table, natural
        fitted = self.table.timeline
        for further in as_interventions(interventions):
            if rows_governed(further, fitted)[0] <= fitted.rows:
                raise CompartmentsError(
                    f"a forecast's {type(further).__name__} must begin after the data, at "
                    f"{moment_text(fitted.later(fitted.rows + 1))} or later. One that acts "
                    "within the data belongs in the Problem."
                )
        super().__init__(
            problem._diagram,
            problem._values if values is None else values,
            replace(fitted, rows=rows or fitted.rows),
            substeps=problem._substeps,
            fitted=fitted.rows,
            interventions=[*problem.interventions, *interventions],
        )
        if self.diagram.transfers and (problem.noise or problem.states):
            raise CompartmentsError(
                "a Transfer cannot be combined with noise or states. Remove it."
            )
        own = len(problem._diagram.interventions) + len(problem.interventions)
        self._further = tuple(
            f"{type(further).__name__.lower()}{number}."
            for number, further in enumerate(interventions, start=own + 1)
        )
        self.blocks: list[Block] = []
        self.log_prior: list[Expr] = []
        self.log_jacobian: list[Expr] = []
        for name, value in self.values.items():
            if not is_expression(value):
                self.parameter(name)
        self.initial = {} if problem.states else self.initial_state(problem.initial)
        if self.batches:
            raise CompartmentsError(
                "a problem takes one value for each parameter, not an array. For values that "
                "change in time, use Piecewise."
            )
        self._check_covariates()
        discrete = "hazards" if problem.hazards else "difference"
        self.stepper = discrete if problem._method in ("difference", "multinomial") else "rk4"
        self.noise = None if problem.noise is None else DirichletStates(self)
        for name, level in self.noise.unknowns.items() if self.noise else ():
            self.blocks.append(Block(name, None, [], level, True))

    def total(self, value: Expr, over: Shape | None = None) -> Variable:
        value = sympy.sympify(value, strict=True)
        return self.build.sum(value, shape_of(value).join(over or Shape()))

    def arguments_of(self, prior: Distribution) -> list[Variable]:
        return [Moment(self).argument(argument) for argument in prior.arguments]

    def unknown(self, name: str, prior: Distribution, over: Shape, *, latent: bool = False) -> Expr:
        if prior.counts:
            raise CompartmentsError(
                f"{prior} takes only whole numbers, so it is no prior. Use Gamma or LogNormal."
            )
        if name.startswith(self._further):
            raise CompartmentsError("no data bear on a forecast's intervention. Give it a number.")
        arguments = self.arguments_of(prior)
        if any(not set(argument.over.strata) <= set(over.strata) for argument in arguments):
            raise CompartmentsError(
                f"the arguments of {prior} differ by stratum, but {name!r} does not. Let it "
                "differ, or give a prior for each label."
            )
        if any(argument.over.lead for argument in arguments) and over.lead != self.row:
            raise CompartmentsError(
                f"the arguments of {prior} vary in time. Use EachStep for that."
            )
        value = self.build.input(over)
        exact_logs = {}
        if not self.natural:
            lower, upper = prior.support(*arguments)
            if prior.has_long_tails:
                stretched, log_jacobian = stretch(value, *prior.tails(*arguments))
                self.log_jacobian.append(self.total(log_jacobian, over))
                value = self.build.let(stretched)
            constrained = constrain(value, lower, upper)
            value = self.build.let(constrained.value, over)
            self.log_jacobian.append(self.total(constrained.log_jacobian, over))
            if lower is not None:
                exact_logs[sympy.log(value - lower)] = constrained.log_above_lower
            if upper is not None:
                exact_logs[sympy.log(upper - value)] = constrained.log_below_upper
        density = sympy.sympify(prior.log_density(value, *arguments), strict=True)
        self.log_prior.append(self.total(density.xreplace(exact_logs), over))
        self.blocks.append(Block(name, prior, arguments, value, latent))
        return value

    def undeclared(self, name: str) -> Expr:
        """A column of the data. Those that the dynamics use were checked to have no gaps."""
        if name in self.diagram.compartments or name not in self.table.frame.columns:
            return super().undeclared(name)
        values = filled(self.table.by_row(name, 1, self.timeline.rows))
        return self.build.constant(values, Shape(self.row))

    def at_start(self, name: str) -> Expr:
        if name in self.values or name not in self.table.frame.columns:
            return super().at_start(name)
        value = self.table.by_row(name, 0, 0) if 0 in self.table.last else np.array([np.nan])
        self.table.check_complete(name, value, 0, "the initial state uses it")
        return self.build.constant(value[0])

    def _check_covariates(self) -> None:
        drawn = [value for value in self.values.values() if isinstance(value, EachStep)]
        used = names_reached([*symbols(self.diagram.needs), *drawn], self.diagram, self.values)
        for column in self.table.columns_among(used, own_names(self.diagram, self.values)):
            values = self.table.by_row(column, 1, self.fitted)
            self.table.check_complete(column, values, 1, "the model needs it at every step")

    @property
    def feasibility(self) -> Expr:
        """0, or NaN if the unknowns give a compartment a negative start."""
        return sympy.Add(*(self.total(require(x)) for x in self.initial.values() if x.varies))

    @cached_property
    def history(self) -> History:
        if not self.diagram.compartments:
            return History(self, self.row, {}, {}, {})
        if self.noise:
            return self.noise.history
        if self.problem.states:
            before = self._from_data(0)
            return History(self, self.row, before, self._from_data(1), self.step_from(before).flows)
        return run_steps(self, self.initial, self.stepper)

    def step_from(self, before: Mapping[str, Expr]) -> Change:
        """Where each row's first state leads by the row's end, for all rows at once."""
        state, length = dict(before), self.build.constant(self.timeline.step / self.substeps)
        flows: dict[str, Expr] = dict.fromkeys(self.diagram.named_flows, 0)
        for substep in range(self.substeps):
            times = (np.arange(self.timeline.rows) + substep / self.substeps) * self.timeline.step
            time = self.build.constant(times, Shape(self.row))
            moved = advance(self, state, time, length, self.stepper)
            state = {name: self.build.let(value) for name, value in moved.compartments.items()}
            flows = {name: flows[name] + moved.flows[name] for name in flows}
        return Change(state, flows)

    def _from_data(self, first_row: int) -> dict[str, Expr]:
        states = self.problem.states
        absent = [name for name in self.diagram.compartments if name not in states]
        flows = [self.diagram.expand(flow.expression) for flow in self.diagram.flows]
        needed = names_reached(
            [*flows, *symbols(self.problem._mentioned)], self.diagram, self.values
        )
        if missing := [name for name in absent if name in needed]:
            raise CompartmentsError(
                f"states: the model needs {missing[0]!r} too. Give a column or expression for it."
            )
        rows = first_row, first_row + self.timeline.rows - 1
        columns = {
            column: self.build.constant(filled(self.table.by_row(column, *rows)), Shape(self.row))
            for column in self.table.frame.columns
        }
        moment = Moment(self, columns)
        return {name: self._state(name, moment) for name in self.diagram.compartments}

    def _state(self, name: str, moment: Moment) -> Expr:
        over = Shape(self.row, self.strata_of(name))
        if name not in self.problem.states:
            return self.build.let(0, over)
        value, axes = self.problem.states[name], self.axes.of_name(name)
        with located(f"states: {name!r}"):
            check_differs(name, self.axes.of_value(value), axes)
            parts = list(entries(self.diagram, value))
            if whole := [axis for cell, _ in parts for axis in sorted(axes - cell.keys())]:
                raise CompartmentsError(
                    f"it differs by {whole[0]}. Give a column for each label, as in "
                    f'{{"{self.diagram.strata[whole[0]][0]}": "a_column", ...}}.'
                )
            return self.build.let(self.labelled(name, parts, over.strata, moment), over)
