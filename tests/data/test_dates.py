import datetime

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from compartments import CompartmentsError, CompartmentsWarning, read_counts
from compartments.data.calendars import week_end


def days(counts):
    return counts.dropna().index.strftime("%F").tolist()


def table(*cells, name="date"):
    return f"{name};cases\n" + "".join(f"{cell};7\n" for cell in cells)


SPELLINGS = """2020-03-14|2020/3/14|2020.03.14
20200314|14/03/2020|3/14/20|14.3.2020|14-Mar-20|14MAR2020
March 14th, 2020|Saturday, 14 March 2020|Sat Mar 14 09:30:00 UTC 2020|2020-03-14T23:30:00-05:00
2020/03/14 00:00:00+00|3/14/2020 11:59:00 PM|14.03.2020, 00:00 Uhr|14. März 2020|sam. 14 mars 2020
14 de marzo de 2020|14 de março de 2020|14 mrt 2020|14 marca 2020|14 марта 2020 г.|14 Mart 2020
2020年3月14日(土)|令和2年3月14日|R2.3.14|2020년 3월 14일|２０２０/３/１４|43904|43904.75|1584144000
1584144000000|2020-W11-6|2020-03-08 to 2020-03-14|14MAR2020:00:00:00|2020‐03‐14|14. 3. 2020"""


@pytest.mark.parametrize("cell", SPELLINGS.replace("\n", "|").split("|"))
def test_spellings(read, cell):
    assert days(read(table(cell))) == ["2020-03-14"]


@given(
    st.dates(datetime.date(1950, 1, 1), datetime.date(2025, 1, 1)),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]),
    st.integers(1, 20),
)
def test_a_column_is_read_rightly_or_refused(first, spelling, length):
    dates = pd.date_range(first, periods=length)
    try:
        counts = read_counts(pd.DataFrame({"date": dates.strftime(spelling), "cases": 7}))
    except CompartmentsError as error:
        assert "dayfirst" in str(error) and dates.day.max() <= 12
    else:
        assert counts.index.tolist() == dates.tolist()


def test_day_or_month_first(read):
    unclear = table("01/02/2020", "02/02/2020")
    with pytest.raises(CompartmentsError, match="dayfirst"):
        read(unclear)
    assert days(read(unclear, dayfirst=True)) == ["2020-02-01", "2020-02-02"]
    with pytest.raises(CompartmentsError, match=r"13/02/2020.*02/14/2020"):
        read(table("13/02/2020", "02/14/2020"))
    with pytest.raises(CompartmentsError, match="'13/02/2020' is not a date"):
        read(table("13/02/2020"), dayfirst=False)


def test_rows_that_are_filtered_out_still_settle_the_order(read):
    text = "date,region,cases\n01/02/2020,a,1\n13/02/2020,b,2\n"
    assert days(read(text, where={"region": "a"})) == ["2020-02-01"]


def test_a_short_year_first(read):
    text = table("20-03-13", "20-03-14", "20-03-15")
    with pytest.raises(CompartmentsError, match="date_format"):
        read(text)
    assert days(read(text, date_format="%y-%m-%d"))[0] == "2020-03-13"


@pytest.mark.parametrize("first", ["2021-03-10", "2021-12-30", "2024-02-27"])
def test_days_in_six_digits_are_not_taken_for_months_or_steps(read, first):
    dates = pd.date_range(first, periods=3)
    text = table(*dates.strftime("%y%m%d"))
    with pytest.raises(CompartmentsError, match="six digits"):
        read(text)
    assert read(text, date_format="%y%m%d").index.tolist() == dates.tolist()


@pytest.mark.parametrize("spelling", ["%d %b", "%Y", "%Y-%W", "%G-%V", "%Y %d"])
def test_a_format_that_leaves_the_date_open_is_refused(read, spelling):
    with pytest.raises(CompartmentsError, match="date_format must give a year"):
        read(table(f"{datetime.date(2020, 3, 14):{spelling}}"), date_format=spelling)


@pytest.mark.parametrize("spelling", ["%Y.%j", "%Y-%W-%w", "%G-%V-%u", "%d%b%y"])
def test_a_format_that_fixes_the_day(read, spelling):
    text = table(f"{datetime.date(2020, 3, 14):{spelling}}")
    assert days(read(text, date_format=spelling)) == ["2020-03-14"]


@given(st.dates(datetime.date(1900, 1, 1), datetime.date(2100, 1, 1)))
def test_week_ends(day):
    year, week, weekday = day.isocalendar()
    assert week_end(year, week, "iso") == day + datetime.timedelta(7 - weekday)
    # An MMWR week is numbered by its Wednesday's place in the year.
    wednesday = day + datetime.timedelta(3 - weekday)
    number = (wednesday.timetuple().tm_yday + 6) // 7
    assert week_end(wednesday.year, number, "mmwr") == wednesday + datetime.timedelta(3)


@pytest.mark.parametrize(
    ("text", "options", "last_day"),
    [
        (table("2021-W01"), {}, "2021-01-10"),
        (table("2021-S01", name="semaine"), {}, "2021-01-10"),
        (table("KW 1/2021"), {}, "2021-01-10"),
        (table("2021-W01"), {"weeks": "mmwr"}, "2021-01-09"),
        (table("202101", name="epiweek"), {}, "2021-01-09"),
        (table("2021-01", name="year_week"), {"weeks": "iso"}, "2021-01-10"),
        (table("2021;1", name="MMWR Year;MMWR Week"), {}, "2021-01-09"),
        (table("2021;1", name="Meldejahr;Meldewoche"), {}, "2021-01-10"),
        (table("2015;53", name="year;week"), {}, "2016-01-03"),
        (table("2014;53", name="year;week"), {}, "2015-01-03"),
        (table("2020/21;1", name="season;week"), {"weeks": "iso"}, "2021-01-10"),
        (table("1;2021", name="wk;yr"), {"date": ["wk", "yr"], "weeks": "iso"}, "2021-01-10"),
        (table("2021;1", name="a;b"), {"date": ["a", "b"], "weeks": "iso"}, "2021-01-10"),
        (table("2021-01-04", "2021-01-11", name="Week commencing"), {}, "2021-01-10"),
        (table("2021-01-04", "2021-01-11", name="ISO_WEEKSTARTDATE"), {}, "2021-01-10"),
        (table("2021-01-04", "2021-01-11"), {"dated": "start"}, "2021-01-10"),
    ],
)
def test_a_week_is_labelled_by_its_last_day(read, text, options, last_day):
    counts = read(text, **options)
    assert (days(counts)[0], counts.attrs["period"], list(counts)) == (last_day, 7, ["cases"])


def test_unclear_weeks(read):
    with pytest.raises(CompartmentsError, match='weeks="iso"'):
        read(table("2021;1", name="year;week"))
    with pytest.warns(CompartmentsWarning, match="2021, a year that has 52 ISO weeks"):
        read(table("2021;52", "2021;53", name="year;week"), weeks="iso")
    with pytest.raises(CompartmentsError, match="new year"):
        read(table(51, 52, 1, 2, name="week"))


def test_a_season_that_starts_in_another_week(read):
    text = table(*(f"2018-19;{week}" for week in [*range(35, 53), 1, 2]), name="season;week")
    with pytest.raises(CompartmentsError, match="season_start"):
        read(text, weeks="iso")
    assert len(read(text, weeks="iso", season_start=35)) == 20


@pytest.mark.parametrize(
    "text",
    [
        table("2020-01", "2020-02", "2020-04"),
        table("2020M01", "2020M02", "2020M04"),
        table("janv. 2020", "févr. 2020", "avr. 2020"),
        table("2020-01-01", "2020-02-01", "2020-04-01"),
        table("2020;Jan", "2020;Feb", "2020;Apr", name="year;month"),
    ],
)
def test_months(read, text):
    counts = read(text)
    assert days(counts) == ["2020-01-31", "2020-02-29", "2020-04-30"]
    assert (len(counts), counts.attrs["period"]) == (4, None)


def test_months_that_end_on_the_first_are_not_moved_a_month_on(read):
    with pytest.raises(CompartmentsError, match="a day earlier"):
        read(table("2020-01-01", "2020-02-01", "2020-03-01"), dated="end")


def test_plain_numbers(read):
    assert read(table(0, 2, 6, name="day")).index.tolist() == [0, 2, 4, 6]
    assert read(table("Day 1", "Day 2", name="day")).index.tolist() == [1, 2]
    assert read(table("0,5", 1, name="t")).index.tolist() == [0.5, 1]
    assert read(table(43904, 43905, name="step")).index.tolist() == [43904, 43905]
    assert read("country,2001,2002,2003\nx,5,9,7\n")["x"].to_dict() == {2001: 5, 2002: 9, 2003: 7}
    assert days(read(table("2020;3;14", name="year;month;day"))) == ["2020-03-14"]


def test_the_column_of_dates_must_be_clear(read):
    with pytest.raises(CompartmentsError, match="'onset', 'report' each hold dates"):
        read("onset,report,n\n2020-03-01,2020-03-04,1\n2020-03-02,2020-03-09,1\n")
    with pytest.raises(CompartmentsError, match="date="):
        read("cases,deaths\n1,0\n2,1\n3,1\n")


def test_weeks_that_could_be_months_are_doubted(read):
    text = "age;2020_10;2020_11\nall;5;7\n"
    with pytest.warns(CompartmentsWarning, match="read as months"):
        read(text)
    assert days(read(text, weeks="iso")) == ["2020-03-08", "2020-03-15"]


def test_daily_reports_that_become_weekly_are_doubted(read):
    with pytest.warns(CompartmentsWarning, match="From 2020-03-04 the rows are a week apart"):
        read(table(*(f"2020-03-{day:02}" for day in (1, 2, 3, 4, 11, 18, 25))))


def test_a_slip_in_the_year(read):
    with pytest.warns(CompartmentsWarning, match="2002-03-20 is 6,5"):
        read(table("2002-03-20", *(f"2020-03-{day}" for day in range(10, 20))))


@pytest.mark.parametrize("heading", ["week", "week start", "period (start to end)"])
@pytest.mark.parametrize("options", [{}, {"dated": "start"}])
def test_a_range_is_dated_by_its_end_whatever_its_heading(read, heading, options):
    weeks = [f"2020-03-{day:02} to 2020-03-{day + 6:02}" for day in (1, 8, 15)]
    counts = read(table(*weeks, name=heading), **options)
    assert days(counts) == ["2020-03-07", "2020-03-14", "2020-03-21"]
