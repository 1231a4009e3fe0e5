import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from compartments import CompartmentsError, CompartmentsWarning, read_counts
from compartments.data.repairs import find_spikes


def repaired(values, **options):
    frame = pd.DataFrame({"n": values}, index=pd.date_range("2020-03-01", periods=len(values)))
    return read_counts(frame.dropna(), period=1, **options)["n"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [nan, 2, nan, nan, nan, 1]),
        ({"from_zero": True}, [10, 2, nan, nan, nan, 1]),
        ({"gaps": "redistribute"}, [nan, 2, 3, 3, 3, 1]),
        ({"gaps": "zero"}, [nan, 2, 0, 0, 9, 1]),
        ({"since": "2020-03-02", "until": "2020-03-03"}, [2, nan]),
    ],
)
def test_running_totals(options, expected):
    assert_array_equal(repaired([10, 12, nan, nan, 21, 22], cumulative=True, **options), expected)


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [(None, [4, nan, nan, 9]), ("zero", [4, 0, 0, 9]), ("redistribute", [4, 3, 3, 3])],
)
def test_gaps(gaps, expected):
    counts = repaired([4, nan, nan, 9], gaps=gaps)
    assert_array_equal(counts, expected)
    assert any("2020-03-02 to 2020-03-03" in note for note in counts.attrs["notes"])


@pytest.mark.parametrize("gaps", ["keep", "zero", "redistribute"])
@pytest.mark.parametrize("cumulative", [False, True])
def test_where_the_series_is_cut_does_not_change_how_gaps_are_filled(gaps, cumulative):
    values, options = [5, 6, nan, nan, 30, 40, 50], {"gaps": gaps, "cumulative": cumulative}
    uncut = repaired(values, **options)
    for day in uncut.index[1:]:
        assert_array_equal(repaired(values, since=day, **options), uncut[day:])
        assert_array_equal(repaired(values, until=day, **options), uncut[:day])


@pytest.mark.parametrize("gaps", ["zero", "redistribute"])
def test_gaps_that_cannot_be_found_are_not_passed_over(gaps):
    frame = pd.DataFrame({"n": [2, 3, 4]}, index=[0, 3, 8])
    with pytest.warns(CompartmentsWarning, match="Give period"):
        read_counts(frame, gaps=gaps)
    assert len(read_counts(frame, gaps=gaps, period=1)) == 9


def test_a_file_that_leaves_out_its_zeros_is_doubted():
    with pytest.warns(CompartmentsWarning, match='gaps="zero"'):
        repaired([1, nan, nan, 2, nan, 1, 3])


def test_daily_counts_called_cumulative_are_doubted():
    with pytest.warns(CompartmentsWarning, match="may not be cumulative"):
        repaired([5, 9, 4, 8, 3, 9, 2, 7], cumulative=True, negatives="keep")


def test_negative_counts():
    values = [10, 20, 30, -6, 5]
    with pytest.warns(CompartmentsWarning, match=r"2020-03-04 \(-6\)"):
        assert_array_equal(repaired(values), values)
    assert_array_equal(repaired(values, negatives="keep"), values)
    assert_array_equal(repaired(values, negatives={"n": "drop"}), [10, 20, 30, nan, 5])
    assert_array_equal(repaired(values, negatives="redistribute"), [9, 18, 27, 0, 5])
    with pytest.raises(CompartmentsError, match="less than 0"):
        repaired([1, -5], negatives="redistribute")


def test_a_correction_comes_off_the_slip_that_it_corrects():
    counts = repaired([10] * 8 + [1010, -990] + [10] * 8, negatives="redistribute")
    assert_array_equal(counts, [10] * 8 + [20, 0] + [10] * 8)


def test_backlogs():
    values = [10] * 10 + [210] + [10] * 5
    with pytest.warns(CompartmentsWarning, match=r"2020-03-11 \(210\)"):
        assert_array_equal(repaired(values), values)
    assert_array_equal(repaired(values, spikes="drop"), [10] * 10 + [nan] + [10] * 5)
    assert_array_equal(repaired(values, spikes="redistribute"), [30] * 10 + [10] * 6)
    named = repaired([10, 10, 20, 10], spikes="redistribute", spike_dates=["2020-03-03"])
    assert_array_equal(named, [15, 15, 10, 10])


@pytest.mark.parametrize(
    "mean",
    [3.0 ** np.arange(12), np.tile([0, 0, 300, 100, 100, 100, 100], 50), np.full(5000, 0.5)],
    ids=["growth", "weekly rhythm", "sparse"],
)
def test_ordinary_series_have_no_spikes(mean):
    assert not len(find_spikes(np.random.default_rng(0).poisson(mean).astype(float)))


@given(
    st.lists(st.integers(-30, 60) | st.sampled_from([0, nan, 5000, -400]), max_size=30),
    st.sampled_from([1, 0.37]),
)
def test_redistribution_keeps_the_total(values, scale):
    values = np.array([5, *values, 20_000]) * scale
    choices = dict.fromkeys(["negatives", "spikes", "gaps"], "redistribute")
    counts = repaired(values, **choices)
    assert counts.sum() == pytest.approx(np.nansum(values), rel=1e-12)
    assert (counts >= 0).all()
    assert scale != 1 or (counts % 1 == 0).all()
