import io
from pathlib import Path

import numpy as np
import pandas as pd

import compartments as cm
from compartments.models import seir


def test_show_prints_draws_exports_and_saves(command):
    status, output, _ = command(
        "show", "seir", "--figure", "a.svg", "--export", "b.py", "--save", "c.toml"
    )
    assert status == 0
    assert "dR/dt = I*gamma" in output
    assert "<svg" in Path("a.svg").read_text()
    assert "def simulate" in Path("b.py").read_text()
    assert cm.load_model("c.toml") == seir
    assert command("show", "c.toml", "--latex", "--difference")[1].startswith(
        "\\[\n\\begin{aligned}"
    )


def test_simulate_prints_csv(command):
    arguments = ["simulate", "sir", "--set", "beta=0", "--initial", "I=100", "--end", "2020-01-04"]
    status, output, _ = command(*arguments, "--start", "2020-01-01", "--set", "gamma=1/2")
    table = pd.read_csv(io.StringIO(output), index_col=0)
    assert status == 0
    assert table.index[-1] == "2020-01-04"
    np.testing.assert_allclose(table["I"], 100 * np.exp(-np.arange(4) / 2), rtol=1e-7)
    assert "no value for 'gamma'" in command(*arguments, "--start", "2020-01-01")[2]
