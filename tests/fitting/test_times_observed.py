"""Which time a value stands for: uneven reports, backlogs, and a level at the start."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartments as cm
from compartments.estimators import MaximumLikelihood, MaximumPosterior
from compartments.workflows.recovery import at_values

DECAY = cm.Model(["X", "Y"], [cm.Flow("X", "Y", rate="a", name="leaving")])
SUNDAY = pd.Timestamp("2021-01-03")
UNEVEN = np.array([7, 14, 22, 28, 35, 38, 49, 56, 63])


def left_between(days, rate=0.02):
    return -np.diff(1e5 * np.exp(-rate * np.r_[0, days]))


def reports(days, counts, period="since_last", model=DECAY, **changes):
    data = pd.DataFrame({"y": np.round(counts)}, SUNDAY + pd.to_timedelta(days, "D"))
    options = {
        "initial": {"X": 1e5},
        "parameters": {"a": cm.LogNormal(-4, 1)},
        "observations": [cm.Observe("y", cm.Poisson("leaving"), period=period)],
    }
    return cm.Problem(model, data, start=SUNDAY, **options | changes)


@pytest.mark.parametrize("seed", range(4))
def test_each_report_covers_the_time_since_the_one_before(seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.integers(4, 9, 12))
    means = left_between(days)
    counts = rng.poisson(means)
    # Days without a report may be absent, or missing.
    daily = pd.Series(counts, days).reindex(range(1, days[-1] + 1))
    for problem in (reports(days, counts), reports(daily.index, daily.to_numpy())):
        found = problem.replace(backend="numpy").log_likelihood({"a": 0.02})
        assert found == pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-3)


def test_uneven_reports_are_saved_forecast_and_scored(tmp_path):
    problem = reports(UNEVEN, left_between(UNEVEN), end=SUNDAY + pd.Timedelta(days=35))
    MaximumPosterior(seed=1).fit(problem).save(tmp_path / "fit.nc")
    fit = cm.load_fit(tmp_path / "fit.nc")
    assert float(fit.estimates["a"]) == pytest.approx(0.02, rel=1e-3)
    forecast = fit.forecast(days=35, process=False)
    days = np.r_[UNEVEN, 70]  # the table's own, and then its usual gap
    assert list(forecast["y"].get_index("time")) == list(SUNDAY + pd.to_timedelta(days[5:], "D"))
    np.testing.assert_allclose(forecast["y"].mean("draw"), left_between(days)[5:], rtol=0.003)
    scores = forecast.score(problem.data).loc["y"]
    assert scores["values"] == 4 and scores["msre"] < 1e-5
    # Without the report before it, a value covers another time than the one forecast.
    assert forecast.score(problem.data.drop(problem.data.index[6])).loc["y", "values"] == 2


def test_a_backtest_forecasts_each_uneven_report():
    problem = reports(UNEVEN, left_between(UNEVEN))
    origins = [SUNDAY + pd.Timedelta(days=x) for x in (28, 35)]
    tried = cm.backtest(problem, MaximumPosterior(seed=1), origins, days=14, workers=1)
    errors = tried.scores.groupby("forecaster")["msre"].agg(["size", "max"])
    assert list(errors["size"]) == [4, 4] and errors.loc["model", "max"] < 1e-4
    assert errors.loc["naive", "max"] < 0.1  # it allows for each report's length


def test_a_first_report_long_after_the_start_is_left_out():
    days = UNEVEN + 40
    counts = left_between(days).round()
    with pytest.warns(cm.CompartmentsWarning, match="long after the start"):
        problem = reports(days, np.r_[5, counts[1:]], backend="numpy")
    expected = stats.poisson.logpmf(counts, left_between(days))[1:].sum()
    assert problem.log_likelihood({"a": 0.02}) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("closed", [[5, 6], [6], [2, 5, 6]])
@pytest.mark.parametrize("written", ["absent", np.nan, 0])
def test_reports_that_hold_the_days_before_are_noticed(closed, written):
    days = np.arange(1, 58)
    open_ = ~np.isin((days - 1) % 7, closed)

    def table(counts, **changes):
        if written == "absent":
            return reports(days[open_], counts, **changes)
        whole = pd.Series(counts, days[open_]).reindex(days, fill_value=written)
        return reports(days, whole.to_numpy(), **changes)

    rng = np.random.default_rng(1)
    with pytest.warns(cm.CompartmentsWarning, match='period="since_last"'):
        table(rng.poisson(left_between(days[open_])), period=None)
    table(rng.poisson(left_between(days[open_])), period=1)
    table(rng.poisson(left_between(days)[open_]), period=None)  # those days are simply lost


@pytest.mark.parametrize("days", [np.r_[1:29, 35:64:7], np.r_[7:29:7, 29:60]])
@pytest.mark.parametrize("season", [1, cm.Periodic(365, [1, 1, 1])])
def test_a_change_between_daily_and_weekly_reports_is_noticed(days, season):
    options = {
        "parameters": {"a": cm.LogNormal(-4, 1), "share": season},
        "observations": [cm.Observe("y", cm.Poisson("share * leaving"))],
    }
    with pytest.warns(cm.CompartmentsWarning, match="After a gap"):
        reports(days, left_between(days), **options)
    reports(days, left_between(np.arange(1, 64))[days - 1], **options)


@pytest.mark.parametrize(
    ("days", "due"), [(np.r_[1:29, 35:64:7], [70, 77]), (np.array([28, 56, 87, 117]), [148, 178])]
)
def test_uneven_reports_are_forecast_as_the_latest_came(days, due):
    fit = at_values(reports(days, left_between(days), backend="numpy"), {"a": 0.02})
    ahead = fit.forecast(days=due[-1] - days[-1], process=False)["y"].mean("draw")
    assert list((ahead.get_index("time") - SUNDAY).days) == due
    np.testing.assert_allclose(ahead, left_between(np.r_[days, due])[-2:], rtol=0.01)


def levels(values, family=None, **changes):
    options = {"initial": {"X": 10}, "parameters": {"a": cm.Uniform(0, 1)}, "backend": "numpy"}
    observations = [cm.Observe("y", family or cm.Normal("X", 1))]
    data = pd.DataFrame({"y": values}, range(len(values)))
    return cm.Problem(DECAY, data, start=0, observations=observations, **options | changes)


@pytest.mark.parametrize("first", [10, 14, 1e3])
def test_a_level_at_the_start_counts(first):
    expected = stats.norm.logpdf([first, 6, 4], 10 * np.exp(-0.5 * np.arange(3))).sum()
    assert levels([first, 6, 4]).log_likelihood({"a": 0.5}) == pytest.approx(expected, abs=1e-4)


def test_a_level_at_the_start_informs_the_initial_state():
    values = np.array([14, 6, 4])
    problem = levels(values, initial={"X": cm.Flat(lower=0)}, parameters={"a": 0.5})
    shape = np.exp(-0.5 * np.arange(3))
    found = MaximumLikelihood(seed=1).fit(problem).estimates["X.initial"]
    assert float(found) == pytest.approx(values @ shape / (shape @ shape), rel=1e-4)


def test_the_filter_weighs_a_level_at_the_start():
    found = [
        levels([first, 6], method="multinomial", backend="numba").filter({"a": 0.4}, seed=1)
        for first in (10, 13)
    ]
    assert found[0].log_likelihood - found[1].log_likelihood == pytest.approx(4.5)


def test_a_level_that_sets_the_initial_state_is_not_counted_again():
    expected = stats.norm.logpdf([6, 4], 12 * np.exp(-0.5 * np.arange(1, 3))).sum()
    found = levels([12, 6, 4], initial={"X": "y"}).log_likelihood({"a": 0.5})
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_level_that_the_initial_state_rules_out_is_left_out_and_named():
    with pytest.warns(cm.CompartmentsWarning, match="cannot give the value of 'y' at the start"):
        problem = levels([1, 4, 6], cm.Poisson("Y"))
    expected = stats.poisson.logpmf([4, 6], -10 * np.expm1(-0.5 * np.arange(1, 3))).sum()
    assert problem.log_likelihood({"a": 0.5}) == pytest.approx(expected, abs=1e-4)
