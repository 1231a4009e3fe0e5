"""The paper's constants, initial state, likelihoods and reported quantities, as a Problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from compartments.language.calendar import When, moment_text
from compartments.language.continuous import Flat, HalfNormal, LogNormal, Normal, Uniform
from compartments.language.counts import NegativeBinomial, Poisson
from compartments.language.observations import Observe, ObserveTransitions
from compartments.language.smooth import Weekday
from compartments.language.varying import Piecewise
from compartments.model import Model
from compartments.problem import Problem
from compartments.support.errors import CompartmentsError, check_known
from compartments.support.plugins import load_plugin

_NATURAL_RATE = 1 / (69.416 * 365)
# As in the authors' R package. `q` and `exposed_ratio` shape only the initial state.
CONSTANTS = {
    "alpha_p": 0.5, "alpha_u": 0.5, "beta_1": 0.6, "beta_2": 0.7, "delta_1": 0.3, "delta_2": 0.7,
    "D_e": 5.2, "f": 0.15, "lambda": _NATURAL_RATE, "mu": _NATURAL_RATE, "D_p": 17.8,
    "q": 0.15, "exposed_ratio": 3.0,
    # The supplement's k, and the symptoms' shares in the caption of Figure 7.
    "k": 4.0, "p_severe": 0.02, "p_mild": 0.18, "p0_severe": 1e-6, "p0_mild": 1e-5,
    # The texts give no values for these, so they are ours.
    "D_t": 2.0, "alpha_T": 0.7, "tests": 20_000.0, "mild_share": 0.5,
}  # fmt: skip
FLOWS = {"cases": "positive", "recoveries": "reported_recovery", "deaths": "reported_death"}
LIKELIHOODS = ("poisson", "binomial", "multinomial", "negative-binomial")
VARIANTS = ("base", "testing", "fatality", "symptoms", "selection", "uniform", "weekday")


def fansy_problem(
    data: pd.DataFrame,
    *,
    population: float,
    phases: Sequence[When],
    end: "When | None" = None,
    likelihood: str = "multinomial",
    variant: str = "base",
    parameters: Mapping[str, Any] | None = None,
) -> Problem:
    """SEIR-fansy on daily counts, from the end of the first phase's first day.

    Args:
        data: Cases, recoveries and deaths, and their running totals as observed_cases,
            observed_recoveries and observed_deaths. The columns ever_infected and
            ever_infected_sd are taken as serosurveys.
        population: The number of people.
        phases, end: The first day of each phase, and the last day fitted; by default the data's.
        likelihood: "multinomial" (the default), "poisson", "binomial" or "negative-binomial".
        variant: "base" (the default), or the end of a model's name, such as "selection".
        parameters: What to use in place of the paper's values and priors.
    """
    check_known("likelihood", [likelihood], LIKELIHOODS)
    check_known("variant", [variant], VARIANTS)
    check_known("column", [*FLOWS, *(f"observed_{column}" for column in FLOWS)], data.columns)
    model = load_plugin("model", "seir_fansy" + ("" if variant == "base" else f"_{variant}"))
    if phases[0] not in data.index:
        raise CompartmentsError(f"the data have no row for the first day, {phases[0]}.")
    fraction = Piecewise(phases, Uniform(0, 1))
    ratio = fatality_ratio(data.loc[phases[0] : end].iloc[1:])
    available = CONSTANTS | {
        "N": population, "mu_c": ratio / CONSTANTS["D_p"], "D_r": CONSTANTS["D_p"] / (1 - ratio),
        "beta": Piecewise(phases, Flat(lower=0)), "r": fraction, "t_mild": fraction,
        "mCFR": fraction, "weekday": Weekday(1, HalfNormal(0.3)),
    }  # fmt: skip
    values = {name: available[name] for name in (*model.parameter_names, "q", "exposed_ratio")}
    observations = _observations(likelihood)
    if likelihood == "negative-binomial":
        values |= {f"size_{column}": LogNormal(2, 2) for column in FLOWS}
    if "ever_infected" in data:
        observations.append(Observe("ever_infected", Normal("total_cases / N", "ever_infected_sd")))
    return Problem(
        model,
        data,
        parameters=values | dict(parameters or {}),
        initial=initial_state(model, data.loc[phases[0]]),
        start=phases[0],
        end=end,
        observations=observations,
        method="difference",
        derived=_quantities(model),
    )


def fatality_ratio(counts: pd.DataFrame) -> float:
    """The modified case fatality ratio: deaths as a share of the cases that have ended."""
    deaths, recoveries = float(counts["deaths"].sum()), float(counts["recoveries"].sum())
    if not recoveries > 0:
        raise CompartmentsError(
            "no recovery is reported in the fitted days, so the fatality ratio is unknown. "
            "Fit a later or a longer span."
        )
    return deaths / (deaths + recoveries)


def initial_state(model: Model, reported: pd.Series) -> dict[str, Any]:
    """From one day's running totals. The rest are expressions, so they follow f and q."""
    recovered, dead = float(reported["observed_recoveries"]), float(reported["observed_deaths"])
    active = float(reported["observed_cases"]) - recovered - dead
    if not active > 0:
        raise CompartmentsError(
            f"no active case is reported at {moment_text(reported.name)}, so no epidemic could "
            "follow. Start later."
        )
    unreported = "((1 - q) / q + f / (1 - f))"
    state = {
        "P": active,
        "RR": recovered,
        "DR": dead,
        "F": "P * f / (1 - f)",
        "U": "(P + F) * (1 - q) / q",
        "E": "exposed_ratio * (U + P + F)",
        "RU": f"RR * {unreported}",
        "DU": f"DR * {unreported}",
    }
    if "T" in model.compartments:  # ours: as many leave T as enter it
        state["T"] = "q * E * D_t / D_e"
    return state | {"S": " - ".join(["N", *state])}


def _observations(likelihood: str) -> list[Observe | ObserveTransitions]:
    if likelihood == "poisson":
        return [Observe("cases", Poisson(FLOWS["cases"]))]
    if likelihood == "binomial":
        return [ObserveTransitions({"cases": FLOWS["cases"]})]
    if likelihood == "multinomial":
        return [ObserveTransitions(FLOWS)]
    return [Observe(c, NegativeBinomial(flow, f"size_{c}")) for c, flow in FLOWS.items()]


def _quantities(model: Model) -> dict[str, str]:
    """The paper's Table 1, and the under-reporting factors."""
    return {
        "reported_active": "P",
        "unreported_active": "U + F + T" if "T" in model.compartments else "U + F",
        "total_active": "reported_active + unreported_active",
        "reported_cases": "P + RR + DR",
        "unreported_cases": "unreported_active + RU + DU",
        "total_cases": "reported_cases + unreported_cases",
        "reported_deaths": "DR",
        "unreported_deaths": "DU",
        "total_deaths": "DR + DU",
        "case_underreporting": "total_cases / observed_cases",
        "death_underreporting": "total_deaths / observed_deaths",
    }
