import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import compartments as cm
from compartments.studies.excess_deaths import excess_deaths

DAYS = pd.date_range("2015-01-01", "2020-06-30")
YEARS = np.arange(len(DAYS)) / 365.25
DAILY = pd.Series(150 * np.exp(0.02 * YEARS + 0.1 * np.cos(2 * np.pi * YEARS)), DAYS)


def deaths(mean, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.gamma(mean / 2, 2)) + 300 * (mean.index >= "2020-03-01")
    return pd.DataFrame({"deaths": counts}, mean.index)


@pytest.mark.parametrize("rule", ["W", "MS", "ME"])
def test_a_known_excess_is_found(rule):
    mean = DAILY.resample(rule).sum()[1:-1]
    result = excess_deaths(deaths(mean), onset="2020-03-01", level=0.99)
    assert_allclose(result.table["expected"], mean, rtol=0.03)
    assert result.total["lower"] < 300 * len(mean["2020-03-01":]) < result.total["upper"]
    before = result.table[:"2020-02-29"]
    assert before["observed"].between(before["lower"], before["upper"]).mean() > 0.96


def test_a_covariate_explains_a_bad_winter():
    weekly = DAILY.resample("W").sum()[1:-1]
    flu = np.exp(-(((weekly.index - pd.Timestamp("2018-01-15")).days / 30) ** 2))
    data = deaths(weekly * np.exp(0.3 * flu)).assign(**{"flu (%)": flu})
    fit = excess_deaths(data, onset="2020-03-01", covariates=["flu (%)"]).fit
    assert fit.wald({"effect_1": 0.3}).p_value > 0.01
    assert fit.wald({"effect_1": 0}).p_value < 1e-9


@pytest.mark.parametrize("onset", ["2015-12-01", "2021-01-01", "2000-01-01", 5])
def test_a_baseline_needs_two_years(onset):
    with pytest.raises(cm.CompartmentsError, match="onset"):
        excess_deaths(deaths(DAILY), onset=onset)


@pytest.mark.parametrize("state", ["California", "Florida"])
def test_expected_deaths_are_close_to_cdcs(data_folder, state):
    data = cm.read_counts(
        data_folder / "cdc_fluview_weekly_deaths_CA_FL.csv",
        where={"SUB AREA": state}, columns={"deaths": "TOTAL DEATHS"}, until="2020-06-30",
    )  # fmt: skip
    cdc = pd.read_csv(data_folder / "cdc_excess_deaths_CA_FL_to_2020-08-08.csv", parse_dates=[0])
    theirs = (
        cdc[cdc["State"] == state].groupby("Week Ending Date")["Average Expected Count"].first()
    )
    ours = excess_deaths(data, onset="2020-03-01").table["expected"]["2020-03":]
    assert len(ours) == 17
    assert np.mean(np.abs(ours / theirs[ours.index] - 1)) < 0.03


@pytest.mark.parametrize("absent", [False, True])
def test_rows_that_the_total_leaves_out_are_a_warning(absent):
    weeks = pd.date_range("2017-01-07", "2020-05-30", freq="7D")
    data = pd.DataFrame({"deaths": 500.0}, weeks)
    data.loc["2020-04"] = np.nan
    with pytest.warns(cm.CompartmentsWarning, match="4 row"):
        excess_deaths(data.dropna() if absent else data, onset="2020-03-01")
