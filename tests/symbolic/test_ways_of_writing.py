"""The same equations have the same R0, whether drawn as moves or copied term by term."""

import json
from pathlib import Path

import numpy as np
import pytest
import sympy

import compartments as cm
from compartments.language.expressions import as_expression
from compartments.symbolic.reproduction import effective_reproduction_number

PUBLISHED = json.loads(Path(__file__).with_name("r0_models.json").read_text())


def at(expression, values):
    return float(expression.xreplace({sympy.Symbol(k): sympy.Float(v) for k, v in values.items()}))


def in_pairs(name, gains, losses):
    yield from (cm.Flow(None, name, total=gain) for gain in gains)
    yield from (cm.Flow(name, None, total=loss) for loss in losses)


def lumped(name, gains, losses):
    per_member = sympy.Add(*(loss / sympy.Symbol(name) for loss in losses))
    yield from [cm.Flow(None, name, total=sympy.Add(*gains))] if gains else []
    yield from [cm.Flow(name, None, total=per_member * sympy.Symbol(name))] if losses else []


def whole(name, gains, losses):
    yield cm.Flow(None, name, total=sympy.Add(*gains) - sympy.Add(*losses))


def multiplied_out(name, gains, losses):
    yield cm.Flow(None, name, total=sympy.expand_mul(sympy.Add(*gains) - sympy.Add(*losses)))


def collected(name, gains, losses):
    side = sympy.Add(*gains) - sympy.Add(*losses)
    yield cm.Flow(None, name, total=sympy.collect(side, sympy.Symbol(name)))


def rewritten(entry, style):
    plain = [(a, b, as_expression(total)) for a, b, total, *marked in entry["flows"] if not marked]
    flows = [cm.Flow(a, b, total=x, infection=True) for a, b, x, *mark in entry["flows"] if mark]
    for name in entry["compartments"]:
        gains = [total for _, target, total in plain if target == name]
        flows += style(name, gains, [total for source, _, total in plain if source == name])
    return cm.Model(entry["compartments"], flows, definitions=entry.get("definitions"))


@pytest.mark.parametrize("style", [in_pairs, lumped, whole, multiplied_out, collected])
@pytest.mark.parametrize("entry", PUBLISHED, ids=lambda entry: entry["name"])
def test_published_models_however_they_are_written(entry, style):
    model, values = rewritten(entry, style), entry["parameters"]
    initial = entry["disease_free"] if entry["closed_population"] else None
    assert model.r0_value(values, initial=initial) == pytest.approx(entry["r0_value"], rel=1e-9)
    formula = model.next_generation(initial=initial).r0
    assert at(formula, values) == pytest.approx(entry["r0_value"], rel=1e-9)
    drawn = [cm.Flow(a, b, total=x, infection=any(m) or None) for a, b, x, *m in entry["flows"]]
    drawn = cm.Model(entry["compartments"], drawn, definitions=entry.get("definitions"))
    state = {name: 1 + place / 7 for place, name in enumerate(model.compartments)}
    ours, theirs = (effective_reproduction_number(m.diagram, values, state) for m in (model, drawn))
    assert ours.shape == () and ours == pytest.approx(theirs, rel=1e-9)


HOST = "> S = g; S>: g; I>: g; "
VECTOR = "U>W: c*I; W>U: m; "
CELLS = "> T = L; I>: a; > V = n*I; "
CASES = {
    "shares of one exit": (
        "S A I U W",
        HOST + "A>: g; S> = b*W*S; >A = p*b*W*S; >I = (1-p)*b*W*S; U>W: c*(A+I); W>U: m",
        {"U": 2}, "sqrt(2*b*c/(g*m))",
    ),
    "shares that are numbers": (
        "S A I U W",
        HOST + "A>: g; S>: 3*W; >A = 0.9*W*S; >I = 2.1*W*S; U>W: c*(A+I); W>U: m",
        {"U": 2}, "sqrt(6*c/(g*m))",
    ),
    "only some survive": (
        "S I U W", HOST + VECTOR + "S>: b*W; > I = f*b*W*S", {"U": 2}, "sqrt(2*f*b*c/(g*m))",
    ),
    "only some survive, and the cured return": (
        "W U I S", HOST + VECTOR + "S>: b*W; > I = f*b*W*S; I>S: r", {"U": 2},
        "sqrt(2*f*b*c/((g+r)*m))",
    ),
    "shares that need not add up": (
        "S A B", "> S = L; S>: mu + b*A; > A = p*b*S*A; > B = q*b*S*A; A>: g; B>A: g", None,
        "(p + q)*b*L/(mu*g)",
    ),
    "only some fall ill, and they recover": (
        "S I R", "> S = L; S>: mu + b*I; > I = p*b*S*I; I>R: g", None, "p*b*L/(mu*g)",
    ),
    "a chance of escape in a lumped exit": (
        "S I", "> S = L; S>: mu + 1 - exp(-b*I); > I = S*(1 - exp(-b*I)); I>: g", None,
        "b*L/(mu*g)",
    ),
    "cells that are never used up": (
        "T I V", "> I = k*T*V; I>: a; > V = n*I; V>: c", {"T": 3}, "3*k*n/(a*c)",
    ),
    "one equation": ("N I", "> I = b*I*(N - I)/N - g*I", {"N": 3}, "b/g"),
    "bacteria that feed are no infection": (
        "S I B C", HOST + "S>I: b*B; > B = e*I + y*k*B*C; B>: 5; > C = q; C>: 1 + k*B", None,
        "b*e/(g*(5 - y*k*q))",
    ),
    "survival of a delay": (
        "S I", "> S = L; S>: mu + b*I; > I = exp(-mu*d)*b*S*I; I>: g", None,
        "exp(-mu*d)*b*L/(mu*g)",
    ),
    "one entry from two exits": (
        "S V I U W", HOST + VECTOR + "> V = k; V>: g + e*b*W; S>: b*W; > I = b*W*(S + e*V)",
        {"U": 2}, "sqrt(2*b*c*(1 + e*k/g)/(g*m))",
    ),
    "vectors as the remainder of a total": (
        "S I W", HOST + "S>I: b*W; > W = c*I*(M - W); W>: m", None, "sqrt(M*b*c/(g*m))",
    ),
    "two equations in shares": (
        "x y", "> x = k*b*y*(1 - x) - r*x; > y = c*x*(1 - y) - m*y", None, "sqrt(k*b*c/(r*m))",
    ),
    "two equations in shares, multiplied out": (
        "x y", "> x = b*y; x>: b*y + r; > y = c*x - c*x*y - m*y", None, "sqrt(b*c/(r*m))",
    ),
    "two equations in counts": (
        "X Y", "> X = b*Y*(1 - X/H) - r*X; > Y = c*X*M - c*X*Y - m*Y", None, "sqrt(M*b*c/(r*m))",
    ),
    "hosts as a remainder, and vectors drawn": (
        "E I U W", "> E = b*W*(1 - (E + I)/H); E>I: k; I>: r; U>W: c*I/H; W>U: m", {"U": 2},
        "sqrt(2*b*c/(H*r*m))",
    ),
    "groups in shares": (
        "x y", "> x = (a*x + b*y)*(1 - x) - g*x; > y = (a*x + b*y)*(1 - y) - g*y", None, "(a+b)/g",
    ),
    "groups in counts, route by route": (
        "x y", "> x = a*x*(1 - x/H) + b*y*(1 - x/H); > y = (a*x + b*y)*(1 - y/M); *>: g", None,
        "(a + b)/g",
    ),
    "crowded larvae are no infection": (
        "S I L U W", HOST + "S>I: b*W; > L = 4*(U+W)*(1 - L/K); L>U: 1; U>: 1; W>: 1; U>W: c*I",
        None, "sqrt(3*b*c*K/(4*g))",
    ),
    "crowded hosts are no infection": (
        "S I R", "> S = S*(1 - S - I) - b*S*I; > I = p*b*S*I; I>R: g", None, "p*b/g",
    ),
    "births to the infected are no infection": (
        "S I R", "> S = L + I - mu*S - S*I; > I = p*S*I; I>R: g", None, "p*L/(mu*g)",
    ),
    "growth in water is no infection": (
        "I B", "> I = b*B*(M - I); I>: g; > B = e*I + r*B*(1 - B/K); B>: 1", None,
        "b*M*e/(g*(1 - r))",
    ),
    "vectors that are never used up": (
        "S I U W", HOST + "S>I: b*W; > W = c*U*I; W>: m", {"S": 1, "U": 2}, "sqrt(2*b*c/(g*m))",
    ),
    "an entry spelled unlike its exit": (
        "S I U W", HOST + VECTOR + "S> = b*S*W/(K + W); > I = b*S*(W/K)/(1 + W/K)", {"U": 2},
        "sqrt(2*b*c/(K*g*m))",
    ),
    "an entry as one less the chance of escape": (
        "S I", "> S = L - mu*S - b*S*I/(K + I); > I = b*S*(1 - K/(K + I)); I>: g", None,
        "b*L/(K*mu*g)",
    ),
    "the susceptible as a remainder": (
        "E I R", "> E = b*I*(M - E - I - R)/M; E>I: s; I>R: g", None, "b/g",
    ),
    "a drug that blocks infection": (
        "T I V", CELLS + "T>: d + k*V; > I = (1-e)*k*T*V; V>: c", None, "(1-e)*k*L*n/(d*a*c)",
    ),
    "virions that are used up": (
        "T I V", CELLS + "T>: d + k*V; > I = k*T*V; V> = k*T*V; V>: c", None,
        "k*L/d*n/(a*(c + k*L/d))",
    ),
    "virions that are used up, with no new cells": (
        "V I T", "> T = -k*T*V; > I = k*T*V - a*I; > V = n*a*I - c*V - k*T*V",
        {"T": 3, "V": 5}, "3*k*n/(c + 3*k)",
    ),
    "from cell to cell as well": (
        "T I V", CELLS + "T> = d*T + k*T*V + h*T*I; > I = f*k*T*V + f*h*T*I; V>: c", None,
        "f*L/(d*a)*(k*n/c + h)",
    ),
    "killer cells are no infection": (
        "T I V Z",
        "> T = L - d*T - k*T*V; > I = k*T*V - a*I - p*I*Z; > V = n*I - c*V; > Z = Z*(q*I - b)",
        None, "k*L*n/(d*a*c)",
    ),
    "a predator is no infection": (
        "S I P", "> S = S*(1 - S/100 - b*I - P); > I = I*(b*S - g - P); > P = P*(S - d)/2~", None,
        "b*d/(g + 1 - d/100)",
    ),
    "a predator whose gain is the loss of its prey": (
        "S I P", "> S = 2 - S*(1 + b*I + P); > I = I*(b*S - g); > P = S*P - d*P~", None, "b*d/g",
    ),
    "a host whose gain is the loss of its food": (
        "R S I", "> R = 2; R>: 1 + S; > S = R*S; S>I: b*I; I>: g; S>: d", None, "b*(2/d - 1)/g",
    ),
    "one strain drawn and one copied": (
        "S I J", "S>I: a*I; S>: b*J; > J = b*S*J; I>S: g; J>S: h", {"S": 3}, "3*max(a/g, b/h)",
    ),
    "infected births into the room that is left": (
        "S I", "> S = S*(2 - S - I); > I = q*I*(2 - S - I); S>I: b*I; S>: m; I>: 1", None,
        "b*(2 - m)/(1 - q*m)",
    ),
    "a mark on an equation that also holds relapse": (
        "S I R", "> S = m - m*S - b*S*I; > I = b*S*I - (g+m)*I + w*R!; > R = g*I - (w+m)*R", None,
        "b*(w+m)/(m*(g+w+m))",
    ),
    "water that follows the cases": (
        "S I W", HOST + "S>: b*W + h*I; > I = S*(b*W + h*I); W> = x*(W - I)", None, "(b + h)/g",
    ),
    "crowding in water is no infection": (
        "S I B", HOST + "S>I: b*B; > B = (e*I + u*m*B)*(1 - B/K); B>: m", None, "b*e/(g*m*(1-u))",
    ),
    "two strains": (
        "S I J", "> S = L; S>: mu + a*I + b*J; > I = a*S*I - g*I; > J = (1-e)*b*S*J - h*J", None,
        "L/mu*max(a/g, (1-e)*b/h)",
    ),
    "caution that grows with the cases": (
        "S I", "> S = L - mu*S - b*S*I + c*S*I^2/(m+I); > I = b*S*I - c*S*I^2/(m+I) - g*I", None,
        "b*L/(mu*g)",
    ),
    "the recovered are put back, and a count is not": (
        "S I R C", "> S = -b*S*I; > C = b*S*I; > I = b*S*I - (g+d)*I; > R = g*I",
        {"S": 7, "I": 1, "R": 2, "C": 3}, "10*b/(g+d)",
    ),
    "net movement between patches": (
        "S T I J", "S>I: b*I; T>J: b*J; I>S: g; J>T: g; S>T = k*(S - T); I>J = k*I - k*J",
        {"S": 6}, "3*b/g",
    ),
    "a net rate of vaccination": (
        "S V I", "S>V = u*S - w*V; S>I: b*I; I>S: g", {"S": 5}, "5*b*w/(g*(u+w))",
    ),
    "hosts that relax to a level": ("S I", "S> = a*(S - K); S>I: b*I; I>: g", None, "b*K/g"),
    "a level inside a rate per member": (
        "S I", "S>: a*(1 - K/S); S>I: b*I; I>: g", None, "b*K/g",
    ),
    "a constant population as a compartment": (
        "N S I R", "> S = mu*N; S>I: b*I/N; R>I: q*b*I/N; I>R: g; R>S: w; S>: mu; I>: mu; R>: mu",
        {"N": 1, "S": 0.3, "R": 0.7}, "b/(g+mu)",
    ),
    "two constant populations": (
        "H M S I U W", "> S = g*H; > U = m*M; S>I: b*W/H; U>W: c*I/H; S>: g; I>: g; U>: m; W>: m",
        {"H": 2, "M": 14, "S": 1}, "sqrt(7*b*c/(g*m))",
    ),
    "a population with its own equation": (
        "N S I", "> N = L - mu*N - a*I; > S = L - b*S*I/N - mu*S; > I = b*S*I/N - (mu + a)*I", None,
        "b/(mu + a)",
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_formula_number_and_what_follows(draw, case):
    names, lines, initial, expected = CASES[case]
    model, expected = draw(names, lines), as_expression(expected)
    rng = np.random.default_rng(3)
    values = {name: rng.uniform(0.1, 0.9) for name in model.parameter_names}
    r0 = at(expected, values)
    derivation = model.next_generation(initial=initial)
    assert at(derivation.r0, values) == pytest.approx(r0)
    assert "R0 =" in str(derivation) and derivation.latex()
    assert model.r0_value(values, initial=initial) == pytest.approx(r0)
    assert float(model.r0(values, initial=initial)) == pytest.approx(r0)
    for name, found in model.elasticities(values, initial=initial).items():
        up, down = (at(expected, values | {name: values[name] * np.exp(h)}) for h in (1e-5, -1e-5))
        assert found == pytest.approx(np.log(up / down) / 2e-5, abs=1e-6)
    rest = {name: at(size, values) for name, size in derivation.disease_free.items()}
    run = model.simulate(values, initial=rest, end=1, backend="numpy")
    assert run.reproduction_number().values == pytest.approx(r0, rel=1e-6)


@pytest.mark.parametrize(
    ("names", "lines"),
    [
        ("S P", "> S = r*S - a*S*P; > P = e*a*S*P - d*P"),
        ("S", "> S = r*S*(1 - S/K); S>: h"),
        ("L A", "> L = f*A*(1 - L/K); L>A: k; A>: m"),
    ],
)
def test_predation_and_growth_have_no_r0(draw, names, lines):
    with pytest.raises(cm.CompartmentsError, match="no flow is an infection"):
        draw(names, lines).r0()


@pytest.mark.parametrize("gain", ["4*S*P", "e*4*S*P", "(1 - u)*4*S*P"])
def test_what_may_be_a_predator_or_a_strain_is_doubted(draw, gain):
    def model(mark):
        lines = f"> S = 1; S>: 1 + 4*P; S>I: 3*I; I>: 1; P>: 1; > P = {gain}{mark}"
        return draw("S I P", lines, e="1", u="0")

    with pytest.warns(cm.CompartmentsWarning, match="feeds on S"):
        assert model("").r0_value({}) == pytest.approx(0.75)  # the predator holds S at 1/4
    assert model("").r0_value({}, infected=["I"]) == pytest.approx(0.75)
    assert model("~").r0_value({}) == pytest.approx(0.75)
    assert model("!").r0_value({}) == pytest.approx(4)


def test_hosts_that_infected_leaves_out_are_present(draw):
    model = draw("R S I", "> R = 1 - R - 2*R*S; > S = 2*R*S - S - 6*S*I; > I = 6*S*I - I")
    assert model.r0_value({}, infected=["I"]) == pytest.approx(3)


def test_a_reservoir_that_sustains_itself_is_not_passed_over(draw):
    lines = "I>: 2; S>J: J + I; J>S: 2; > I = b*I*(M - I)"
    with pytest.raises(cm.CompartmentsError, match="never ends"):
        draw("I S J", lines).r0_value({"b": 6, "M": 1}, initial={"S": 1})
    marked = draw("I S J", lines + "!")
    assert marked.r0_value({"b": 6, "M": 1}, initial={"S": 1}) == pytest.approx(3)


def test_a_mark_tells_infection_from_logistic_growth(draw):
    assert draw("I", "> I = b*I*(1 - I/N) - g*I!").r0() == as_expression("b/g")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("S>I: 2*I + 3*I^2", "S*(2 + 3*I)"),
        ("S>I: 2*I; S>I: 3*I^2", "S*(2 + 3*I)"),
        ("S>I: I^2/(1 + I^2)", "S*I/(1 + I^2)"),
        ("S> = 4*S*I - S*I^2/(1+I); > I = 4*S*I - S*I^2/(1+I)", "S*(4 - I/(1 + I))"),
    ],
)
def test_rt_counts_incidence_of_a_higher_order(draw, lines, expected):
    cases = [0, 1e-12, 0.3, 5]
    diagram = draw("S I", lines + "; I>S: 1").diagram
    found = effective_reproduction_number(diagram, {}, {"S": 2, "I": cases})
    assert found == pytest.approx([at(as_expression(expected), {"S": 2, "I": x}) for x in cases])


def test_the_derivation_shows_the_part_that_is_new(draw):
    text = str(draw("S I", "> S = L - b*S*I - mu*S; > I = b*S*I - g*I").next_generation())
    assert "outside -> I: I*S*b\n" in text
    model = draw("S I U W", HOST + VECTOR + "S>: b*W; > I = f*b*W*S")
    assert "infection=False" in model.next_generation(initial={"U": 1}).notes[0]


def test_strata_copied_term_by_term(draw):
    base = draw("S E I", "S>E: b*I/N; E>I: s; I>S: g", N="S + E + I")
    contacts, sizes = np.array([[3, 1], [0.5, 2]]), np.array([30, 70])
    matrix = {i: dict(zip("yo", row, strict=True)) for i, row in zip("yo", contacts, strict=True)}
    flows = [
        cm.Flow("S", None, total="b*S*I/N", name="lost"),
        cm.Flow(None, "E", total="p*b*S*I/N", name="slow"),
        cm.Flow(None, "I", total="(1-p)*b*S*I/N", name="fast"),
        *base.flows[1:],
    ]
    force = "b*S*mix(age_mixing, I/N)"
    model = cm.Model(base.compartments, flows, definitions=base.definitions).stratify(
        "age", ["y", "o"], mixing=matrix,
        rates={"lost": force, "slow": f"p*{force}", "fast": f"(1-p)*{force}"},
    )  # fmt: skip
    expected = max(np.linalg.eigvals(contacts * np.outer(sizes, 1 / sizes))) * 0.1 / 0.4
    values, initial = {"b": 0.1, "s": 1, "g": 0.4, "p": 0.3}, {"S": {"y": 30, "o": 70}}
    assert model.r0_value(values, initial=initial) == pytest.approx(expected)
    assert float(model.r0(values, initial=initial)) == pytest.approx(expected)


def test_a_constant_population_from_any_start(draw):
    names, lines, *_ = CASES["a constant population as a compartment"]
    rng = np.random.default_rng(0)
    values = {name: 10 ** rng.uniform(-3, 2, 300) for name in ("b", "g", "w", "mu", "q")}
    size, share = 10 ** rng.uniform(0, 9, 300), rng.uniform(size=300)
    initial = {"N": size, "S": size * share, "R": size * (1 - share)}
    found = draw(names, lines).r0_value(values, initial=initial)
    np.testing.assert_allclose(found, values["b"] / (values["g"] + values["mu"]), rtol=1e-8)


ALLEE = "> S = r*N*(1 - N/K)*(N/A - 1); I>: g; "


def test_the_defaults_choose_among_states_that_can_be_stable(draw):
    defaults = {"r": 1, "K": 100, "A": 10, "b": 0.01, "g": 0.5}
    assert draw("S I", ALLEE + "S>I: b*I", defaults, N="S+I").r0() == as_expression("K*b/g")
    swapped = draw("S I", ALLEE + "S>I: b*I", defaults | {"A": 200}, N="S+I")
    assert swapped.r0() == as_expression("A*b/g")
    rivals = "> A = A; A>: A + 2*B; > B = B; B>: B + 2*A; A>I: c*I; B>I: 6*I; I>: 1"
    with pytest.raises(cm.CompartmentsError, match="several disease-free states"):
        draw("A B I", rivals, {"c": 2}).r0()


def test_no_choice_is_needed_where_r0_is_the_same_at_each(draw):
    assert draw("S I", ALLEE + "S>I: b*I/N", N="S+I").r0() == as_expression("b/g")


@pytest.mark.parametrize(
    ("season", "still"),
    [
        ("1 + a*cos(2*pi*t/365)", {"a": 0}),
        ("exp(a*sin(t))", {"a": 0}),
        ("(1 + sin(a*t))", {"a": 0}),
        ("1 + (a - c)*logistic(t - 30)", {"a": 0.3, "c": 0.3}),
        ("a*logistic(t - 30) + c*(1 - logistic(t - 30))", {"a": 1, "c": 1}),
        ("1 - (1 - a)*min(t/10, 1)", {"a": 1}),
        ("a^t", {"a": 1}),
        ("1 + a*exp(-((t - 1234.5)/1e-3)^2)", {"a": 0}),
    ],
)
def test_time_that_drops_out_at_the_values(draw, season, still):
    lines, values = "S>I: b*f*I; I>: g; S>: mu; > S = L*h", {"b": 3, "g": 2, "mu": 1, "L": 4}
    for model in (
        draw("S I", lines, f=season, h="1"),
        draw("S I", lines, f="1", h=season),
        draw("S I", lines, {"f": season}, h="1"),
    ):
        assert model.r0_value(values | still) == pytest.approx(6)
        assert model.r0_value(values | still | {"b": [1, 2]}) == pytest.approx([2, 4])
        if still["a"] == 0:  # any other value, moved a little, brings the time back
            assert model.elasticities(values | still)["b"] == 1
        assert model.critical_value("b", values | still) == pytest.approx(0.5)
        assert model.endemic_equilibria(values | still)[0].state["S"] == pytest.approx(2 / 3)
        for moving in (0.7, [still["a"], 0.7]):
            with pytest.raises(cm.CompartmentsError, match="changes with time"):
                model.r0_value(values | still | {"a": moving})
