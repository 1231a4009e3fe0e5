"""Runs a fit's draws through the model, over the data and beyond, by the code that fitted them.

First come the paths of the compartments and flows, from whichever source the problem has. Then
they enter the program as inputs, and all that is measured or derived is lowered on top of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from compartments.codegen.program import Shape
from compartments.inference.continuation import Continuation, Paths
from compartments.inference.lowering import Block, Lowering
from compartments.inference.measurement import Measurement, Window
from compartments.inference.series import Series
from compartments.language.interventions import Intervention
from compartments.language.varying import EachStep
from compartments.simulation.moment import Moment
from compartments.simulation.reproduction import reproduction_along
from compartments.simulation.run import STOCHASTIC
from compartments.simulation.steps import History, from_row_0, transferred
from compartments.simulation.values import names_reached, own_names
from compartments.support import limits
from compartments.support.arrays import Floats, Integers, whole_number
from compartments.support.errors import CompartmentsError

if TYPE_CHECKING:
    from compartments.inference.fit import Fit

ADDITIVE = "additive"  # marks a series whose strata can be added up
_OWN_STREAM = 2**31  # apart from those that an estimator draws from the same seed


class Projection:
    """`count` draws of a fit, spread evenly over its chains, up to `rows` of its timeline.

    After the row `chain_from`, if one is given, the compartments move as the multinomial chain.
    """

    def __init__(
        self,
        fit: "Fit",
        count: int,
        seed: int | None = None,
        *,
        rows: int | None = None,
        chain_from: int | None = None,
        interventions: Sequence[Intervention] = (),
    ) -> None:
        self.problem, self.draws, self.chain_from = fit.problem, fit.draws, chain_from
        self.scope = scope = Lowering(
            fit.problem, natural=True, rows=rows, interventions=interventions
        )
        size = whole_number(count, "draws") * scope.timeline.rows * len(scope.diagram.elements)
        limits.check_limit("numbers in the result", size, limits.RESULT_NUMBERS, "Use fewer draws.")
        # A stream for each source of noise, so that two scenarios share what they can.
        seed = fit.estimator["seed"] if seed is None else whole_number(seed, "seed", least=0)
        seeds = np.random.SeedSequence(seed, spawn_key=(_OWN_STREAM,)).spawn(3)
        self.rng, self.process_rng, self.observation_rng = map(np.random.default_rng, seeds)
        total = fit.draws.sizes["chain"] * fit.draws.sizes["draw"]
        self.chosen = np.linspace(0, total - 1, count).astype(int)
        self._fill_points()
        self.series = self._paths() if scope.diagram.compartments else {}
        self.history = self._as_inputs(self.series)

    def _drawn(self, name: str) -> Floats:
        values = self.draws[name].to_numpy()
        return np.asarray(values.reshape(-1, *values.shape[2:])[self.chosen], dtype=float)

    def _fill_points(self) -> None:
        sizes = self.scope.build.arguments.dimensions
        ends = np.cumsum([0, *(np.prod(sizes(b.value.over), dtype=int) for b in self.scope.blocks)])
        self.points = np.zeros((len(self.chosen), ends[-1]))
        futures = {}
        for block, first, last in zip(self.scope.blocks, ends, ends[1:], strict=False):
            known = self._drawn(block.name).reshape(len(self.chosen), -1)
            self.points[:, first : first + known.shape[1]] = known
            if first + known.shape[1] < last:
                futures[block.name] = future = self.points[:, first + known.shape[1] : last]
                if block.prior is not None:
                    future[:] = self._future(block)[:, known.shape[1] :]
        if self.scope.noise and futures:
            states = self.scope.noise.continued(self.points, self.process_rng)
            for place, name in enumerate(self.scope.noise.unknowns, start=1):
                futures[name][:] = states[:, :, place].reshape(len(states), -1)

    def _future(self, block: Block) -> Floats:
        """Fresh draws of a block that grows with the timeline, such as a random walk's steps."""
        declared = self.scope.varying.get(block.name)
        prior, arguments = block.prior, block.arguments
        assert prior is not None
        if isinstance(declared, EachStep) and declared.forecast is not None:
            prior = declared.forecast
            arguments = self.scope.arguments_of(prior)
        spread = [self.scope.build.let(argument, block.value.over) for argument in arguments]
        draws = prior.draw(self.rng, *self.scope.evaluate(spread, self.points))
        return np.asarray(draws).reshape(len(self.points), -1)

    def _paths(self) -> Paths:
        scope, diagram = self.scope, self.scope.diagram
        names = [*diagram.compartments, *diagram.named_flows]
        if self.problem._method in STOCHASTIC and names[0] in self.draws:
            start = scope.evaluate(list(scope.initial.values()), self.points)
            paths = from_row_0(names, start, [self._drawn(name) for name in names])
        else:
            paths = self._solved(names)
        if self.chain_from is not None:
            onward = Continuation(scope, self.points, paths, self.chain_from)
            return onward.by_chain(self.process_rng)
        beyond = scope.timeline.rows > scope.fitted
        if beyond and (self.problem.states or self.problem._method in STOCHASTIC):
            return Continuation(scope, self.points, paths, scope.fitted).without_noise()
        return paths

    def _solved(self, names: list[str]) -> Paths:
        scope, history = self.scope, self.scope.history
        start = scope.initial or {n: scope.first_row(x) for n, x in history.before.items()}
        arrays = scope.evaluate([*history.by_row(), *start.values()], self.points)
        return from_row_0(names, arrays[len(names) :], arrays[: len(names)])

    def _as_inputs(self, paths: Paths) -> History:
        """The paths become further inputs of the program, and further columns of the points."""
        scope, columns = self.scope, [self.points]

        def supplied(name: str, rows: slice) -> Any:
            columns.append(paths[name][:, rows].reshape(len(self.points), -1))
            return scope.build.input(Shape(scope.row, scope.strata_of(name)))

        transitions = any(series.transitions for series in self.problem._series)
        compartments = scope.diagram.compartments
        before = {name: supplied(name, slice(-1)) for name in compartments if transitions}
        if before:
            times = np.arange(scope.timeline.rows) * scope.timeline.step
            before = transferred(
                Moment(scope, before, scope.build.constant(times, Shape(scope.row)))
            )
        after = {name: supplied(name, slice(1, None)) for name in compartments}
        flows = {name: supplied(name, slice(1, None)) for name in scope.diagram.named_flows}
        self.points = np.concatenate(columns, axis=1)
        return History(scope, scope.row, before, after, flows)

    def trajectories(self, *, by_report: bool = False) -> xr.Dataset:
        """By draw and time: compartments, flows, derived quantities and what varies in time.

        Each is given for every row, or `by_report` for each of the data's reporting periods.
        """
        scope, rows = self.scope, self.scope.timeline.rows
        last: Integers = np.arange(1, rows + 1)
        first = last
        if by_report:
            first, last = scope.table.windows(rows)
            first, last = first[first >= 1], last[first >= 1]
        window = Window(scope, self.history, first, last)
        # A derived quantity is missing where a column that it uses is.
        used = names_reached(self.problem.derived, scope.diagram, self.problem.derived)
        for column in scope.table.columns_among(used, own_names(scope.diagram, scope.values)):
            values = scope.table.by_row(column, 1, rows)[last - 1]
            window.known[column] = scope.build.constant(values, window.along)
        names = [*(self.series if by_report else ()), *self.problem._values]
        variables = {name: scope.build.let(window.name(name)) for name in names}
        variables = {
            name: scope.build.let(variable, window.along)
            for name, variable in variables.items()
            if variable.over.lead
        }
        arrays = scope.evaluate(list(variables.values()), self.points)
        entries = {name: (scope.strata_of(name), x[:, 1:]) for name, x in self.series.items()}
        for (name, variable), array in zip(variables.items(), arrays, strict=True):
            entries[name] = variable.over.strata, array
        labels = [pd.RangeIndex(len(self.points), name="draw"), scope.labels[scope.row][last - 1]]
        labels += [scope.labels[axis] for axis in scope.strata.values()]
        return xr.Dataset(
            {
                name: (
                    ["draw", "time", *(scope.labels[axis].name for axis in axes)],
                    values,
                    {ADDITIVE: 1} if name in self.series else {},
                )
                for name, (axes, values) in entries.items()
            },
            {index.name: index for index in labels},
        )

    def reproduction_number(self) -> xr.DataArray:
        numbers = reproduction_along(self.scope, self.points, self.series)[:, 1:]
        draws = pd.RangeIndex(len(self.points), name="draw")
        return xr.DataArray(numbers, [draws, self.scope.labels[self.scope.row]], name="Rt")

    def observations(self) -> xr.Dataset:
        """Each observed column drawn afresh, at each time that it is reported."""
        scope, columns = self.scope, {}
        for fitted in self.problem._series:
            series = self._reported(fitted)
            measurement = Measurement(scope, self.history, series)
            outputs = [scope.build.let(x, measurement.along) for x in measurement.arguments]
            arrays = series.unpacked(self._draw(series, scope.evaluate(outputs, self.points)))
            if series.transitions and self.chain_from is not None:
                # These columns count the chain's own moves, whose noise must not enter twice.
                moved = [
                    measurement._picked(scope, [measurement.window.name(flow)])[0]
                    for flow in series.transitions
                ]
                arrays = [
                    np.where(series.last > self.chain_from, counted, drawn)
                    for counted, drawn in zip(
                        scope.evaluate(moved, self.points), arrays, strict=True
                    )
                ]
            coordinates = [
                pd.RangeIndex(len(self.points), name="draw"),
                scope.timeline.index[series.last],
            ]
            for column, array in zip(series.columns, arrays, strict=True):
                columns[column] = xr.DataArray(np.asarray(array, dtype=float), coordinates)
        return xr.Dataset(
            dict(zip(columns, xr.align(*columns.values(), join="outer"), strict=True))
        )

    def _reported(self, series: Series) -> Series:
        """The series with an entry for each of its reporting periods, observed or not."""
        table, rows = self.scope.table, self.scope.timeline.rows
        span = int(series.last[-1] - series.first[-1]) + 1
        if not series.own_period:
            first, last = table.windows(rows)
        else:
            last = np.r_[series.last, np.arange(series.last[-1] + span, rows + 1, span)]
            first = last - span + 1
        keep = last >= series.last[0]
        blank = np.zeros((int(keep.sum()), len(series.columns)))
        return replace(series, first=first[keep], last=last[keep], values=blank)

    def _draw(self, series: Series, arguments: list[Floats]) -> Any:
        # A solver may leave a level a rounding error below zero.
        cleaned = [np.where((x < 0) & (x > -1e-9), 0.0, x) for x in arguments]
        try:
            return series.family.draw(self.observation_rng, *cleaned)
        except ValueError as error:
            raise CompartmentsError(
                f"{series.columns[0]!r} cannot be drawn from {type(series.family).__name__} at "
                f"some draws ({error}). Look at fit.trajectories(); the step may be too long."
            ) from None
