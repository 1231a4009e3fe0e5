"""Every public series, by options alone, against totals worked out without the reader."""

import csv

import pytest

from compartments import CompartmentsError, CompartmentsWarning, read_counts

KEEP = {"negatives": "keep", "spikes": "keep"}
WHOLE = {"cumulative": True, "from_zero": True, "gaps": "redistribute", **KEEP}


@pytest.fixture
def read(data_folder):
    return lambda name, **options: read_counts(data_folder / f"{name}.csv", **options)


def span(frame):
    return str(frame.index[0].date()), str(frame.index[-1].date())


def test_india_national(read):
    columns = ["Daily Confirmed", "Daily Deceased", "Total Deceased"]
    counts = read("covid19india_case_time_series", columns=columns, cumulative=columns[2:], **KEEP)
    assert span(counts) == ("2020-01-30", "2021-09-12")
    assert counts[:"2020-10-09"].sum().tolist() == [6_977_102, 106_864, 106_864]


@pytest.mark.parametrize(
    ("state", "totals"), [("TT", [6_976_461, 107_459]), ("MH", [1_506_018, 39_731])]
)
def test_india_with_a_column_for_each_state(read, state, totals):
    counts = read(
        "covid19india_state_wise_daily", by="Status", values=state, until="2020-10-09",
        columns={"cases": "Confirmed", "deaths": "Deceased"}, **KEEP,
    )  # fmt: skip
    assert counts.sum().tolist() == totals


def test_maharashtras_faults_are_reported_and_repaired(read):
    options = {"by": "Status", "values": "MH", "columns": ["Confirmed", "Deceased"]}
    with pytest.warns(CompartmentsWarning, match=r"(?s)2020-12-16 \(-5,914\).*2020-06-16 \(1,409"):
        raw = read("covid19india_state_wise_daily", **options)
    repairs = {"negatives": "redistribute", "spikes": "redistribute"}
    mended = read("covid19india_state_wise_daily", **options, **repairs)
    assert mended.sum().tolist() == raw.sum().tolist()
    assert mended.min().min() == 0
    assert mended.loc["2020-06-16", "Deceased"] < 200


@pytest.mark.parametrize(
    ("state", "totals"), [("India", [6_977_096, 107_450]), ("Maharashtra", [1_506_018, 39_732])]
)
def test_india_long(read, state, totals):
    options = {"where": {"State": state}, "columns": ["Confirmed", "Deceased"], **WHOLE}
    assert read("covid19india_states", until="2020-10-09", **options).sum().tolist() == totals


def test_adding_the_states_to_their_total_is_noticed(read):
    with pytest.warns(CompartmentsWarning, match="probably their total"):
        read("covid19india_states", columns=["Confirmed"], duplicates="sum", **KEEP)


def test_mumbai(read):
    counts = read("covid19india_districts_mumbai", cumulative=True, **KEEP)
    assert span(counts) == ("2020-04-26", "2020-08-24")
    assert counts.iloc[0][["Confirmed", "Deceased"]].isna().all()
    assert counts.loc["2020-08-15", "Confirmed"] == -819
    assert counts.loc["2020-06-16", "Deceased"] == 917
    tests = read("mumbai_c19_tests_by_type", **KEEP)
    assert tests["Total_positive_tests"].isna().sum() == 17 + 1
    assert "Num_of_antigen_tests_1000s" in tests


@pytest.mark.parametrize(
    ("name", "until", "totals"),
    [("confirmed", "2020-06-29", [223_646, 146_341]), ("deaths", "2020-07-16", [7_489, 4_677])],
)
def test_jhu_counties(read, name, until, totals):
    options = {"by": "Province_State", "duplicates": "sum", "cumulative": True, **KEEP}
    counts = read(f"jhu_{name}_US_CA_FL", until=until, **options)
    assert counts.sum().to_dict() == dict(zip(["California", "Florida"], totals, strict=True))


@pytest.mark.parametrize("name", ["confirmed", "deaths", "recovered"])
def test_jhu_countries(read, data_folder, name):
    counts = read(f"jhu_{name}_global", by="Country/Region", duplicates="sum", **WHOLE)
    expected = dict.fromkeys(counts, 0)
    for row in csv.DictReader((data_folder / f"jhu_{name}_global.csv").read_text().splitlines()):
        expected[row["Country/Region"]] += int(row["5/30/21"])
    assert span(counts) == ("2020-01-22", "2021-05-30")
    assert counts.sum().to_dict() == expected


WEIGHTED = {"Type": "Predicted (weighted)", "Outcome": "All causes"}


@pytest.mark.parametrize(
    ("name", "options", "deaths"),
    [
        ("CA_FL_to_2020-07-11", {"by": "Jurisdiction", "rows": [1, 366]}, [5341, 4566]),
        ("CA_FL_to_2020-08-08", {"by": "State", "where": WEIGHTED}, [5998, 5083]),
        ("extract_CA_FL_to_2020-12-05", {"by": "statename"}, [6053, 5100]),
    ],
)
def test_cdc_excess_deaths(read, name, options, deaths):
    counts = read(f"cdc_excess_deaths_{name}", values="Observed Number", **options)
    assert counts.loc["2020-07-11"].tolist() == deaths
    assert (span(counts), counts.attrs["period"]) == (("2017-01-14", name[-10:]), 7)


def test_rows_that_differ_in_no_label_are_refused(read):
    with pytest.raises(CompartmentsError, match="2 rows for 2017-01-14"):
        read("cdc_excess_deaths_CA_FL_to_2020-07-11", where={"Jurisdiction": "Florida", **WEIGHTED})


def test_fluview_agrees_with_the_dated_series(read):
    counts = read("cdc_fluview_weekly_deaths_CA_FL", by="SUB AREA", values="TOTAL DEATHS")
    assert span(counts) == ("2013-10-05", "2021-05-01")
    assert counts.notna().all().all()
    assert counts.loc["2020-10-03", "California"] == 5650
    dated = read(
        "cdc_excess_deaths_extract_CA_FL_to_2020-12-05", by="statename", values="observed_number"
    )
    # The two series differ a little; a slip of one week would make them differ far more.
    errors = {
        lag: (counts.shift(lag) / dated - 1).abs()[:"2019"].mean().max() for lag in (-1, 0, 1)
    }
    assert errors[0] < min(errors[-1], errors[1]) / 1.2


def test_the_classic_outbreaks_need_no_options(read):
    assert read("ebola_1976").sum().tolist() == [245, 234]
    assert span(read("influenza_england_1978_school")) == ("1978-01-22", "1978-02-04")
    measles = read("measles_london_biweekly")
    assert (len(measles), measles["cases"].sum()) == (548, 517_024)
    assert measles.attrs["period"] == pytest.approx(14 / 365.25)
