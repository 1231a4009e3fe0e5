"""A fit carried on beyond its data."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from compartments.inference import figures
from compartments.inference.projection import Projection
from compartments.language.calendar import Timeline, When, moment_text
from compartments.support.arrays import finite_number, is_number
from compartments.support.errors import CompartmentsError, check_known, shorten, warn

if TYPE_CHECKING:
    from compartments.inference.fit import Fit

# The 23 levels that the COVID-19 and influenza forecast hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99)
_DEFAULT_DAYS, _DEFAULT_REPORTS = 14, 4


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Draws of what follows `origin`, the last time that was fitted.

    `observations` holds each observed column as it would be reported, and `trajectories` the
    compartments, flows and derived quantities; both are xarray Datasets by draw and time.

    >>> forecast = fit.forecast(days=3)
    >>> forecast["in_bed"].shape
    (1000, 3)
    """

    origin: Any
    _observations: xr.Dataset  # these two cover the fitted rows too
    _trajectories: xr.Dataset
    _observed: Mapping[str, pd.Series]
    _converged: bool

    @property
    def observations(self) -> xr.Dataset:
        return self._ahead(self._observations)

    @property
    def trajectories(self) -> xr.Dataset:
        return self._ahead(self._trajectories)

    def _ahead(self, dataset: Any) -> Any:
        return dataset.isel(time=dataset.get_index("time") > self.origin)

    def _whole(self, name: str) -> xr.DataArray:
        check_known("series", [name], [*self._observations, *self._trajectories])
        source = self._observations if name in self._observations else self._trajectories
        return source[name].dropna("time", how="all")

    def __getitem__(self, name: str) -> xr.DataArray:
        """The draws of an observed column, or else of a compartment, flow or derived quantity."""
        draws: xr.DataArray = self._ahead(self._whole(name))
        return draws

    def quantiles(self, *names: str, levels: Sequence[float] = HUB_LEVELS) -> pd.DataFrame:
        """The forecast hubs' long table, for these series or for each observed column.

        `horizon` counts a series' own reporting periods. Strata are added up.

        >>> list(fit.forecast(days=3).quantiles().columns)[:4]
        ['reference_date', 'target', 'horizon', 'target_end_date']
        """
        if not np.size(levels) or not all(is_number(p) and 0 < p < 1 for p in np.ravel(levels)):
            raise CompartmentsError(f"levels must lie between 0 and 1, but are {shorten(levels)}.")
        ordered, tables = np.unique(levels), []
        for name in names or map(str, self._observations):
            draws = figures.total(self[name])
            times = draws.get_index("time")
            columns = {
                "reference_date": self.origin,
                "target": name,
                "horizon": np.repeat(np.arange(1, len(times) + 1), len(ordered)),
                "target_end_date": times.repeat(len(ordered)),
                "output_type": "quantile",
                "output_type_id": np.tile(ordered, len(times)),
                "value": np.quantile(draws.to_numpy(), ordered, axis=0).T.ravel(),
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def plot(self, *names: str) -> Any:
        """A fan chart of these series, or of each observed column, after the end of the fit.

        >>> fit.forecast(days=3).plot().savefig("forecast.png")
        """
        from compartments.plots.series import draw_bands

        fans, observed = {}, {}
        for name in names or map(str, self._observations):
            fan = figures.band(self._whole(name))
            ahead = int((fan.index > self.origin).sum())
            fans[name] = fan = fan.iloc[-max(4 * ahead, ahead + 28) :]
            if name in self._observed:
                observed[name] = self._observed[name].loc[fan.index[0] : fan.index[-1]]
        figure = draw_bands(fans, observed=observed, divider=self.origin)
        return figures.marked(figure, self._converged)

    def __repr__(self) -> str:
        last = self._trajectories.get_index("time")[-1]
        return (
            f"<Forecast of {', '.join(map(str, self._observations))} after "
            f"{moment_text(self.origin)}, to {moment_text(last)}; "
            f"{self._observations.sizes['draw']} draws>"
        )


def make_forecast(
    fit: "Fit", days: float | None, end: "When | None", draws: int, seed: int
) -> Forecast:
    timeline = fit.problem._table.timeline
    longest = max(int(series.last[-1] - series.first[-1]) + 1 for series in fit.problem._series)
    projection = Projection(fit, draws, seed, rows=_last_row(timeline, days, end, longest))
    origin, observations = timeline.index[-1], projection.observations()
    if not observations.get_index("time")[-1] > origin:
        raise CompartmentsError(
            "the forecast ends before the next report is due. Give more days, or a later end."
        )
    if not fit.converged:
        warn(fit.warnings[0])
    return Forecast(origin, observations, projection.trajectories(), fit._observed(), fit.converged)


def _last_row(timeline: Timeline, days: float | None, end: "When | None", period: int) -> int:
    if end is not None:
        if days is not None:
            raise CompartmentsError("give a forecast either days or end, but not both.")
        if timeline.position(end) < timeline.rows + 1 - 1e-6:
            raise CompartmentsError(
                f"the forecast's end must be after the fit's, {moment_text(timeline.index[-1])}."
            )
        return timeline.until(end).rows
    if days is None:
        usual = math.ceil(_DEFAULT_DAYS / timeline.spacing) if timeline.dated else _DEFAULT_DAYS
        return timeline.rows + max(usual, _DEFAULT_REPORTS * period)
    rows = finite_number(days, "days", positive=True) / timeline.spacing
    return timeline.rows + max(1, math.ceil(rows - 1e-6))
