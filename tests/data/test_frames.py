import numpy as np
import pandas as pd
import pytest

from compartments import CompartmentsError, read_counts
from compartments.data.frames import checked_frame
from compartments.data.periods import reporting_period

DAYS = pd.date_range("2020-03-13", periods=3)
WEEKS = pd.date_range("2020-03-02", periods=2, freq="7D")


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"n": [1, 2, 3], "other": "text"}, index=DAYS),
        pd.DataFrame({"n": [3, 2, 1]}, index=DAYS[::-1]),
        pd.DataFrame({"n": ["1", "2", "3"]}, index=DAYS.date),
        pd.DataFrame({"n": [1, 2, 3]}, index=DAYS.to_period(), dtype="Int64"),
        pd.DataFrame({"n": [1, 2, 3]}, index=(DAYS + pd.Timedelta("23h")).tz_localize("-05:00")),
        pd.DataFrame({"n": [1, 2, 3], "when": DAYS}, index=[7, 3, 9]),
        pd.DataFrame({"n": [1, 2, 3], "Datum": DAYS.strftime("%d.%m.%Y")}),
    ],
)
def test_frames_by_date(frame):
    result = checked_frame(frame, ["n"])
    assert result.index.tolist() == DAYS.tolist()
    assert result.to_dict("list") == {"n": [1, 2, 3]} and result["n"].dtype == float


def test_frames_by_number():
    assert checked_frame(pd.DataFrame({"n": [5, 6], "t": [2, 4]}), ["n"]).index.tolist() == [2, 4]
    assert checked_frame(pd.DataFrame({"n": [5, 6], "m": [2, 4]}), ["n"]).index.tolist() == [0, 1]
    assert checked_frame(pd.DataFrame({"n": [5, 6]}, index=[1.5, 1]), []).index.tolist() == [1, 1.5]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        ("counts.csv", "read_counts"),
        (pd.DataFrame({"N": [1]}), "Did you mean 'N'"),
        (pd.DataFrame({"n": []}), "no rows"),
        (pd.DataFrame({"n": [1, 2]}, index=DAYS[[0, 0]]), "several rows for 2020-03-13"),
        (pd.DataFrame({"n": [1, 2], "date": [DAYS[0], pd.NaT]}), "row 2 .* no valid date"),
        (pd.DataFrame({"n": [1, 2]}, index=["a", "b"]), "row 1 .* no valid date"),
        (pd.DataFrame({"n": [1, np.inf, 3]}, index=DAYS), "infinite at 2020-03-14"),
        (pd.DataFrame({"n": [1, "few", 3]}, index=DAYS), "row 2, column 'n': 'few'"),
        (pd.DataFrame([[1, 2]], columns=["n", "n"]), "several columns"),
        (pd.DataFrame({"n": [1], "date": ["01/02/2020"]}), "dayfirst"),
        (pd.DataFrame({"n": [1, 2], "x": ["2020_10", "2020_11"]}), "read as months"),
        (pd.DataFrame({"n": [1, 2], "week_start": WEEKS}), "first day of each period"),
        (pd.DataFrame({"n": [1, 2]}, index=WEEKS.rename("Week commencing")), "first day"),
    ],
)
def test_refusals(frame, message):
    with pytest.raises(CompartmentsError, match=message):
        checked_frame(frame, ["n"])


def at(times, **attrs):
    frame = pd.DataFrame({"n": 7.0}, index=times)
    frame.attrs = attrs
    return frame


def test_the_period_is_read_from_the_index():
    assert reporting_period(at(pd.date_range("2020", periods=9, freq="W").delete([2, 3]))) == 7
    assert reporting_period(at(pd.bdate_range("2020", periods=20))) == 1
    assert reporting_period(at(pd.date_range("2020", periods=4, freq="ME").delete(2))) is None
    assert reporting_period(at([0.1, 0.2, 0.3, 0.6])) == 0.1
    assert reporting_period(at(np.round(1944 + np.arange(99) / 26, 3))) == pytest.approx(
        1 / 26, 1e-3
    )


@pytest.mark.parametrize("times", [[0, 7, 14, 22, 28], [0, 1, *range(7, 70, 7)]])
def test_uneven_rows_need_a_declared_period(times):
    with pytest.raises(CompartmentsError, match="unevenly"):
        reporting_period(at(times))
    assert reporting_period(at(times, period=1)) == 1


def test_the_period_after_resampling_or_slicing():
    daily = read_counts(at(pd.date_range("2020", periods=100)))
    for same in (daily[10:30], daily[:1], daily[daily.index.day_of_week < 5]):
        assert reporting_period(same) == 1
    assert reporting_period(checked_frame(daily.resample("W").sum(), ["n"])) == 7
    assert reporting_period(daily.resample("ME").sum()) is None
    # These could be every seventh day's count, or rolling weekly sums.
    with pytest.raises(CompartmentsError, match="now 7 apart"):
        reporting_period(daily[::7])


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"week": ["2020-W01", "2020-W03", "2020-W05"], "n": 7}),
        at(pd.date_range("2020", periods=3, freq="14D"), period=7),
    ],
)
def test_a_known_period_outlasts_rows_that_are_further_apart(frame):
    assert reporting_period(checked_frame(frame, ["n"])) == 7
    assert reporting_period(read_counts(frame)) == 7
