import pandas as pd
import pytest
from typer.testing import CliRunner

from compartments.cli.main import build_app


def study(line, folder):
    arguments = ["study", *line.split(), "--out", str(folder)]
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False)


def test_a_study_prints_its_table_and_writes_it_with_its_figure(tmp_path):
    result = study("fansy-tests --tests 1000", tmp_path)
    assert result.exit_code == 0 and "1,000 tests a day" in result.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["tests.csv", "tests.png"]


@pytest.mark.slow
def test_scarce_tests_hide_a_poor_total_behind_a_good_fit(tmp_path):
    errors = {}
    for tests in (20_000, 100_000):
        study(f"fansy-selection --replicates 5 --tests {tests} --seed 1 --workers 1", tmp_path)
        errors[tests] = pd.read_csv(tmp_path / "msre.csv").iloc[0]
    assert errors[20_000]["reported_active"] < 1e-3
    assert errors[100_000]["total_active"] < 0.005 < 0.05 < errors[20_000]["total_active"]


@pytest.mark.slow
def test_k_changes_nothing_and_the_initial_exposed_change_much(data_folder, tmp_path):
    assert study("fansy-sensitivity --seed 1 --workers 1", tmp_path).exit_code == 0
    active = pd.read_csv(tmp_path / "sensitivity.csv").groupby("parameter")["total_active"]
    spread = active.max() / active.min()
    assert spread["k"] < 1.02 and spread["exposed_ratio"] > 2
