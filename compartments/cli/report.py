"""The report of a fit."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from html import escape
from importlib.metadata import version

import pandas as pd
import tomli_w

from compartments.cli.answer import trust
from compartments.cli.page import bullets, captioned, folded, image, page, paragraph, scrolling
from compartments.diagram.file import to_table
from compartments.display.results import for_reading
from compartments.model import Model
from compartments.plots.formula import formula_svg
from compartments.results.fit import Fit
from compartments.results.forecast import Forecast
from compartments.support.errors import CompartmentsError
from compartments.symbolic.equations import equations_text
from compartments.symbolic.printing import as_latex, as_plain_text

_MOST_EQUATIONS = 40
_PACKAGES = ("compartments", "numpy", "scipy", "sympy", "pandas", "emcee")
_CAPTIONS = {
    "diagram": "Compartments and flows.",
    "fit": "The data, with the median and the 50% and 95% ranges of data drawn from the fit.",
    "trajectories": "Compartments at the end of each row, and flows during it.",
    "reproduction": "The cases that one case would cause if things stayed as they were.",
    "nowcast": "The latest counts so far, and what they will come to once all is reported.",
    "forecast": "The forecast, after the end of the data.",
    "traces": "Each quantity's density, and its draws by chain. The chains should overlap. "
    "If the posterior is split, the colours are those of its modes.",
    "searches": "Each search, by iteration. They should level off, and at one log-likelihood.",
    "filter": "The particle filter at the estimates. Dips show the rows that the model misses.",
}


def report(
    fit: Fit,
    title: str,
    source: str,
    summary: pd.DataFrame,
    files: Mapping[str, bytes],
    omissions: Sequence[str],
    forecast: Forecast | None,
    findings: Sequence[str],
) -> str:
    def figures(*names: str) -> list[str]:
        return [captioned(files[f"{n}.png"], _CAPTIONS[n]) for n in names if f"{n}.png" in files]

    model, coverage = fit.problem.model, None
    with suppress(CompartmentsError):  # the missing figure has already said why
        coverage = fit.predictive_check()
    sections = {
        "Warnings": list(_verdict(fit, omissions)),
        "In brief": [
            *(paragraph(text, "finding") for text in findings),
            "<h3>How far to trust it</h3>",
            paragraph(trust(fit, coverage, forecast=forecast is not None)),
        ],
        "Model": [*figures("diagram"), *_mathematics(model, fit)] if model else [],
        "Fit to the data": [*figures("fit"), *_coverage(coverage), *figures("filter")],
        "Estimates": [*_estimates(fit, summary), *figures("trajectories", "reproduction")],
        "Nowcast": figures("nowcast"),
        "Forecast": [*figures("forecast"), bullets(forecast.notes)] if forecast else [],
        "Chains": figures("traces"),
        "Searches": figures("searches"),
        "To repeat this run": list(_provenance(fit, source)),
    }
    return page(title, sections)


def _verdict(fit: Fit, omissions: Sequence[str]) -> Iterator[str]:
    for place, message in enumerate([*fit.warnings, *omissions]):
        yield paragraph(message, "doubt" if fit.converged or place else "fault")


def _typeset(latex: str, plain: str) -> str:
    try:
        svg = formula_svg(latex.replace(r"\frac", r"\dfrac"), points=14)
    except (ValueError, RecursionError):  # mathtext knows only part of LaTeX
        return f"<pre>{escape(plain)}</pre>"
    return f'<div class="equation">{image(svg, "svg+xml", plain)}</div>'


def _mathematics(model: Model, fit: Fit) -> Iterator[str]:
    if model.diagram.strata or len(model.compartments) > _MOST_EQUATIONS:
        yield "<p>The equations are too many to list. <code>compartments show</code> has them.</p>"
        return
    kind = "difference" if fit.problem.spec.process.method == "difference" else "ode"
    typeset = equations_text(model.diagram, kind=kind, latex=True).splitlines()[1:-1]
    plain = equations_text(model.diagram, kind=kind).split("\n")
    yield "<h3>Equations</h3>"
    for latex, text in zip(typeset, plain, strict=False):
        yield _typeset(latex.removesuffix(r" \\").replace("&=", "=", 1), text)
    yield "<h3>Basic reproduction number</h3>"
    initial = fit.problem.initial
    try:
        known = all(isinstance(value, int | float) for value in initial.values())
        r0 = model.r0(initial=initial if initial and known else None)
        yield _typeset(f"R_0 = {as_latex(r0)}", f"R0 = {as_plain_text(r0)}")
    except CompartmentsError as error:
        yield paragraph(f"No formula: {error}")


def _coverage(table: pd.DataFrame | None) -> Iterator[str]:
    if table is None:
        return
    yield bullets(
        f"{column}: {row['inside']:.0%} of {row['values']:.0f} values lie in the 95% range."
        for column, row in table.iterrows()
    )


def _estimates(fit: Fit, summary: pd.DataFrame) -> Iterator[str]:
    shown = for_reading(summary.dropna(axis=1, how="all"), is_optimum=fit.estimates is not None)
    table = shown.to_html(
        border=0, index_names=False, escape=True, na_rep="", float_format="{:.4g}".format
    )
    yield scrolling(table)
    yield bullets(
        [*fit.notes, *(f"{k.replace('_', ' ')}: {x:.6g}" for k, x in fit.statistics.items())]
    )


def _provenance(fit: Fit, source: str) -> Iterator[str]:
    settings, table = fit.estimator, fit.problem.spec.table
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    yield (
        f"<pre>compartments fit ANALYSIS.toml --estimator {escape(settings['kind'])} "
        f"--seed {settings['seed']}</pre>"
    )
    yield bullets(
        [
            f"Settings: {', '.join(f'{key} = {value}' for key, value in settings.items())}.",
            f"Python {platform.python_version()}, {versions}.",
            *fit.problem.data.attrs.get("notes", []),
        ]
    )
    yield folded("The analysis file", source)
    if fit.problem.model is not None:
        yield folded("The model file", tomli_w.dumps(to_table(fit.problem.model.diagram)))
    yield folded("The data, as read", table.frame.to_csv(float_format="%.12g"))
