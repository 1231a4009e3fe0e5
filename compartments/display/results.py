"""Fits, forecasts and runs as tables, after any reason to doubt them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from compartments.display import markup

_NOT_CONVERGED = "NOT CONVERGED: do not use these numbers."
_HEADINGS = {"lower": "2.5%", "upper": "97.5%", "ess": "effective draws", "r_hat": "R-hat"}
_OF_AN_OPTIMISER = {"mean": "estimate", "sd": "standard error"}
_FORMATS = {"r_hat": "{:.3f}", "ess": "{:,.0f}", "share": "{:.0%}"}
_LEVELS = {"median": 0.5, "2.5%": 0.025, "25%": 0.25, "75%": 0.75, "97.5%": 0.975}
_FEWEST_TIMES, _MOST_TIMES = 2, 14
MOST_SERIES = 12


def _opening(title: str, converged: bool, warnings: Sequence[str] = ()) -> Iterator[str]:
    if not converged:
        yield markup.warning(_NOT_CONVERGED, is_fault=True)
    yield from map(markup.warning, warnings)
    yield markup.heading(title)


def _notes(notes: Sequence[str]) -> list[str]:
    return [markup.folded("Notes", map(markup.paragraph, notes))]


def _spread(length: int, most: int) -> Any:
    """Evenly spaced places, with the first and the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def for_reading(summary: pd.DataFrame, *, is_optimum: bool) -> pd.DataFrame:
    """A fit's summary with headings in words, and its diagnostics as text."""
    texts = {
        name: summary[name].map(form.format, na_action="ignore")
        for name, form in _FORMATS.items()
        if name in summary
    }
    headings = _HEADINGS | (_OF_AN_OPTIMISER if is_optimum else {})
    return summary.assign(**texts).rename(columns=headings)


def fit_html(
    title: str, summary: Callable[[], tuple[pd.DataFrame, int]], *, converged: bool,
    is_optimum: bool, warnings: Sequence[str], notes: Sequence[str],
) -> str:  # fmt: skip
    """`summary` gives the first rows of that table, and the number of those left out."""

    def estimates() -> Iterator[str]:
        table, left_out = summary()
        yield from markup.frame(for_reading(table, is_optimum=is_optimum), len(table) + left_out)
        if len(table) + left_out > markup.MOST_ROWS or left_out:
            yield markup.paragraph("fit.summary() has them all.")

    return markup.assembled(
        lambda: _opening(title, converged, warnings), estimates, lambda: _notes(notes)
    )


def forecast_html(
    title: str, series: Callable[[], Mapping[str, Any]], count: int, *, converged: bool,
    notes: Sequence[str],
) -> str:  # fmt: skip
    """`series` gives the first of `count` series, each an xarray by draw and time."""

    def quantiles() -> Iterator[str]:
        found, rows = series(), []
        each = min(max(markup.MOST_ROWS // len(found), _FEWEST_TIMES), _MOST_TIMES)
        for name, draws in found.items():
            part = draws.isel(time=_spread(draws.sizes["time"], each))
            drawn = part.to_numpy()
            values = np.quantile(drawn, list(_LEVELS.values()), axis=0).T
            if np.array_equal(drawn, drawn.round(), equal_nan=True):  # counts
                values = values.round()
            rows += [[name, at, *x] for at, x in zip(part.get_index("time"), values, strict=True)]
        yield from markup.table(["series", "time", *_LEVELS], rows, len(rows))
        if len(found) < count or len(rows) < sum(x.sizes["time"] for x in found.values()):
            yield markup.paragraph("These are some of the rows. forecast.quantiles() has them all.")

    return markup.assembled(lambda: _opening(title, converged), quantiles, lambda: _notes(notes))


def run_html(times: pd.Index, series: Mapping[str, Any]) -> str:
    """Each of the `series` is an array by replicate, time and strata."""

    def outline() -> Iterator[str]:
        places, runs = _spread(len(times), 11), len(next(iter(series.values())))
        batch = f", in each of {runs:,} runs" if runs > 1 else ""
        yield markup.heading(f"Trajectory: {len(times):,} rows of {len(series):,} series{batch}")
        columns = {
            name: np.median(x[:, places].reshape(runs, len(places), -1).sum(axis=2), axis=0)
            for name, x in list(series.items())[:MOST_SERIES]
        }
        labels = [str(at).removesuffix(".0") for at in times[places]]
        yield from markup.frame(pd.DataFrame(columns, pd.Index(labels, name="time")))
        remarks = {
            "Values are medians over the runs.": runs > 1,
            "Strata are added up.": any(x.ndim > 2 for x in series.values()),
            "run.to_frame() has every row and series.": True,
        }
        yield markup.paragraph(" ".join(words for words, holds in remarks.items() if holds))

    return markup.assembled(outline)
