"""Results must not depend on the unit that holds dates, nor need them to fit in nanoseconds."""

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments.models import sir

CASES = [3, 8, 20, 45, 70, 60]
UNITS = ["s", "ms", "us", "ns"]


def weeks(year):
    return np.datetime64(f"{year}-06-06") + 7 * np.arange(len(CASES))


def days(frame):
    return frame.index.to_numpy().astype("M8[D]").tolist()


@pytest.mark.parametrize("year", [1665, 2020])
def test_options_take_dates_of_any_century(year):
    dates = weeks(year)
    table = pd.DataFrame({"date": dates.astype(str), "cases": CASES})
    assert days(cm.read_counts(table, dated="start")) == (dates + np.timedelta64(6, "D")).tolist()
    cut = cm.read_counts(table, since=str(dates[1]), until=str(dates[3]))
    assert days(cut) == dates[1:4].tolist()
    versions = pd.concat(
        table.assign(other=(dates + np.timedelta64(lag, "D")).astype(str), cases=np.add(CASES, lag))
        for lag in (0, 7)
    )
    known = cm.read_counts(versions.reset_index(drop=True), as_of=str(dates[3]))
    assert known["cases"].tolist() == [10, 15, 27, 45]


@pytest.mark.parametrize("year", [1665, 2020])
def test_months_of_any_century(year):
    counts = cm.read_counts(pd.DataFrame({"month": [f"{year}-03", f"{year}-04"], "n": [1, 2]}))
    assert [str(day) for day in days(counts)] == [f"{year}-03-31", f"{year}-04-30"]


@pytest.mark.parametrize("unit", UNITS)
def test_a_declared_period_holds_in_any_unit(unit):
    frame = pd.DataFrame({"n": 7.0}, pd.date_range("2020-01-01", periods=3, freq="14D", unit=unit))
    frame.attrs = {"period": 7}
    assert cm.read_counts(frame).attrs["period"] == 7


@pytest.mark.parametrize("unit", UNITS)
def test_a_problem_neither_changes_nor_follows_its_frame(unit):
    frame = pd.DataFrame({"ill": np.array(CASES, float)}, weeks(2020).astype(f"M8[{unit}]"))
    before = frame.copy()
    problem = cm.Problem(
        sir, frame, parameters={"beta": cm.LogNormal(0, 1), "gamma": 0.2},
        initial={"S": 999, "I": 1}, observations=[cm.Observe("ill", cm.Poisson("I"))],
        start="2020-05-30 06:00", backend="numpy",
    )  # fmt: skip
    pd.testing.assert_frame_equal(frame, before)
    assert frame.attrs == {}
    frame.iloc[:] = 0.0
    assert problem.data["ill"].tolist() == problem.spec.table.frame["ill"].tolist() == CASES
