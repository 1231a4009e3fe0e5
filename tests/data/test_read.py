"""Layouts and options. The tables are invented, in the styles of the agencies named."""

import contextlib
import datetime
import inspect
import tomllib
import warnings

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from compartments import CompartmentsError, CompartmentsWarning, read_counts

STYLES = {
    "RKI": (
        "IdLandkreis,Altersgruppe,AnzahlFall,Meldedatum,Datenstand\n"
        '01001,A15-A34,2,2020/03/13 00:00:00,"20.03.2020, 00:00 Uhr"\n'
        '01002,A35-A59,3,2020/03/13 00:00:00,"20.03.2020, 00:00 Uhr"\n'
        '01001,A15-A34,8,2020/03/14 00:00:00,"20.03.2020, 00:00 Uhr"\n',
        'duplicates = "sum"',
    ),
    "Santé publique France": (
        '"dep";"sexe";"jour";"dc"\n"01";"0";2020-03-13;5\n"01";"1";2020-03-13;2\n'
        '"2A";"0";2020-03-13;1\n"01";"0";14/03/2020;8\n',
        'where = {dep = "01", sexe = 0}',
    ),
    "RIVM": (
        "Date_of_report;Date_of_publication;Municipality_code;Total_reported\n"
        "2020-03-20 10:00:00;2020-03-13;GM0003;5\n2020-03-20 10:00:00;2020-03-14;GM0003;8\n",
        "",
    ),
    "Protezione Civile": (
        "data,stato,totale_casi,note\n2020-03-12T18:00:00,ITA,100,\n"
        '2020-03-13T17:00:00,ITA,105,"ricalcolo,\nvedi nota"\n2020-03-14T17:00:00,ITA,113,\n',
        "cumulative = true\nsince = 2020-03-13",
    ),
    "ECDC": (
        "dateRep,day,month,year,cases,geoId\n14/03/2020,14,3,2020,8,NA\n"
        "13/03/2020,13,3,2020,5,NA\n13/03/2020,13,3,2020,70,NL\n",
        'where = {geoId = "NA"}\ncolumns = ["cases"]',
    ),
    "Ministério da Saúde": (
        "regiao;estado;data;semanaEpi;casosNovos\nBrasil;;2020-03-13;11;5\nSul;RS;2020-03-13;11;1\n"
        "Brasil;;2020-03-14;11;8\n",
        'where = {estado = ""}\ncolumns = {cases = "casosNovos"}',
    ),
    "Tokyo": (
        ("No,公表_年月日,患者_年代\n" + "1,2020/3/13,40代\n" * 5 + "2,2020/3/14,30代\n" * 8).encode(
            "cp932"
        ),
        'duplicates = "count"',
    ),
    "ONS": (
        "Deaths registered,,,\nDay number,,1,2\nDate,,13-Mar-20,14-Mar-20\n,,,\nBy age,,,\n"
        ",Under 65,1,2\n,65 and over,4,6\n1 Figures are provisional.,,,\n",
        'duplicates = "sum"',
    ),
    "JHU": (
        'Province/State,Country/Region,Lat,3/12/20,3/13/20,3/14/20\n,"Korea, South",35.9,1,6,14\n'
        ",Italy,41.8,9,9,9\n",
        'where = {"Country/Region" = "Korea, South"}\ncumulative = true\nsince = "2020-03-13"',
    ),
}


@pytest.mark.parametrize("agency", STYLES)
def test_agencies_styles_with_options_from_toml(read, agency):
    content, options = STYLES[agency]
    counts = read(content, **tomllib.loads(options))
    assert counts.to_numpy().tolist() == [[5], [8]]
    assert counts.index.strftime("%F").tolist() == ["2020-03-13", "2020-03-14"]


LONG = "date,region,cases\n" + "".join(
    f"2020-03-{day},{region},{cases * day}\n"
    for day in (13, 14)
    for region, cases in (("01", 1), ("1", 2), ("Total", 3))
)


def test_rows_are_added_only_when_asked(read):
    with pytest.raises(CompartmentsError, match=r"3 rows for 2020-03-13 .lines 2, 3, 4.*'region'"):
        read(LONG)
    with pytest.raises(CompartmentsError, match="'Total', which looks like the total"):
        read(LONG, duplicates="sum")
    with pytest.warns(CompartmentsWarning, match="probably their total"):
        read(LONG.replace("Total", "Spain"), duplicates="sum")
    assert read(LONG, duplicates="sum", exclude={"region": "Total"})["cases"].tolist() == [39, 42]
    assert read(LONG, duplicates="last")["cases"].tolist() == [39, 42]


def test_a_sum_with_a_missing_part_is_missing(read):
    text, options = LONG.replace("01,13", "01,"), {"where": {"region": ["01", "1"]}}
    assert read(text, duplicates="sum", **options)["cases"].isna().tolist() == [True, False]
    assert read(text, duplicates="sum", gaps="zero", **options)["cases"].tolist() == [26, 42]


@pytest.mark.parametrize(
    "options", [{"duplicates": "sum"}, {"by": "region", "columns": {"n": ["a", "b"]}}]
)
def test_redistributing_a_sum_loses_none_of_its_parts(read, options):
    text = "day,region,n\n1,a,1\n1,b,1\n2,a,{}\n2,b,\n3,a,2\n3,b,4\n"
    assert read(text.format(""), gaps="redistribute", **options)["n"].tolist() == [2, 3, 3]
    with pytest.raises(CompartmentsError, match=r"only some of the parts .* on 2"):
        read(text.format(5), gaps="redistribute", **options)


def test_the_parts_of_a_sum_count_once_and_are_of_one_kind(read):
    text, both = "day,a,b\n1,1,10\n2,2,30\n", {"n": ["a", "b"]}
    assert read(text, columns={"n": ["a", "a"]})["n"].tolist() == [1, 2]
    for cumulative in (["n"], ["a", "b"]):
        assert read(text, columns=both, cumulative=cumulative)["n"][2] == 21
    with pytest.raises(CompartmentsError, match=r"running totals \('b'\) to plain counts"):
        read(text, columns=both, cumulative=["b"])


@given(st.lists(st.tuples(st.integers(0, 40), st.sampled_from("ab")), min_size=1, max_size=12))
def test_a_list_of_cases_has_zeros_where_it_has_no_rows(cases):
    frame = pd.DataFrame(cases, columns=["date", "region"])
    frame["date"] = pd.Timestamp("2020-03-02") + pd.to_timedelta(frame["date"], unit="D")
    counts = read_counts(frame, date="date", by="region", duplicates="count")
    weekly = frame["date"].nunique() > 1 and frame["date"].dt.day_of_week.nunique() == 1
    days = pd.date_range(frame["date"].min(), frame["date"].max(), freq="7D" if weekly else "D")
    expected = pd.crosstab(frame["date"], frame["region"]).reindex(days, fill_value=0)
    assert counts.to_dict() == expected.to_dict()


def test_a_stratum_absent_from_a_running_total(read):
    text = "day,region,n\n1,a,5\n1,b,5\n2,a,12\n3,a,13\n3,b,6\n"
    with pytest.warns(CompartmentsWarning, match="fewer rows to add on 2"):
        read(text, duplicates="sum", cumulative=True)


def test_codes_stay_text(read):
    assert read(LONG, where={"region": "01"})["cases"].tolist() == [13, 14]
    assert read(LONG, by="region").iloc[0].to_dict() == {"01": 13, "1": 26, "Total": 39}
    assert read(LONG, rows=[3, 4])["cases"].tolist() == [39, 14]


def test_a_second_spelling_of_a_region_is_noticed(read):
    with pytest.warns(CompartmentsWarning, match="'GOA'"):
        read("day,state,n\n1,Goa,1\n2,GOA,2\n", where={"state": "Goa"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["csaes"]}, "Did you mean 'cases'"),
        ({"where": {"region": "Totl"}}, "Did you mean 'Total'"),
        ({"by": "region", "columns": ["Totl"]}, "Did you mean 'Total'"),
        ({"by": "region", "cumulative": ["Totl"]}, "Did you mean 'Total'"),
        ({"by": "region", "gaps": {"Totl": "zero"}}, "Did you mean 'Total'"),
        ({"by": "region", "since": "2021-01-01"}, "run from 2020-03-13 to 2020-03-14"),
        ({"by": "region", "until": 3}, "until must be a date"),
        ({"by": "region", "period": 7}, "overlap"),
        ({"rows": [1, 70]}, "there are 6 rows"),
        ({"cumulative": 1}, "cumulative must be true, false or a list"),
        ({"from_zero": True}, "Give cumulative too"),
        ({"duplicates": "count", "cumulative": True}, "no running total"),
        ({"values": "cases"}, "values goes with by"),
        ({"dayfirst": "no"}, "dayfirst must be true or false"),
        ({"encoding": "klingon"}, "cannot be read as klingon"),
    ],
)
def test_slips_in_options(read, options, message):
    with pytest.raises(CompartmentsError, match=message):
        read(LONG, **options)


def test_a_dataframe_is_read_as_its_file_is(read, tmp_path):
    expected = read(LONG, by="region")
    frame = pd.read_csv(tmp_path / "counts.csv", dtype={"region": str}, parse_dates=["date"])
    before = frame.copy()
    for source in (frame, frame.set_index("date"), frame.set_index(["region", "date"])):
        pd.testing.assert_frame_equal(read_counts(source, by="region"), expected)
    pd.testing.assert_frame_equal(read_counts(expected.T), expected)
    pd.testing.assert_frame_equal(frame, before)
    with pytest.warns(CompartmentsWarning, match=r"1 \(-2\)"):
        read_counts(pd.DataFrame({"cases": [3, -2, 4]}))


WORDS = ["date", "region", "cases", "Total", "sum", "count", "drop", "zero", "redistribute", "iso"]
SCALARS = st.one_of(
    st.sampled_from([*WORDS, "start", "first", ",", "%", "hex", "utf-16", 10**30, 10**400]),
    st.text(max_size=3), st.integers(-1, 9), st.floats(), st.booleans(), st.dates(), st.times(),
    st.just(datetime.datetime(2020, 3, 13, tzinfo=datetime.UTC)),
)  # fmt: skip
VALUES = st.one_of(
    SCALARS,
    st.lists(SCALARS, max_size=3),
    st.dictionaries(st.sampled_from(WORDS), SCALARS | st.lists(SCALARS, max_size=2), max_size=2),
)
OPTIONS = st.sampled_from(list(inspect.signature(read_counts).parameters)[1:])
FUZZING = settings(max_examples=150, suppress_health_check=list(HealthCheck))


def read_or_refuse(read, content, **options):
    with contextlib.suppress(CompartmentsError), warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", CompartmentsWarning)
        counts = read(content, **options)
        assert counts.index.is_unique and counts.index.is_monotonic_increasing
        assert (counts.dtypes == "float64").all()


@FUZZING
@given(st.dictionaries(OPTIONS, VALUES, min_size=1, max_size=2))
def test_any_toml_option_is_used_or_refused(read, options):
    read_or_refuse(read, LONG, **{"by": "region"} | options)


@FUZZING
@given(
    st.sampled_from(list(STYLES.values())),
    st.lists(
        st.tuples(
            st.integers(0, 200),
            st.integers(0, 12),
            st.binary(max_size=2) | st.sampled_from([b",", b"\n", b'"', b"-", b"9999"]),
        ),
        max_size=3,
    ),
)
def test_any_damaged_file_is_read_or_refused(read, style, edits):
    content = bytearray(style[0] if isinstance(style[0], bytes) else style[0].encode())
    for start, length, new in edits:
        content[start : start + length] = new
    read_or_refuse(read, bytes(content), **tomllib.loads(style[1]))
