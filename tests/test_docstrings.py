"""Every example in a docstring runs. Those about problems and fits share the school outbreak."""

import doctest
import inspect
import re

import numpy as np
import pytest
from modules import every_module
from problems import school
from surface import documented, has_arguments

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


def docstrings(value):
    """A class's arguments may be documented by the base that has them."""
    owners = inspect.getmro(value) if inspect.isclass(value) else [value]
    return " ".join(inspect.getdoc(owner) or "" for owner in owners if was_written(owner))


def was_written(owner):
    """A dataclass without a docstring is given its signature as one."""
    return not (owner.__doc__ or "").startswith(f"{owner.__name__}(")


def test_each_public_argument_is_documented():
    missing = [
        f"{name}({argument})"
        for name, value in documented()
        if has_arguments(value)
        for argument in inspect.signature(value).parameters
        if argument != "self" and not argument.startswith("_")
        if not re.search(rf"`{argument}\b|(?m:^ +(\w+, )*{argument}(, \w+)*: )", docstrings(value))
    ]
    assert not missing, " ".join(missing)
