"""The example of measles in English towns, beside the figures of He, Ionides and King (2010)."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

from compartments.estimators import IteratedFiltering

EXAMPLE = str(Path(__file__).parents[2] / "docs" / "examples" / "measles.py")
pytestmark = pytest.mark.filterwarnings("ignore::compartments.support.errors.CompartmentsWarning")


@pytest.fixture
def example(data_folder, monkeypatch):
    monkeypatch.setenv("COMPARTMENTS_DATA", str(data_folder.resolve()))
    return runpy.run_path(EXAMPLE)


def test_the_script_prints_a_small_towns_likelihood(example, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [EXAMPLE, "Halesworth"])
    assert runpy.run_path(EXAMPLE, run_name="__main__")["result"].log_likelihood == pytest.approx(
        example["published"].loc["Halesworth", "loglik"], abs=5
    )
    assert "published -318.6" in capsys.readouterr().out and Path("measles.png").exists()


@pytest.mark.slow
def test_every_town_is_near_its_published_likelihood(example):
    found = {}
    for town in example["published"].index:
        problem = example["problem_of"](town)
        # With 10,000 the filter collapses in Birmingham, and single runs are up to 9 too low.
        runs = [problem.filter({}, particles=40_000, seed=x).log_likelihood for x in range(1, 5)]
        found[town] = special.logsumexp(runs) - np.log(len(runs))
    gaps = pd.Series(found) - example["published"]["loglik"]
    assert len(gaps) == 20 and gaps.abs().max() < 5, gaps


@pytest.mark.slow
def test_iterated_filtering_brings_a_small_town_back(example):
    published = example["published"].loc["Halesworth"]
    factors = dict.fromkeys(["R0", "gamma", "S_0", "rho", "amplitude", "cohort", "psi"], 0.5)
    factors |= dict.fromkeys(["sigma", "sigmaSE", "E_0", "I_0"], 2) | {"iota": 5, "alpha": 1.05}
    start = {name: published[name] * factor for name, factor in factors.items()}
    problem = example["problem_of"]("Halesworth", **example["PRIORS"])
    assert problem.filter(start, particles=10_000, seed=1).log_likelihood < published["loglik"] - 50
    fit = IteratedFiltering(seed=1, start=start).fit(problem)
    assert fit.statistics["log_likelihood"] > published["loglik"] - 5
