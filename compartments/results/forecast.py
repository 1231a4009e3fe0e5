"""A fit carried on beyond its data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from compartments.data.frames import checked_frame
from compartments.data.periods import elapsed, is_monthly, reporting_period
from compartments.language.calendar import moment_text
from compartments.language.observations import SINCE_LAST
from compartments.plots.showing import shown
from compartments.results import figures
from compartments.results.scores import HUB_LEVELS, averaged, clipped, score_draws
from compartments.support.arrays import is_number
from compartments.support.errors import (
    CompartmentsError,
    check_known,
    listing,
    shorten,
)

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
Period = float | str | None  # the time that a count covers; None for a month, or "since_last"


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Draws of what follows `origin`, the last time that was fitted.

    `observations` holds each observed column as it would be reported, and `trajectories` the
    compartments, flows and derived quantities at each row; both are xarray Datasets by draw and
    time. Quantiles, scores and figures are by reporting period, such as the week.
    `notes` says which uncertainty they hold, and what was assumed.

    >>> forecast = fit.forecast(days=3)
    >>> forecast["in_bed"].shape
    (1000, 3)
    """

    origin: Any
    notes: tuple[str, ...]
    _observations: xr.Dataset  # these three cover the fitted rows too
    paths: xr.Dataset
    paths_by_report: xr.Dataset
    _periods: Mapping[str, Period]
    _observed: Mapping[str, pd.Series]
    _censoring: Mapping[str, tuple[Any, Any]]
    _converged: bool

    @property
    def observations(self) -> xr.Dataset:
        return self._ahead(self._observations)

    @property
    def trajectories(self) -> xr.Dataset:
        return self._ahead(self.paths)

    def _ahead(self, dataset: Labelled) -> Labelled:
        return dataset.isel(time=dataset.get_index("time") > self.origin)

    def _series(self, names: Iterable[str]) -> dict[str, xr.DataArray]:
        """These, or else the observed columns, at each time that they are reported."""
        found: dict[str, xr.DataArray] = {}
        for name in list(names) or map(str, self._observations):
            source = self._observations if name in self._observations else self.paths_by_report
            check_known("series", [figures.whole_name(name, source)], self._names)
            found |= figures.series_of(source, [name])
        return {name: draws.dropna("time", how="all") for name, draws in found.items()}

    def reported(self, *names: str) -> dict[str, xr.DataArray]:
        """For the package's other stages: the draws behind `quantiles`."""
        return {name: self._ahead(whole) for name, whole in self._series(names).items()}

    @property
    def _names(self) -> list[str]:
        return list(map(str, [*self._observations, *self.paths]))

    def __getitem__(self, name: str) -> xr.DataArray:
        """The draws of an observed column, or else of one of the `trajectories`."""
        check_known("series", [name], self._names)
        source = self._observations if name in self._observations else self.paths
        return self._ahead(source[name].dropna("time", how="all"))

    def quantiles(self, *names: str, levels: Sequence[float] = HUB_LEVELS) -> pd.DataFrame:
        """The forecast hubs' long table, for the series `names` or for each observed column.

        `horizon` counts a series' own reporting periods. The strata of a compartment or a flow are
        added up, unless the name picks one, as "I[old]" does. The `levels` are by default the
        hubs' 23.

        >>> list(fit.forecast(days=3).quantiles().columns)[:4]
        ['reference_date', 'target', 'horizon', 'target_end_date']
        """
        if not np.size(levels) or not all(is_number(p) and 0 < p < 1 for p in np.ravel(levels)):
            raise CompartmentsError(f"levels must lie between 0 and 1, but are {shorten(levels)}.")
        ordered, tables = np.unique(levels), []
        for name, draws in self.reported(*names).items():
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

    def score(self, data: pd.DataFrame, *, each: bool = False) -> pd.DataFrame:
        """Mean scores against later `data`, for each column that names a series of the forecast.

        They are the mean's squared relative error (`msre`, which leaves zeros out), the weighted
        interval score, the CRPS, and the coverage of two intervals. `each` gives a row a value.
        In a censored column, every value and draw beyond a limit is scored as the limit.

        >>> import pandas as pd
        >>> later = pd.DataFrame({"in_bed": [3, 1]}, pd.date_range("1978-02-05", periods=2))
        >>> list(fit.forecast(days=2).score(later).columns)
        ['values', 'msre', 'wis', 'crps', 'coverage_50', 'coverage_95']
        """
        checked_frame(data, [])
        known = self._names
        names = [name for name in map(str, data) if figures.whole_name(name, known) in known]
        if not names:
            raise CompartmentsError(
                f"no column of the data is named as a series of the forecast, such as "
                f"{listing(self._observations)}. Rename the columns."
            )
        frame, tables = checked_frame(data, names), []
        uneven = any(self._periods.get(name) == SINCE_LAST for name in names)
        uneven |= not any(figures.whole_name(x, self._periods) in self._periods for x in names)
        period = 1.0 if uneven and not is_monthly(frame.index) else reporting_period(frame)
        if period is None:
            frame.index += pd.offsets.MonthEnd(0)
        for name, whole in self._series(names).items():
            if name not in frame:
                raise CompartmentsError(
                    f"{figures.whole_name(name, known)!r} differs by stratum, and cannot be added "
                    f"up. Give a column for each, as in {name!r}."
                )
            self._check_period(name, frame[name], period)
            draws = self._ahead(whole)
            observed = frame[name].reindex(draws.get_index("time"))
            if self._periods.get(name) == SINCE_LAST:
                # Only a report that follows the same one as the forecast's covers the same time.
                times = whole.get_index("time")
                seen = frame[name].dropna().index.union(times[times <= self.origin])
                before = [x[x.searchsorted(observed.index) - 1] for x in (times, seen)]
                observed = observed.where(before[0] == before[1])
            censoring = self._censoring.get(name, (None, None))
            limits = checked_frame(data, [x for x in censoring if isinstance(x, str)])
            limits = limits.set_axis(frame.index).reindex(observed.index)
            rows = score_draws(
                *(clipped(x.to_numpy(), censoring, limits) for x in (draws, observed))
            )
            places = {"target": name, "horizon": rows.index + 1, "time": observed.index}
            tables.append(pd.DataFrame(places).join(rows).dropna(subset="observed"))
        table = pd.concat(tables, ignore_index=True)
        if table.empty:
            known_at = frame.dropna(how="all").index
            if len(later := known_at[known_at > self.origin]):
                raise CompartmentsError(
                    f"the data have no value at a time that is forecast: their next is at "
                    f"{moment_text(later[0])}. Forecast as far as that. If it lies between steps, "
                    "keep its row in the problem's data, and fit with an earlier end."
                )
            raise CompartmentsError(
                f"the data have no value at a time that is forecast, after "
                f"{moment_text(self.origin)}. Give later data, or fit with an earlier end."
            )
        return table if each else averaged(table, ["target"])

    def _check_period(self, name: str, values: pd.Series, period: float | None) -> None:
        """A week's count is no measure of a day's forecast. A prevalence is the same in either."""
        own = self._periods.get(figures.whole_name(name, self._periods), period)
        if len(values) < 2 or own == period or isinstance(own, str):
            return
        if own and period:
            # A finer table will do, if the column has a value only once in each period.
            gaps = np.diff(elapsed(values.dropna().index)) / own
            if period < 1.05 * own and np.all(gaps > 0.95):
                return
        covers = ["a month" if x is None else f"{x:g}" for x in (period, own)]
        raise CompartmentsError(
            f"a row of these data covers {covers[0]}, but a forecast of {name!r} covers "
            f"{covers[1]}. Give a row for each of its periods, with NaN where nothing is known."
        )

    def plot(self, *names: str, ax: Any = None) -> Any:
        """A fan chart of the series `names`, or of each observed column.

        `ax` is matplotlib axes to draw on, one for each panel; by default a new figure is made.

        >>> fit.forecast(days=3).plot().savefig("forecast.png")
        """
        from compartments.plots.series import draw_bands

        fans, observed = {}, {}
        for name, whole in self._series(names).items():
            fan = figures.band(whole)
            ahead = int((fan.index > self.origin).sum())
            fans[name] = fan = fan.iloc[-max(4 * ahead, ahead + 28) :]
            if name in self._observed:
                observed[name] = self._observed[name].loc[fan.index[0] : fan.index[-1]]
        figure = draw_bands(fans, observed=observed, divider=self.origin, ax=ax)
        return shown(figures.marked(figure, self._converged, ax), ax)

    def _repr_html_(self) -> str:
        from compartments.display.results import MOST_SERIES, forecast_html

        names = list(map(str, self._observations))
        return forecast_html(
            f"Forecast of {len(names):,} series after {moment_text(self.origin)}",
            lambda: self.reported(*names[:MOST_SERIES]), len(names), converged=self._converged,
            notes=self.notes,
        )  # fmt: skip

    def __repr__(self) -> str:
        last = self.paths.get_index("time")[-1]
        return (
            f"<Forecast of {', '.join(map(str, self._observations))} after "
            f"{moment_text(self.origin)}, to {moment_text(last)}; "
            f"{self._observations.sizes['draw']} draws>"
        )
