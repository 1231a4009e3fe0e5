"""Which day of its period a row's date is, and rows whose periods differ."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartments as cm
from compartments import CompartmentsError, CompartmentsWarning, read_counts
from compartments.data.frames import checked_frame
from compartments.data.periods import reporting_period

CASES = [4, 9, 15, 22, 17, 11]
MONDAYS = pd.date_range("2023-01-02", periods=6, freq="7D")
SUNDAYS = MONDAYS - pd.Timedelta(days=1)


def later(days, by):
    return days + pd.Timedelta(days=by)


def text(columns, spelling="%Y-%m-%d", cases=CASES):
    return pd.DataFrame({**columns, "n": cases}).to_csv(index=False, date_format=spelling)


def check(counts, ends, cases=CASES):
    assert counts["n"].dropna().to_dict() == dict(zip(ends, cases, strict=True))


PAIRS = ["SDATE EDATE", "von bis", "date_debut date_fin", "desde hasta", "開始日 終了日", "a b"]


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%d %b %Y"])
@pytest.mark.parametrize("pair", PAIRS)
def test_a_pair_of_dates_settles_the_period(read, pair, spelling):
    start, end = pair.split()
    content = text({end: later(MONDAYS, 6), start: MONDAYS}, spelling)
    for date in (None, start, end):
        counts = read(content, date=date)
        check(counts, later(MONDAYS, 6))
        assert (list(counts), counts.attrs["period"]) == (["n"], 7)


def test_pairs_in_other_forms(read):
    ends = later(MONDAYS, 6)
    check(read(text({"start": MONDAYS, "end": ends}, "%Y%m%d")), ends)
    check(read(text({"start": MONDAYS, "end": later(MONDAYS, 7)})), ends)
    check(read(text({"start": MONDAYS, "end": ends, "published": later(ends, 4)})), ends)
    check(read(text({"start": MONDAYS, "end": ends}), date="start", dated="end"), MONDAYS)
    alternate = read(text({"start": MONDAYS[::2], "end": ends[::2]}, cases=CASES[::2]))
    assert (len(alternate), alternate.attrs["period"]) == (5, 7)
    months = pd.date_range("2022-01-01", periods=6, freq="MS")
    last = months + pd.offsets.MonthEnd()
    check(read(text({"from": months, "to": last}, "%d/%m/%Y")), last)


@pytest.mark.parametrize("other", ["published", "as_of", "report_date", "Datenstand"])
@pytest.mark.parametrize("lag", [6, 7])
def test_a_day_of_publication_is_no_end(read, other, lag):
    days = later(MONDAYS, 5)
    check(read(text({"date": days, other: later(days, lag)}), date="date"), days)


def test_each_patients_start_and_end_are_no_period(read):
    content = "start,end\n2023-01-13,2023-01-20\n2023-01-14,2023-01-17\n2023-01-14,2023-01-30\n"
    assert read(content, date="start", duplicates="count")["count"].tolist() == [1, 2]


STARTS = """data_iniSE|fecha_ini|Wochenanfang|Woche ab|semaine du|inizio_settimana|Begindatum|w/b
week_from|first day of week|Начало недели|週開始日|hafta başlangıç|Week|semana|startdato
WEEKCOMMENCING|weekof|fromdate|STRT_DT|collection_week|report week|Week (starting)"""


@pytest.mark.parametrize("name", STARTS.replace("\n", "|").split("|"))
def test_headings_of_first_days(read, name):
    check(read(text({name: MONDAYS})), later(MONDAYS, 6))


@pytest.mark.parametrize(
    "name",
    [
        "date",
        "week ending",
        "sample date",
        "fecha_inicio_sintomas",
        "Week ending (starts Tuesday)",
        "Week up to",
        "Week closing",
        "Semaine se terminant le",
        "Semana terminada el",
    ],
)
def test_other_headings(read, name):
    check(read(text({name: MONDAYS})), MONDAYS)


@pytest.mark.parametrize(
    ("days", "others", "options", "shift"),
    [
        (MONDAYS, {"KW": range(1, 7)}, {}, 6),
        (MONDAYS, {"label": [f"2023-W0{week}" for week in range(1, 7)]}, {}, 6),
        (SUNDAYS, {"SE": range(202301, 202307)}, {}, 6),
        (SUNDAYS, {"year": 2023, "week": range(1, 7)}, {}, 6),
        (SUNDAYS, {}, {"weeks": "mmwr"}, 6),
        (SUNDAYS, {}, {"weeks": "iso"}, 0),
        (later(SUNDAYS, 7), {"week": range(1, 7)}, {}, 0),
        (later(MONDAYS, 7), {"week": range(1, 7)}, {}, 0),
    ],
)
def test_the_weeks_numbers_show_first_days(read, days, others, options, shift):
    check(read(text({"date": days, **others}), **options), later(days, shift))


def test_sundays_that_fit_both_calendars_are_doubted(read):
    content = text({"date": pd.date_range("2015-01-04", periods=6, freq="7D"), "week": range(1, 7)})
    with pytest.warns(CompartmentsWarning, match="start MMWR"):
        read(content)


def test_first_days_in_a_title_or_across_the_top(read):
    check(read("Cases by week beginning\n" + text({"date": SUNDAYS})), later(SUNDAYS, 6))
    content = f"Week commencing,{','.join(MONDAYS.strftime('%F'))}\nn,{str(CASES)[1:-1]}\n"
    check(read(content), later(MONDAYS, 6))


@pytest.mark.parametrize(
    "title",
    [
        "Weekly cases (weeks start on Monday)",
        "Weeks begin on Monday and end on Sunday",
        "Cases for the 6 weeks beginning 2 January 2023",
        "Cases in weeks commencing on 02/01/2023 or later",
        "Cases in weeks starting 2022-12-26",
    ],
)
def test_a_title_that_names_a_first_day_is_compared_with_the_rows(read, title):
    for days in (MONDAYS, later(MONDAYS, 6)):
        check(read(f"{title}\n" + text({"date": days})), later(MONDAYS, 6))


def test_mondays_under_words_that_are_not_known_are_doubted(read):
    with pytest.warns(CompartmentsWarning, match="first days of weeks"):
        read(text({"Week concluding": MONDAYS}))
    check(read(text({"Week concluding": MONDAYS}), dated="end"), MONDAYS)


def periods(first, *lengths):
    """Rows that follow each other, with 10 cases a day."""
    edges = pd.Timestamp(first) + pd.to_timedelta(np.cumsum([0, *lengths]), unit="D")
    return pd.DataFrame(
        {"from": edges[:-1], "to": later(edges[1:], -1), "n": 10 * np.array(lengths)}
    )


def as_ranges(table):
    ranges = table["from"].dt.strftime("%F") + " to " + table["to"].dt.strftime("%F")
    return pd.DataFrame({"period": ranges, "n": table["n"]})


@pytest.mark.parametrize(
    "form",
    [lambda t: t, lambda t: t[::-1], as_ranges, lambda t: as_ranges(t).set_index("period").T],
)
@pytest.mark.parametrize(
    ("table", "kept"),
    [
        (periods("2020-01-01", 366, 365, 31, 28, 31, 30), [310, 280, 310, 300]),
        (periods("2022-01-01", 31, 28, 31, 91, 92), [310, 280, 310]),
        (periods("2022-12-05", 7, 7, 14, 7, 7), [70] * 4),
        (periods("2022-12-05", 3, 7, 7, 7), [70] * 3),
        (periods("2022-12-05", 1, 1, 1, 1, 7, 7), [10] * 4),
    ],
)
def test_rows_of_another_length_do_not_pass_for_the_usual_one(table, kept, form):
    with pytest.warns(CompartmentsWarning, match="different periods.*left out"):
        assert read_counts(form(table))["n"].dropna().tolist() == kept


def test_choosing_among_lengths():
    table = periods("2020-01-01", 366, 365, 31, 28, 31, 30)
    assert read_counts(table, since="2022-01-01")["n"].tolist() == [310, 280, 310, 300]
    assert read_counts(table, until="2021-12-31")["n"].tolist() == [3660, 3650]
    holiday = periods("2022-12-05", 7, 7, 14, 7, 7)
    assert read_counts(holiday, gaps="redistribute")["n"].tolist() == [70] * 6
    totals = holiday.assign(n=holiday["n"].cumsum())
    assert read_counts(totals, cumulative=True, gaps="redistribute")["n"][1:].tolist() == [70] * 5


def test_months_and_years_beside_their_weeks_are_totals():
    weeks = periods("2022-01-02", *[7] * 52)
    table = pd.concat([weeks, periods("2022-01-01", 31, 28, 31, 30), periods("2022-01-01", 365)])
    assert read_counts(table)["n"].tolist() == [70] * 52
    repeated = table.assign(week_ending=table["to"].where(table["n"] == 70))
    assert read_counts(repeated)["n"].tolist() == [70] * 52
    # In a sum, the longer rows could be another region's.
    with pytest.warns(CompartmentsWarning, match="different periods"):
        assert read_counts(table, duplicates="sum")["n"].tolist() == [70] * 52


def test_a_column_of_lengths():
    table = periods("2022-12-05", 7, 7, 14, 7).drop(columns="from").assign(days=[7, 7, 14, 7])
    with pytest.warns(CompartmentsWarning, match="different periods"):
        assert read_counts(table)["n"].dropna().tolist() == [70] * 3


@pytest.mark.parametrize("between", ["-", " a ", " t/m ", "~"])
def test_spellings_of_a_range(read, between):
    ranges = MONDAYS.strftime("%d.%m.%Y") + between + later(MONDAYS, 6).strftime("%d.%m.%Y")
    check(read(text({"periode": ranges})), later(MONDAYS, 6))


@pytest.mark.parametrize(
    "spelling",
    [
        "{0:%d %b} - {1:%d %b %Y}",
        "{0:%b %d} to {1:%b %d, %Y}",
        "{0:%d}-{1:%d %B %Y}",
        "{0:%d}. bis {1:%d. %B %Y}",
        "{0:%d.%m.}-{1:%d.%m.%Y}",
        "{0:%m/%d/%Y}-{1:%m/%d/%Y}",
    ],
)
@pytest.mark.parametrize("dayfirst", [None, True])
def test_a_range_that_spells_its_year_once(read, spelling, dayfirst):
    starts = later(MONDAYS, -14)
    ranges = [spelling.format(start, later(start, 6)) for start in starts]
    counts = read(text({"week": ranges}), dayfirst=None if "%m/" in spelling else dayfirst)
    check(counts, later(starts, 6))


def test_days_and_a_named_month_are_not_read_as_numbers(read):
    with pytest.raises(CompartmentsError, match="not a date"):
        read("date;n\n1 Jan 2023;4\n2/3 Jan 2023;5\n4 Jan 2023;5\n", dayfirst=True)


def test_a_pair_of_days_in_eight_digits(read):
    table = text({"d1": MONDAYS, "d2": later(MONDAYS, 6)}, "%Y%m%d")
    for options in ({}, {"date": "d1"}):
        check(read(table, **options), later(MONDAYS, 6))


def test_longer_rows_can_be_kept_to_be_fitted_since_the_last():
    table = periods("2022-12-05", 7, 7, 14, 7, 7)
    with pytest.warns(CompartmentsWarning, match='left out.*gaps="keep".*since_last'):
        read_counts(table)
    with pytest.warns(CompartmentsWarning, match="were kept.*since_last"):
        assert read_counts(table, gaps="keep")["n"].dropna().tolist() == table["n"].tolist()


def test_since_last_is_not_advised_across_a_hole():
    with pytest.warns(CompartmentsWarning, match="no row covers 2022-12-20") as caught:
        read_counts(periods("2022-12-05", 7, 8, 6, 7, 11).drop(2))
    assert "since_last" not in str(caught[0].message)


def test_uneven_rows_are_kept_and_have_no_period():
    with pytest.warns(CompartmentsWarning, match="different periods.*since_last"):
        counts = read_counts(periods("2022-12-05", 7, 8, 6, 7, 11))
    assert (counts["n"].sum(), counts.attrs["period"]) == (390, None)
    for frame in (counts, checked_frame(counts, ["n"]), read_counts(counts)):
        with pytest.raises(CompartmentsError, match="unevenly"):
            reporting_period(frame)
    counts.attrs["period"] = 1
    assert reporting_period(counts) == 1


def test_rolling_windows_are_doubted(read):
    days = pd.date_range("2023-01-13", periods=6)
    with pytest.warns(CompartmentsWarning, match="7 days long and overlaps"):
        read(text({"start": days, "end": later(days, 6)}), date="end")


@pytest.mark.parametrize(
    "lengths",
    [(365, 366, 365, 31, 28, 31, 30), (31, 28, 31, 91, 92, 92), (*[7] * 5, 28, 28, 28)],
)
def test_ends_alone_show_longer_rows(lengths):
    table = periods("2019-01-01", *lengths).drop(columns="from")
    with pytest.warns(CompartmentsWarning, match="different periods"):
        read_counts(table, spikes="keep")


@pytest.mark.parametrize(
    "content",
    [
        "month,n\n2020,90\n2021,80\n2022-01,4\n2022-02,9\n2022-03,15\n",
        "period,n\n2021 Q3,90\n2021 Q4,80\n2022 JAN,4\n2022 FEB,9\n2022 MAR,15\n",
        "year,month,n\n2020,,90\n2021,Annual,80\n2022,1,4\n2022,2,9\n2022,3,15\n",
        "x,2020,2021,2022M01,2022M02,2022M03\nn,90,80,4,9,15\n",
    ],
)
def test_years_spelt_among_months(read, content):
    with pytest.warns(CompartmentsWarning, match="170 of .* different periods"):
        assert read(content)["n"].tolist() == [4, 9, 15]
    assert read(content, since="2022-01-01")["n"].tolist() == [4, 9, 15]


def test_a_column_of_frequencies(read):
    content = text({"date": later(MONDAYS, 6), "type": ["monthly"] + ["weekly"] * 5})
    with pytest.warns(CompartmentsWarning, match="different periods: 'type'"):
        read(content)


@pytest.mark.parametrize("lengths", [(7, 8, 6, 7, 11), (7, 7, 14, 7, 7)])
def test_each_row_is_fitted_over_its_own_days(lengths):
    with pytest.warns(CompartmentsWarning, match="since_last"):
        counts = read_counts(periods("2022-12-05", *lengths), gaps="keep")
    problem = cm.Problem(
        cm.Model(["I"], [cm.Flow(None, "I", total="arrivals", name="arrival")]),
        counts,
        start="2022-12-04",
        initial={"I": 1},
        parameters={"arrivals": cm.LogNormal(2, 1)},
        observations=[cm.Observe("n", cm.Poisson("arrival"), period="since_last")],
    )
    means = 10 * np.array(lengths)
    expected = stats.poisson.logpmf(means, means).sum()
    assert problem.log_likelihood({"arrivals": 10}) == pytest.approx(expected)
