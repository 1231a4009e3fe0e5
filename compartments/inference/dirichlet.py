"""Latent states with Dirichlet noise: their density, a first guess, and their future.

Given all states, every step can be taken at once, so the program has no loop through time. The
unconstrained coordinates are the logarithms of each compartment's ratio to the first. Each stratum
is a population of its own.
"""

from typing import TYPE_CHECKING

import numpy as np
import sympy

from compartments.codegen.program import Shape, Variable
from compartments.language.expressions import as_expression
from compartments.language.functions import Expr, log1p, log_gamma
from compartments.simulation.moment import Moment
from compartments.simulation.rates import Setting, leaves_by_phase
from compartments.simulation.row_steps import RowSteps
from compartments.simulation.steps import History, run_steps
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError

if TYPE_CHECKING:
    from compartments.inference.lowering import Lowering


class DirichletStates:
    def __init__(self, scope: "Lowering") -> None:
        _check_closed(scope)
        assert scope.problem.noise is not None
        self.scope, build = scope, scope.build
        self.along = along = Shape(scope.row, tuple(scope.strata.values()))
        self.concentration = Moment(scope).argument(
            as_expression(scope.problem.noise.concentration)
        )
        self.population = build.let(sympy.Add(*scope.initial.values()))
        first, *others = scope.diagram.compartments
        inputs = {name: build.input(along) for name in others}
        if scope.natural:
            after = {first: self.population - sympy.Add(*inputs.values()), **inputs}
            logs = {name: sympy.log(value / self.population) for name, value in after.items()}
        else:
            ratios = {name: build.let(sympy.exp(free)) for name, free in inputs.items()}
            rest = build.let(sympy.Add(*ratios.values()))
            base, log_base = build.let(self.population / (1 + rest)), build.let(-log1p(rest))
            after = {first: base} | {name: base * ratio for name, ratio in ratios.items()}
            logs = {first: log_base} | {name: free + log_base for name, free in inputs.items()}
            scope.log_jacobian.append(scope.total(sympy.Add(*logs.values()), along))
        levels = {name: build.let(value, along) for name, value in after.items()}
        self.unknowns = {name: levels[name] for name in others}

        rows = np.arange(scope.timeline.rows)
        is_first = build.constant(rows == 0, Shape(scope.row))
        before = {
            name: build.let(
                build.take(rows - 1, x, scope.row, scope.row) + is_first * scope.initial[name]
            )
            for name, x in levels.items()
        }
        expected = scope.step_from(before)
        self.history = History(scope, scope.row, before, levels, expected.flows)
        density: Expr = log_gamma(self.concentration)
        for name, level in expected.compartments.items():
            weight = build.let(self.concentration / self.population * level)
            density += (weight - 1) * logs[name] - log_gamma(weight)
        scope.log_prior.append(scope.total(density, along))

    def noiseless(self) -> list[Variable]:
        """The unconstrained coordinates of the path that the other unknowns give without noise."""
        scope, rows = self.scope, np.arange(1, self.scope.timeline.rows + 1)
        path = run_steps(scope, scope.initial, scope.stepper)
        first, *others = (path.level(name, rows, scope.row) for name in scope.initial)
        return [scope.build.let(sympy.log(level / first)) for level in others]

    def continued(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Draws of the rows beyond the fit, by point, row, compartment and stratum."""
        scope, timeline = self.scope, self.scope.timeline
        steps = RowSteps(scope, scope.stepper, scope.substeps)
        outputs = [
            scope.build.let(self.concentration, self.along),
            *self.history.after.values(),
        ]
        concentration, *levels = scope.evaluate(outputs, points)
        leaves = scope.evaluate(leaves_by_phase(scope), points)
        now, table = Setting.of(
            [x[:, scope.fitted - 1] for x in levels], leaves, len(scope.phase_starts)
        )
        shape = (len(now), len(levels), -1)
        population, future = now.reshape(shape).sum(axis=1, keepdims=True), []
        for row in range(scope.fitted, timeline.rows):
            now, _ = steps.after(row, now.reshape(len(now), -1), table)
            if not np.all(now >= 0):
                raise CompartmentsError("a forecast's step goes below zero. Raise substeps.")
            shares = now.reshape(shape) / population
            weights = rng.gamma(concentration[:, row].reshape(len(now), 1, -1) * shares)
            now = population * weights / weights.sum(axis=1, keepdims=True)
            future.append(now)
        return np.stack(future, axis=1)


def _check_closed(scope: "Lowering") -> None:
    diagram, rule = scope.diagram, "Dirichlet noise shares out a closed population"
    if not scope.initial:
        raise CompartmentsError("Dirichlet noise needs a diagram and its initial state. Give both.")
    for flow in diagram.flows:
        if flow.source is None or flow.target is None:
            raise CompartmentsError(
                f"{rule}, but {flow.label} opens it. Lead the flow to or from a compartment."
            )
        if flow.across is not None:
            raise CompartmentsError(
                f"{rule} in each stratum, but {flow.label} moves people between strata. Remove "
                'it, or use method="multinomial" instead of noise.'
            )
    for name in diagram.compartments:
        if len(scope.strata_of(name)) < len(scope.strata):
            raise CompartmentsError(
                f"{rule} in each stratum, but {name!r} is not divided along every axis. Divide "
                'it too, or use method="multinomial" instead of noise.'
            )
