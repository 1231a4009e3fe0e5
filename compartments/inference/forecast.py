"""A fit carried on beyond its data."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from compartments.data.frames import checked_frame
from compartments.data.periods import elapsed, reporting_period
from compartments.inference import figures
from compartments.inference.projection import Projection
from compartments.inference.scores import HUB_LEVELS, averaged, score_draws
from compartments.language.calendar import Timeline, When, moment_text
from compartments.language.declarations import from_plain, to_plain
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
    _trajectories: xr.Dataset
    _by_report: xr.Dataset
    _periods: Mapping[str, float | None]  # the time that each count covers; None for a month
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

    def _series(self, names: Iterable[str]) -> dict[str, xr.DataArray]:
        """These, or else the observed columns, at each time that they are reported."""
        found: dict[str, xr.DataArray] = {}
        for name in list(names) or map(str, self._observations):
            source = self._observations if name in self._observations else self._by_report
            check_known("series", [name if name in source else name.partition("[")[0]], self._names)
            found |= figures.series_of(source, [name])
        return {name: draws.dropna("time", how="all") for name, draws in found.items()}

    @property
    def _names(self) -> list[str]:
        return list(map(str, [*self._observations, *self._trajectories]))

    def __getitem__(self, name: str) -> xr.DataArray:
        """The draws of an observed column, or else of one of the `trajectories`."""
        check_known("series", [name], self._names)
        source = self._observations if name in self._observations else self._trajectories
        return self._ahead(source[name].dropna("time", how="all"))

    def quantiles(self, *names: str, levels: Sequence[float] = HUB_LEVELS) -> pd.DataFrame:
        """The forecast hubs' long table, for these series or for each observed column.

        `horizon` counts a series' own reporting periods. The strata of a compartment or a flow are
        added up, unless the name picks one, as "I[old]" does.

        >>> list(fit.forecast(days=3).quantiles().columns)[:4]
        ['reference_date', 'target', 'horizon', 'target_end_date']
        """
        if not np.size(levels) or not all(is_number(p) and 0 < p < 1 for p in np.ravel(levels)):
            raise CompartmentsError(f"levels must lie between 0 and 1, but are {shorten(levels)}.")
        ordered, tables = np.unique(levels), []
        for name, whole in self._series(names).items():
            draws = self._ahead(whole)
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
        names = [name for name in data if {name, str(name).partition("[")[0]} & {*self._names}]
        if not names:
            raise CompartmentsError(
                f"no column of the data is named as a series of the forecast, such as "
                f"{listing(self._observations)}. Rename the columns."
            )
        frame, tables = checked_frame(data, names), []
        period = reporting_period(frame)
        if period is None:
            frame.index += pd.offsets.MonthEnd(0)
        for name, whole in self._series(names).items():
            if name not in frame:
                raise CompartmentsError(
                    f"{name.partition('[')[0]!r} differs by stratum, and cannot be added up. Give "
                    f"a column for each, as in {name!r}."
                )
            self._check_period(name, frame[name], period)
            draws = self._ahead(whole)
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

    def _check_period(self, name: str, values: pd.Series, period: float | None) -> None:
        """A week's count is no measure of a day's forecast. A level is the same in either."""
        own = self._periods.get(name, self._periods.get(name.partition("[")[0], period))
        if len(values) < 2 or own == period:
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

    def plot(self, *names: str) -> Any:
        """A fan chart of these series, or of each observed column, after the end of the fit.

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
        *(f"It is a scenario, with {_described(x)}." for x in scenario),
        *_columns_ahead(problem, rows),
    )
    paths = by_report = projection.trajectories()
    if np.any(problem._table.last > problem._table.first):
        by_report = projection.trajectories(by_report=True)
    return Forecast(
        origin, notes, observations, paths, by_report, _periods(problem), fit._observed(),
        fit.converged,
    )  # fmt: skip


def _periods(problem: "Problem") -> dict[str, float | None]:
    """For each series that counts what happens over a time, that time."""
    diagram, table = problem._diagram, problem._table

    def reached(*roots: Any) -> set[str]:
        return names_reached(roots, diagram, problem._values)

    names = [*diagram.named_flows, *problem._values]
    periods = {x: table.period for x in names if reached(*symbols([x])) & {*diagram.named_flows}}
    for series in problem._series:
        used = reached(series.family, *symbols(series.transitions))
        if used & {*diagram.named_flows} or used.isdisjoint(diagram.compartments):
            span = (series.last[-1] - series.first[-1] + 1) * table.timeline.spacing
            periods |= dict.fromkeys(series.columns, span if series.own_period else table.period)
    return periods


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


def _described(intervention: Intervention) -> str:
    settings = to_plain(intervention)
    return f"{settings.pop('kind')}({', '.join(f'{key}={x}' for key, x in settings.items())})"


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
