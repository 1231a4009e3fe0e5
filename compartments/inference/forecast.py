"""A fit carried on beyond its data."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from compartments.data.frames import checked_frame
from compartments.data.periods import reporting_period
from compartments.inference import figures
from compartments.inference.projection import Projection
from compartments.inference.scores import HUB_LEVELS, averaged, score_draws
from compartments.language.calendar import Timeline, When, moment_text
from compartments.language.declarations import from_plain
from compartments.language.interventions import Cap, Intervention, Scale, as_interventions
from compartments.simulation.interventions import names_needed
from compartments.simulation.values import names_reached, symbols
from compartments.support import limits
from compartments.support.arrays import finite_number, is_number
from compartments.support.errors import (
    CompartmentsError,
    check_known,
    listing,
    located,
    shorten,
    warn,
)

if TYPE_CHECKING:
    from compartments.inference.fit import Fit
    from compartments.inference.problem import Problem

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_DEFAULT_DAYS, _DEFAULT_REPORTS = 14, 4
_SHARES = 2.0  # a population no larger than this is in shares, and not in individuals


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Draws of what follows `origin`, the last time that was fitted.

    `observations` holds each observed column as it would be reported, and `trajectories` the
    compartments, flows and derived quantities; both are xarray Datasets by draw and time.
    `notes` says which uncertainty they hold, and what was assumed.

    >>> forecast = fit.forecast(days=3)
    >>> forecast["in_bed"].shape
    (1000, 3)
    """

    origin: Any
    notes: tuple[str, ...]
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

    def _ahead(self, dataset: Labelled) -> Labelled:
        return dataset.isel(time=dataset.get_index("time") > self.origin)

    def _whole(self, name: str) -> xr.DataArray:
        check_known("series", [name], [*self._observations, *self._trajectories])
        source = self._observations if name in self._observations else self._trajectories
        return source[name].dropna("time", how="all")

    def __getitem__(self, name: str) -> xr.DataArray:
        """The draws of an observed column, or else of a compartment, flow or derived quantity."""
        return self._ahead(self._whole(name))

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

    def score(self, data: pd.DataFrame, *, each: bool = False) -> pd.DataFrame:
        """Mean scores against later data, for each column that names a series of the forecast.

        They are the mean's squared relative error (`msre`, which leaves zeros out), the weighted
        interval score, the CRPS, and the coverage of two intervals. `each` gives a row a value.

        >>> import pandas as pd
        >>> later = pd.DataFrame({"in_bed": [3, 1]}, pd.date_range("1978-02-05", periods=2))
        >>> list(fit.forecast(days=2).score(later).columns)
        ['values', 'msre', 'wis', 'crps', 'coverage_50', 'coverage_95']
        """
        checked_frame(data, [])
        names = [name for name in data if name in self._observations or name in self._trajectories]
        if not names:
            raise CompartmentsError(
                f"no column of the data is named as a series of the forecast, such as "
                f"{listing(self._observations)}. Rename the columns."
            )
        frame, tables = checked_frame(data, names), []
        if reporting_period(frame) is None:
            frame.index += pd.offsets.MonthEnd(0)
        for name in names:
            draws = figures.total(self[name])
            observed = frame[name].reindex(draws.get_index("time"))
            rows = score_draws(draws.to_numpy(), observed.to_numpy())
            places = {"target": name, "horizon": rows.index + 1, "time": observed.index}
            tables.append(pd.DataFrame(places).join(rows).dropna(subset="observed"))
        table = pd.concat(tables, ignore_index=True)
        if table.empty:
            raise CompartmentsError(
                f"the data have no value at a time that is forecast, after "
                f"{moment_text(self.origin)}. Give later data, or fit with an earlier end."
            )
        return table if each else averaged(table, ["target"])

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
    fit: "Fit",
    *,
    days: float | None,
    end: "When | None",
    interventions: Any,
    process: bool | None,
    draws: int,
    seed: int | None,
) -> Forecast:
    problem, timeline = fit.problem, fit.problem._table.timeline
    longest = max(int(series.last[-1] - series.first[-1]) + 1 for series in problem._series)
    rows = _last_row(timeline, days, end, longest)
    chain = _uses_chain(fit, process)
    _check_last_state(problem)
    scenario = _scenario(problem, interventions)
    projection = Projection(
        fit, draws, seed, rows=rows, chain_from=timeline.rows if chain else None,
        interventions=scenario,
    )  # fmt: skip
    origin, observations = timeline.index[-1], projection.observations()
    if not observations.get_index("time")[-1] > origin:
        raise CompartmentsError(
            "the forecast ends before the next report is due. Give more days, or a later end."
        )
    if not fit.converged:
        warn(fit.warnings[0])
    noise = ", the chain's noise" if chain else ", process noise" if problem.noise else ""
    notes = (
        f"The forecast holds the parameters' uncertainty{noise} and the observations' noise.",
        *_columns_ahead(problem, rows),
    )
    paths = projection.trajectories()
    return Forecast(origin, notes, observations, paths, fit._observed(), fit.converged)


def _scenario(problem: "Problem", given: Any) -> list[Intervention]:
    """They may be an analysis file's tables. One with no start begins as the forecast does."""
    diagram, timeline = problem._diagram, problem._table.timeline
    first = timeline.later(timeline.rows + 1)
    with located("interventions"):
        scenario = as_interventions(from_plain(given))
    known = [*problem._values, *diagram.compartments, *diagram.definitions, "t"]
    check_known("name in an intervention", names_needed(scenario), known)
    return [
        replace(x, start=first) if isinstance(x, Scale | Cap) and x.start is None else x
        for x in scenario
    ]


def _uses_chain(fit: "Fit", process: bool | None) -> bool:
    problem = fit.problem
    if not isinstance(process, bool | None):
        raise CompartmentsError(f"process must be true or false, but is {shorten(process)}.")
    if problem.noise and process is False:
        raise CompartmentsError("this problem's noise is part of its model. Remove process.")
    if problem.noise or process is False:
        return False
    compartments = problem._diagram.compartments
    paths = Projection(fit, 1).series
    individuals = sum(paths[name][0, -1].sum() for name in compartments) > _SHARES
    if process and not individuals:
        raise CompartmentsError(
            "process noise moves individuals, but this problem has no compartments, or holds "
            "shares of a population. Remove process, or give the initial state in numbers."
        )
    return bool(individuals)


def _check_last_state(problem: "Problem") -> None:
    table, last = problem._table, problem._table.timeline.rows
    used = names_reached(problem.states.values(), problem._diagram, {})
    for column in sorted(used.intersection(table.frame.columns)):
        values = table.by_row(column, last, last)
        table.check_complete(column, values, last, "the forecast starts from it")


def _columns_ahead(problem: "Problem", rows: int) -> Iterator[str]:
    """What becomes of the columns of the data that the model needs beyond the fit."""
    diagram, table = problem._diagram, problem._table
    roots = [*symbols(diagram.parameters), *(series.family for series in problem._series)]
    own = {*diagram.compartments, *diagram.definitions, *diagram.named_flows, *problem._values}
    for column in sorted(names_reached(roots, diagram, problem._values) - own):
        if column in table.frame.columns:
            known = ~np.isnan(table.by_row(column, table.timeline.rows + 1, rows))
            if known.any():
                yield f"It uses the values of {column!r} that follow the fit's end."
            if not known.all():
                yield f"Where {column!r} has no value, the last one is carried forward."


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
    limits.check_limit("rows", rows, limits.STEPS, "Forecast fewer days.")
    return timeline.rows + max(1, math.ceil(rows - 1e-6))
