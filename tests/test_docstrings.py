"""Every example in a docstring runs. Those about problems and fits share the school outbreak."""

import doctest

import numpy as np
import pytest
from modules import every_module
from problems import school

import compartments
from compartments.estimators import EnsembleMCMC

FINDER = doctest.DocTestFinder()
EXAMPLES = [found for module in every_module() for found in FINDER.find(module) if found.examples]


@pytest.fixture(scope="module")
def shared():
    problem = school()
    return {"np": np, "problem": problem, "fit": EnsembleMCMC(seed=1).fit(problem)}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(example, shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = shared | example.globs
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed == 0


@pytest.mark.parametrize("name", compartments.__all__)
def test_each_public_name_has_an_example(name):
    assert ">>>" in getattr(compartments, name).__doc__
