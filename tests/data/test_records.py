"""JSON and Parquet give what the same table gives as CSV."""

import contextlib
import datetime
import gzip
import io
import json
import sys
import warnings
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from compartments import CompartmentsError, CompartmentsWarning
from compartments.data import records

DAYS = [datetime.date(2021, 3, day) for day in (13, 14, 15)]
ROWS = [
    {"date": str(day), "area": "01", "cases": n} for day, n in zip(DAYS, (5, 12, 9), strict=True)
]
LINES = "".join(json.dumps(row) + "\n" for row in ROWS)


def check(counts):
    assert counts.index.date.tolist() == DAYS
    assert counts.to_dict("list") == {"cases": [5, 12, 9]}


def parquet(table=None, **changes):
    if table is None:
        table = pa.table({"date": DAYS, "area": ["01"] * 3, "cases": [5, 12, 9]} | changes)
    saved = io.BytesIO()
    pq.write_table(table, saved, write_page_checksum=True)
    return saved.getvalue()


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("inner", content)
    return packed.getvalue()


FRAME = pd.DataFrame(ROWS, index=[7, 3, 9]).astype({"date": "M8[ms]"})
SAME = {
    "list": json.dumps(ROWS),
    "indented": "\r\n " + json.dumps(ROWS, indent=2),
    "lines": LINES + "\n",
    "wrapped": json.dumps({"count": 3, "sources": [{"name": "us"}], "results": ROWS}),
    "beside its fields": json.dumps({"result": {"fields": [{"id": "date"}], "records": ROWS}}),
    "nested fields": json.dumps({"features": [{"attributes": row} for row in ROWS]}),
    "numbers as text": json.dumps([row | {"cases": f"{row['cases']}.000"} for row in ROWS]),
    "flags and lists": json.dumps([row | {"final": True, "tags": [1]} for row in ROWS]),
    "fields in any order": json.dumps([ROWS[2], dict(reversed(ROWS[0].items())), ROWS[1]]),
    "milliseconds": FRAME.assign(date=FRAME["date"].astype(int)).to_json(orient="records"),
    "utf-16": json.dumps(ROWS).encode("utf-16"),
    "byte order mark": LINES.encode("utf-8-sig"),
    "parquet": parquet(),
    "dictionary": parquet(area=pa.array(["01"] * 3).dictionary_encode()),
    "decimals": parquet(cases=[Decimal("5.0"), Decimal("12.0"), Decimal("9.0")]),
    "bytes": parquet(date=[str(day).encode() for day in DAYS], final=[True, False, True]),
    "zoned": parquet(date=pd.DatetimeIndex(DAYS).tz_localize("Asia/Tokyo")),
    "struct": parquet(pa.table({"row": ROWS})),
    "row numbers": parquet(pa.Table.from_pandas(FRAME)),
    "index of dates": parquet(pa.Table.from_pandas(FRAME.set_index("date").rename_axis(None))),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
@pytest.mark.parametrize("name", SAME)
def test_the_same_table(read, name, pack):
    content = SAME[name]
    check(read(pack(content if isinstance(content, bytes) else content.encode())))


def test_an_absent_field_and_a_null_are_missing(read):
    text = json.dumps([ROWS[0], {"date": "2021-03-14"}, ROWS[2] | {"cases": None}])
    for content in (text, parquet(cases=[5, None, None])):
        assert read(content)["cases"].isna().tolist() == [False, True, True]


def test_fractions_stay_as_they_are(read):
    assert read('{"day": 1, "n": 1.234}', decimal=",")["n"].tolist() == [1.234]
    single = parquet(cases=pa.array([0.1, 0.2, 0.7], pa.float32()))
    assert read(single)["cases"].tolist() == [0.1, 0.2, 0.7]


def test_a_hubs_table_of_versions(read):
    weeks = pd.date_range("2023-10-07", periods=3, freq="7D")
    rows = [
        {"as_of": version.date(), "target_end_date": week.date(), "location": place, "n": n + late}
        for late, version in enumerate(weeks[1:] + pd.Timedelta(days=7))
        for n, week in enumerate(weeks[: late + 2])
        for place in ("01", "US")
    ]
    content = parquet(pa.Table.from_pylist(rows))
    with pytest.raises(CompartmentsError, match="each hold dates"):
        read(content)
    counts = read(content, date="target_end_date", where={"as_of": "2023-10-28"}, by="location")
    assert counts["01"].to_dict() == dict(zip(weeks, [1, 2, 3], strict=True))


def test_several_lists_and_repeated_fields(read):
    text = json.dumps({"tests": [{"day": 1, "n": 2}], "series": {"daily": ROWS}})
    with pytest.raises(CompartmentsError, match=r"'tests', 'series.daily'. Choose one with sheet"):
        read(text)
    check(read(text, sheet="series.daily"))
    nested = '[{"day": 1, "cases": {"new": 2}, "deaths": {"new": 1}}]'
    assert read(nested).iloc[0].to_dict() == {"cases.new": 2, "deaths.new": 1}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (json.dumps(ROWS)[:-9], {}, "damaged or cut short at line 1"),
        (LINES[:-9], {}, "damaged or cut short at line 3"),
        ("[]", {}, "no list of records"),
        ('{"data": []}', {}, "no list of records"),
        ("[[1, 2], [3, 4]]", {}, "no list of records"),
        ('{"a":' * 100_000, {}, "nested too deeply"),
        (LINES, {"header": 1}, "Leave header out"),
        (LINES, {"sheet": "data"}, "Leave sheet out"),
        (LINES.replace("12", "1" * 400), {}, "row 2.*not a usable number"),
        (parquet()[:-20], {}, "Parquet, but is damaged"),
        (parquet()[40:], {}, "Parquet, but is damaged"),
        (parquet(), {"sheet": 1}, "Leave sheet out"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(read, content, options, message):
    with pytest.raises(CompartmentsError, match=rf"counts\.csv: .*{message}"):
        read(content, **options)


@pytest.mark.parametrize("content", [parquet(), LINES.encode()], ids=["parquet", "json"])
def test_damage_anywhere_gives_no_other_error(read, content):
    random, refused = np.random.default_rng(1), 0
    for _ in range(100):
        damaged = bytearray(content)
        damaged[random.integers(len(content))] = random.integers(256)
        refused += 1
        with contextlib.suppress(CompartmentsError), warnings.catch_warnings(action="ignore"):
            read(bytes(damaged))
            refused -= 1
    assert refused > 20


def test_too_many_cells(read, monkeypatch):
    monkeypatch.setattr(records, "RECORD_CELLS", 8)
    for content in (LINES, parquet()):
        with pytest.raises(CompartmentsError, match="above the limit"):
            read(content)


def test_without_pyarrow(read, monkeypatch):
    content = parquet()
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(CompartmentsError, match=r"needs pyarrow.*compartments\[parquet\]"):
        read(content)


@pytest.mark.parametrize(
    "more", [{"next": "?page=2"}, {"pagination": {"next": "/2"}}, {"exceededTransferLimit": True}]
)
def test_one_page_of_many_is_doubted(read, more):
    records = [{"date": "2023-03-13", "n": 4}, {"date": "2023-03-14", "n": 5}]
    with pytest.warns(CompartmentsWarning, match="one page"):
        read(json.dumps({**more, "results": records}))
    assert read(json.dumps({"next": None, "results": records}))["n"].tolist() == [4, 5]


@pytest.mark.parametrize("size", [{"total_count": 9}, {"total": 9, "_links": {}}, {"nhits": 9}])
def test_fewer_records_than_the_server_counts(read, size):
    records = [{"_id": at, "WeekEnding": 20230107 + 7 * at, "n": 4} for at in range(4)]
    with pytest.warns(CompartmentsWarning, match="one page"):
        read(json.dumps({"result": {**size, "records": records}}))
    counts = read(json.dumps({"total": 16, "total_count": 4, "records": records}))
    assert counts.index[0] == pd.Timestamp("2023-01-07")


def test_a_description_of_the_columns_is_not_the_records(read):
    columns = [{"name": "date", "position": 1}, {"name": "n", "position": 2}]
    with pytest.raises(CompartmentsError, match="no list of records"):
        read(json.dumps({"meta": {"view": {"columns": columns}}, "data": [["2023-01-01", "4"]]}))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "Asia/Kolkata", "Asia/Tokyo"])
def test_unix_times_at_midnight_east_of_greenwich_are_doubted(read, zone):
    def text(zone):
        days = pd.date_range("2023-03-20", periods=14, tz=zone)
        return json.dumps([{"date": int(day.timestamp()) * 1000, "n": 4} for day in days])

    with pytest.warns(CompartmentsWarning, match="a day later"):
        read(text(zone), duplicates="first")
    assert read(text("America/Chicago")).index[0] == pd.Timestamp("2023-03-20")
