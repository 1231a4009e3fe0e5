"""The paper's priors and problem, and what it reads off a forecast."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy

from compartments.language.calendar import When
from compartments.language.continuous import Beta, Gamma, LogNormal
from compartments.language.noise import DirichletNoise
from compartments.language.observations import Observe
from compartments.language.varying import EachStep
from compartments.problem import Problem
from compartments.results.fit import Fit
from compartments.results.forecast import Forecast
from compartments.studies.tsir import tsir
from compartments.support.arrays import finite_number
from compartments.support.errors import CompartmentsError, check_known
from compartments.support.plugins import load_plugin

RECOVERY_RATE = 0.071
DEATH_RATES = {"d_1": 0.000767, "d_2": 0.000367}
OBSERVED = {"I": "infected", "R": "recovered", "D": "deceased"}


def group_reproduction_numbers() -> dict[str, Any]:
    """R1 and R2 are the diagram's R0 if every case, or no case, were detected.

    >>> group_reproduction_numbers()
    {'R1': beta_1/(d_1 + gamma), 'R2': beta_2/(d_2 + gamma)}
    """
    model = load_plugin("model", "siqfrd")
    return {"R1": model.r0({"p": 1}), "R2": model.r0({"p": 0})}


class PriorMeans(NamedTuple):
    R1: float
    R2: float


def transmission_priors(
    table: pd.DataFrame, *, population: float, initial_until: When, beta_1: str = "duration"
) -> tuple[PriorMeans, dict[str, float]]:
    """The prior means, by the time-series SIR on a calibrated `table`, and the steps on the way.

    `population` is the number of people, and `initial_until` the last day before quarantine.
    `beta_1` is by "duration" (the default) or by "mixture".
    """
    check_known("way to beta_1", [beta_1], ["duration", "mixture"])
    susceptible = population - table[list(OBSERVED.values())].sum(axis=1)
    regression = tsir(table.assign(susceptible=susceptible), population=population)
    detected = table["detected_fraction"] if beta_1 == "mixture" else None
    found = regression.rates(initial_until=initial_until, detected=detected)
    rates = {"beta_1": getattr(found, f"beta_1_by_{beta_1}"), "beta_2": found.beta_2}
    if not rates["beta_1"] > 0:
        raise CompartmentsError('no positive beta_1 solves the mixture. Find it by "duration".')
    values = rates | DEATH_RATES | {"gamma": RECOVERY_RATE}
    means = [float(r0.subs(values)) for r0 in group_reproduction_numbers().values()]
    steps = {"log_beta_0": regression.log_beta_0, "alpha": regression.alpha, **rates}
    return PriorMeans(*means), steps


def detection_shapes(mean: Any, variance: float) -> tuple[Any, Any]:
    """A beta distribution's arguments, or the nearest that exist if the variance is too large.

    >>> [round(float(shape), 3) for shape in detection_shapes(0.001, 0.04)]
    [0.002, 1.998]
    """
    mean = np.clip(mean, 0.001, 0.999)
    concentration = np.maximum(mean * (1 - mean) / max(variance, 1e-12) - 1, 2)
    return mean * concentration, (1 - mean) * concentration


def siqfrd_problem(table: pd.DataFrame, *, population: float, means: Sequence[float]) -> Problem:
    """The paper's problem, for a `table` such as `calibrate` gives.

    The compartments are shares of the `population`. R1 and R2 have log-normal priors, with these
    two `means` and a variance of 1.
    """
    check_known("column", [*OBSERVED.values(), "detected_fraction"], table.columns)
    if np.shape(means) != (2,):
        raise CompartmentsError("means are those of the priors on R1 and R2, as in (1.5, 4.5).")
    data = table[list(OBSERVED.values())] / finite_number(population, "population", positive=True)
    detected, lately = table["detected_fraction"], table["detected_fraction"].iloc[-10:]
    data["a"], data["b"] = detection_shapes(detected, detected.var(ddof=0))
    ahead = Beta(*map(float, detection_shapes(lately.mean(), lately.var())))
    parameters: dict[str, Any] = {
        "R1": LogNormal.from_moments(mean=means[0], variance=1),
        "R2": LogNormal.from_moments(mean=means[1], variance=1),
        "gamma": LogNormal.from_moments(mean=RECOVERY_RATE, variance=0.001),
        **dict.fromkeys(["kappa", *(f"lambda_{name}" for name in OBSERVED)], Gamma(2, 0.0001)),
        "p": EachStep(Beta("a", "b"), forecast=ahead),
        **DEATH_RATES,
    }
    for rate, (name, r0) in zip(
        ("beta_1", "beta_2"), group_reproduction_numbers().items(), strict=True
    ):
        (parameters[rate],) = sympy.solve(r0 - sympy.Symbol(name), sympy.Symbol(rate))
    # A total that starts at zero takes its scale from its first value above zero.
    first = {name: data[column][data[column] > 0].iloc[0] for name, column in OBSERVED.items()}
    observations = []
    for name, column in OBSERVED.items():
        # A share that is reported as 0 lies below the least that is not.
        limit = float(np.nextafter(data[column][data[column] > 0].min(), 0))
        share = Beta(f"lambda_{name} * {name}", f"lambda_{name} * (1 - {name})")
        observations.append(Observe(column, share, censored_below=limit))
    return Problem(
        load_plugin("model", "siqfrd"),
        data,
        parameters=parameters,
        initial={"S": "1 - I - R - D"} | {name: Beta(1, 1 / x) for name, x in first.items()},
        noise=DirichletNoise("kappa"),
        observations=observations,
        derived={
            "quarantined": f"{population} * Q",
            "undetected": f"{population} * F",
            "deaths": f"{population} * D",
            "infections": f"{population} * (1 - S)",
            "newly_detected": f"{population} * p * infection",
            "newly_dead": f"{population} * death",
            "newly_infected": f"{population} * infection",
        },
    )


def check_share_detected(detected: float) -> None:
    if not 0 < finite_number(detected, "the share detected") < 1:
        raise CompartmentsError(f"the share detected must lie between 0 and 1: {detected}.")


def with_more_testing(fit: Fit, detected: float) -> Fit:
    """The same `fit`, whose forecasts find the share `detected` on average, as spread as before."""
    daily = fit.problem.parameters["p"]
    concentration = daily.forecast.a + daily.forecast.b
    check_share_detected(detected)
    ahead = Beta(detected * concentration, (1 - detected) * concentration)
    return replace(
        fit, problem=fit.problem.replace(parameters={"p": replace(daily, forecast=ahead)})
    )


def with_running_totals(forecast: Forecast) -> Forecast:
    """Beyond the data, `deaths` and `infections` add up their flows.

    The noise moves people into and out of every compartment, the dead included, so a total that is
    read off the states can fall. The flows have the same mean, and cannot.
    """
    paths = forecast.paths.copy()
    later = paths["time"] > forecast.origin
    for total, flow in (("deaths", "newly_dead"), ("infections", "newly_infected")):
        added = paths[flow].where(later, 0).cumsum("time")
        paths[total] = paths[total].where(
            ~later, paths[total].sel(time=forecast.origin, drop=True) + added
        )
    return replace(forecast, paths=paths, paths_by_report=paths)


def final_size(forecast: Forecast) -> pd.DataFrame:
    """Totals at the end of `forecast`, with `still_infected` to show if the epidemic is over."""
    paths = with_running_totals(forecast).paths
    end = paths.isel(time=-1)
    share = paths["newly_detected"].sum("time") / paths["newly_infected"].sum("time")
    totals = {
        "infections": end["infections"],
        "detected": share * end["infections"],
        "undetected": (1 - share) * end["infections"],
        "deaths": end["deaths"],
        "still_infected": end["quarantined"] + end["undetected"],
    }
    rows = {name: [x.mean(), *np.quantile(x, [0.5, 0.025, 0.975])] for name, x in totals.items()}
    columns = ["mean", "median", "lower", "upper"]
    return pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("quantity")
