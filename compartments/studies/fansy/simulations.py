"""The simulation studies of the paper's section 4, with the designs of its Figure 7."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from compartments.language.varying import Piecewise
from compartments.plots.overlays import Panel, draw_overlays
from compartments.problem import Problem
from compartments.studies.fansy.intervals import intervals
from compartments.studies.fansy.problems import FLOWS
from compartments.studies.fansy.regions import INDIA_POPULATION, Wave
from compartments.studies.results import Results
from compartments.support.parallel import Workers
from compartments.support.plugins import load_plugin
from compartments.workflows.recovery import Recovery, recover

_DAYS = pd.date_range("2020-04-01", periods=101)
PHASES = [_DAYS[day - 1] for day in (1, 11, 32, 51, 65)]
# India's totals on the first day. The daily counts only mark which days are observed.
_FIRST_DAY = {"observed_cases": 2059.0, "observed_recoveries": 169.0, "observed_deaths": 53.0}
# The paper gives no D_r or mu_c; these were solved for from the five values of R0 that it states.
TRUE_CONSTANTS = {"D_r": 14.64, "mu_c": 0.00297, "f": 0.3}
MISCLASSIFICATION = {"beta": [0.8, 0.65, 0.4, 0.3, 0.3], "r": [0.1, 0.2, 0.15, 0.15, 0.2]}
SELECTION = {"beta": [0.6, 0.4, 0.3, 0.25, 0.2]}
FITTED_RATES = (0.0, 0.15, 0.3)
SUPPLIES = (1e4, 1e5, 1e6, 1e7, 1e8)
_SERIES = ("total_active", "reported_active", "total_cases", "total_deaths")


def design(variant: str = "base", **parameters: Any) -> Problem:
    data = pd.DataFrame(dict.fromkeys(FLOWS, 1.0) | _FIRST_DAY, _DAYS)
    wave = Wave(data, INDIA_POPULATION, PHASES, _DAYS[-1])
    return wave.problem(variant=variant, parameters=TRUE_CONSTANTS | parameters)


def misclassification(
    *,
    replicates: int = 1000,
    process: bool = True,
    rates: Sequence[float] = FITTED_RATES,
    seed: int | None = None,
    workers: Workers = None,
) -> Results:
    """Data with 30% false negatives, fitted under each of these false-negative `rates`.

    They come from stochastic simulation, or without `process` from the likelihood that is fitted.
    """
    estimator, fitted = _estimator(seed), {f"f = {f:g}": design(f=f) for f in rates}
    studies = {
        label: recover(
            design(), estimator, MISCLASSIFICATION, replicates=replicates, process=process,
            fitted=problem, series=_SERIES, workers=workers,
        )
        for label, problem in fitted.items()
    }  # fmt: skip
    return _results(studies, fitted, estimator)


def selection(
    *,
    replicates: int = 1000,
    tests: float = 20_000,
    seed: int | None = None,
    workers: Workers = None,
) -> Results:
    """Simulated data with `tests` a day shared out by symptoms, fitted by the base model."""
    source, estimator = design("selection", tests=tests), _estimator(seed)
    study = recover(
        source, estimator, SELECTION, replicates=replicates, process=True, fitted=design(),
        series=_SERIES, workers=workers,
    )  # fmt: skip
    # The diagram's own R0 is for tests that never run short. The base model's r and R0 stand for
    # the share that was in fact tested in each phase, so that is what they are held to.
    flows = study.trajectories[["positive", "false_negative", "untested"]].mean("draw").to_pandas()
    by_phase = flows.groupby(pd.Index(PHASES).searchsorted(flows.index, "right")).sum()
    tested = (1 - by_phase["untested"] / by_phase.sum(axis=1)).to_numpy()
    base = design()
    assert base.model is not None
    values = {name: base.parameters[name] for name in base.model.parameter_names}
    values |= {"beta": np.array(SELECTION["beta"]), "r": tested}
    r0 = base.model.r0_value(values, initial={"S": INDIA_POPULATION})
    truth = {
        f"{name}[{start:%Y-%m-%d}]": value
        for name, by_start in (("beta", SELECTION["beta"]), ("r", tested), ("R0", r0))
        for start, value in zip(PHASES, by_start, strict=True)
    }
    label = "ignoring selection"
    return _results({label: replace(study, truth=pd.Series(truth))}, {label: base}, estimator)


def number_of_tests(supplies: Sequence[float] = SUPPLIES, *, days: int = 1000) -> Results:
    """The selection model's epidemic under each daily supply of tests, without noise."""
    runs = {}
    for tests in supplies:
        problem = design("selection", tests=tests, beta=Piecewise(PHASES, SELECTION["beta"]))
        assert problem.model is not None
        run = problem.model.simulate(
            problem.parameters, initial=problem.initial, start=_DAYS[0], end=days,
            method="difference", backend="numpy",
        ).to_frame()  # fmt: skip
        runs[f"{tests:,.0f} tests a day"] = run.assign(active=run["U"] + run["P"] + run["F"])
    rows = {
        label: {
            "peak_active": run["active"].max(),
            "peak_day": run["active"].argmax(),
            "active_at_end": run["active"].iloc[-1],
            "infections": run["infection"].sum(),
            "share_tested": 1
            - run["untested"].sum() / run[["untested", "positive", "false_negative"]].sum().sum(),
        }
        for label, run in runs.items()
    }
    panels = {
        title: Panel({label: run[name].to_frame("mean") for label, run in runs.items()}, log=True)
        for title, name in (("total active", "active"), ("reported active", "P"))
    }
    table = pd.DataFrame.from_dict(rows, "index").rename_axis("supply")
    return Results({"tests": table}, {"tests": draw_overlays(panels)})


def _estimator(seed: int | None) -> Any:
    """With counts this large the posterior is normal, so its mode and curvature stand for it."""
    drawn = int(np.random.default_rng().integers(2**31))  # one seed gives every fit the same data
    return load_plugin("estimator", "MaximumPosterior")(
        seed=drawn if seed is None else seed, starts=1
    )


def _results(
    studies: Mapping[str, Recovery], fitted: Mapping[str, Problem], estimator: Any
) -> Results:
    summary = pd.concat({label: study.summary() for label, study in studies.items()}, names=["fit"])
    r0 = summary[summary.index.get_level_values("quantity").str.startswith("R0")]
    errors = {label: study.errors.mean() for label, study in studies.items()}
    first = next(iter(studies.values()))
    counts = first.data.isel(draw=0, drop=True).to_pandas()
    paths = {
        label: estimator.estimate(
            problem.replace(data=problem.data.assign(**counts))
        ).trajectories()
        for label, problem in fitted.items()
    }
    panels = {
        f"{name.replace('_', ' ')}, in the first replicate": Panel(
            {label: intervals(path[name]) for label, path in paths.items()},
            first.trajectories[name][0].to_pandas(),
            observed_label="truth",
        )
        for name in _SERIES[:2]
    }
    doubts = [
        f"{label}: {len(study.failures)} replicates failed or did not converge, and are left out."
        for label, study in studies.items()
        if study.failures
    ]
    return Results(
        {"r0": r0, "msre": pd.DataFrame(errors).T.rename_axis("fit")},
        {"active": draw_overlays(panels)},
        {"recovery": summary},
        converged=not doubts,
        warnings=doubts,
    )
