import re

import numpy as np
import pandas as pd
import pytest
import sympy

from compartments.language.evaluate import evaluate
from compartments.language.expressions import as_expression
from compartments.models import seir
from compartments.symbolic.equations import equations_text
from compartments.symbolic.reproduction import effective_reproduction_number

CONTACTS = np.array([[3.0, 1.0], [0.5, 2.0]])
VALUES = {"beta": 0.1, "sigma": 0.2, "gamma": {"young": 0.5, "old": 0.25}}
INITIAL = {"S": {"young": 299, "old": 700}, "I": {"young": 1}}
MATRIX = 0.1 * CONTACTS * np.outer([300, 700], [1 / 300, 1 / 700]) / [0.5, 0.25]
R0 = max(np.linalg.eigvals(MATRIX))


@pytest.fixture(scope="module")
def ages():
    labels = ["young", "old"]
    return seir.stratify(
        "age", labels, differ=["gamma"], mixing=pd.DataFrame(CONTACTS, labels, labels)
    )


def test_r0_is_the_radius_of_the_contact_matrix(ages):
    assert ages.r0_value(VALUES, initial=INITIAL) == pytest.approx(R0)
    assert ages.r0_value(VALUES, initial=INITIAL, infected=["E", "I"]) == pytest.approx(R0)
    assert float(ages.r0(VALUES, initial=INITIAL)) == pytest.approx(R0)
    numbers = {"beta": 0.1, "gamma[young]": 0.5, "gamma[old]": 0.25}
    formula = ages.r0(initial=INITIAL).subs({sympy.Symbol(k): v for k, v in numbers.items()})
    assert float(formula) == pytest.approx(R0)
    assert list(ages.odes())[:2] == ["S[young]", "S[old]"]


def test_thresholds_go_by_the_names_of_the_strata(ages):
    found = ages.elasticities(VALUES, initial=INITIAL)
    assert found["gamma[young]"] + found["gamma[old]"] == pytest.approx(-1)
    assert ages.critical_value("beta", VALUES, initial=INITIAL) == pytest.approx(0.1 / R0)
    assert ages.type_reproduction_number("E", VALUES, initial=INITIAL) == pytest.approx(R0)
    (a, b), (c, d) = MATRIX
    old = ages.type_reproduction_number("E[old]", VALUES, initial=INITIAL)
    assert old == pytest.approx(d + b * c / (1 - a))
    assert ages.endemic_equilibria(VALUES, initial=INITIAL) == []


def test_the_effective_number_of_arrays_by_stratum(ages):
    left = np.array([1, 0.5])
    states = {"S": {"young": 300 * left, "old": 700 * left}}
    states["R"] = {"young": 300 * (1 - left), "old": 700 * (1 - left)}
    assert effective_reproduction_number(ages._diagram, VALUES, states) == pytest.approx(R0 * left)


def test_two_axes_multiply_their_radii(ages):
    places, travel = ["x", "y", "z"], np.random.default_rng(0).uniform(size=(3, 3))
    model = ages.stratify("place", places, mixing=pd.DataFrame(travel, places, places))
    initial = {"S": {"young": dict.fromkeys(places, 30), "old": dict.fromkeys(places, 70)}}
    expected = R0 * max(np.linalg.eigvals(travel).real)
    assert model.r0_value(VALUES, initial=initial) == pytest.approx(expected)
    assert float(model.r0(VALUES, initial=initial)) == pytest.approx(expected)


def every_form(model, initial):
    graph, derivation = model.to_networkx(), model.next_generation(initial=initial)
    yield from (equations_text(model.diagram, latex=latex) for latex in (False, True))
    yield from (repr(model.odes()), model.difference_equations().latex())
    yield from (str(derivation), derivation.latex(), derivation._repr_markdown_())
    yield from (str(derivation.infections), str(graph.graph), str(graph.edges(data=True)))


@pytest.mark.parametrize("mixing", ["even", {"young": {"young": 2, "old": 1}, "old": {"old": 3}}])
@pytest.mark.parametrize("in_place", [True, False])
def test_no_name_is_shown_that_the_user_did_not_write(mixing, in_place, monkeypatch):
    if not in_place:
        monkeypatch.setattr("compartments.diagram.flatten._MOST_IN_PLACE", 0)
    model = seir.stratify("age", ["young", "old"], mixing=mixing)
    own = {*model.compartments, *model.parameter_names, *model.definitions, "young", "old"}
    own |= set() if in_place else {"sum", "mix", "age", "age_mixing"}
    words = set(re.findall(r"[A-Za-z_]+", equations_text(model.diagram)))
    assert words - {"dt", "dS", "dE", "dI", "dR"} <= own
    for text in every_form(model, INITIAL):
        assert not re.search("summed|mixed" + r"|sum\(|mix\(" * in_place, text)


def test_the_sums_that_are_shown_are_the_models_own(ages):
    graph = ages.to_networkx()
    rate = as_expression(graph.edges["S[old]", "E[old]", 0]["rate"])
    point = {"beta": 0.1, "I[young]": 3, "N[young]": 30, "I[old]": 7, "N[old]": 14}
    assert evaluate(rate, point) == pytest.approx(0.1 * CONTACTS[1] @ [3 / 30, 7 / 14])


def test_a_total_over_strata_is_not_named_after_its_sum(draw):
    model = draw("S I", "S>I: b*I/(S+I); I>S: g").stratify(
        "place", ["x", "y"], movement={"x": {"y": 1}, "y": {"x": 1}}
    )
    assert str(model.next_generation().disease_free["S[x]"]) == "S[x]_0/2"
