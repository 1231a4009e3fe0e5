import json

import pandas as pd
import pytest
import typer
from problems import school
from typer.testing import CliRunner

from compartments.cli.forecast import forecast
from compartments.workflows.recovery import at_values


def test_a_saved_fit_gives_the_same_forecast_as_the_fit_itself(tmp_path):
    fit = at_values(school(end="1978-01-25"), {"beta": 1.7, "gamma": 0.5, "k": 20})
    fit.save(tmp_path / "fit.nc")
    app = typer.Typer()
    app.command()(forecast)

    def run(options):
        line = [str(tmp_path), "--no-process", *options.split()]
        return CliRunner().invoke(app, line, catch_exceptions=False).stdout

    assert "1978-01-28" in run("--days 3")
    table = pd.read_csv(tmp_path / "forecast.csv")
    expected = fit.forecast(days=3, process=False).quantiles()["value"]
    assert list(table["value"]) == pytest.approx(list(expected))
    assert (tmp_path / "forecast.png").stat().st_size > 5000

    printed = json.loads(run("--end 1978-01-26 --scale beta=0 --series infection --json"))
    assert {(row["target_end_date"], row["value"]) for row in printed["quantiles"]} == {
        ("1978-01-26", 0)
    }
    assert "Scale(parameter=beta, by=0.0" in printed["notes"][1]
    assert pd.read_csv(tmp_path / "forecast.csv").equals(table)
    assert (tmp_path / "forecast-beta-x0_0.csv").exists()
