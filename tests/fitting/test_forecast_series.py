"""What a forecast's table, score and figure make of weekly data and of strata."""

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments.models import sir
from compartments.workflows.recovery import at_values

DECAY = cm.Model(["I", "R"], [cm.Flow("I", "R", rate="gamma", name="recovery")])
AGES = ["young", "old"]
WEEKS = pd.date_range("2024-01-07", periods=5, freq="7D")
LEFT = 1000 * 0.9 ** (7 * np.arange(6))  # at the end of each week, from the start


@pytest.fixture(scope="module")
def weekly():
    problem = cm.Problem(
        DECAY, pd.DataFrame({"y": [520, 250]}, WEEKS[:2]), initial={"I": 1000}, method="difference",
        parameters={"gamma": cm.Uniform(0, 1)}, derived={"half": "recovery / 2"},
        observations=[cm.Observe("y", cm.Poisson("recovery"))],
    )  # fmt: skip
    return at_values(problem, {"gamma": 0.1}).forecast(days=21, process=False, draws=2)


def test_every_series_of_weekly_data_is_weekly(weekly):
    table = weekly.quantiles("recovery", "half", "I", levels=[0.5]).set_index("target")
    assert list(table["horizon"]) == [1, 2, 3] * 3
    assert list(table["target_end_date"]) == list(WEEKS[2:]) * 3
    expected = [-np.diff(LEFT)[2:], -np.diff(LEFT)[2:] / 2, LEFT[3:]]
    np.testing.assert_allclose(table["value"], np.concatenate(expected))
    later = pd.DataFrame({"recovery": expected[0]}, WEEKS[2:])
    assert weekly.score(later).loc["recovery", "msre"] < 1e-20


@pytest.mark.parametrize("name", ["y", "recovery", "half"])
@pytest.mark.parametrize("every", ["1D", "14D"])
def test_a_count_is_not_scored_against_another_period(weekly, name, every):
    later = pd.DataFrame({name: 9.0}, pd.date_range(WEEKS[2], periods=9, freq=every))
    with pytest.raises(cm.CompartmentsError, match="covers 7"):
        weekly.score(later)


def test_a_level_or_a_sparse_column_is_scored_in_a_daily_table(weekly):
    later = pd.DataFrame({"I": 9.0}, pd.date_range(WEEKS[2], WEEKS[4]))
    later["y"] = pd.Series(9.0, WEEKS)
    assert list(weekly.score(later)["values"]) == [3, 3]


@pytest.fixture(scope="module")
def ages():
    problem = cm.Problem(
        sir.stratify("age", AGES), pd.DataFrame({"a": [3, 4], "b": [5, 6]}, [1, 2]),
        initial={"S": {"young": 900, "old": 90}, "I": {"old": 10}}, derived={"share": "R / N"},
        parameters={"beta": 0.5, "gamma": 0.2, "rho": dict.fromkeys(AGES, cm.Beta(2, 2))},
        observations=[
            cm.Observe(column, cm.Poisson("rho * I"), stratum=age)
            for column, age in (("a", "young"), ("b", "old"))
        ],
    )  # fmt: skip
    return at_values(problem, {"rho": {"young": 0.5, "old": 0.6}})


def test_counts_are_added_over_strata_and_shares_are_not(ages):
    forecast = ages.forecast(days=1, process=False, draws=2)
    found = forecast.quantiles("R", "R[old]", "share", levels=[0.5]).set_index("target")["value"]
    young, old = forecast["R"][0, 0].to_numpy()
    expected = {
        "R": young + old,
        "R[old]": old,
        "share[young]": young / 900,
        "share[old]": old / 100,
    }
    assert found.to_dict() == pytest.approx(expected)
    with pytest.raises(cm.CompartmentsError, match="a column for each"):
        forecast.score(pd.DataFrame({"share": [0.1]}, [3]))


def test_a_prior_for_each_label_is_listed_once_and_takes_values_by_label(ages):
    assert ages.sample.reported() == ["rho", "R0"]
    apart = ages.problem.log_likelihood({"rho[young]": 0.5, "rho[old]": 0.6})
    assert ages.problem.log_likelihood({"rho": {"old": 0.6, "young": 0.5}}) == apart
