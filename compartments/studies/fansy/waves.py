"""The analyses of real counts: a wave, its sensitivity, the variants, and every state."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from compartments.language.continuous import LogNormal
from compartments.language.varying import Piecewise
from compartments.plots.overlays import Panel, draw_composition, draw_overlays
from compartments.problem import Problem
from compartments.results.figures import marked
from compartments.results.fit import Fit
from compartments.results.scores import squared_relative_error
from compartments.studies.fansy.intervals import intervals, r0_steps
from compartments.studies.fansy.problems import CONSTANTS, LIKELIHOODS
from compartments.studies.fansy.regions import WAVES, Wave, read_wave, state_populations
from compartments.studies.results import Results
from compartments.support.errors import CompartmentsError, check_known
from compartments.support.files import PathLike
from compartments.support.parallel import Failure, Workers, guarded
from compartments.support.plugins import load_plugin
from compartments.workflows.batch import Fits, fit_all, sweep
from compartments.workflows.comparison import compare_fits

PAPER, OVERDISPERSED = "multinomial, f = 0.15", "negative binomial"
WITH_SURVEYS = "negative binomial with serosurveys"
_FACTORS = ["case_underreporting", "death_underreporting"]
_TABLE_2 = ["reported_cases", "total_cases", "reported_deaths", "total_deaths", *_FACTORS]
# The supplement's section 12: the variant and the values tried.
SENSITIVITIES = {
    "exposed_ratio": ("base", (1, 2, 3, 4)),
    "alpha_u": ("base", (0.3, 0.5, 0.7, 1)),
    "D_e": ("base", (4.1, 5.2, 6.4)),
    "k": ("symptoms", (3, 4, 5, 6)),
}
_SPRING = "2020-06-30"  # the supplement's fits end here


def analyse_wave(
    region: str = "India",
    wave: int = 1,
    *,
    seed: int | None = None,
    workers: Workers = None,
    folder: PathLike | None = None,
) -> Results:
    """The paper's model with f = 0, 0.15 and 0.3, beside the fit that we recommend."""
    counts = read_wave(region, wave)
    problems = {
        f"multinomial, f = {f:g}": partial(counts.problem, parameters={"f": f})
        for f in (0.0, 0.15, 0.3)
    }
    problems[OVERDISPERSED] = partial(counts.problem, likelihood="negative-binomial")
    if (region, wave) == ("India", 1):
        surveyed = counts.with_serosurveys()
        problems[WITH_SURVEYS] = partial(surveyed.problem, likelihood="negative-binomial")
    fits = fit_all(problems, _nuts(seed), workers=workers, folder=folder)
    details = {"estimates": fits.summary(), "status": fits.status()}
    paths = {label: _paths(fit, WAVES[wave][2]) for label, fit in fits.items()}
    tables = {
        "underreporting": _on_last_day(paths, counts.end, _TABLE_2),
        "r0": pd.DataFrame({k: intervals(fit.draws["R0"])["mean"] for k, fit in fits.items()}),
        "msre": pd.concat({k: _errors(x, counts) for k, x in paths.items()}, names=["fit", "days"]),
    }
    figures = _wave_figures(fits, paths, counts)
    status = details["status"]["status"]
    tables["underreporting"] = tables["underreporting"].join(status, on="fit")
    for figure in figures.values():
        marked(figure, all(fit.converged for fit in fits.values()))
    return Results(tables, figures, details, _all_converged(fits), _messages(fits.status()))


def sensitivity(*, seed: int | None = None, workers: Workers = None) -> Results:
    """India from April to June 2020, refitted over each of four fixed values."""
    counts, rows, figures, doubts = read_wave().until(_SPRING), {}, {}, []
    for name, (variant, values) in SENSITIVITIES.items():
        fits = sweep(counts.problem(variant=variant), _nuts(seed), name, values, workers=workers)
        active = {x: intervals(fit.trajectories()["total_active"]) for x, fit in fits.items()}
        r0 = {x: r0_steps(fit, counts.end) for x, fit in fits.items()}
        for value, fit in fits.items():
            rows[name, value] = {
                **{f"R0[{start:%Y-%m-%d}]": x for start, x in r0[value]["mean"][:-1].items()},
                "total_active": active[value]["mean"].iloc[-1],
                "converged": fit.converged,
            }
        panels = {
            "total active": Panel({f"{name} = {x:g}": table for x, table in active.items()}),
            "R0": Panel({f"{name} = {x:g}": table for x, table in r0.items()}, steps=True),
        }
        figures[f"sensitivity-{name}"] = draw_overlays(panels)
        doubts += [f"{name} = {message}" for message in _messages(_poor(fits.status()))]
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["parameter", "value"])
    return Results({"sensitivity": table}, figures, converged=not doubts, warnings=doubts)


def compare_variants(*, seed: int | None = None, workers: Workers = None) -> Results:
    """Each likelihood and extension, fitted to April to June 2020 and scored on July."""
    counts = read_wave().until(_SPRING)
    problems = {name: partial(counts.problem, likelihood=name) for name in LIKELIHOODS}
    for variant in ("testing", "fatality", "symptoms", "weekday"):
        problems[f"multinomial, {variant}"] = partial(counts.problem, variant=variant)
    fits = fit_all(problems, _nuts(seed), workers=workers)
    july = counts.reported.loc[:"2020-07-31"]
    scores = compare_fits(fits, held_out=july)
    paths = {label: fit.trajectories() for label, fit in fits.items()}
    tables = {
        "july_msre": scores["msre"].unstack(sort=False),
        "underreporting": _on_last_day(paths, counts.end, _FACTORS),
    }
    details = {"july_scores": scores, "estimates": fits.summary(), "status": fits.status()}
    return Results(tables, {}, details, _all_converged(fits), _messages(fits.status()))


def every_state(
    wave: int = 1,
    *,
    likelihood: str = "negative-binomial",
    states: list[str] | None = None,
    seed: int | None = None,
    workers: Workers = None,
    folder: PathLike | None = None,
) -> Results:
    """One wave in each state and union territory, or in these `states`."""
    check_known("wave", [wave], WAVES)
    check_known("likelihood", [likelihood], LIKELIHOODS)
    check_known("region", states or [], known := state_populations())
    # The files are read here, since a cluster's workers may not have them.
    problems = {
        name: partial(_state_problem, guarded(partial(read_wave, wave=wave), name), likelihood)
        for name in states or known
    }
    fits = fit_all(problems, _nuts(seed), workers=workers, folder=folder)
    table = fits.status().rename_axis("region")
    for state, fit in fits.items():
        if fit.converged:
            last = fit.trajectories().isel(time=-1)
            table.loc[state, "last_R0"] = float(fit.draws["R0"][..., -1].mean())
            for name in _FACTORS:
                table.loc[state, name] = float(last[name].mean())
    warnings = _messages(_poor(table))
    if doubtful := sum(fit.converged and bool(fit.warnings) for fit in fits.values()):
        warnings.append(f"{doubtful} of the converged fits have warnings, which status.csv lists.")
    return Results(
        {"states": table.drop(columns="messages")},
        details={"status": fits.status()} | ({"estimates": fits.summary()} if fits else {}),
        converged=_all_converged(fits),
        warnings=warnings,
    )


def _state_problem(counts: Wave | Failure, likelihood: str) -> Problem:
    """A small state's counts cannot bound beta in every phase, so its prior is a proper one."""
    if isinstance(counts, Failure):
        raise CompartmentsError(counts.reason)
    beta = Piecewise(counts.phases, LogNormal(-1, 1))
    return counts.problem(likelihood=likelihood, parameters={"beta": beta})


def _nuts(seed: int | None) -> Any:
    return load_plugin("estimator", "NUTS")(seed=seed)


def _poor(status: pd.DataFrame) -> pd.DataFrame:
    return status[status["status"] != "converged"]


def _all_converged(fits: Fits) -> bool:
    return bool(_poor(fits.status()).empty)


def _messages(status: pd.DataFrame) -> list[str]:
    return [f"{label}: {text}" for label, text in status["messages"].items() if text]


def _paths(fit: Fit, end: str | None) -> xr.Dataset:
    fitted = fit.trajectories(draws=1000)
    if end is None:
        return fitted
    return xr.concat([fitted, fit.forecast(end=end).trajectories], "time")


def _on_last_day(
    paths: Mapping[str, xr.Dataset], end: pd.Timestamp, names: list[str]
) -> pd.DataFrame:
    tables = {
        k: intervals(x[names].sel(time=end).to_dataarray("quantity")) for k, x in paths.items()
    }
    return pd.concat(tables, names=["fit"])


def _errors(paths: xr.Dataset, counts: Wave) -> pd.DataFrame:
    """Mean squared relative errors of the reported totals, on the fitted days and the next 31."""
    mean = paths[list(counts.reported)].mean("draw").to_pandas()
    observed = counts.reported.reindex(mean.index).to_numpy()
    errors = pd.DataFrame(squared_relative_error(mean.to_numpy(), observed), *mean.axes)
    spans = {"fitted": errors.loc[: counts.end], "held out": errors[errors.index > counts.end][:31]}
    return pd.DataFrame({name: span.mean() for name, span in spans.items() if len(span)}).T


def _wave_figures(fits: Fits, paths: Mapping[str, xr.Dataset], counts: Wave) -> dict[str, Any]:
    shown = [label for label in (PAPER, OVERDISPERSED, WITH_SURVEYS) if label in fits]
    figures = {}
    if shown:
        r0 = {label: r0_steps(fits[label], counts.end) for label in shown}
        figures["r0"] = draw_overlays({"R0 by phase": Panel(r0, steps=True, reference=1.0)})
    for label in shown:
        figures[f"composition-{label.split(',')[0].replace(' ', '-')}"] = _composition(
            paths[label], counts
        )
    if rates := [label for label in fits if label.startswith("multinomial")]:
        panels = {
            name.replace("_", " "): Panel(
                {label: intervals(paths[label][name]) for label in rates}, counts.reported.get(name)
            )
            for name in ("total_active", "reported_active")
        }
        figures["false-negatives"] = draw_overlays(panels, divider=counts.end)
    return figures


def _composition(paths: xr.Dataset, counts: Wave) -> Any:
    mean, f = paths.mean("draw").to_pandas(), CONSTANTS["f"]
    missed = mean["reported_cases"] * f / (1 - f)  # every test that finds 1 - f misses f
    parts = {
        "active": {"false negative": mean["F"], "untested": mean["U"]},
        "cases": {"false negative": missed, "untested": mean["unreported_cases"] - missed},
        "deaths": {"unreported": mean["DU"]},
    }
    return draw_composition(
        {k: pd.DataFrame({"reported": mean[f"reported_{k}"], **x}) for k, x in parts.items()},
        observed={k: counts.reported[f"reported_{k}"] for k in parts},
        divider=counts.end,
    )
