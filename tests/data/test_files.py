"""One small table, saved in the many ways in which people and programs save it."""

import datetime
import gzip
import io
import zipfile

import openpyxl
import pytest

from compartments import CompartmentsError, CompartmentsWarning, read_counts
from compartments.data import files

PLAIN = "date,cases,deaths\n2020-03-13,5,0\n2020-03-14,12,1\n2020-03-15,9,2\n"
HEADER, BODY = PLAIN.split("\n", 1)


def check(counts):
    assert counts.index.strftime("%F").tolist() == ["2020-03-13", "2020-03-14", "2020-03-15"]
    assert counts.to_dict("list") == {"cases": [5, 12, 9], "deaths": [0, 1, 2]}


def zipped(*names):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name in names:
            archive.writestr(name, PLAIN)
    return packed.getvalue()


SAME = {
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"separator {s!r}": PLAIN.replace(",", s) for s in (";", "\t", "|", "   ", " , ")},
    **{f"line end {s!r}": PLAIN.replace("\n", s) for s in ("\r\n", "\r", "\n\n", ",\n", "\0\n")},
    "declared separator": "sep=:\n" + PLAIN.replace(",", ":"),
    "quoted": '"' + PLAIN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "titles": "Cases, by day\nUpdated:,2020-03-16\nYear,2020\n,,\n" + PLAIN,
    "title with a pair": "Source,Ministry\n" + PLAIN,
    "comments": '# a "quote\n# another\n' + PLAIN,
    "footnotes": PLAIN
    + "\n* Provisional, as of 16 March, 2020, noon, UTC\nSource: Ministry, 2020\n",
    "total below": PLAIN + "Total,26,3\n",
    "total above": f"{HEADER}\nGesamt,26,3\n{BODY}",
    "unlabelled total": PLAIN + ",26,3\n",
    "units": f"{HEADER}\n,people,people\n{BODY}",
    "group above": f",Counts,\n{PLAIN}",
    "repeated header": PLAIN.replace("2020-03-15", f"{HEADER}\n2020-03-15"),
    "section": f"{HEADER}\nMarch 2020,,\n{BODY}",
    "any order": "\n".join([HEADER, *reversed(BODY.split())]),
    "margin": "".join(f",{line}\n" for line in PLAIN.split()),
    "row numbers": f",{HEADER}\n" + "".join(f"{n},{x}\n" for n, x in enumerate(BODY.split())),
    "marks": PLAIN.replace("12", "12¹").replace("15,9", "15*,9 (p)"),
    "on its side": "Title\n,13/3/20,14/3/20,15/3/20,Total\ncases,5,12,9,26\ndeaths,0,1,2,3\nNote\n",
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "zip": zipped("counts.csv"),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_table(read, name):
    check(read(SAME[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (BODY, "header=0"),
        ("<!DOCTYPE html><html>", "web page"),
        (PLAIN.replace("12", "1,200"), "line 3 has more cells"),
        (PLAIN.replace("12", '"12'), "line 3 opens a quote"),
        (PLAIN.replace("12", "12 or so"), "line 3, column 'cases': '12 or so'"),
        (PLAIN.replace("12", "1e308"), "not a usable number"),
        (PLAIN.replace("03-14", "02-30"), "line 3.*'2020-02-30' is not a date"),
        (PLAIN.replace("2020-03-15", "15 Mrach 2020"), "line 4.*not a date"),
        (PLAIN.replace("2020-03-14", ""), "line 3.*no date"),
        (PLAIN + ",7,7\n", "line 5.*no date"),
        (PLAIN + "date,deaths,cases\n2020-03-16,1,9\n", "line 5 starts a second table"),
        (PLAIN + "\nTable 2\ndate,tests,beds\n2020-03-16,1,9\n", "line 7 starts a second table"),
        (PLAIN.replace("2020-03-15", "15 de Mrzo 2020"), "line 4.*not a date"),
        (PLAIN.replace("2020-03-", "Mar "), "line 2.*'Mar 13' is not a date.*date_format"),
        (gzip.compress(PLAIN.encode())[:30], "cut short"),
        (zipped("a.csv", "b.csv"), "'a.csv', 'b.csv'"),
        (b"\xd0\xcf\x11\xe0 is how an old workbook starts", "workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refusals_name_the_file_and_the_place(read, content, message):
    with pytest.raises(CompartmentsError, match=rf"counts\.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [(PLAIN[:-3], "too few cells .line 4"), (PLAIN.replace("12,1", "1,200,"), "too many .line 3")],
)
def test_ragged_rows_are_doubted(read, content, message):
    with pytest.warns(CompartmentsWarning, match=message):
        read(content)


def test_a_missing_file(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path, "a\0b"):
        with pytest.raises(CompartmentsError, match="cannot be read"):
            read_counts(path)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "CELLS", "COLUMNS"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_limits(read, monkeypatch, limit, pack):
    monkeypatch.setattr(files, limit, 2 if limit == "COLUMNS" else 300)
    with pytest.raises(CompartmentsError, match="above the limit"):
        read(pack((PLAIN + BODY * 50).encode()))


def test_rows_across_blocks(read, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK_CELLS", 4)
    check(read(PLAIN))


@pytest.mark.parametrize(
    ("encoding", "region"),
    [
        ("cp1252", "São Paulo"),
        ("cp932", "東京都"),
        ("gbk", "湖北省"),
        ("cp1251", "Москва"),
        ("cp1250", "Łódź"),
    ],
)
def test_code_pages(read, encoding, region):
    text = f"date,region,cases\n2020-03-13,{region},5\n2020-03-13,other,7\n"
    assert read(text.encode(encoding), where={"region": region})["cases"].tolist() == [5]


def test_a_stray_byte_in_utf8(read):
    content = "date,Zürich,Genève,Neuch@tel\n2020-03-13,1,2,3\n".encode().replace(b"@", b"\xe2")
    assert list(read(content)) == ["Zürich", "Genève", "Neuchâtel"]


def test_double_and_absent_headers(read):
    text = "date,Cases,,Deaths,\n,men,women,men,women\n2020-03-13,1,2,3,4\n"
    assert list(read(text)) == ["Cases men", "Cases women", "Deaths men", "Deaths women"]
    assert read(text, columns={"all": ["Deaths men", "deaths_women"]})["all"].tolist() == [7]
    with pytest.raises(CompartmentsError, match="could be any of"):
        read(text, columns=["men"])
    with pytest.raises(CompartmentsError, match="could be any of"):
        read("date,cases,cases\n2020-03-13,1,2\n", columns=["cases"])
    check(read(BODY, header=0, columns={"cases": "2", "deaths": "3"}))
    assert list(read("date,0,5,10\n2020-03-13,1,2,3\n")) == ["0", "5", "10"]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1,5", "1.234"], [1.5, 1234]),
        (["1.5", "1,234"], [1.5, 1234]),
        (["987", "1.104"], [987, 1104]),
        (["987", "1,104"], [987, 1104]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["12,34,567", "1’234"], [1234567, 1234]),
        (["1\u202f234,5", "１２"], [1234.5, 12]),
        (["1.2E+03", "+4"], [1200, 4]),
    ],
)
def test_number_marks(read, cells, numbers):
    assert read("day;n\n1;{}\n2;{}\n".format(*cells))["n"].tolist() == numbers


def test_unclear_number_marks(read):
    text = "day;n\n1;1.234\n2;2.345\n"
    with pytest.raises(CompartmentsError, match=r'could be 1234 or a fraction\. Give decimal=","'):
        read(text)
    assert read(text, decimal=",")["n"].tolist() == [1234, 2345]
    assert read(text, decimal=".")["n"].tolist() == [1.234, 2.345]
    assert read("day;n;rate\n1;1.234;0,5\n2;2.345;1\n")["n"].tolist() == [1234, 2345]
    for unclear in ("day,n\n1,987\n2,1.104\n", "day;n\n1;1,5\n2;2.5\n"):
        with pytest.raises(CompartmentsError, match="decimal"):
            read(unclear)


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "#N/A", "-", "..", ":", "null", "k.A."])
def test_missing_is_not_zero(read, spelling):
    assert read(PLAIN.replace("12", spelling))["cases"].isna().tolist() == [False, True, False]


def test_suppressed_counts_and_sentinels(read):
    with pytest.warns(CompartmentsWarning, match="<5 biases"):
        read(PLAIN.replace("12", "<5"))
    assert read(PLAIN.replace("12", "<5"), missing=["<5"])["cases"].count() == 2
    assert list(read("day,a,b\n1,5,tbc\n2,6,tbc\n3,7,8\n", missing=["tbc"])) == ["a", "b"]


@pytest.mark.parametrize("given", [9999, 9999.0, "9999"])
@pytest.mark.parametrize("cell", ["9999", "9999.0", "9999.00", "9999,0", "9 999", "9,999.0"])
def test_a_sentinel_is_missing_however_it_is_spelt(read, cell, given):
    down = f"day;n\n1;5\n2;{cell}\n3;7\n"
    across = f"x;2020-03-13;2020-03-14;2020-03-15\nn;5;{cell};7\n"
    for text in (down, across):
        assert read(text, missing=[given])["n"].isna().tolist() == [False, True, False]


def test_a_sentinel_leaves_times_and_labels_alone(read):
    counts = read("day,age,n\n98,99,5\n99,99,6\n100,99,99\n", where={"age": 99}, missing=[99])
    assert counts["n"].fillna(-1).to_dict() == {98: 5, 99: 6, 100: -1}


def workbook(*, merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merge:
        sheet.merge_cells(merge)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


ROWS = [
    ["Daily counts"],
    [],
    ["date", "cases", "deaths"],
    [datetime.date(2020, 3, 13), 5, 0],
    [datetime.datetime(2020, 3, 14, 18), "12", 1],
    [43905, 9.0, 2],
    ["Total", 26, 3],
]


def test_workbooks(read):
    check(read(workbook(about=[["Read me"], ["Edition", 2]], counts=ROWS)))
    two = workbook(north=ROWS[:5], south=ROWS)
    check(read(two, sheet="south"))
    check(read(two, sheet=2))
    for options in ({}, {"sheet": "suoth"}):
        with pytest.raises(CompartmentsError, match="south"):
            read(two, **options)


def test_a_workbooks_fractions_are_never_thousands(read):
    assert read(workbook(a=[["t", "n"], [1, 1.234]]), decimal=",")["n"].tolist() == [1.234]


def test_a_merged_label_belongs_to_each_row(read):
    rows = [["region", "day", "cases"], ["north", 1, 5], [None, 2, 7]]
    counts = read(workbook(a=rows, merge="A2:A3"), where={"region": "north"})
    assert counts["cases"].tolist() == [5, 7]


def test_a_stray_far_cell_is_refused_before_it_is_loaded(read):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"], book.active["ZZ100000"] = "date", 1
    book.save(saved)
    with pytest.raises(CompartmentsError, match="stray cells"):
        read(saved.getvalue())
