import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import starter_counts as truth

from compartments.cli.analysis import Analysis

DAYS = pd.date_range("2024-01-13", periods=8, name="date")
COUNTS = [3, 5, 4, 8, 9, 12, 11, 15]


def own_file(name="my.csv", index=DAYS, **columns):
    pd.DataFrame(columns or {"ill": COUNTS}, index).to_csv(name)
    return name


def written(folder="mine"):
    return Analysis.read(Path(folder, "analysis.toml"))


def test_the_starters_hold_what_was_simulated(command):
    for name, table in truth.tables().items():
        assert command("new", name, "--starter", name)[0] == 0
        assert Path(name, "cases.csv").read_text().split() == table.to_csv(index=False).split()
        assert (written(name).regions() or [written(name)])[0].problem().data.size >= 48


def test_every_starter_file_is_package_data():
    root = Path(__file__).parents[2]
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))
    patterns = project["tool"]["setuptools"]["package-data"]["*"]
    packed = {path for pattern in patterns for path in truth.FOLDER.parent.glob(pattern)}
    assert {path for path in truth.FOLDER.rglob("*") if path.is_file()} <= packed


@pytest.mark.parametrize(
    "name", ["R", "2020", 'a "b" \\ $data', "x\n[regions.y]\n'''", "Fälle\x7f"]
)
def test_a_heading_stays_text(command, name):
    file = own_file("it's $title.csv", **{name: COUNTS, "other": [1] * 8})
    assert command("new", "mine", "--data", file, "--read", f"columns={name}")[0] == 0
    assert "regions" not in written().table
    assert written().problem().data["cases"].tolist() == COUNTS


def test_it_says_what_it_assumed_and_what_to_set(command):
    status, said, _ = command("new", "mine", "--data", own_file(), "--starter", "incidence")
    assert status == 0
    text = Path("mine/analysis.toml").read_text(encoding="utf-8")
    for words in ("'ill' holds new cases", "The population. 1,000 is", "The generation time"):
        assert words in said and words in text
    assert written().table["data"]["file"] == "../my.csv"


@pytest.mark.parametrize(
    ("read", "expected"),
    [
        (["where.place=01", "columns=a"], COUNTS),
        (["duplicates=sum", 'columns.all=["a", "b"]'], [2 * n + 2 for n in COUNTS]),
        (["where.place=01", "columns=total", 'cumulative=["total"]', "from_zero=True"], COUNTS),
        (["by=place", "values=a", "columns=02", "since=2024-01-15"], COUNTS[2:]),
    ],
)
def test_the_readers_options_are_kept(command, read, expected):
    table = pd.DataFrame({"a": COUNTS, "b": 1, "total": np.cumsum(COUNTS)}, DAYS)
    pd.concat([table.assign(place="01"), table.assign(place="02")]).to_csv("my.csv")
    status, _, errors = command("new", "mine", "--data", "my.csv", *(f"--read={x}" for x in read))
    assert status == 0, errors
    assert written().problem().data["cases"].tolist() == expected


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ({"a": COUNTS, "b": COUNTS}, [], "--read columns=NAME"),
        ({"a": [0] * 8}, [], "too few cases"),
        ({"a": [*COUNTS[1:], -2]}, [], "-2"),
        ({"index": pd.Index(range(1, 9), name="week")}, [], "--read year="),
        (
            {"index": pd.date_range("2024-01", periods=8, freq="ME", name="date")},
            [],
            "whole number of days",
        ),
        ({}, ["--starter", "ages"], "rt or incidence"),
        ({}, ["--read", "colums=a"], "Did you mean 'columns'"),
        ({}, ["--read", "cumulative"], "OPTION=VALUE"),
        ({}, ["--read", "where=a", "--read", "where.b=c"], "twice"),
    ],
)
def test_what_would_not_run_is_refused_and_nothing_is_written(command, file, options, message):
    status, _, errors = command("new", "mine", "--data", own_file(**file), *options)
    assert status == 1 and message in errors
    assert not Path("mine").exists()


@pytest.mark.parametrize("name", ["model.toml", "analysis.toml"])
def test_nothing_is_overwritten(command, name):
    Path(name).write_text("mine")
    assert "already exists" in command("new", ".", "--data", own_file())[2]
    assert [path.read_text() for path in Path().glob("*.toml")] == ["mine"]


def check_results(folder, values):
    assert json.loads(Path(folder, "result.json").read_bytes())["warnings"] == []
    summary = pd.read_csv(Path(folder, "summary.csv"), index_col=0)
    for name, value in values.items():
        # Three standard deviations, since some thirty values are compared.
        assert abs(summary.loc[name, "mean"] - value) < 3 * summary.loc[name, "sd"] < value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["incidence", "ages", "regions"])
def test_a_starter_finds_what_was_simulated(command, name):
    command("new", name, "--starter", name)
    assert command("fit", f"{name}/analysis.toml", "--workers", 1)[0] == 0
    expected = {
        "incidence": {"": truth.OUTBREAK},
        "ages": {"": truth.AGES | {f"reported[{age}]": x for age, x in truth.REPORTED.items()}},
        "regions": {key: truth.OUTBREAK | {"beta": x[0]} for key, x in truth.REGIONS.items()},
    }
    for region, values in expected[name].items():
        check_results(Path(name, "results", region), values)


@pytest.mark.slow
@pytest.mark.parametrize("starter", ["rt", "incidence"])
@pytest.mark.parametrize("rows", ["D", "W"])
def test_an_analysis_of_ones_own_file_finds_what_was_simulated(command, starter, rows):
    truth.tables()["incidence"].set_index("date").resample(rows).sum().to_csv("my.csv")
    assert command("new", "mine", "--data", "my.csv", "--starter", starter)[0] == 0
    analysis = Path("mine/analysis.toml")  # its placeholders are what was simulated
    analysis.write_text(analysis.read_text().replace("# SET THIS", "#"))
    assert command("fit", "mine/analysis.toml")[0] == 0
    check_results("mine/results", {"R0": 1.8} if starter == "incidence" else {})
    rt = pd.read_csv("mine/results/reproduction.csv")
    assert rt["q0.025"].iloc[15] < 1.8 < rt["q0.975"].iloc[15] and rt["q0.5"].iloc[-1] < 1
