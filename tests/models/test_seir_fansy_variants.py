"""Each extension against the supplement's equations, with its misprints mended."""

from functools import cache

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from problems import WAVE_1

from compartments.models import seir_fansy
from compartments.models import seir_fansy_variants as variants

BASE = WAVE_1["constants"] | {"beta": 0.4, "r": 0.2, "N": 1e6}
STATE = {"S": 9e5, "E": 5e3, "U": 4e3, "P": 1e3, "F": 300, "RU": 50, "RR": 20, "DU": 3, "DR": 1}
SYMPTOMS = {"p_severe": 0.02, "p_mild": 0.18, "p0_severe": 1e-4, "p0_mild": 1e-3}


@cache
def equations(model):
    odes = model.odes()
    symbols = sorted(set().union(*(ode.free_symbols for ode in odes.values())), key=str)
    return symbols, sympy.lambdify(symbols, list(odes.values()), "math", dummify=True)


def slopes(model, **values):
    known, (symbols, function) = BASE | STATE | values, equations(model)
    return dict(zip(model.compartments, function(*(known[s.name] for s in symbols)), strict=True))


def r0(model, **values):
    known = BASE | values
    return model.r0_value({k: known[k] for k in model.parameter_names}, initial={"S": 1e6})


def test_the_base_has_no_default_to_stand_in_for_a_missing_value():
    assert not seir_fansy.parameters


@pytest.mark.parametrize(
    ("variant", "own", "equivalent"),
    [
        ("fatality", {"mCFR": 0.04, "D_p": 20}, {"mu_c": 0.002, "D_r": 20 / 0.96}),
        ("symptoms", SYMPTOMS | {"t_mild": 0.5, "k": 4}, {"r": 0.02 + 0.09 + 0.1}),
        ("uniform", {"tests": 2e4}, {"r": 2e4 * 5.2 / 905_000}),
        ("uniform", {"tests": 2e7}, {"r": 1}),
        ("weekday", {"weekday": 0.5}, {"D_e": 10.4}),
    ],
)
def test_a_variant_is_the_base_with_other_values(variant, own, equivalent):
    model = getattr(variants, f"seir_fansy_{variant}")
    assert slopes(model, **own) == pytest.approx(slopes(seir_fansy, **equivalent))


def test_a_wait_for_the_result_adds_its_own_term_to_r0():
    model, mu = variants.seir_fansy_testing, BASE["mu"]
    found = slopes(model, T=600, D_t=2, alpha_T=0.7)
    assert found["T"] == pytest.approx(0.2 * 5e3 / 5.2 - 300 - mu * 600)
    assert found["F"] - slopes(seir_fansy, r=0)["F"] == pytest.approx(0.15 * 300)
    assert r0(model, D_t=1e-9, alpha_T=0.7) == pytest.approx(r0(seir_fansy))
    added = r0(model, D_t=2, alpha_T=0.7) - r0(model, D_t=2, alpha_T=0)
    assert added == pytest.approx(0.4 * 0.2 * 0.7 / (1 + mu * 5.2) / (0.5 + mu))


def test_r0_under_uniform_testing_is_the_supplements():
    p, per_head = BASE, 0.02
    exits = (
        1 / (p["beta_1"] * p["D_r"]) + p["delta_1"] * p["mu_c"] + p["mu"],
        1 / p["D_r"] + p["mu_c"] + p["mu"],
        p["beta_2"] / p["D_r"] + p["mu_c"] / p["delta_2"] + p["mu"],
    )
    entries = (0.5 * (1 / 5.2 - per_head), 0.5 * 0.85 * per_head, 0.15 * per_head)
    expected = 0.4 / (p["mu"] + 1 / 5.2) * np.sum(np.divide(entries, exits))
    assert r0(variants.seir_fansy_uniform, tests=2e4) == pytest.approx(expected)


@given(st.floats(0, 6.5), st.floats(0, 1))
def test_tests_go_to_the_severe_first_and_none_is_wasted(log_tests, mild_share):
    tests, onset = 10**log_tests, np.array([0.02, 0.18, 0.8]) * 5e3 / 5.2
    groups = onset + 9e5 * np.array([1e-4, 1e-3, 1 - 1.1e-3])
    given_out = np.array([min(tests, groups[0]), 0, 0])
    for shares in ([0, mild_share, 1 - mild_share], [0, 1, 0], [0, 0, 1]):
        given_out = np.minimum(groups, given_out + (tests - given_out.sum()) * np.array(shares))
    assert given_out.sum() == pytest.approx(min(tests, groups.sum()))
    found = slopes(variants.seir_fansy_selection, **SYMPTOMS, tests=tests, mild_share=mild_share)
    tested = (onset * given_out / groups).sum() / onset.sum()
    assert found == pytest.approx(slopes(seir_fansy, r=tested))
