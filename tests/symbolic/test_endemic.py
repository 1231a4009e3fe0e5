import numpy as np
import pytest
import sympy

import compartments as cm
from compartments.language.expressions import as_expression
from compartments.models import sir, sirs, sis

VITAL = "> S = L; S>I: b*I; I>R: g; I>D: d; S>: mu; I>: mu; R>: mu"


def test_formulas_and_numbers_agree_with_the_textbook(draw):
    model, values = draw("S I R D", VITAL), {"L": 2, "b": 0.3, "g": 0.5, "d": 0.1, "mu": 0.02}
    (formula,), (numbers,) = model.endemic_equilibria(), model.endemic_equilibria(values)
    assert sympy.cancel(formula.state["I"] - as_expression("L/(g+d+mu) - mu/b")) == 0
    assert list(formula.state) == list(numbers.state) == ["S", "I", "R"]
    assert {k: float(v.subs(values)) for k, v in formula.state.items()} == pytest.approx(
        numbers.state
    )
    assert numbers.stable is True and formula.stable.subs(values)
    np.testing.assert_allclose(
        np.array(formula.jacobian.subs(values), dtype=float), numbers.jacobian, atol=1e-10
    )
    assert not formula.stable.subs(values | {"b": 0.001})
    assert model.endemic_equilibria(values | {"b": 0.001}) == []


def test_closed_populations():
    assert sir.endemic_equilibria() == []
    assert sir.endemic_equilibria({"beta": 2, "gamma": 1}, initial={"S": 10}) == []
    assert sis.endemic_equilibria()[0].stable == (as_expression("beta - gamma") > 0)
    values = {"beta": 2, "gamma": 1, "omega": 0.25}
    (found,) = sirs.endemic_equilibria(values, initial={"S": 99, "I": 1})
    assert found.state == pytest.approx({"S": 50, "I": 10, "R": 40})
    assert found.stable and len(found.eigenvalues) == 2
    with pytest.raises(cm.CompartmentsError, match=r"never changes.*initial="):
        sirs.endemic_equilibria(values)


@pytest.mark.parametrize("size", [1, 1e3, 1e9])
def test_a_backward_bifurcation_has_an_unstable_branch(draw, size):
    model = draw("S I", "S>I: b*I*(1 + v*I/N)/N; I>S: g", N="S + I")
    values = {"b": 0.8, "v": 5, "g": 1}
    assert model.r0_value(values) < 1
    found = model.endemic_equilibria(values, initial={"S": size})
    shares = sorted(np.roots([-4, 3.2, -0.2]), reverse=True)  # b (1 - i)(1 + v i) = g
    assert [e.state["I"] / size for e in found] == pytest.approx(shares)
    assert [e.stable for e in found] == [True, False]


@pytest.mark.parametrize("size", [1, 1e7])
def test_both_branches_in_an_open_population(draw, size):
    model = draw("S I", "> S = K; S>I: 6*(I/K)^2; *>: 1")
    found = model.endemic_equilibria({"K": size})
    assert [e.state["I"] / size for e in found] == pytest.approx(np.roots([6, -6, 1]))


def test_an_equilibrium_inside_a_cycle_is_unstable(draw):
    # Fox rabies cycles where foxes are dense (Anderson and others, 1981).
    model = draw("S E I", "> S = S; S>E: 80*I; E>I: 13; I>: 73; *>: (1 + N/K)/2", N="S+E+I")
    assert [e.stable for K in (2, 20) for e in model.endemic_equilibria({"K": K})] == [True, False]
    assert all(e.state["S"] != 0 for e in model.endemic_equilibria())


def test_strains_alone_and_together(draw):
    model = draw("S I J", "> S = 1; S>I: 2*I; S>J: 20*J; J>I: 5*I; *>: 1")
    found = model.endemic_equilibria({})
    kinds = {(e.state["I"] > 0, e.state["J"] > 0): e.stable for e in found}
    assert kinds == {(True, False): False, (False, True): False, (True, True): True}
    assert len(found) == len(model.endemic_equilibria()) == 3


def test_equations_with_no_formula_ask_for_numbers(draw):
    model = draw("S I", "> S = 1; S>I: 1 - exp(-b*I); *>: 1")
    with pytest.raises(cm.CompartmentsError, match=r"not polynomial.*values"):
        model.endemic_equilibria()
    (found,) = model.endemic_equilibria({"b": 3})
    assert found.state["S"] * (1 - np.exp(-3 * found.state["I"])) == pytest.approx(found.state["I"])
