"""Running totals are made from known counts, and must give those back."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from compartments import CompartmentsError, CompartmentsWarning, read_counts

OPTIONS = {"cumulative": True, "from_zero": True, "negatives": "redistribute", "spikes": "keep"}


def totals(counts, seasons):
    return counts.groupby(np.asarray(seasons)).cumsum()


def drawn(dates, seed=0, **means):
    random = np.random.default_rng(seed)
    return pd.DataFrame({n: random.poisson(m, len(dates)) for n, m in means.items()}, index=dates)


def dates(first, last, step):
    return pd.date_range(first, last, freq=step, name="date")


WEEKS = dates("2019-08-03", "2022-03-05", "7D")
CALENDARS = {
    "days": (dates("2021-11-01", "2022-02-01", "D"), lambda d: d.year),
    "ends with the restart": (dates("2021-11-01", "2022-01-01", "D"), lambda d: d.year),
    "days of ISO years": (dates("2019-11-01", "2021-02-01", "D"), lambda d: d.isocalendar().year),
    "MMWR years": (WEEKS, lambda d: (d - pd.Timedelta(days=3)).year),
    "by a week's last day": (WEEKS, lambda d: d.year),
    "by a week's first day": (WEEKS, lambda d: (d - pd.Timedelta(days=6)).year),
    "months": (dates("2019-01-01", "2021-06-30", "ME"), lambda d: d.year),
    "seasons": (WEEKS, lambda d: d.year - (d.month < 10)),
    "fiscal years": (dates("2019-01-01", "2021-09-30", "ME"), lambda d: d.year - (d.month < 7)),
    "month to date": (dates("2021-03-01", "2021-07-10", "D"), lambda d: d.month),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CALENDARS)
def test_any_calendar(name, seed):
    index, season = CALENDARS[name]
    counts = drawn(index, seed, cases=40, deaths=2)
    assert_array_equal(read_counts(totals(counts, season(index)), **OPTIONS), counts)


@pytest.mark.parametrize("layout", ["long", "wide", "summed"])
def test_a_small_region_restarts_with_the_others(read, layout):
    index = dates("2022-11-05", "2023-02-04", "7D")
    counts = drawn(index, Norte=50, Sul=20).assign(Ilha=[1, *[0] * 8, 2, 0, 1, 0, 0])
    table = totals(counts, index.year).rename_axis(columns="uf")
    text = (table.T if layout == "wide" else table.stack().rename("acumulado")).to_csv()
    if layout == "summed":
        assert_array_equal(read(text, duplicates="sum", **OPTIONS).iloc[:, 0], counts.sum(axis=1))
    else:
        assert_array_equal(read(text, by="uf", **OPTIONS)[list(counts)], counts)


@pytest.mark.parametrize(
    "name",
    ["Cumulative YTD", "casos acumulados no ano", "casesYearToDate", "Total since 1 January"],
)
def test_a_heading_shows_a_restart_that_is_no_fall(name):
    index = dates("2022-12-10", "2023-01-28", "7D")
    counts = pd.DataFrame({name: [1, 0, 2, 1, 5, 6, 4, 7]}, index=index)
    assert_array_equal(read_counts(totals(counts, index.year), **OPTIONS), counts)


def test_an_outbreak_that_grows_across_the_new_year():
    index = dates("2021-12-19", "2022-01-23", "7D")
    table = pd.DataFrame({"n": [5, 15, 35, 30, 70, 130]}, index=index)
    with pytest.warns(CompartmentsWarning, match="starts again"):  # it may be a correction
        assert read_counts(table, **OPTIONS)["n"].tolist() == [5, 10, 20, 30, 40, 60]


def test_a_column_of_starts_shows_it_too(read):
    ends = dates("2022-06-05", "2022-07-24", "7D")
    starts = np.where(ends.month < 7, "01.07.2021", "27.06.2022")
    counts = pd.Series([1, 0, 2, 1, 5, 6, 4, 7])
    text = pd.DataFrame({"von": starts, "bis": ends, "n": totals(counts, starts)}).to_csv(
        index=False
    )
    assert_array_equal(read(text, **OPTIONS)["n"], counts)
    with pytest.warns(CompartmentsWarning, match="running total"):
        read(text)


@pytest.mark.parametrize(
    ("absent", "gaps", "expected"),
    [
        ([3], None, [20, 20, 20, nan, 6, 6, 6, 6]),
        ([4], None, [20, 20, 20, 20, nan, nan, 6, 6]),
        ([3, 4], "redistribute", [20, 20, 20, nan, 6, 6, 6, 6]),
        ([4], "zero", [20, 20, 20, 20, 0, 12, 6, 6]),
    ],
)
def test_a_gap_at_the_restart(absent, gaps, expected):
    index = dates("2022-12-10", "2023-01-28", "7D")
    table = pd.DataFrame({"n": [20, 40, 60, 80, 6, 12, 18, 24]}, index=index).drop(index[absent])
    assert_array_equal(read_counts(table, gaps=gaps, **OPTIONS)["n"], expected)


def test_one_restart_in_midyear_is_doubted_until_it_is_named():
    index = dates("2022-03-05", "2022-09-24", "7D")
    counts = drawn(index, n=30)
    table = totals(counts, index.month >= 7)
    with pytest.warns(CompartmentsWarning, match="starts again from 0 on 2022-07-02"):
        assert_array_equal(read_counts(table, **OPTIONS), counts)
    assert_array_equal(read_counts(table, restart_dates=["2022-07-02"], **OPTIONS), counts)
    seasons = table.assign(season=np.where(index.month < 7, "2021-22", "2022-23"))
    assert_array_equal(read_counts(seasons, **OPTIONS), counts)
    assert read_counts(table, restart_dates=[], **OPTIONS)["n"].sum() == table["n"].iloc[-1]
    with pytest.raises(CompartmentsError, match="restart_dates: there is no row for 2022-07-01"):
        read_counts(table, restart_dates=["2022-07-01"], **OPTIONS)


@pytest.mark.parametrize(
    "values",
    [
        [100, 110, 120, 130, 125, 135, 145, 155],
        [100, 110, 120, 130, 0, 150, 160, 170],
        [100, 110, 120, 130, 14, 15, 160, 170],
        [5, 5, 5, 5, 4, 4, 4, 5],
        [20, 31, 45, 60, 46, 58, 70, 77],
        [20, 31, 45, 60, 36, 48, 60, 67],
    ],
)
def test_corrections_and_slips_at_new_year_are_no_restarts(values):
    table = pd.DataFrame({"n": values}, index=dates("2021-12-28", "2022-01-04", "D"))
    counts = read_counts(table, **OPTIONS | {"negatives": "keep"})
    assert_array_equal(counts["n"], np.diff(values, prepend=0))


def test_a_deep_fall_is_not_redistributed_in_silence():
    table = pd.DataFrame(
        {"n": [100, 110, 120, 0, 0, 0]}, index=dates("2021-05-01", "2021-05-06", "D")
    )
    with pytest.warns(CompartmentsWarning, match="loses over half.*restart_dates"):
        read_counts(table, **OPTIONS)


@pytest.mark.parametrize("mean", [2, 30, 3000])
@pytest.mark.parametrize(
    ("index", "season"),
    [
        (dates("2019-01-01", "2022-06-30", "ME"), lambda d: d.year - (d.month < 4)),
        (WEEKS, lambda d: (d - pd.Timedelta(weeks=35)).year),
        (WEEKS, lambda d: 4 * d.year + d.quarter),
    ],
)
def test_a_restart_that_recurs_needs_no_deep_fall(index, season, mean):
    counts = drawn(index, n=mean)
    assert_array_equal(read_counts(totals(counts, season(index)), **OPTIONS), counts)


def test_a_rare_disease_restarts_at_new_year():
    index = dates("2022-12-17", "2023-01-21", "7D")
    counts = pd.DataFrame({"n": [1, 1, 0, 0, 0, 1]}, index=index)
    assert_array_equal(read_counts(totals(counts, index.year), **OPTIONS), counts)


def test_a_total_that_grows_back_is_no_slip():
    values = [40, 70, 100, 30, 60, 95, 130]
    table = pd.DataFrame({"n": values}, index=dates("2021-02-01", "2021-08-31", "ME"))
    with pytest.warns(CompartmentsWarning, match="loses over half.*restart_dates"):
        read_counts(table, **OPTIONS)


def test_a_year_to_date_is_not_taken_for_counts():
    index = dates("2022-11-05", "2023-02-04", "7D")
    counts = drawn(index, ytd=30)
    with pytest.warns(CompartmentsWarning, match="year so far.*cumulative="):
        read_counts(totals(counts, index.year))
    assert_array_equal(read_counts(counts.add_prefix("current year ")), counts)


@pytest.mark.parametrize("days", [3, 10, 25])
def test_a_long_run_of_placeholders_is_no_restart(days):
    values = 1000 + 30 * np.arange(70)
    values[31 : 31 + days] = 0
    table = pd.DataFrame({"n": values}, index=dates("2020-12-01", "2021-02-08", "D"))
    assert read_counts(table, **OPTIONS | {"negatives": "keep"})["n"].sum() == values[-1]


@pytest.mark.parametrize(
    "name", ["Season YTD", "Fiscal year to date", "FY ytd", "since 1 Jan 2020"]
)
def test_a_total_for_another_year_runs_through_january(name):
    counts = pd.DataFrame({name: [0, 3, 6, 14, 25, 40]}, dates("2022-12-17", "2023-01-21", "7D"))
    assert_array_equal(read_counts(counts.cumsum(), **OPTIONS), counts)


@pytest.mark.parametrize("late", [1, 2])
def test_a_region_that_restarts_late(read, late):
    index = dates("2021-10-02", "2022-03-26", "7D")
    counts = drawn(index, A=20, B=40, C=60)
    table = totals(counts, (index - pd.Timedelta(days=3)).year)
    table["A"] = totals(counts["A"], (index - pd.Timedelta(days=3 + 7 * late)).year)
    text = table.rename_axis(columns="region").stack().rename("n").to_csv()
    with pytest.warns(CompartmentsWarning, match="A: the running total starts again"):
        assert_array_equal(read(text, by="region", **OPTIONS), counts)
    with pytest.warns(CompartmentsWarning, match="parts that start again on different dates"):
        read(text, duplicates="sum", **OPTIONS | {"negatives": "keep"})


def test_a_new_season_with_no_fall():
    index = dates("2022-09-03", "2022-11-05", "7D")
    counts = pd.DataFrame({"n": [0, 1, 0, 1, 1, 5, 8, 9, 12, 20]}, index=index)
    seasons = np.where(index < "2022-10-08", "2021-22", "2022-23")
    table = totals(counts, seasons).assign(season=seasons)
    with pytest.warns(CompartmentsWarning, match="a season starts on 2022-10-08"):
        read_counts(table, **OPTIONS)
    assert_array_equal(read_counts(table, restart_dates=["2022-10-08"], **OPTIONS), counts)
