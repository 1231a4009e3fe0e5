"""Lowers what is measured over windows of rows: prevalence, incidence, columns and delays."""

from functools import cached_property
from typing import Any

import numpy as np
import sympy

from compartments.codegen.program import Shape, Variable, shape_of
from compartments.diagram.axes import axis_of
from compartments.language import functions
from compartments.language.delays import delay_matrix, delay_weights
from compartments.language.evaluate import evaluate
from compartments.language.expressions import names_in
from compartments.language.functions import Expr
from compartments.lowering.scope import FitScope
from compartments.observed.series import Series
from compartments.observed.table import filled
from compartments.simulation.environment import Environment
from compartments.simulation.steps import History, windows
from compartments.simulation.values import names_reached, own_names
from compartments.support.arrays import Integers
from compartments.support.errors import CompartmentsError, check_known, listing, located


class Window(Environment):
    """A compartment is its prevalence at the end of each window, and a flow its incidence."""

    scope: FitScope

    def __init__(self, scope: FitScope, history: History, first: Integers, last: Integers) -> None:
        self.axis = scope.build.axis("entry", len(last), scope.row, np.maximum(last - 1, 0))
        super().__init__(scope, time=scope.build.constant(last * scope.timeline.step, self.along))
        self.history, self.first, self.last = history, np.maximum(first, 1), last

    @property
    def along(self) -> Shape:
        return Shape(self.axis)

    def leaf(self, name: str) -> Expr:
        scope, at_start = self.scope, self.last == 0
        if not at_start.any():
            return self._after_start(name)
        first = scope.initial[name] if name in scope.initial else scope.at_start(name)
        if at_start.all():
            return first
        chosen = scope.build.constant(at_start, self.along)
        return scope.build.let(functions.where(chosen, first, self._after_start(name)))

    def _after_start(self, name: str) -> Expr:
        if name in self.history.after:
            return self.history.prevalence(name, self.last, self.axis)
        if name in self.history.flows:
            return self.history.incidence(name, self.first, self.last, self.axis)
        return super().leaf(name)

    def across(self, call: Expr) -> Expr:
        if call.func is not functions.delayed:
            return super().across(call)
        scope, (source, delay) = self.scope, call.args
        check_known("delay", [delay.name], scope.delays)
        reached = names_reached([source], scope.diagram, scope.values)
        columns = scope.table.columns_among(reached, own_names(scope.diagram, scope.values))
        from_data = bool(columns) and columns == names_in(source)
        # Only the data have a past before the start.
        low = min(1, int(scope.table.first[0])) if columns else 1
        if low < 1 and not from_data:
            raise CompartmentsError(
                f"the data begin before the start, so delayed() may hold columns or the model's "
                f"names, but not both. Leave only {listing(columns)} inside it."
            )
        rows = scope.timeline.rows - low + 1
        weights = delay_weights(scope.delays[delay.name], scope.timeline.step, rows)
        of_flows = not reached.isdisjoint(scope.diagram.named_flows)
        # Without a compartment or a flow, what is made of columns is a count over the data's row.
        of_columns = (
            bool(columns) and reached.isdisjoint(scope.diagram.compartments) and not of_flows
        )
        first = self.first if of_flows or of_columns else self.last
        matrix = windows(first - low, self.last - low + 1, rows) @ delay_matrix(weights, rows)
        shares = scope.table.shares(low, scope.timeline.rows) if of_columns else np.ones(rows)
        known = {}
        for column in columns:
            values = scope.table.by_row(column, low, scope.timeline.rows)
            scope.table.check_complete(column, values, low, "a delay looks back on it")
            known[column] = filled(values)
        every = np.arange(low, low + rows)
        if from_data:
            known[functions.TIME.name] = every * scope.timeline.step
            return scope.build.constant(matrix @ (shares * evaluate(source, known)), self.along)
        each_row = Window(scope, self.history, every, every)
        for column, values in known.items():
            each_row.known[column] = scope.build.constant(values, each_row.along)
        value = each_row.lower(source)
        return scope.build.apply(matrix.multiply(shares), value, each_row.axis, self.axis)


class Measurement:
    """One series in a program: its distribution's arguments and its data, entry by entry."""

    def __init__(self, scope: FitScope, history: History, series: Series) -> None:
        self.series, self.build = series, scope.build
        self.window = Window(scope, history, series.first, series.last)
        self.along = self.window.along
        with located(f"observation of {listing(series.columns)}"):
            if series.transitions:
                arguments = self._transitions(scope, history)
            else:
                arguments = [self.window.argument(a) for a in series.family.arguments]
            if series.stratum:
                arguments = self.picked(arguments)
            for axis in (axis for argument in arguments for axis in shape_of(argument).strata):
                raise CompartmentsError(
                    f"it differs by {scope.labels[axis].name}, but a column holds one number a "
                    f"row. Add the strata up with sum(), or pick one, as in "
                    f"stratum={scope.labels[axis][0]!r}."
                )
        missing = np.isnan(series.values)
        if missing.any() and len(series.columns) > 1:
            # A category that was not reported falls in with the unobserved rest.
            present = [scope.build.constant(~gaps, self.along) for gaps in missing.T]
            arguments[1:] = [p * mask for p, mask in zip(arguments[1:], present, strict=True)]
        self.arguments = [scope.build.let(argument) for argument in arguments]
        self.observed = [
            scope.build.constant(values, self.along) for values in np.nan_to_num(series.values).T
        ]

    def picked(self, arguments: list[Expr]) -> list[Expr]:
        """The arguments at the series' labels. Counts add, through their first argument."""
        scope = self.window.scope
        chosen: dict[str, list[str]] = {}
        for label in self.series.stratum:
            chosen.setdefault(axis_of(scope.diagram, label), []).append(label)
        for name, labels in chosen.items():
            axis, mask = scope.strata[name], scope.mask({name: labels})
            differs = [axis in shape_of(argument).strata for argument in arguments]
            if not any(differs):
                raise CompartmentsError(f"nothing in it differs by {name}. Remove that label.")
            if len(labels) > 1 and (any(differs[1:]) or not self.series.family.counts):
                raise CompartmentsError(
                    f"only a count's mean or number of trials can be added over {listing(labels)}. "
                    "Use sum() with a weight for each label."
                )
            arguments = [
                scope.summed(functions.where(mask, argument, 0), [axis]) if picked else argument
                for argument, picked in zip(arguments, differs, strict=True)
            ]
        return arguments

    def _transitions(self, scope: FitScope, history: History) -> list[Expr]:
        flows = [scope.diagram.named_flows[name] for name in self.series.transitions]
        rows, axis = self.series.last, self.window.axis
        before = {name: history.prevalence_before(name, rows, axis) for name in history.before}
        size = before[str(flows[0].source)]
        routed = any(flow.across is not None for flow in flows)
        if routed or not scope.one_euler_step:
            shares = [self.window.name(name) / size for name in self.series.transitions]
        else:
            start = scope.build.constant((rows - 1) * scope.timeline.step, self.along)
            env, length = (
                Environment(scope, before, start),
                scope.build.constant(scope.timeline.step),
            )
            shares = [length * env.lower(flow.per_member) for flow in flows]
            if all(flow.rate is not None for flow in flows):
                return [size, *shares]
        # Nobody can leave an empty compartment; the tiny term keeps 0 / 0 out of the gradient.
        return [
            size,
            *(
                functions.where(size, share.xreplace({1 / size: 1 / (size + 1e-150)}), 0)
                for share in shares
            ),
        ]

    @cached_property
    def log_density(self) -> Variable:
        family, observed = self.series.family, self.series.packed(self.observed)
        if self.series.tail:
            density = family.log_tail(observed, self.series.tail > 0, *self.arguments)
        else:
            density = family.log_density(observed, *self.arguments)
        return self.build.let(density, self.along)

    @cached_property
    def moments(self) -> list[tuple[Variable, Variable]]:
        """The mean and variance of each column; none if the distribution does not give them."""
        if (moments := self.series.family.moments(*self.arguments)) is None:
            return []
        means, variances = map(self.series.unpacked, moments)
        return [
            (self.build.let(mean, self.along), self.build.let(variance, self.along))
            for mean, variance in zip(means, variances, strict=True)
        ]

    @cached_property
    def surrogate(self) -> Variable:
        """A surrogate for the log-density that is finite wherever the model runs at all.

        It is least squares on the log scale, which also has a far wider basin than a likelihood.
        """
        family = self.series.family
        unbounded = not family.counts and family.support(*self.arguments)[0] is None
        if unbounded or not self.moments:
            return self.log_density
        terms: list[Any] = []
        for (mean, _), observed, values in zip(
            self.moments, self.observed, self.series.values.T, strict=True
        ):
            typical = 1.0 if family.counts else 1e-3 * np.nanmean(np.abs(values)) + 1e-300
            error = self._log_ratio(mean, observed, self.build.constant(typical))
            if self.series.tail:  # any value beyond the limit will do
                error = functions.where(self.series.tail * error, 0, error)
            terms.append(-5 * error**2)
        for need, have in family.capacities(self.series.packed(self.observed), *self.arguments):
            excess = self._log_ratio(need, have, 1e-9) + 0.02
            terms.append(-500 * functions.where(excess, excess, 0) ** 2)
        return self.build.let(sympy.Add(*terms), self.along)

    def _log_ratio(self, top: Expr, bottom: Expr, floor: Expr) -> Expr:
        """Of their sizes, each raised by `floor`, so that it is always finite."""
        top, bottom = (self.build.let(functions.where(x, x, -x) + floor) for x in (top, bottom))
        return self.build.let(sympy.log(top) - sympy.log(bottom))
