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


def present(found, names):
    return sorted("".join(x for x in names if e.state[x] > 0) for e in found)


def assert_at_rest(model, values, found):
    for equilibrium in found:
        point = dict.fromkeys(model.compartments, 0) | values | equilibrium.state
        scale = max(equilibrium.state.values())
        for name in equilibrium.state:
            assert abs(float(model.odes()[name].subs(point))) < 1e-9 * scale


@pytest.mark.parametrize("births", ["mu*N", "mu*1000"])
def test_one_strain_alone_where_second_infections_need_both(draw, births):
    names = "S A B RA RB JA JB R"
    lines = "S>A: la; S>B: lb; A>RA: g; B>RB: g; RB>JA: la; RA>JB: lb; JA>R: g; JB>R: g; *>: mu"
    model = draw(
        names, f"> S = {births}; {lines}",
        N="+".join(names.split()), la="a*(A + JA)/N", lb="b*(B + JB)/N",
    )  # fmt: skip
    values = {"mu": 0.1, "g": 9.9, "a": 50, "b": 40}
    found = model.endemic_equilibria(values, initial={"S": 1000})
    assert present(found, "AB") == ["A", "AB", "B"]
    alone = [e for e in found if e.state["R"] == 0]
    assert sorted(e.state["S"] for e in alone) == pytest.approx([1000 / 5, 1000 / 4])
    assert not any(e.stable for e in alone)
    assert_at_rest(model, values, found)


@pytest.mark.parametrize(
    ("names", "lines", "initial", "shown", "expected"),
    [
        (  # an immune response that is absent, either arm of it or both
            "T I V Z W",
            """> T = 10; T>: 0.1 + 0.01*V; > I = 0.01*T*V; I>: 1 + Z; > V = 20*I; V>: 1 + W
            > Z = 0.5*I*Z; Z>: 1; > W = 0.1*V*W; W>: 1""",
            None, "IZW", ["I", "IW", "IZ", "IZW"],
        ),
        (  # a predator
            "S I P", "> S = S*(1 - S/10); S>I: I; I>: 1 + P; > P = I*P; P>: 0.5", None,
            "IP", ["I", "IP"],
        ),
        (  # either of two hosts
            "S I T J", "> S = S*(1-S/9); > T = T*(1-T/9); S>I: I + J/9; T>J: J + I/9; I>: 1; J>: 1",
            None, "IJ", ["I", "IJ", "J"],
        ),
        (  # co-infection in a closed population
            "S A B C",
            "S>A: 2*(A+C); S>B: 3*(B+C); A>C: 3*(B+C); B>C: 2*(A+C); A>S: 1; B>S: 1; C>A: 1;C>B: 1",
            {"S": 1}, "ABC", ["A", "ABC", "B"],
        ),
        (  # two strains in a vector, with second infections
            "S A B P Q U X Y",
            """> S = 1; > U = 1; S>A: 9*X; S>B: 8*Y; A>P: 1; B>Q: 1; Q>A: X; P>B: Y
            U>X: A; U>Y: B; *>: 1""",
            None, "XY", ["X", "XY", "Y"],
        ),
        (  # a strain that mutates cannot be alone
            "S I J", "> S = 1; S>I: 5*I; S>J: 3*J; I>J: 0.1; *>: 1", None, "IJ", ["IJ", "J"],
        ),
    ],
)  # fmt: skip
def test_equilibria_on_the_boundary(draw, names, lines, initial, shown, expected):
    model = draw(names, lines)
    found = model.endemic_equilibria({}, initial=initial)
    assert present(found, shown) == expected
    assert_at_rest(model, {}, found)


def test_every_combination_of_separate_strata(draw):
    model = draw("S I", "> S = L; S>I: 2*I; *>: 1")
    places = model.stratify("place", list("abcde"), mixing="separate", differ=["L"])
    found = places.endemic_equilibria({"L": 1})
    assert len(found) == 2**5 - 1 and sum(e.stable for e in found) == 1
    assert {round(x, 9) for e in found for x in e.state.values()} == {0, 0.5, 1}


def test_too_many_combinations_are_not_passed_over_in_silence(draw, monkeypatch):
    monkeypatch.setattr("compartments.symbolic.faces.MOST_FACES", 4)
    model = draw("S I", "> S = L; S>I: 2*I; *>: 1")
    places = model.stratify("place", list("abc"), mixing="separate", differ=["L"])
    with pytest.warns(cm.CompartmentsWarning, match="over 4 combinations"):
        found = places.endemic_equilibria({"L": 1})
    assert sorted(sum(e.state[f"I[{x}]"] > 0 for x in "abc") for e in found) == [1, 1, 1, 3]


@pytest.mark.parametrize("r0", [0.2, 0.5, 0.9, 1])
def test_none_up_to_the_threshold_where_every_compartment_is_infected(draw, r0):
    ross = draw("x y", "> x = a*y*(1 - x) - g*x; > y = c*x*(1 - y) - m*y")
    for c, g, m in np.random.default_rng(0).uniform(0.1, 2, (4, 3)):
        assert ross.endemic_equilibria({"a": r0 * g * m / c, "c": c, "g": g, "m": m}) == []
    sis = draw("I", "> I = b*I*(M - I)/M - I!")
    assert sis.endemic_equilibria({"b": r0, "M": 1000}) == []
    [point] = sis.endemic_equilibria({"b": 1.0001, "M": 1000})
    assert point.state["I"] == pytest.approx(1000 * (1 - 1 / 1.0001))


def test_a_line_of_equilibria_is_named_as_that(draw):
    model = draw("S I J", "> S = 1; S>I: 2*I; S>J: 2*J; *>: 1")
    with pytest.warns(cm.CompartmentsWarning, match="line of them"):
        model.endemic_equilibria({})
