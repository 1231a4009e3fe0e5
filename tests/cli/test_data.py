import inspect

import pytest
import typer
from typer.testing import CliRunner

from compartments import CompartmentsError, read_counts
from compartments.cli.data import data

TEXT = "Datum;Land;Fälle\n01.02.2020;BY;4\n02.02.2020;BY;9\n02.02.2020;HH;1\n03.02.2020;BY;7\n"
OPTIONS = ["--where", "Land=BY", "--columns", "cases=Fälle", "--dayfirst", "--cumulative"]
TABLE = "date,cases\n2020-02-01,\n2020-02-02,5\n2020-02-03,-2\n"


@pytest.fixture
def run(tmp_path):
    app = typer.Typer()
    app.command()(data)
    (tmp_path / "in.csv").write_text(TEXT, encoding="utf-8")
    return lambda *words: CliRunner().invoke(
        app, [str(tmp_path / "in.csv"), *map(str, words)], catch_exceptions=False
    )


def test_the_table_and_the_notes_go_to_different_streams(run):
    result = run(*OPTIONS)
    assert result.stdout == TABLE
    assert "note: Kept 3 of 4 rows." in result.stderr
    assert result.stderr.splitlines()[-1].startswith(
        "warning: cases: negative counts on 2020-02-03"
    )


def test_out(run, tmp_path):
    assert run(*OPTIONS, "--out", tmp_path / "out.csv").stdout == ""
    assert (tmp_path / "out.csv").read_text() == TABLE
    with pytest.raises(CompartmentsError, match="overwrite"):
        run(*OPTIONS, "--out", tmp_path / "in.csv")


def test_a_filter_needs_a_value(run):
    with pytest.raises(CompartmentsError, match="NAME=VALUE"):
        run("--where", "Land")


def test_every_option_of_the_reader_is_offered():
    ours, theirs = (set(inspect.signature(f).parameters) for f in (data, read_counts))
    assert theirs - ours == {"source"}
