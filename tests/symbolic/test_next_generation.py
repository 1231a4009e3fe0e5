"""R0 for the kinds of model that the literature holds. Each formula was worked out on paper."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy

import compartments as cm
from compartments.language.expressions import as_expression
from compartments.models import seir, sir

SIR = "S > I: b*I/N; I > R: g"
CASES = {
    "quarantine of contacts": (
        "S Sq E Eq I H",
        "S>E: b*(1-q)*I; S>Eq: b*q*I; S>Sq: (1-b)*q*I; Sq>S: w; E>I: s; Eq>H: s; I>H: g",
        {"S": 90, "Sq": 6, "E": 4},
        "100*b*(1-q)/g",
    ),
    "the dead and a counter grow for ever": (
        "S I D C", "> S = L; S>I: b*I; I>D: g + mu; S>D: mu; > C = b*S*I", None, "b*L/(mu*(g+mu))",
    ),
    "funerals": (
        "S I F R", "S>I: (b*I + c*F)/N; I>F: d; I>R: g; F>R: f", None, "b/(d+g) + c*d/(f*(d+g))",
    ),
    "cross-immunity": (
        "S I1 I2 R1 R2 J1 J2",
        """> S = mu*N; S>I1: a*(I1+f*J1)/N; S>I2: b*(I2+f*J2)/N; I1>R1: g; I2>R2: h
        R1>J2: s*b*(I2+f*J2)/N; R2>J1: s*a*(I1+f*J1)/N; *>: mu""",
        {"S": 50, "R1": 20, "J1": 3},
        "max(a/(g+mu), b/(h+mu))",
    ),
    "co-infection": (
        "S A B C",
        "> S = L; S>A: a*(A+C); S>B: b*(B+C); A>C: b*(B+C); B>C: a*(A+C); A>S: g; C>A: h; *>: mu",
        None,
        "L/mu * max(a/(g+mu), b/mu)",
    ),
    "larvae with a carrying capacity": (
        "S I L M V",
        """S>I: a*V/100; I>S: g; > L = 50*(1-L/K)*(M+V); L>M: e; M>V: a*I/100; M>: m; V>: m""",
        {"S": 100},
        "sqrt(a^2 * K*e*(1/m - 1/50) / (100*m*g))",
    ),
    "two hosts, one vector": (
        "S1 I1 S2 I2 M V",
        "S1>I1: a*V; S2>I2: b*V; I1>: g; I2>: h; > M = L; M>V: c*I1 + d*I2; M>: m; V>: m",
        {"S1": 10, "S2": 29, "I2": 1},
        "sqrt(L/m^2 * (10*a*c/g + 30*b*d/h))",
    ),
    "three species in turn": (
        "A a B b C c", "A>a: x*c; B>b: y*a; C>c: z*b; a>A: g; b>B: g; c>C: g",
        {"A": 1, "B": 2, "C": 4}, "2*(x*y*z)^(1/3)/g",
    ),
    "within a host, with an immune response": (
        "T I V Z",
        "> T = s; T>: d; T>I: k*V; V> = k*T*V; I>: e + p*Z; > V = n*I; V>: c; > Z = q*I*Z; Z>: b",
        None,
        "k*s/d * n / (e*(c + k*s/d))",
    ),
    "pathogen that multiplies in water": (
        "S I B", "> S = n*H; S>: n; S>I: a*B/(K+B); I>: r; > B = e*I + u*m*B; B>: m", None,
        "a*H*e/(K*r*m*(1-u))",
    ),
    "deaths above capacity": (
        "S I R", SIR + "; I > R = k*max(I - 500, 0); I > R: h*max(0, 1 - I/B)", None, "b/(g+h)",
    ),
    "the vaccinated, given at the start": (
        "S V I R", SIR + "; V>I: e*b*I/N", {"S": 300, "V": 600, "I": 100}, "b*(1 + 2*e)/(3*g)",
    ),
    "two doses that wane": (
        "S V W I R", SIR + "; S>V: u; V>W: v; W>S: w; R>S: w; V>I: e*b*I/N", None,
        "b/g * (1/u + e/v)/(1/u + 1/v + 1/w)",
    ),
    "a growing population": (
        "S V I R", SIR + "; > S = (1 + mu)*N; S>V: u; V>S: w; *>: mu", None,
        "b/(g+mu) * (1+mu+w)/(1+mu+w+u)",
    ),
    "logistic growth with vaccination": (
        "S V I", "> S = 3*N; S>V: u; V>S: w; S>I: b*I; I>: g; *>: d + c*N", None,
        "b*(3-d)/c * (3+w)/(3+w+u) / (3+g)",
    ),
    "a predator holds the host down": (
        "S I P", "> S = S*(1-S/100); S>I: b*I; S>: P; I>: g + P; > P = S*P/2~; P>: d/2", None,
        "b*d/(g + 1 - d/100)",
    ),
    "chance of escape": ("S I R", "S>I: 1 - exp(-b*I/N); I>R: g", None, "b/g"),
    "behaviour": (
        "S I R", "S>I: b*I/N * 2*logistic(-k*R) / (1 + (I/h)^n); I>R: g", None, "b/g",
    ),
    "a force that needs two": ("S I", "> S = L; S>I: b*I^2; *>: mu", None, "0"),
    "one move written as two flows": (
        "S I", "> S = L; S> = b*S*I; > I = b*S*I; *>: mu", None, "b*L/mu^2",
    ),
    "relapse": (
        "S I R", "> S = L; S>I: b*I; I>R: g; R>I: r; *>: mu", None,
        "b*L/mu * (r+mu)/((g+mu)*(r+mu) - g*r)",
    ),
    "no susceptible compartment": ("I", "> I = b*I*(1-I) !; I>: g", None, "b/g"),
    "decimals that add up to one": (
        "S V I", "> S = 0.7*mu*N; > V = 0.1*mu*N; > V = 0.2*mu*N; S>I: b*I; *>: mu",
        {"S": 10}, "7*b/mu",
    ),
    "births from each class apart": (
        "S I", "> S = mu*S; > S = mu*I; S>I: b*I; *>: mu", {"S": 9, "I": 1}, "10*b/mu",
    ),
    "reinfection of the latent": (
        "S E I", "> S = L; S>E: b*I; E>I: k; E>I: p*b*I; *>: mu", None, "b*L*k/(mu^2*(k+mu))",
    ),
}  # fmt: skip


def at(expression, values):
    return float(expression.xreplace({sympy.Symbol(k): sympy.Float(v) for k, v in values.items()}))


def with_total(draw, names, lines):
    return draw(names, lines, N=" + ".join(names.split()))


@pytest.mark.parametrize("case", CASES)
def test_formula_and_value(draw, case):
    names, lines, initial, expected = CASES[case]
    model = with_total(draw, names, lines)
    formula = model.r0(initial=initial)
    rng = np.random.default_rng(2)
    draws = {name: rng.uniform(0.1, 0.9, 4) for name in model.parameter_names}
    for row, value in enumerate(model.r0_value(draws, initial=initial)):
        values = {name: column[row] for name, column in draws.items()}
        assert value == pytest.approx(at(as_expression(expected), values), rel=1e-9)
        assert at(formula, values) == pytest.approx(value, rel=1e-9)


def test_three_types_of_rank_two_have_a_formula(draw):
    lines = "A>a: x*c + k*(a+b); B>b: y*c; C>c: z*(a+b); a>A: g; b>B: g; c>C: m"
    model, initial = draw("A a B b C c", lines), dict.fromkeys("ABC", 1)
    values = {"x": 0.3, "y": 0.5, "z": 0.7, "k": 0.2, "g": 0.4, "m": 0.9}
    matrix = np.array([[0.2, 0.2, 0.3], [0, 0, 0.5], [0.7, 0.7, 0]]) / [0.4, 0.4, 0.9]
    expected = max(np.linalg.eigvals(matrix).real)
    assert at(model.r0(initial=initial), values) == pytest.approx(expected)


def test_a_state_with_no_formula_stays_a_symbol(draw):
    model = draw("S V I", "> S = 10; S>V = min(d, S); S>I: b*I; I> = min(c*I, beds); *>: mu")
    with pytest.warns(cm.CompartmentsWarning, match="S_0 stands for S .* r0_value"):
        assert model.r0() == as_expression("S_0*b/(c + mu)")
    values = {"d": [3, 100], "b": 1, "c": 0.5, "beds": 7, "mu": 0.5}
    assert model.r0_value(values) == pytest.approx([7 / 0.5, 10 / 1.5])
    with pytest.raises(cm.CompartmentsError, match="disease-free state has none"):
        model.elasticities()


def test_an_unknown_population_is_named_and_never_guessed(draw):
    model = draw("S I R", "S>I: b*I; I>R: g")
    with pytest.warns(cm.CompartmentsWarning, match="S_0 .* initial="):
        assert model.r0() == as_expression("S_0*b/g")
    with pytest.raises(cm.CompartmentsError, match=r"size of the population.*initial="):
        model.r0_value({"b": 1, "g": 1})
    assert model.r0(initial={"S": "M - 1", "I": 1}) == as_expression("M*b/g")
    assert model.r0(disease_free={"S": 5}) == as_expression("5*b/g")
    assert model.r0_value({"b": 1, "g": 2}, disease_free={"S": 5}) == 2.5
    assert model.r0_value({"b": 1, "g": 2}, initial={"S": 5, "I": 1, "R": 4}) == 5


def test_several_stable_states_are_listed(draw):
    model = draw("S I", "> S = r*S*(S/A - 1)*(1 - S/K); S>I: b*I; I>: g")
    values = {"r": 1, "A": 10, "K": 100, "b": 0.1, "g": 2}
    with pytest.raises(cm.CompartmentsError, match=r"\(S = [AK]\) or \(S = [AK]\)"):
        model.r0()
    with pytest.raises(cm.CompartmentsError, match=r"\(S = 100\) or \(S = 0\)"):
        model.r0_value(values)
    assert model.r0_value(values, initial={"S": 11}) == pytest.approx(5)
    with pytest.raises(cm.CompartmentsError, match="would end up empty"):
        model.r0_value(values, initial={"S": 9})


def test_a_population_that_cycles_has_no_disease_free_state(draw):
    # Prey and a predator that becomes sated: the equilibrium is unstable above K = 3.
    prey = "> S = S*(1 - S/K); S>: P/(1+S); > P = 2*S*P/(1+S)~; P>: 1; S>I: I; I>: 1"
    model, initial = draw("S I P", prey), {"S": 1.1, "P": 1.5}
    assert model.r0_value({"K": 2}, initial=initial) == pytest.approx(1)
    with pytest.raises(cm.CompartmentsError, match="cycles"):
        model.r0_value({"K": 4}, initial=initial)


@pytest.mark.parametrize("lines", ["S>I: b*I/N + e; I>R: g", SIR + "; > I = e", SIR + "; S>I: e"])
def test_imports(draw, lines):
    model, values = with_total(draw, "S I R", lines), {"b": 3, "g": 2, "e": 0.1}
    for ask in (model.r0, lambda: model.r0_value(values)):
        with pytest.raises(cm.CompartmentsError, match=r"no disease-free state.*infected=\['I'\]"):
            ask()
    assert model.r0({"e": 0}) == model.r0(infected=["I"]) == as_expression("b/g")
    assert model.r0_value(values | {"e": 0}) == model.r0_value(values, infected=["I"]) == 1.5


@pytest.mark.parametrize("patch", ["S>I: b*I + e", "S>I: b*I; S>I: e", "S>I: b*J; S>I: b*I + e"])
def test_imports_into_one_patch_do_not_make_its_susceptibles_infected(draw, patch):
    model = draw("S I T J", patch + "; T>J: b*(I + J); I>S: g; J>T: g")
    with pytest.raises(cm.CompartmentsError, match=r"infected=\['I', 'J'\]"):
        model.r0()


def test_time(draw):
    model = draw("S I R", "S>I: beta*I/N; I>R: g", beta="b*(1 + cos(t))", N="S+I+R")
    for ask in (model.r0, lambda: model.r0_value({"b": 1, "g": 1})):
        with pytest.raises(cm.CompartmentsError, match="S -> I changes with time"):
            ask()
    assert model.r0({"t": 0}) == as_expression("2*b/g")
    assert model.r0_value({"b": 1, "g": 1, "t": [0, np.pi / 2]}) == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("names", "lines", "message"),
    [
        ("A B", "A>B: b", "no flow is an infection"),
        ("S I", "S>I: b*I", "never ends"),
        ("S E I", "S>E: b*I; E>I: b; I>E: 1", "never ends"),
        ("S V I", "S>V: b; S>I: b*I/(S+V); I>: 1", "would end up empty.*disease_free="),
        ("S I", "> S = 1; S>I: b*sqrt(I); *>: 1", "no finite rate per case"),
    ],
)
def test_diagrams_without_an_r0(draw, names, lines, message):
    model = draw(names, lines)
    with pytest.raises(cm.CompartmentsError, match=message):
        model.r0(initial={"S": 9} if "S" in names else None)
    with pytest.raises(cm.CompartmentsError, match=message):
        model.r0_value({"b": 0.5}, initial={"S": 9} if "S" in names else None)


@pytest.mark.parametrize("method", ["r0", "r0_value"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {"betta": 1}}, "Did you mean 'beta'"),
        ({"parameters": [1, 2]}, "names with values"),
        ({"parameters": {"beta": float("nan"), "gamma": 1}}, "'beta'.*finite"),
        ({"parameters": {"beta": None, "gamma": 1}}, "'beta'"),
        ({"parameters": {"beta": -1, "gamma": 1}}, "below 0"),
        ({"parameters": {"beta": 1, "gamma": -1}}, "never ends"),
        ({"parameters": {"beta": 1, "gamma": 0}}, "never ends"),
        ({"initial": {"s": 1}}, "Did you mean 'S'"),
        ({"initial": {"S": -1}}, "below 0"),
        ({"infected": "I"}, "must be a list"),
        ({"infected": ["J"]}, "unknown compartment"),
        ({"infected": []}, "infected"),
        ({"disease_free": {"S": 1, "I": 1}}, "leave 'I' empty"),
        ({"disease_free": {}}, "disease_free must give"),
    ],
)
def test_bad_input(method, options, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        getattr(sir, method)(**{"parameters": {"beta": 1, "gamma": 1}} | options)


def test_the_mark_decides_what_is_new(draw):
    flows = [cm.Flow("S", "I", rate="b*I"), cm.Flow("I", None, rate="g")]
    for mark, expected in ((None, "b/(g - v)"), (True, "b/g + v/g")):
        model = cm.Model(["S", "I"], [*flows, cm.Flow(None, "I", total="v*I", infection=mark)])
        assert sympy.cancel(model.r0(initial={"S": 1}) - as_expression(expected)) == 0
    rumour = [cm.Flow("S", "A", rate="9*A", infection=False), cm.Flow("A", "S", rate="1")]
    found = cm.Model(["S", "I", "A"], flows + rumour).next_generation(initial={"S": 1})
    assert (found.infected, found.r0) == (("I",), as_expression("b/(9*g)"))


def test_defaults_fill_in_and_formulas_keep_their_symbols(draw):
    model = draw("S I R", SIR, {"g": 0.25, "b": "R_0 * g"}, N="S+I+R")
    assert model.r0() == as_expression("b/g")
    assert model.r0_value({"R_0": 3}) == 3
    with pytest.raises(cm.CompartmentsError, match="'R_0' has no value"):
        model.r0_value()
    chained = draw("S I R", SIR, {"g": 0.25, "b": "c * g", "c": "2 * d"}, N="S+I+R")
    assert chained.r0_value({"b": 1}) == chained.r0_value({"d": 2}) == 4


def test_arrays_broadcast_across_chunks(draw, monkeypatch):
    monkeypatch.setattr("compartments.symbolic.inputs.NUMBERS_AT_ONCE", 50)
    model = draw("S I", "> S = r*S*(1 - S/K); S>I: b*I; I>: g")
    K, b = np.array([[1e-3], [5], [1e10]]), np.linspace(0.1, 1, 7)
    found = model.r0_value({"r": 0.3, "K": K, "b": b, "g": 2}, initial={"S": [[1e9], [0], [1]]})
    np.testing.assert_allclose(found, K * b / 2, rtol=1e-10)


def test_forty_stages_are_forty_routes(draw):
    names = [f"I{k}" for k in range(40)]
    moves = "; ".join(f"{a}>{b}: g" for a, b in zip(names, [*names[1:], ""], strict=True))
    force = "+".join(f"b{k}*I{k}" for k in range(40))
    r0 = draw(" ".join(["S", *names]), f"S>I0: {force}; {moves}").r0(initial={"S": 1})
    assert r0 == as_expression("+".join(f"b{k}/g" for k in range(40)))


def test_a_long_chain_drains_to_its_end(draw):
    names = [f"V{k}" for k in range(25)]
    doses = "; ".join(f"V{k}>V{k + 1}: {0.1 + k / 7}; V{k}>I: I/{k + 1}" for k in range(24))
    model = draw(" ".join([*names, "I"]), doses + "; V24>I: b*I; I>: 1")
    assert model.r0_value({"b": 0.002}, initial={"V0": 1000}) == pytest.approx(2)


def test_a_ring_of_forty_patches_falls_back_to_its_matrices_even_in_a_thread(draw):
    patch = "S{0}>I{0}: b*I{0}; I{0}>S{0}: g; S{0}>S{1}: m; I{0}>I{1}: m"
    lines = "; ".join(patch.format(k, (k + 1) % 40) for k in range(40))
    model = draw(" ".join(f"S{k} I{k}" for k in range(40)), lines)
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(model.next_generation, initial={"S0": 80}).result()
    assert "no useful closed form" in found.notes[0]
    assert "spectral radius of F V^-1" in str(found)
    values = {"b": 0.3, "g": 0.2, "m": 0.1}
    assert at(found.r0, values) == pytest.approx(3)
    assert model.r0_value(values, initial={"S0": 80}) == pytest.approx(3)


def test_results_are_plain_and_pickle():
    assert sir.r0().free_symbols == set(sympy.symbols("beta gamma"))
    assert type(sir.r0_value({"beta": 1, "gamma": 2})) is float
    assert pickle.loads(pickle.dumps(sir)).r0() == sir.r0()
    assert repr(pickle.loads(pickle.dumps(sir.odes()))) == repr(sir.odes())


def test_the_derivation_shows_each_step():
    found = seir.next_generation()
    assert re.search(r"(?s)E, I.*S -> E.*S = N.*F = .*V = .*K = .*R0 = beta/gamma", str(found))
    for typeset in (found.latex(), found._repr_markdown_()):
        assert r"R_{0} &= \frac{\beta}{\gamma}" in typeset
        assert typeset.count("{") == typeset.count("}")


def test_a_value_that_acts_through_a_default_is_not_ignored(draw):
    model = draw("S I", "S>I: b*I/(S+I); I>S: g", {"b": "c * p", "c": "R * g / p", "p": 0.5})
    assert model.r0({"R": 3}) == 3
    assert model.r0({"p": 1, "c": 4, "g": 2}) == 2
    assert str(model.r0({"g": 1})) == "b"
    assert model.r0({"R": 3, "b": 5, "g": 1}) == 5
    ages = model.stratify("age", ["young", "old"], mixing="separate", differ=["R"])
    assert ages.r0({"R": {"young": 3, "old": 2}}) == 3


@pytest.mark.parametrize(("initial", "r0"), [({"A": 0.9, "B": 0.1}, 2), ({"A": 0.1, "B": 0.9}, 6)])
def test_the_initial_state_chooses_between_rival_hosts(draw, initial, r0):
    rivals = "> A = A; A>: A + 2*B; > B = B; B>: B + 2*A"
    model = draw("A B I", rivals + "; A>I: 2*I; B>I: 6*I; I>: 1")
    assert model.r0(initial=initial) == r0
    assert model.r0_value(initial=initial) == pytest.approx(r0)
