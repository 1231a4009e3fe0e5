"""Rows with no usable date, dates with no year, and numbers with a status."""

import datetime

import numpy as np
import pandas as pd
import pytest

from compartments import CompartmentsError, CompartmentsWarning


def notes(counts):
    return " ".join(counts.attrs["notes"])


def iso(year, *weeks):
    return [pd.Timestamp(datetime.date.fromisocalendar(year, week, 7)) for week in weeks]


def down(name, cells):
    return f"{name};n\n" + "".join(f"{cell};{n}\n" for n, cell in enumerate(cells, start=1))


def across(name, cells):
    numbers = ";".join(str(n) for n in range(1, len(cells) + 1))
    return f"area;{';'.join(map(str, cells))}\nn;{numbers}\n"


@pytest.mark.parametrize(
    "flag",
    [
        *[" p", "p", " e", " ep", " bdu", "E", " r", " (p)", " (ep)", " p,e", " p*", " prov."],
        *[" ue", " rp", " b, p", " p e", " |P", " @C", " a)", "#"],
    ],
)
@pytest.mark.parametrize(("cell", "number"), [("410", 410), ("1 204,5", 1204.5)])
def test_a_status_after_a_number(read, flag, cell, number):
    counts = read(f"day;n\n1;{cell}{flag}\n2;{cell}{flag}\n3;: c\n4;:z\n")
    assert counts["n"].fillna(-1).tolist() == [number, number, -1, -1]
    assert "ignored the mark" in notes(counts)


@pytest.mark.parametrize(
    "cell",
    ["12k", "12 M", "1.2 bn", "14 Feb", "14 dez", "3 Sep", "5 ans", "3 kg", "1O", "2l", "4 cr"],
)
def test_a_multiplier_or_a_word_is_no_status(read, cell):
    with pytest.raises(CompartmentsError, match=r"not a number.*without it"):
        read(f"day;n\n1;5\n2;6\n3;{cell}\n")


def test_codes_with_letters_are_no_counts(read):
    assert list(read("day,ward,age,n\n1,2A,5 y,5\n2,2B,7 y,6\n")) == ["n"]
    assert list(read("day,ward,n\n1,4b,5\n2,2e,6\n")) == ["n"]


@pytest.mark.parametrize(("before", "cell"), [(950_000_000, "1.2B"), (9500, "12 T"), ("", "3G")])
def test_a_letter_that_may_be_a_multiplier_is_doubted(read, before, cell):
    with pytest.warns(CompartmentsWarning, match="may be a multiplier"):
        read(f"day,n\n1,{before}\n2,{before}\n3,{cell}\n", columns=["n"])
    assert read("day,n\n1,950\n2,990\n3,1010b\n")["n"].tolist() == [950, 990, 1010]


@pytest.mark.parametrize("name", ["ISO week", "KW"])
def test_a_padded_week_53_does_not_overrule_the_heading(read, name):
    counts = read(f"{name},n\n2025-W51,4\n2025-W52,5\n2025-W53,0\n")
    assert counts.index.tolist() == iso(2025, 51, 52)
    with pytest.warns(CompartmentsWarning, match="suggests ISO weeks"):
        read("semaine,n\n2025-W51,4\n2025-W52,5\n2025-W53,0\n")


@pytest.mark.parametrize("layout", [down, across])
def test_a_titles_year_is_doubted_if_the_rows_are_of_two(read, layout):
    text = "Influenza 2023\n" + layout("Week", ["Week 51", "Week 52", "Week 1", "Week 2"])
    with pytest.warns(CompartmentsWarning, match="second year"):
        read(text, weeks="iso")
    assert read(text, weeks="iso", year=2022).index[-1] == iso(2023, 2)[0]


@pytest.mark.parametrize("layout", [down, across])
@pytest.mark.parametrize(
    "cells",
    [
        ["2021W01", "2021W02", "2021W03", "2021W99"],
        ["2021-W01", "2021-W02", "2021-W03", "2021-UNK"],
        ["202101", "202102", "202103", "202199"],
        ["KW 1/2021", "KW 2/2021", "KW 3/2021", "unbekannt"],
    ],
)
def test_an_unknown_week(read, layout, cells):
    counts = read(layout("week", cells), weeks="iso")
    assert counts["n"].to_dict() == dict(zip(iso(2021, 1, 2, 3), [1, 2, 3], strict=True))
    assert "Left out 4 of" in notes(counts)


@pytest.mark.parametrize("cell", ["99", "Ignorado", "NA"])
def test_an_unknown_week_or_month_beside_its_year(read, cell):
    for name in ("Meldejahr;Meldewoche", "year;month"):
        counts = read(down(name, [f"2021;{cell}", "2021;1", "2021;2"]))
        assert counts["n"].tolist() == [2, 3] and "Left out 1 of n as undated" in notes(counts)


@pytest.mark.parametrize("layout", [down, across])
def test_a_week_53_that_the_calendar_lacks(read, layout):
    text = layout("week", ["2015-W51", "2015-W52", "2015-W53", "2016-W01", "2016-W02"])
    with pytest.warns(CompartmentsWarning, match='3 of .* 52 MMWR weeks.*weeks="iso"'):
        assert read(text, weeks="mmwr")["n"].tolist() == [1, 2, 4, 5]
    assert read(text, weeks="mmwr", since="2016-01-09")["n"].tolist() == [4, 5]
    assert read(text, weeks="mmwr", until="2016-01-02")["n"].tolist() == [1, 2]
    assert read(text, weeks="iso")["n"].tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("value", ["", "0", "-"])
def test_an_empty_week_53_is_no_doubt(read, value):
    for text in (
        f"year,week,n\n2021,52,1\n2021,53,{value}\n2022,1,2\n",
        f"week,n\n2021-W52,1\n2021-W53,{value}\n2022-W01,2\n",
    ):
        assert read(text, weeks="iso")["n"].tolist() == [1, 2]


def test_a_slip_in_a_week_is_still_refused(read):
    with pytest.raises(CompartmentsError, match="'2021 61' is not a date"):
        read(down("year;week", ["2021;15", "2021;61", "2021;17"]), weeks="iso")


def cases(*cells):
    dates = [*cells, "2023-05-13", "2023-05-13", "2023-05-15", *cells]
    return "id,onset\n" + "".join(f"P{n},{cell}\n" for n, cell in enumerate(dates)) + "Source: us\n"


@pytest.mark.parametrize("date", [None, "onset"])
@pytest.mark.parametrize(
    ("cell", "missing"),
    [
        *[(cell, None) for cell in ("", "NA", "desconocido", "不明", "99/99/9999", "0000-00-00")],
        *[(cell, None) for cell in ("1899-12-30", "0", "-99", "9999", "00:00:00")],
        ("Asymptomatic", ["asymptomatic"]),
        *[
            (cell, [cell])
            for cell in ("sin síntomas", "1900-01-01", "1969-12-31", "1901-01-01", "-1")
        ],
    ],
)
def test_undated_cases(read, cell, missing, date):
    counts = read(cases(cell), date=date, duplicates="count", missing=missing)
    assert counts["count"].tolist() == [2, 0, 1] and "Left out 2 cases" in notes(counts)


def test_a_list_in_which_most_cases_are_undated(read):
    rows = enumerate(["Well"] * 30 + ["2023-05-13"] * 3)
    text = "id,onset\n" + "".join(f"{n},{cell}\n" for n, cell in rows)
    assert read(text, duplicates="count", missing=["Well"])["count"].tolist() == [3]


def test_all_other_words_are_named_at_once(read):
    with pytest.warns(CompartmentsWarning, match=r"4 cases .*'Pending' \(2\), 'Well' \(2\)"):
        assert read(cases("Pending", "Well"), duplicates="count")["count"].sum() == 3
    with pytest.raises(CompartmentsError, match="'2023-15-45' is not a date"):
        read(cases("2023-15-45"), duplicates="count")


LABELS = ["Semana {:02}", "SE {}", "W{:02}", "KW{}", "{}. KW", "第{}週", "Epi week {}", "v{}", "{}"]


@pytest.mark.parametrize("layout", [down, across])
@pytest.mark.parametrize("spelling", LABELS)
@pytest.mark.parametrize("order", [1, -1])
def test_weeks_without_a_year(read, layout, spelling, order):
    text = layout(
        "Semana de notificação", [spelling.format(w) for w in (51, 52, 53, 1, 2)][::order]
    )
    counts = read(text, year=2020, weeks="iso")
    assert counts.index.tolist() == iso(2020, 51, 52, 53) + iso(2021, 1, 2)
    assert (counts["n"].tolist(), counts.attrs["period"]) == ([1, 2, 3, 4, 5][::order], 7)


@pytest.mark.parametrize(
    ("north", "south", "first", "last"),
    [
        (range(1, 53), range(1, 53), (2022, 1), (2022, 52)),
        (range(30, 53), range(1, 53), (2022, 1), (2022, 52)),
        ([2, 3, 50, 51], [2, 3, 50, 51], (2022, 2), (2022, 51)),
        ([*range(27, 53), *range(1, 27)], [*range(27, 53), *range(1, 27)], (2022, 27), (2023, 26)),
        ([52, 1, 2], [50, 51, 52, 1, 2], (2022, 50), (2023, 2)),
    ],
)
def test_a_second_region_is_no_second_year(read, north, south, first, last):
    rows = [f"north,{week},5" for week in north] + [f"south,{week},7" for week in south]
    counts = read("\n".join(["area,week,n", *rows]), by="area", year=2022, weeks="iso")
    assert counts.index[[0, -1]].tolist() == iso(*first) + iso(*last)


def test_a_season_sorted_by_number(read):
    counts = read(down("week", [1, 2, 51, 52]), year=2022, weeks="iso", season_start=40)
    assert counts["n"].tolist() == [3, 4, 1, 2]


@pytest.mark.parametrize("layout", [down, across])
@pytest.mark.parametrize(
    ("cells", "last"),
    [(["Nov", "Dez", "Jan"], "2023-01-31"), (["30 Dec", "31 Dec", "1 Jan"], "2023-01-01")],
)
def test_months_and_days_without_a_year(read, layout, cells, last):
    counts = read(layout("when", cells), year=2022)
    assert (counts["n"].tolist(), counts.index[-1]) == ([1, 2, 3], pd.Timestamp(last))


@pytest.mark.parametrize("layout", [down, across])
def test_the_year_in_a_title(read, layout):
    text = layout("Semana", ["Semana 01", "Semana 02", "Semana 03", "Em branco"])
    title = "Dengue\nPeríodo: 2022\nAtualizado em 15/01/2024\n"
    assert read(title + text, weeks="iso").index.tolist() == iso(2022, 1, 2, 3)
    assert read(title + text, weeks="iso", year=2021).index.tolist() == iso(2021, 1, 2, 3)


@pytest.mark.parametrize(
    "title",
    ["", "Fonte: SINAN 2024\n", "2021 e 2022\n", "Season 2021-22\n", "Dengue (census 2010)\n"],
)
def test_no_year_is_guessed(read, title):
    cells = ["Semana 01", "Semana 02", "Semana 03"]
    assert read(title + down("Semana", cells)).index.tolist() == [1, 2, 3]
    with pytest.warns(CompartmentsWarning, match="give year="):
        read(title + down("Semana", cells), weeks="iso")
    with pytest.raises(CompartmentsError, match="Give year="):
        read(title + across("Semana", cells), weeks="iso")


def test_a_row_for_each_year_and_a_column_for_each_week(read):
    lines = [["Year", *(f"W{week:02}" for week in range(1, 54))], [2020, *range(53)]]
    lines.append([2021, *range(53, 105), ""])
    counts = read("\n".join(",".join(map(str, line)) for line in lines), weeks="iso")
    weeks = pd.date_range("2020-01-05", "2022-01-02", freq="7D")
    assert counts["count"].to_dict() == dict(zip(weeks, range(105), strict=True))


def test_a_row_for_each_week_and_a_column_for_each_year(read):
    text = "Week,2021,2022,2023\n1,3,4,1\n2,4,5,1\n3,5,6,1\n"
    counts = read(text, year=2022, weeks="iso", columns=["2022"])
    assert counts["2022"].to_dict() == dict(zip(iso(2022, 1, 2, 3), [4, 5, 6], strict=True))


@pytest.mark.parametrize(
    "text", [down("date", ["2021-03-13"]), down("year;week", ["2021;3", "2021;4"])]
)
def test_a_year_is_not_ignored(read, text):
    with pytest.raises(CompartmentsError, match="Leave year out"):
        read(text, year=2022, weeks="iso")


def test_dates_known_in_part_are_named_at_once(read):
    with pytest.warns(CompartmentsWarning, match="6 cases as dated only in part"):
        counts = read(cases("2023-05-??", "2023-05-00", "UN/05/2023"), duplicates="count")
    assert counts["count"].tolist() == [2, 0, 1]


@pytest.mark.parametrize("days", [("45059", "45061"), ("20230513", "20230515")])
def test_a_zero_among_numbered_days(read, days):
    counts = read("id,onset\nA,0\nB,{}\nC,{}\n".format(*days), date="onset", duplicates="count")
    assert (counts["count"].tolist(), counts.index[0].day) == ([1, 0, 1], 13)


@pytest.mark.parametrize("weeks", [[8, 9, 7], [8, 9, 9, 3, 4, 5], [30, 31, 32, 10, 11, 12]])
def test_weeks_out_of_order_are_no_season(read, weeks):
    counts = read(down("week", weeks), date="week", year=2023, weeks="iso", duplicates="count")
    assert counts.index[[0, -1]].tolist() == iso(2023, min(weeks), max(weeks))


def test_a_shuffled_season_is_doubted(read):
    text = down("week", [2, 51, 1, 52, 3, 50])
    with pytest.warns(CompartmentsWarning, match="season_start"):
        read(text, year=2022, weeks="iso", gaps="keep")
    counts = read(text, year=2022, weeks="iso", season_start=40)
    assert counts.index[-1:].tolist() == iso(2023, 3)


def test_a_year_beside_a_day_of_publication(read):
    counts = read("week,n,as of\n1,4,2023-03-01\n2,5,2023-03-01\n", year=2023, weeks="iso")
    assert counts.index.tolist() == iso(2023, 1, 2)


def test_a_first_week_with_a_slip_is_no_header(read):
    with pytest.raises(CompartmentsError, match="'about 4' is not a number"):
        read("Semana;n\nSE 01;about 4\nSE 02;9\nSE 03;9\n", year=2023, weeks="mmwr")


@pytest.mark.parametrize("row", ["2021V{:02}", "2021U{:02}", "2.021E+03;{:.0E}"])
def test_more_spellings_of_a_week(read, row):
    name = "year;week" if ";" in row else "week"
    counts = read(down(name, [row.format(week) for week in (1, 2, 3)]), weeks="iso")
    assert counts.index.tolist() == iso(2021, 1, 2, 3)


@pytest.mark.parametrize("seed", range(20))
def test_cases_of_one_year_in_any_order(read, seed):
    random = np.random.default_rng(seed)
    weeks = random.integers(*sorted(random.choice(np.arange(1, 53), 2, replace=False)), size=30)
    counts = read(down("week", weeks), date="week", year=2023, weeks="iso", duplicates="count")
    assert counts.index[[0, -1]].tolist() == iso(2023, weeks.min(), weeks.max())
