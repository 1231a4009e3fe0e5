"""Runs a fit's draws through the model, over the data and beyond, by the code that fitted them."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from compartments.inference.lowering import Block, Lowering
from compartments.inference.measurement import Measurement, Window
from compartments.inference.series import Series
from compartments.language.varying import EachStep
from compartments.simulation.reproduction import reproduction_along
from compartments.simulation.steps import History
from compartments.simulation.values import names_reached
from compartments.support.arrays import Floats, whole_number
from compartments.support.errors import CompartmentsError

if TYPE_CHECKING:
    from compartments.inference.fit import Fit


class Projection:
    """`count` draws of a fit, spread evenly over its chains, up to `rows` of its timeline."""

    def __init__(self, fit: "Fit", count: int, seed: int, *, rows: int | None = None) -> None:
        self.problem = fit.problem
        self.scope = Lowering(fit.problem, natural=True, rows=rows)
        self.rng = np.random.default_rng(whole_number(seed, "seed", least=0))
        total = fit.draws.sizes["chain"] * fit.draws.sizes["draw"]
        self.chosen = np.linspace(0, total - 1, whole_number(count, "draws")).astype(int)
        sizes = self.scope.build.arguments.dimensions
        ends = np.cumsum([0, *(np.prod(sizes(b.value.over), dtype=int) for b in self.scope.blocks)])
        self.points = np.zeros((count, ends[-1]))
        futures = {}
        for block, first, last in zip(self.scope.blocks, ends, ends[1:], strict=False):
            known = fit.draws[block.name].to_numpy().reshape(total, -1)[self.chosen]
            self.points[:, first : first + known.shape[1]] = known
            if first + known.shape[1] < last:
                futures[block.name] = future = self.points[:, first + known.shape[1] : last]
                if block.prior is not None:
                    future[:] = self._future(block)[:, known.shape[1] :]
        if self.scope.noise and futures:
            states = self.scope.noise.continued(self.points, self.rng)
            for place, name in enumerate(self.scope.noise.unknowns, start=1):
                futures[name][:] = states[:, :, place]

    def _future(self, block: Block) -> Floats:
        """Fresh draws of a block that grows with the timeline, such as a random walk's steps."""
        declared = self.scope.values.get(block.name)
        prior, arguments = block.prior, block.arguments
        assert prior is not None
        if isinstance(declared, EachStep) and declared.forecast is not None:
            prior = declared.forecast
            arguments = self.scope.arguments_of(prior)
        spread = [self.scope.build.let(argument, block.value.over) for argument in arguments]
        draws = prior.draw(self.rng, *self.scope.evaluate(spread, self.points))
        return np.asarray(draws).reshape(len(self.points), -1)

    @property
    def history(self) -> History:
        return self.scope.history

    @cached_property
    def series(self) -> dict[str, Floats]:
        """Each compartment and named flow by draw, row (from 0) and stratum."""
        scope, history = self.scope, self.history
        rows = np.arange(1, scope.timeline.rows + 1)
        outputs = [history.level(name, rows, scope.row) for name in history.after]
        outputs += [history.count(name, rows, rows, scope.row) for name in history.flows]
        start = scope.build.axis("start", 1)
        outputs += [history.level_before(name, rows[:1], start) for name in history.after]
        arrays = scope.evaluate(outputs, self.points)
        names = [*history.after, *history.flows]
        first = arrays[len(names) :] + [
            0 * x[:, :1] for x in arrays[len(history.after) : len(names)]
        ]
        return {
            name: np.concatenate([x, later], axis=1)
            for name, x, later in zip(names, first, arrays, strict=False)
        }

    def trajectories(self) -> xr.Dataset:
        """By draw and time: compartments, flows, derived quantities and what varies in time."""
        scope = self.scope
        rows = np.arange(1, scope.timeline.rows + 1)
        window = Window(scope, self.history, rows, rows)
        # A derived quantity is missing where a column that it uses is.
        used = names_reached(self.problem.derived, scope.diagram, self.problem.derived)
        for column in used.intersection(scope.table.frame.columns) - set(self.series):
            values = scope.table.by_row(column, 1, len(rows))
            window.known[column] = scope.build.constant(values, window.along)
        variables = {name: scope.build.let(window.name(name)) for name in scope.values}
        variables = {
            name: scope.build.let(variable, window.along)
            for name, variable in variables.items()
            if variable.over.lead
        }
        arrays = scope.evaluate(list(variables.values()), self.points)
        entries = {name: (scope.strata_of(name), x[:, 1:]) for name, x in self.series.items()}
        for (name, variable), array in zip(variables.items(), arrays, strict=True):
            entries[name] = variable.over.strata, array
        draws = pd.RangeIndex(len(self.points), name="draw")
        return xr.Dataset(
            {
                name: xr.DataArray(
                    x, [draws, scope.labels[scope.row], *map(scope.labels.get, axes)]
                )
                for name, (axes, x) in entries.items()
            }
        )

    def reproduction_number(self) -> xr.DataArray:
        numbers = reproduction_along(self.scope, self.points, self.series)[:, 1:]
        draws = pd.RangeIndex(len(self.points), name="draw")
        return xr.DataArray(numbers, [draws, self.scope.labels[self.scope.row]], name="Rt")

    def observations(self, *, noise: bool = True) -> xr.Dataset:
        """Each observed column drawn afresh, or its mean, at each time that it is reported."""
        scope, columns = self.scope, {}
        for fitted in self.problem._series:
            series = self._reported(fitted)
            measurement = Measurement(scope, self.history, series)
            if noise:
                outputs = [scope.build.let(x, measurement.along) for x in measurement.arguments]
                arrays = series.unpacked(self._draw(series, scope.evaluate(outputs, self.points)))
            else:
                arrays = scope.evaluate([mean for mean, _ in measurement.moments], self.points)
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
        if (table.period is None and span > 27) or span == table.last[-1] - table.first[-1] + 1:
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
            return series.family.draw(self.rng, *cleaned)
        except ValueError as error:
            raise CompartmentsError(
                f"{series.columns[0]!r} cannot be drawn from {type(series.family).__name__} at "
                f"some draws ({error}). Look at fit.trajectories(); the step may be too long."
            ) from None
