"""Refits at past origins, and scores each forecast beside a naive one."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from compartments.data.frames import checked_frame
from compartments.data.triangle import age_column, lag_columns
from compartments.estimation.estimator import Estimator
from compartments.language.calendar import When, moment_text
from compartments.observed.series import Series
from compartments.observed.table import Table
from compartments.problem import Problem
from compartments.results.backtest import Backtest
from compartments.results.baselines import BASELINES
from compartments.results.fit import Fit
from compartments.results.scores import clipped, score_draws
from compartments.simulation.values import names_reached
from compartments.spec import ProblemSpec
from compartments.support.arrays import Integers, finite_number
from compartments.support.errors import CompartmentsError, check_known, located, shorten, silenced
from compartments.support.files import PathLike
from compartments.support.parallel import Workers
from compartments.workflows.jobs import (
    Job,
    check_problem,
    converged,
    for_task,
    run_jobs,
    seeded_estimator,
)


def backtest(
    problem: Problem,
    estimator: Estimator,
    origins: Iterable[When],
    *,
    days: float = 14,
    process: bool | None = None,
    as_of: Callable[[Any], pd.DataFrame] | None = None,
    baseline: str = "naive",
    workers: Workers = None,
    folder: PathLike | None = None,
) -> Backtest:
    """Fit up to each of several past origins, forecast, and score against what followed.

    A fit sees no row after its origin, in any column. The naive forecast is the last value, plus
    the changes that the series has made over the same horizon, up or down. In a censored column,
    every value and draw beyond a limit is scored as the limit.

    Args:
        problem: What to refit, with all its data.
        origins: The last date or time of each fit.
        days, process: As for `Fit.forecast`; by default 14 days.
        as_of: A function that gives the data as they stood at an origin, before later revisions.
            By default each fit has the problem's own rows. Those are what is scored against.
        baseline: The reference forecast: "naive" (the default), or the hubs' "flat_line".
        estimator, workers, folder: As for `fit_all`.

    >>> from compartments.estimators import MaximumPosterior
    >>> origins = ["1978-01-30", "1978-02-01"]
    >>> len(backtest(problem, MaximumPosterior(seed=1), origins, days=3, workers=1).scores)
    12
    """
    check_problem(problem)
    check_known("baseline", [baseline], BASELINES)
    truncated = any(series.truncation for series in problem.spec.series)
    if not callable(as_of) and (truncated or as_of is not None):
        raise CompartmentsError(
            f"{'with truncation, ' * truncated}each origin must see the counts as they then stood. "
            "Give a function of the day, as in as_of=lambda day: read_counts(file, as_of=day)."
        )
    parent, timeline = seeded_estimator(estimator), problem.spec.table.timeline
    finite_number(days, "days", positive=True)
    if isinstance(origins, str) or not isinstance(origins, Iterable):
        raise CompartmentsError(f"origins must be a list of dates or times: {shorten(origins)}.")
    with located("origins"):
        given = {timeline.until(origin).rows: origin for origin in origins}
        rows = sorted(given)
        if not rows or rows[-1] >= problem.spec.table.last[-1]:
            raise CompartmentsError(
                "give one or more, each before the data end at "
                f"{moment_text(timeline.later(problem.spec.table.last[-1]))}."
            )
    jobs = {}
    for row in rows:
        origin, make = timeline.later(row), partial(_until, problem, row)
        if as_of is not None:
            with located(f"as_of, at {moment_text(origin)}"):
                data = checked_frame(as_of(given[row]), problem.spec.table.frame.columns)
            make = partial(_as_it_stood, problem, data, origin)
        score = partial(_score, _complete(problem.spec), origin, days, process, baseline)
        jobs[origin] = Job(make, for_task(parent, row), score, estimator.seed is None)
    found = run_jobs(jobs, workers, folder, estimator.progress)
    found.report("origins gave no forecast", moment_text)
    return Backtest(pd.concat(found.values(), ignore_index=True), found.failures, baseline)


def _complete(spec: ProblemSpec) -> Table:
    """Without the counts that are younger than their triangle's longest lag, and may yet grow."""
    frame = spec.table.frame.copy()
    for column in (series.columns[0] for series in spec.series if series.truncation):
        if lags := lag_columns(column, frame.columns):
            frame[column] = frame[column].where(frame[age_column(column)] >= max(lags))
    return replace(spec.table, frame=frame)


def _as_it_stood(problem: Problem, data: pd.DataFrame, origin: When) -> Problem:
    """It ends with the last row that had been published, which may be before the origin."""
    past = data.loc[:origin]
    if past.empty:
        raise CompartmentsError("as_of gave no row up to this origin. Use a later one.")
    return problem.replace(data=past, start=problem.spec.table.timeline.start, end=past.index[-1])


def _until(problem: Problem, row: int) -> Problem:
    table = problem.spec.table
    past, origin = table.frame[table.last <= row], table.timeline.later(row)
    return problem.replace(data=past, start=table.timeline.start, end=origin)


def _told_when_due(fit: Fit, table: Table) -> Fit:
    """With the times of the uneven reports that follow. Counts there hold the last one known."""
    spec = fit.problem.spec
    uneven = [name for x in spec.series if x.is_uneven for name in x.columns]
    if not uneven and not table.timeline.cuts:
        return fit
    past = spec.table.frame
    due = 0 * table.frame[uneven].iloc[len(past) :] + past[uneven].ffill().iloc[-1]
    with silenced():
        told = fit.problem.replace(data=pd.concat([past, due]), end=spec.table.timeline.index[-1])
    return replace(fit, problem=told)


def _score(
    table: Table, origin: When, days: float, process: bool | None, baseline: str, fit: Fit
) -> pd.DataFrame:
    fit, timeline = _told_when_due(converged(fit), table), table.timeline
    unpublished = timeline.position(origin) - fit.problem.spec.table.timeline.rows
    forecast = fit.forecast(days=days + round(unpublished) * timeline.spacing, process=process)
    limits = [x for s in fit.problem.spec.series for x in s.censoring if isinstance(x, str)]
    columns = list(dict.fromkeys([*forecast.observations, *limits]))
    model = forecast.score(table.frame[columns], each=True)
    tables = [model.assign(forecaster="model")]
    for series in fit.problem.spec.series:
        for column, values in zip(series.columns, series.values.T, strict=True):
            own = model[model["target"] == column].reset_index(drop=True)
            if len(own):
                rows = np.rint(table.timeline.positions(pd.Index(own["time"]))).astype(int)
                past, ahead = (
                    table.frame.iloc[table.last.searchsorted(x)] for x in (series.last, rows)
                )
                covered, due = _lengths(fit.problem.spec, series, rows)
                history = pd.Series(clipped(values, series.censoring, past) / covered)
                history = history.set_axis(_ticks(table, series.last)).dropna()
                leads = _ticks(table, rows) - history.index[-1]
                draws = BASELINES[baseline](history, leads) * due
                draws = clipped(draws, series.censoring, ahead)
                scores = score_draws(draws, own["observed"].to_numpy())
                tables.append(own.assign(**scores, forecaster=baseline))
    scored = pd.concat(tables).assign(origin=origin)
    return scored.set_index(["origin", "forecaster"]).reset_index()


def _ticks(table: Table, rows: Integers) -> Integers:
    """Their times as whole numbers. Rows would not do, since those between steps are shorter."""
    return np.asarray(np.rint(1e6 * table.timeline.in_steps(rows)), dtype=np.int64)


def _lengths(spec: ProblemSpec, series: Series, rows: Integers) -> tuple[Any, Any]:
    """The steps that each uneven count covers, in the fit and at these `rows`; or else ones."""
    reached = names_reached([series.family], spec.diagram, spec.values)
    if series.later is None or reached.isdisjoint(spec.diagram.named_flows):
        return 1, 1
    due = np.r_[series.last[-1], series.later]
    steps, before = spec.table.timeline.in_steps, due[due.searchsorted(rows) - 1]
    return steps(series.last) - steps(series.first - 1), steps(rows) - steps(before)
