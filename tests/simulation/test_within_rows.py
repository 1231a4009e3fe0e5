"""What changes within a row does so at its own time, and a dated table varies in time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import compartments as cm

INFLOW = cm.Model(["X"], [cm.Flow(None, "X", total="a", name="arrival")])
DECAY = cm.Model(["X", "Y"], [cm.Flow("X", "Y", rate="a", name="leaving")])
DAYS = pd.date_range("2021-01-04", periods=28)
FOUR_WEEKS = {"start": "2021-01-03", "end": "2021-01-31", "backend": "numpy"}

# The value, any interventions, and the value's integral over each of three weeks.
CHANGES = {
    "closure": (cm.Piecewise([0, 9, 12], [1, 0, 1]), [], [7, 4, 7]),
    "instants": (cm.Piecewise([0, 8.25, 8.5], [1, 9, 1]), [], [7, 9, 7]),
    "on rows": (cm.Piecewise([0, 14], [1, 2]), [], [7, 14, 14]),
    "weekends": (cm.Periodic(7, [1, 1, 1, 1, 1, 0.6, 0.6]), [], [6.2] * 3),
    "days": (1, [cm.Scale("a", 0, start=6, end=10)], [5, 4, 7]),
    "one day": (1, [cm.Scale("a", 3, start=10, end=10)], [7, 9, 7]),
    "overlap": (1, [cm.Scale("a", 2, start=3, end=4), cm.Scale("a", 3, start=4)], [19, 21, 21]),
}


@pytest.mark.parametrize("method", ["ode", "rk4", "difference"])
@pytest.mark.parametrize("change", CHANGES)
def test_an_inflow_adds_up_to_the_integral_of_its_rate(change, method):
    value, interventions, weekly = CHANGES[change]
    run = INFLOW.simulate(
        {"a": value}, initial={"X": 0}, end=21, step=7, method=method,
        interventions=interventions, backend="numpy",
    )  # fmt: skip
    np.testing.assert_allclose(run["arrival"][1:], weekly, rtol=1e-9)


@pytest.mark.parametrize("options", [{"method": "gillespie"}, {"hazards": True}])
def test_random_runs_survive_by_the_integral_of_the_hazard(options):
    run = DECAY.simulate(
        {"a": cm.Piecewise([0, 9, 12], [0.05, 0, 0.05])}, initial={"X": 500}, end=21, step=7,
        replicates=200, seed=1, **{"method": "multinomial"} | options,
    )  # fmt: skip
    expected = 500 * np.exp(-0.05 * np.array([0, 7, 11, 18]))
    np.testing.assert_allclose(run["X"].mean("replicate"), expected, atol=3.5)  # 4.4 errors


@pytest.mark.parametrize(("at", "moment"), [(14, 7), (10, 9), (9.5, 9.5)])
@pytest.mark.parametrize("method", ["ode", "rk4"])
def test_a_transfer_is_made_as_its_row_or_day_begins_or_at_its_instant(at, moment, method):
    run = DECAY.simulate(
        {"a": 0.1}, initial={"X": 0}, end=21, step=7, method=method, substeps=16, backend="numpy",
        interventions=[cm.Transfer(None, "X", at=at, number=100)],
    )  # fmt: skip
    expected = [0, 0, *(100 * np.exp(-0.1 * (t - moment)) for t in (14, 21))]
    np.testing.assert_allclose(run["X"], expected, rtol=1e-6)


def test_weekly_rows_are_every_seventh_of_the_daily_ones_in_each_stratum():
    model = DECAY.stratify("age", ["young", "old"], differ=["a"])
    options = FOUR_WEEKS | {"initial": {"X": {"young": 100, "old": 50}}}
    options["interventions"] = [
        cm.Scale("a", {"old": 4}, start="2021-01-06", end="2021-01-20"),
        cm.Transfer("Y", "X", at="2021-01-13", share=0.5),
        cm.Cap("leaving", 2, start="2021-01-22", end="2021-01-26"),
    ]
    values = {"a": {"young": cm.Piecewise(["2021-01-04", "2021-01-09"], [0.1, 0.02]), "old": 0.01}}
    daily, weekly = (model.simulate(values, step=step, **options)["X"] for step in (1, 7))
    xr.testing.assert_allclose(weekly, daily[::7], rtol=1e-6)


def test_the_filter_follows_a_change_within_a_row():
    problem = cm.Problem(
        DECAY, pd.DataFrame({"y": [np.nan, 30]}, [7, 14]), initial={"X": 100}, start=0, step=7,
        parameters={"a": cm.Piecewise([0, 4], [0.1, 0]), "p": cm.Beta(1, 1)},
        observations=[cm.Observe("y", cm.Binomial("Y", "p"))], method="multinomial", hazards=True,
    )  # fmt: skip
    found = problem.filter({"p": 0.9}, particles=20_000, seed=1).log_likelihood
    assert found == pytest.approx(stats.binom.logpmf(30, 100, 0.9 * -np.expm1(-0.3)), abs=0.1)


RATES = pd.Series(np.linspace(1, 4, 28), DAYS)


@pytest.mark.parametrize("step", [1, 7])
@pytest.mark.parametrize(
    "table",
    [
        RATES,
        RATES[::-1],
        RATES.set_axis(DAYS.strftime("%Y-%m-%d %H:%M:%S")),
        RATES.to_period("D"),
        RATES.set_axis(DAYS.strftime("%Y-%m-%d")),
        RATES.set_axis(DAYS.date),
        RATES.rename_axis("date").to_xarray(),
    ],
)
def test_a_dated_table_varies_in_time(table, step):
    run = INFLOW.simulate({"a": table}, initial={"X": 0}, step=step, **FOUR_WEEKS)
    assert run["X"].dims == ("time",)
    np.testing.assert_allclose(run["arrival"][1:], RATES.to_numpy().reshape(-1, step).sum(axis=1))


def test_a_dated_table_has_a_column_for_each_stratum_and_serves_an_intervention():
    model = INFLOW.stratify("age", ["young", "old"], differ=["a"])
    run = model.simulate(
        {"a": pd.DataFrame({"old": 2 * RATES, "young": RATES})}, initial={"X": 0},
        interventions=[cm.Scale("a", RATES)], **FOUR_WEEKS,
    )  # fmt: skip
    np.testing.assert_allclose(run["X"][-1], np.sum(RATES**2) * np.array([1, 2]))


def test_a_series_that_is_not_by_time_is_still_a_batch():
    run = INFLOW.simulate({"a": pd.Series([1.0, 2.0])}, initial={"X": 0}, end=3, backend="numpy")
    np.testing.assert_allclose(run["X"].isel(time=-1), [3, 6])


def test_a_dated_series_that_leaves_rows_out_says_so():
    def run(rates):
        return INFLOW.simulate({"a": rates}, initial={"X": 0}, **FOUR_WEEKS)

    with pytest.raises(cm.CompartmentsError, match="starts at 2021-01-09"):
        run(RATES[5:])
    with pytest.raises(cm.CompartmentsError, match="no value at 2021-01-05"):
        run(RATES.mask(RATES.index == "2021-01-05"))
    with pytest.warns(cm.CompartmentsWarning, match="2021-01-13"):
        run(RATES[:10])


@pytest.mark.parametrize(
    ("rate", "first", "times"),
    [
        (RATES.set_axis(range(1, 29)), 0, {"end": 28}),
        (RATES.set_axis(range(28)), 0, {"end": 27}),
        (1, RATES, FOUR_WEEKS),
        (cm.Piecewise(["2021-01-03", "2021-01-20"], [RATES, 1]), 0, FOUR_WEEKS),
    ],
)
def test_a_series_that_seems_to_be_by_time_is_no_batch_without_a_word(rate, first, times):
    with pytest.warns(cm.CompartmentsWarning, match="seems to be by time"):
        INFLOW.simulate({"a": rate}, initial={"X": first}, **times | {"backend": "numpy"})


def test_a_table_with_one_column_governs_that_stratum_alone():
    model = INFLOW.stratify("age", ["young", "old"], differ=["a"])
    scale = cm.Scale("a", RATES.to_frame("old"))
    run = model.simulate({"a": 1}, initial={"X": 0}, interventions=[scale], **FOUR_WEEKS)
    np.testing.assert_allclose(run["X"][-1], [28, RATES.sum()])


def test_an_amount_by_date_covers_only_its_intervention():
    def total(**window):
        scale = cm.Scale("a", RATES[10:20], **window)
        return INFLOW.simulate({"a": 1}, initial={"X": 0}, interventions=[scale], **FOUR_WEEKS)["X"]

    assert total(start=DAYS[10], end=DAYS[19])[-1] == pytest.approx(18 + RATES[10:20].sum())
    with pytest.warns(cm.CompartmentsWarning, match=r"'Scale\.by' has no value after 2021-01-23"):
        total(start=DAYS[10])


@pytest.mark.parametrize("months", ["ME", "MS"])
def test_a_monthly_series_governs_its_own_months(months):
    rates = pd.Series([1, 2, 5], pd.date_range("2021-01-01", periods=3, freq=months))
    run = INFLOW.simulate(
        {"a": rates}, initial={"X": 0}, start="2020-12-31", end="2021-03-31", backend="numpy"
    )
    assert run["X"][-1] == pytest.approx(31 + 2 * 28 + 5 * 31)
