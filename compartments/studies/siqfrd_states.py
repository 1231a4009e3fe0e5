"""Deo and Grover's analysis of California and Florida, from the JHU and CDC files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from compartments.data.csv import write_csv
from compartments.data.read import read_counts
from compartments.data.sources import public_file
from compartments.inference.figures import band, marked
from compartments.inference.fit import Fit
from compartments.inference.forecast import Forecast
from compartments.studies import calibration
from compartments.studies.siqfrd import (
    PriorMeans,
    final_size,
    siqfrd_problem,
    transmission_priors,
    with_more_testing,
    with_running_totals,
)
from compartments.support.errors import check_known
from compartments.support.plugins import load_plugin

START, LAST_WEEK = "2020-03-02", "2020-07-11"
HORIZON_DAYS = 730


class State(NamedTuple):
    population: int
    before_lockdown: str
    published: PriorMeans


STATES = {
    "California": State(39_512_223, "2020-03-18", PriorMeans(1.477, 4.470)),
    "Florida": State(21_477_737, "2020-03-31", PriorMeans(1.296, 3.923)),
}


def reported(state: str, kind: str) -> pd.Series:
    """JHU's daily "confirmed" or "deaths"."""
    return read_counts(
        public_file(f"jhu_{kind}_US_CA_FL.csv"), where={"Province_State": state}, duplicates="sum",
        cumulative=True, from_zero=True, negatives="keep", spikes="keep",
    ).iloc[:, 0]  # fmt: skip


def excess_at_the_time(state: str) -> pd.Series:
    """The first 366 rows are CDC's weighted all-cause counts; their label is cut in this copy."""
    return read_counts(
        public_file(f"cdc_excess_deaths_CA_FL_to_{LAST_WEEK}.csv"), rows=[1, 366],
        where={"Jurisdiction": state}, date="Week_Ending_Date", columns=["Excess_Higher_Estimate"],
        spikes="keep",
    ).iloc[:, 0]  # fmt: skip


def later_excess(state: str) -> pd.Series:
    """The running total from March 2020, to the last week that was nearly complete."""
    weekly = read_counts(
        public_file("cdc_excess_deaths_extract_CA_FL_to_2020-12-05.csv"),
        where={"statename": state}, columns=["excess_deaths"], since=START, until="2020-11-14",
        negatives="keep", spikes="keep",
    )  # fmt: skip
    return weekly.iloc[:, 0].clip(lower=0).cumsum()


@dataclass(frozen=True, eq=False)
class StateStudy:
    state: str
    calibrated: pd.DataFrame
    steps: pd.Series  # the figures met on the way to the priors
    fit: Fit
    forecasts: dict[str, Forecast]

    def final_sizes(self) -> pd.DataFrame:
        sizes = {name: final_size(forecast) for name, forecast in self.forecasts.items()}
        return pd.concat(sizes, names=["scenario"])

    def deaths_against_excess(self) -> pd.DataFrame:
        excess = later_excess(self.state)
        deaths = band(self.forecasts["as fitted"]["deaths"])[[0.5, 0.025, 0.975]]
        table = deaths.set_axis(["median", "lower", "upper"], axis=1).assign(excess=excess)
        return table.dropna()

    def figures(self) -> dict[str, Any]:
        from compartments.plots.series import draw_bands, draw_series

        table, last = self.calibrated, self.calibrated.index[-1]
        fans = {
            f"{name}, {scenario}": band(forecast._whole(name)).loc[: last + pd.Timedelta(days=365)]
            for scenario, forecast in self.forecasts.items()
            for name in ("quarantined", "undetected", "deaths")
        }
        excess = later_excess(self.state)
        title = "deaths, and CDC's later excess deaths"
        deaths = {title: fans["deaths, as fitted"].loc[: excess.index[-1]]}
        forecasts = {
            "forecast": draw_bands(fans, divider=last),
            "excess": draw_bands(deaths, observed={title: excess}, divider=last),
        }
        return {
            "calibration": draw_series(table[["new_infections", "new_reported"]], title=self.state),
            "detected": draw_series(table[["detected_fraction"]], title=self.state),
            "fit": self.fit.plot(),
        } | {name: marked(figure, self.fit.converged) for name, figure in forecasts.items()}

    def write(self, folder: Path) -> None:
        from compartments.plots.style import save_figure

        self.fit.save(folder / "fit.nc")
        tables = {
            "calibrated": self.calibrated,
            "priors": self.steps.to_frame("value"),
            "summary": self.fit._table(),
            "final_size": self.final_sizes(),
            "deaths": self.deaths_against_excess(),
            "forecast": self.forecasts["as fitted"].quantiles(
                "quarantined", "undetected", "deaths", levels=[0.025, 0.5, 0.975]
            ),
        }
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        for name, figure in self.figures().items():
            save_figure(figure, folder / f"{name}.png")


def study_state(
    state: str, *, priors: str = "duration", detected: float = 0.8, seed: int | None = None
) -> StateStudy:
    """`priors` is "paper", or the way to beta_1 from our own regression: "duration" or "mixture".

    `detected` is the share of cases that the scenario with more testing finds.
    """
    check_known("state", [state], STATES)
    check_known("source of priors", [priors], ["duration", "mixture", "paper"])
    population, before_lockdown, published = STATES[state]
    cases, deaths = reported(state, "confirmed"), reported(state, "deaths")
    table = calibration.calibrate(cases, deaths, excess_at_the_time(state), start=START)
    means, regression = transmission_priors(
        table, population=population, initial_until=before_lockdown,
        beta_1="mixture" if priors == "mixture" else "duration",
    )  # fmt: skip
    means = published if priors == "paper" else means
    fraction = table["detected_fraction"]
    steps = {
        "delayed_fatality_ratio": calibration.delayed_fatality_ratio(
            cases, deaths, until="2020-07-16"
        ),
        "detected_first_30_days": fraction.iloc[:30].mean(),
        "detected_last_10_days": fraction.iloc[-10:].mean(),
        "detected_between_quartiles": fraction[
            fraction.between(*fraction.quantile([0.25, 0.75]))
        ].mean(),
        **regression,
        **{f"prior_mean_{name}": mean for name, mean in means._asdict().items()},
    }
    problem = siqfrd_problem(table, population=population, means=means)
    fit = load_plugin("estimator", "StateSpace")(seed=seed).fit(problem)
    scenarios = {"as fitted": fit, f"{detected:.0%} detected": with_more_testing(fit, detected)}
    forecasts = {
        name: with_running_totals(fitted.forecast(days=HORIZON_DAYS, seed=fit.estimator["seed"]))
        for name, fitted in scenarios.items()
    }
    return StateStudy(state, table, pd.Series(steps).rename_axis("quantity"), fit, forecasts)
