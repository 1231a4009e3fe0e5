"""Every example in a docstring runs. Those about problems and fits share the school outbreak."""

import doctest
import importlib
import pkgutil

import numpy as np
import pytest
from problems import school

import compartments
from compartments.estimators import EnsembleMCMC

FINDER = doctest.DocTestFinder()
EXAMPLES = [
    example
    for module in pkgutil.walk_packages(compartments.__path__, "compartments.")
    if not module.name.endswith("__main__")
    for example in FINDER.find(importlib.import_module(module.name))
    if example.examples
]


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
