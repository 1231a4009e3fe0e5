"""What is doubtful about the data or the set-up opens the report, beside the fit's own warnings."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from compartments.cli.main import build_app

pytestmark = pytest.mark.filterwarnings("ignore::compartments.support.errors.CompartmentsWarning")

ANALYSIS = """
backend = "numpy"
initial = {{ I = 0 }}
data = {{ file = "counts.csv" }}
observations = [{{ column = "y", distribution = "NegativeBinomial(share * onset, size)" }}]
estimator = {{ kind = "MaximumPosterior", seed = 1 }}
[model]
compartments = ["I"]
flows = [{{ target = "I", total = "mean", name = "onset" }}]
[parameters]
mean = "LogNormal(4, 3)"
size = "LogNormal(1, 2)"
share = 1{mark}
"""
STEADY = np.random.default_rng(0).negative_binomial(5, 0.05, 40)
WAVES = np.random.default_rng(0).poisson(100 + 80 * np.sin(np.arange(40) / 2.2))


def write_counts(folder, values):
    dates = pd.date_range("2024-01-01", periods=len(values), name="date")
    pd.DataFrame({"y": values}, dates).to_csv(folder / "counts.csv")


@pytest.mark.parametrize(
    ("values", "mark", "said"),
    [
        (STEADY, "", None),
        (STEADY, "  # SET THIS: from a survey", "'share' are placeholders"),
        (STEADY / 7, "", "not whole numbers"),
        (np.where(np.arange(40) == 20, 5000, STEADY), "", "Reading the data"),
        (WAVES, "", "for long stretches"),
    ],
)
def test_a_doubt_reaches_the_terminal_the_record_and_the_top_of_the_report(
    values, mark, said, tmp_path
):
    write_counts(tmp_path, values)
    (tmp_path / "a.toml").write_text(ANALYSIS.format(mark=mark))
    printed = CliRunner().invoke(build_app(), ["fit", str(tmp_path / "a.toml")]).stdout
    warnings = json.loads((tmp_path / "results" / "result.json").read_text())["warnings"]
    page = (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    assert ("passed its checks" in page) == (said is None) == (not warnings)
    if said:
        opening = page.partition("In brief")[0].replace("&#x27;", "'")
        assert said in printed and said in " ".join(warnings) and said in opening


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"year": range(2005, 2019), "cases": STEADY[:14]}, "look like years"),
        ({"day": range(40), "total_cases": STEADY.cumsum()}, "cumulative=true"),
    ],
)
def test_years_and_running_totals_are_not_taken_for_daily_counts(columns, said, tmp_path):
    pd.DataFrame(columns).to_csv(tmp_path / "y.csv", index=False)
    arguments = ["new", str(tmp_path / "out"), "--data", str(tmp_path / "y.csv")]
    assert said in str(CliRunner().invoke(build_app(), arguments).exception)
    assert not (tmp_path / "out").exists()
    if "day" in columns:
        assert (
            not CliRunner().invoke(build_app(), [*arguments, "--read=cumulative=false"]).exit_code
        )


def test_a_fault_in_the_answer_does_not_cost_the_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("compartments.cli.results.findings", lambda *_: [][0])
    write_counts(tmp_path, STEADY)
    (tmp_path / "a.toml").write_text(ANALYSIS.format(mark=""))
    printed = CliRunner().invoke(build_app(), ["fit", str(tmp_path / "a.toml")]).stdout
    assert "answer in brief was left out" in printed and (tmp_path / "results" / "fit.nc").exists()
