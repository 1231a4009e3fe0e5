"""What a fit found, in the plain sentences that open its report."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from compartments.language.calendar import moment_text
from compartments.results.approximation import is_poor
from compartments.results.fit import Fit
from compartments.results.forecast import Forecast
from compartments.results.growth import implied_growth, latest_growth
from compartments.results.process_noise import IGNORED
from compartments.results.projection import Projection
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError

_DRAWS = 1000  # as for the tables beside the report, so that the two agree
_MOST_COLUMNS = 4
_LEVELS = (0.025, 0.5, 0.975)


def findings(fit: Fit, forecast: Forecast | None) -> list[str]:
    """A paragraph each for R0, Rt, growth and the forecast, where the fit can give them."""
    if _why_no_numbers(fit):
        return []
    found: list[str] = []
    if fit.problem.model is not None:
        rt, final, growth = None, None, None
        with suppress(CompartmentsError):  # not every diagram is of an infection
            projection = Projection(fit.sample, _DRAWS)
            by_row = projection.reproduction_number().to_numpy()
            rt, final = by_row[:, _last_row(fit) - 1], by_row[:, -1]
            growth = _growth(fit, projection, rt)
        found += filter(None, [_r0(fit, final), _rt(fit, rt), growth])
    return found + ([] if forecast is None else list(_forecast(fit, forecast)))


def trust(fit: Fit, coverage: pd.DataFrame | None, *, forecast: bool) -> str:
    """How far to trust the `findings`. `coverage` is the fit's predictive check."""
    if reason := _why_no_numbers(fit):
        return f"{reason}, so no answer is given here. Do not quote the numbers below."
    said = ["The fit converged and passed its checks."]
    if count := len(fit.warnings):
        them = "the warning" if count == 1 else f"the {count} warnings"
        said = [f"Resolve {them} above before you quote any number from this report."]
    if fit.sample.modes:
        said.append("Separate sets of values fit the data, so only ranges over them all are given.")
    elif fit.sample.is_one_point:
        said.append("The parameters are taken as known, so any range is too narrow.")
    elif fit.estimates is not None:
        said.append("The ranges are approximate, as they come from an optimiser.")
    else:
        said.append("The numbers above are medians, with their 95% intervals.")
    if any(note.startswith(IGNORED) for note in fit.notes):
        said.append(
            "The intervals leave out chance in who is infected and when, and may be far too "
            "narrow: a note under the table of estimates says by how much."
        )
    if coverage is not None and (total := coverage["values"].sum()):
        inside = (coverage["inside"] * coverage["values"]).sum()
        said.append(
            f"Of the {total:,.0f} values fitted, {inside:,.0f} lie in the model's 95% range."
        )
    said.append("All of it assumes that the model, its fixed values and its priors are right.")
    if forecast:
        said.append("This run has not tested the forecast against later data.")
    return " ".join(said)


def _why_no_numbers(fit: Fit) -> str | None:
    if not fit.converged:
        return "The fit did not converge"
    if is_poor(fit.warnings):
        return "The optimiser could not measure its uncertainty"
    return None


def _r0(fit: Fit, rt: Floats | None) -> str | None:
    name = "R0.diagram" if "R0.diagram" in fit.draws else "R0"
    if name not in fit.draws or any(x.startswith("R0 is not reported") for x in fit.notes):
        return None
    by_time = fit.draws[name].to_numpy().reshape(len(fit.sample), -1)
    if rt is not None and np.allclose(by_time[fit.sample.evenly(len(rt)), -1], rt, 1e-12, 0):
        return None  # the model has no immunity, so its R0 is only Rt by another name
    best = None
    if fit.estimates is not None and name in fit.estimates:
        best = float(np.ravel(fit.estimates[name])[0])
    if not (value := _estimate(fit, by_time[:, 0], best)):
        return None
    changes = np.any(by_time != by_time[:, :1])
    return (
        f"The basic reproduction number, R0, is {value}"
        f"{' under the conditions at the start, which change later' if changes else ''}. That is "
        "how many cases one case causes in a population that has not met the infection."
    )


def _rt(fit: Fit, rt: Floats | None) -> str | None:
    if rt is None or not (value := _estimate(fit, rt)):
        return None
    spec = fit.problem.spec
    said = f"The latest effective reproduction number, Rt, is {value}, {_when(_end(fit))}."
    if np.ptp(rt) > 0:
        share = float(np.mean(rt > 1))
        chance = "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"
        said += f" The probability that it is above 1, so that infection spreads, is {chance}."
    if spec.diagram.strata:
        said += " It is one number for all strata, led by those where infection spreads most."
    if fit.problem.delays and np.ptp(rt) > 0:
        said += " Where the data lag behind infection, the latest Rt rests largely on the priors."
    return said


def _growth(fit: Fit, projection: Projection, rt: Floats) -> str | None:
    unit = _unit(fit)
    if implied := implied_growth(projection, rt):
        rates, verbs = implied.rates, ("rise", "fall", "may rise or fall")
        mean = f"{_number(implied.generation_time)} {unit}"
        opening = (
            f"At that Rt, with a generation interval of {mean} on average and no imported cases, "
            "infections"
        )
    elif growth := latest_growth(projection, _last_row(fit)):
        rates, verbs = growth.rates, ("rose", "fell", "may have been rising or falling")
        opening = (
            f"From {moment_text(growth.since)} to {moment_text(growth.until)}, the number "
            f"infected ({' + '.join(growth.compartments)})"
        )
    else:
        return None
    # Quantiles of the rate, since a time is infinite where the rate passes through 0.
    low, _, high = levels = np.quantile(rates, _LEVELS)
    if low <= 0 <= high:
        if not low < 0 < high:
            return None
        return (
            f"{opening} {verbs[2]}. The 95% interval runs from halving every "
            f"{_number(math.log(2) / -low)} {unit} to doubling every "
            f"{_number(math.log(2) / high)} {unit}."
        )
    times = np.sort(math.log(2) / np.abs(levels))
    trend = f"{verbs[0]}, with a doubling" if low > 0 else f"{verbs[1]}, with a halving"
    return f"{opening} {trend} time of {_worded(fit, times, unit=f' {unit}')}."


def _forecast(fit: Fit, forecast: Forecast) -> Iterator[str]:
    said, incidences = [], _incidences(fit)
    for name, draws in forecast.reported().items():
        if not draws.sizes["time"]:
            continue
        times, days, values = draws.get_index("time"), incidences.get(name), draws.to_numpy()
        if not (value := _predicted(fit, values[:, -1])):
            continue
        if not isinstance(times, pd.DatetimeIndex) or days is None:
            days, is_week = 1, False
        else:
            is_week = days == 1 and (times[-1] - times[-7:]).days.tolist() == [6, 5, 4, 3, 2, 1, 0]
        period = {1: "", 7: "the week ending "}.get(days, f"the {days} days ending ")
        sentence = f"The forecast of “{name}” for {period}{moment_text(times[-1])} is {value}."
        # One day's count may say more of its weekday than of the epidemic.
        if is_week and (total := _predicted(fit, values[:, -7:].sum(axis=1))):
            sentence += f" Its values for the week ending then add up to {total}."
        said.append(sentence)
    if rest := said[_MOST_COLUMNS:]:
        said[_MOST_COLUMNS:] = [f"The file forecast.csv has {len(rest)} more."]
    if said:
        yield " ".join([*said, *(x for x in forecast.notes if x.startswith("It is a scenario"))])


def _predicted(fit: Fit, draws: Floats) -> str | None:
    if not np.isfinite(draws).all():
        return None
    whole = bool(np.all(draws == np.round(draws)))
    levels = np.quantile(draws, _LEVELS, method="nearest" if whole else "linear")
    return _worded(fit, levels, kind="prediction interval", whole=whole)


def _incidences(fit: Fit) -> dict[str, int]:
    """The columns that count a flow over a regular period, and that period in whole days."""
    spec = fit.problem.spec
    found: dict[str, int] = {}
    timeline = spec.table.timeline
    for series in spec.incidences:
        lengths = timeline.in_steps(series.last) - timeline.in_steps(series.first - 1)
        days = set(np.round(lengths * timeline.spacing, 6))
        if len(days) == 1 and max(days) % 1 == 0:
            found |= dict.fromkeys(series.columns, int(max(days)))
    return found


def _last_row(fit: Fit) -> int:
    """That of the latest value. Empty rows may follow, of which the fit knows nothing."""
    return max(1, *(int(x.last.max()) for x in fit.problem.spec.series if len(x.last)))


def _end(fit: Fit) -> object:
    return fit.problem.spec.table.timeline.later(_last_row(fit))


def _unit(fit: Fit) -> str:
    """Plain times are in days only by default, which may not be so."""
    timeline = fit.problem.spec.table.timeline
    return f"{timeline.unit}s" if timeline.dated or timeline.unit != "day" else "units of time"


def _when(moment: object) -> str:
    return f"{'on' if isinstance(moment, pd.Timestamp) else 'at'} {moment_text(moment)}"


def _estimate(fit: Fit, draws: Floats, best: float | None = None) -> str | None:
    """The median, or else an optimiser's `best`, with its interval; None if any draw failed."""
    if not np.isfinite(draws).all():
        return None
    levels = np.quantile(draws, _LEVELS)
    if best is not None:
        levels[1] = best
    return _worded(fit, levels)


def _worded(
    fit: Fit, levels: Floats, *, unit: str = "", kind: str = "interval", whole: bool = False
) -> str:
    if math.isclose(levels[0], levels[2], rel_tol=1e-9):
        return f"{f'{levels[1]:,.0f}' if whole else _number(levels[1])}{unit}"
    figures = next((n for n in (3, 4, 5) if _number(levels[0], n) != _number(levels[2], n)), 6)
    low, middle, high = (f"{x:,.0f}" if whole else _number(x, figures) for x in levels)
    if fit.sample.modes:  # a median may lie between the modes, where no draw does
        return f"between {low} and {high}{unit} (95% {kind})"
    return f"{middle}{unit} (95% {kind} {low} to {high})"


def _number(value: float, figures: int = 3) -> str:
    """So many significant figures, or the nearest whole number."""
    if abs(value) >= 10 ** (figures - 1) - 0.05:
        return f"{value:,.0f}"
    return f"{value:#.{figures}g}" if value else "0"
