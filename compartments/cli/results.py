"""The files that `compartments fit` writes for one fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from compartments.cli.answer import findings
from compartments.cli.doubts import doubts_of
from compartments.cli.options import json_text
from compartments.cli.report import report
from compartments.data.csv import csv_text
from compartments.plots.png import png_of
from compartments.results.figures import band, bands
from compartments.results.fit import Fit
from compartments.results.nowcast import nowcast
from compartments.results.projection import Projection
from compartments.support.errors import CompartmentsError

RECORD = "result.json"


class Results(NamedTuple):
    record: dict[str, Any]
    text: str
    files: dict[str, bytes]


def results_of(
    fit: Fit, title: str, source: str, forecast: Mapping[str, Any] | None, identity: str,
    doubts: Sequence[str] = (),
) -> Results:  # fmt: skip
    """A part that cannot be made is left out with its reason, and does not cost the fit."""
    summary, model = fit.summary(), fit.problem.model
    tables: dict[str, Callable[[], pd.DataFrame]] = {
        "summary": lambda: summary,
        "fitted": lambda: _beside_data(fit, fit.predict()),
    }
    figures: dict[str, Callable[[], Any]] = {"fit": fit.plot}
    if model is not None:
        figures = {"diagram": model.plot, **figures}
        figures["trajectories"] = partial(fit.plot, kind="trajectories")
        if "R0" in fit.draws or "R0.diagram" in fit.draws or model.diagram.delayed_flows:
            tables["reproduction"] = lambda: _quantiles(band(fit.reproduction_number(draws=1000)))
            figures["reproduction"] = partial(fit.plot, kind="reproduction")
    if any(series.truncation for series in fit.problem.spec.series):
        tables["nowcast"] = lambda: _beside_data(fit, nowcast(Projection(fit.sample, 1000)))
        figures["nowcast"] = partial(fit.plot, kind="nowcast")
    if fit.estimates is None:
        figures["traces"] = partial(fit.plot, kind="traces")
    elif not fit.problem.spec.process.has_density:
        figures["searches"] = partial(fit.plot, kind="traces")
        figures["filter"] = partial(fit.plot, kind="filter")
    left_out, ahead = {}, None
    if forecast is not None:
        try:
            ahead = fit.forecast(**forecast)
            tables["forecast"], figures["forecast"] = ahead.quantiles, ahead.plot
        except CompartmentsError as error:
            left_out["forecast"] = str(error)

    files = {"fit.nc": fit.to_bytes()}
    makers = {f"{name}.csv": partial(_csv, make) for name, make in tables.items()}
    makers |= {f"{name}.png": partial(_png, make) for name, make in figures.items()}
    for name, make_file in makers.items():
        try:
            files[name] = make_file()
        except CompartmentsError as error:
            left_out[name] = str(error)
    answer, doubts = [], list(doubts)
    try:
        doubts += doubts_of(fit)
        answer = findings(fit, ahead)
    except Exception as error:  # hours of fitting must not be lost to a sentence
        left_out["The answer in brief"] = str(error) or type(error).__name__
    omissions = [f"{name} was left out: {reason}" for name, reason in left_out.items()]
    doubted = replace(fit, warnings=(*fit.warnings, *doubts)) if doubts else fit
    page = report(doubted, title, source, summary, files, omissions, ahead, answer)
    files["report.html"] = page.encode()
    count = f", with {len(doubted.warnings)} warning(s)" if doubted.warnings else ""
    record = {
        "converged": fit.converged,
        "status": f"converged{count}" if fit.converged else fit.warnings[0],
        "warnings": list(doubted.warnings),
        "notes": [*fit.notes, *omissions],
        "estimator": dict(fit.estimator),
        "statistics": dict(fit.statistics),
        "summary": summary.to_dict("index"),
        "files": list(files),
        "identity": identity,
    }
    files[RECORD] = json_text(record).encode()
    lines = [repr(doubted), *omissions, *([""] if answer else []), *answer]
    return Results(record, "\n".join(lines), files)


def _quantiles(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns="q{:g}".format)


def _beside_data(fit: Fit, draws: xr.Dataset) -> pd.DataFrame:
    observed = fit.problem.spec.observed
    parts = {
        column: _quantiles(table).join(observed[column].rename("observed"))
        for column, table in bands(draws, tuple(x for x in observed if x in draws)).items()
    }
    return pd.concat(parts, names=["column"])


def _csv(make: Callable[[], pd.DataFrame]) -> bytes:
    return csv_text(make()).encode()


def _png(make: Callable[[], Any]) -> bytes:
    return png_of(make(), dpi=150)
