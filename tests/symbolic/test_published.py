"""Published models, given no hints but the size of a closed population and infected births."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy

import compartments as cm
from compartments.language.expressions import as_expression
from compartments.models import cholera, ross_macdonald, seir_fansy
from compartments.symbolic.reproduction import effective_reproduction_number

MODELS = json.loads(Path(__file__).with_name("r0_models.json").read_text())
each_model = pytest.mark.parametrize("entry", MODELS, ids=lambda entry: entry["name"])


def build(entry):
    flows = [
        cm.Flow(source, target, total=total, infection=True if marked else None)
        for source, target, total, *marked in entry["flows"]
    ]
    model = cm.Model(entry["compartments"], flows, definitions=entry.get("definitions"))
    return model, entry["disease_free"] if entry["closed_population"] else None


def at(expression, values):
    return float(expression.xreplace({sympy.Symbol(k): sympy.Float(v) for k, v in values.items()}))


@each_model
def test_value(entry):
    model, initial = build(entry)
    value = model.r0_value(entry["parameters"], initial=initial)
    assert value == pytest.approx(entry["r0_value"], rel=1e-10)


@each_model
def test_formula(entry):
    model, initial = build(entry)
    if entry["r0"] is None:
        with pytest.warns(cm.CompartmentsWarning, match="no useful closed form"):
            formula = model.r0(initial=initial)
        assert at(formula, entry["parameters"]) == pytest.approx(entry["r0_value"], rel=1e-10)
        return
    formula, expected = model.r0(initial=initial), as_expression(entry["r0"])
    rng = np.random.default_rng(1)
    for _ in range(8):
        values = {k: v * rng.uniform(0.7, 1.3) for k, v in entry["parameters"].items()}
        assert at(formula, values) == pytest.approx(at(expected, values), rel=1e-10)


@each_model
def test_choices(entry):
    model, initial = build(entry)
    found = model.next_generation(initial=initial)
    # Those who are ill but infect nobody, now or later, do not bear on R0.
    bystanders = {"hiv_staged_progression": "A", "sidarthe": "T"}.get(entry["name"])
    assert list(found.infected) == [name for name in entry["infected"] if name != bystanders]
    assert list(found.infections) == [model.flows[place] for place in entry["new_infections"]]
    for name, size in entry["disease_free"].items():
        expected = at(as_expression(size), entry["parameters"])
        assert at(found.disease_free[name], entry["parameters"]) == pytest.approx(expected)
    numbers = {sympy.Symbol(k): v for k, v in entry["parameters"].items()}
    F, V, K = (np.array(m.xreplace(numbers), dtype=float) for m in (found.F, found.V, found.matrix))
    np.testing.assert_allclose(K @ V, F, atol=1e-10 * F.max())


@each_model
def test_the_effective_number_is_one_at_an_endemic_equilibrium(entry):
    model, initial = build(entry)
    found = model.endemic_equilibria(entry["parameters"], initial=initial)
    burns_out = entry["name"] in ("sir_mass_action", "seiar_influenza", "sidarthe")
    assert [e.stable for e in found].count(True) == (entry["r0_value"] > 1 and not burns_out)
    for equilibrium in (e for e in found if e.stable):
        number = effective_reproduction_number(
            model._diagram, entry["parameters"], equilibrium.state
        )
        assert number == pytest.approx(1, rel=1e-7)


# Equations 1 and 3 of Bhaduri et al., Statistics in Medicine 41:2317 (2022).
FANSY = {
    "S": "-beta*S/N*(alpha_p*P + alpha_u*U + F) + lambda*N - mu*S",
    "E": "beta*S/N*(alpha_p*P + alpha_u*U + F) - E/D_e - mu*E",
    "U": "(1 - r)*E/D_e - U/(beta_1*D_r) - delta_1*mu_c*U - mu*U",
    "P": "(1 - f)*r*E/D_e - P/D_r - mu_c*P - mu*P",
    "F": "f*r*E/D_e - beta_2*F/D_r - mu_c*F/delta_2 - mu*F",
    "RU": "U/(beta_1*D_r) + beta_2*F/D_r - mu*RU",
    "RR": "P/D_r - mu*RR",
    "DU": "delta_1*mu_c*U + mu_c*F/delta_2",
    "DR": "mu_c*P",
}
# Its equation 2, less the factor S_0.
FANSY_R0 = as_expression(
    "beta/(mu*D_e + 1) * (alpha_u*(1 - r)/(1/(beta_1*D_r) + delta_1*mu_c + mu)"
    " + alpha_p*r*(1 - f)/(1/D_r + mu_c + mu) + r*f/(beta_2/D_r + mu_c/delta_2 + mu))"
)


def test_seir_fansy_has_the_papers_equations():
    odes, steps = seir_fansy.odes(), seir_fansy.difference_equations()
    assert list(odes) == list(steps) == list(FANSY)
    for name, text in FANSY.items():
        assert sympy.expand(odes[name] - as_expression(text)) == 0
        assert sympy.expand(steps[name] - sympy.Symbol(name) - as_expression(text)) == 0


def test_seir_fansy_has_the_papers_r0_as_three_routes():
    r0 = seir_fansy.r0()
    routes = sympy.expand_mul(FANSY_R0 * as_expression("lambda / mu"), deep=False)
    assert len(r0.args) == len(routes.args) == 3
    assert all(any(sympy.cancel(ours / theirs) == 1 for ours in r0.args) for theirs in routes.args)


def test_seir_fansy_without_births_and_deaths():
    closed, initial = {"mu": 0, "lambda": 0}, {"S": "N - 30", "E": 10, "RU": 15, "DR": 5}
    expected = FANSY_R0.subs("mu", 0)
    assert sympy.cancel(seir_fansy.r0(closed, initial=initial) - expected) == 0
    values = {name: 0.1 + k / 20 for k, name in enumerate(seir_fansy.parameter_names)}
    values |= closed | {"N": 1e6}
    assert seir_fansy.r0_value(values, initial=initial) == pytest.approx(at(expected, values))


def test_ready_made_models():
    assert ross_macdonald.r0() == as_expression("sqrt(a^2 * b * c * N_v / (N_h * r * mu))")
    routes = "N * beta_I / (gamma + mu) + N * beta_W * alpha / (xi * (gamma + mu))"
    assert cholera.r0() == as_expression(routes)
