"""Each part of SBML against a closed form, and files that are broken or hostile."""

import math
import sys

import libsbml
import numpy as np
import pytest
from sbml_files import in_roadrunner, run, write

import compartments as cm
from compartments import CompartmentsError, CompartmentsWarning
from compartments.exchange.sbml.reader import read_sbml

TIMES = np.arange(4.0)
DECAY = {"species": {"A": 2.0}, "reactions": [("A", "", "cell * A")]}
SIR = {
    "species": {"S": 990.0, "I": 10.0, "R": 0.0},
    "parameters": {"beta": 0.5, "gamma": 0.25, "N": 0.0, "unused": 3.0},
    "starts": {"N": "S + I + R"},
    "reactions": [("S I", "I I", "cell * beta * S * I / N"), ("I", "R", "cell * gamma * I")],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "m.xml"


def test_a_constant_follows_the_initial_state_that_is_given(path):
    model = cm.load_model(write(path, volumes={"cell": 3.0}, **SIR))
    assert model.r0_value({}) == model.r0_value({}, initial={"S": 10}) == pytest.approx(2)
    result = model.simulate(initial={"S": 10}, end=1, backend="numpy")
    assert (result["N"] == 20).all() and (result["unused"] == 3).all()
    assert model.flows[1] == cm.Flow("I", "R", rate="gamma")


def test_kept_ids_can_be_set(path):
    found = read_sbml(write(path, **SIR), keep=["S", "N", "unused", "cell", "r1", "absent"])
    assert found.settings.keys() >= {"S", "N", "unused", "cell"} and "absent" not in found.names
    values = {found.settings["S"]: 90, found.settings["unused"]: 1}
    result = cm.Model.of(found.diagram).simulate(values, end=1, backend="numpy")
    assert [float(result[found.names[x]][0]) for x in ("S", "N", "r1")] == [90, 100, 2.5]


def test_a_constant_pool_of_cells_can_be_infected(path):
    pool = {"initialConcentration": 100.0, "boundaryCondition": True}
    reactions = [("T", "I", "0.01 * T * V"), ("I", "", "I"), ("", "V", "6 * I"), ("V", "", "2 * V")]
    write(path, species={"T": pool, "I": 0.0, "V": 1.0}, reactions=reactions)
    assert cm.load_model(path).r0_value({}) == pytest.approx(3)
    assert (run(path, 2)["T"] == 100).all()


def test_a_growing_volume_dilutes(path):
    result = run(write(path, **DECAY, rates={"cell": "1"}), 3)
    np.testing.assert_allclose(result.to_frame()["A"], 2 * np.exp(-TIMES) / (1 + TIMES), rtol=1e-6)


def test_volumes_and_conversion_factors_scale_each_species(path):
    other = {"initialConcentration": 0.0, "compartment": "big", "conversionFactor": "f"}
    write(
        path, volumes={"cell": 2.0, "big": 10.0}, species={"A": 2.0, "B": other},
        parameters={"f": 3.0, "slope": 0.0}, reactions=[("A", "B", "cell * A")],
        rules={"slope": "rateOf(B)"},
    )  # fmt: skip
    result = run(path, 3)
    np.testing.assert_allclose(result["B"], 1.2 * (1 - np.exp(-TIMES)), rtol=1e-6)
    np.testing.assert_allclose(result["slope"], 1.2 * np.exp(-TIMES), rtol=1e-6)


def test_a_species_may_go_below_zero(path):
    write(path, species={"A": 1.0, "B": 0.0, "C": 0.0}, reactions=[("A", "", "1"), ("", "B", "A")])
    assert cm.load_model(path).diagram.signed == ("A", "B")
    np.testing.assert_allclose(run(path, 3)["B"], TIMES - TIMES**2 / 2, atol=1e-7)


@pytest.mark.parametrize("name", ["t", "pi", "chain", "draw", "replicate", "exp", "where", "I"])
def test_reserved_names_are_kept_apart(path, name):
    write(path, species={"Q": 2.0, "Q_": 5.0}, rates={"Q": "cos(Q_ * pi * time) + 0 * Q - Q"})
    path.write_text(path.read_text().replace("Q", name))
    model = cm.load_model(path)
    own, other = model.compartments
    assert other == f"{name}_" and own in (name, f"{name}__")
    slope = 5 * np.pi
    exact = (2 - 1 / (1 + slope**2)) * np.exp(-1) - 1 / (1 + slope**2)
    assert float(run(path, 1)[own][-1]) == pytest.approx(exact, rel=1e-6)


FUNCTIONS = {
    "tan(x) + sec(x) * csc(x) - cot(x)": lambda x: math.tan(x) * 2,
    "sinh(x) + 2 * cosh(x) + sech(x) / csch(x) + coth(x)": lambda x: (
        math.sinh(x) + 2 * math.cosh(x) + math.tanh(x) + 1 / math.tanh(x)
    ),
    "arcsin(x) + 2 * arccos(x) + 3 * arccsc(1 / x) + 5 * arcsec(1 / x) + arccot(1 / x)": lambda x: (
        4 * math.asin(x) + 7 * math.acos(x) + math.atan(x)
    ),
    "arcsinh(x) + arccsch(1 / x) + arctanh(x) + arccoth(1 / x) + arccosh(2 + x)": lambda x: (
        2 * math.asinh(x) + 2 * math.atanh(x) + math.acosh(2 + x)
    ),
    "quotient(9 * x, 2) + rem(9 * x, 2) / 7 + ceil(3 * x)": lambda x: (
        math.trunc(4.5 * x) + math.fmod(9 * x, 2) / 7 + math.ceil(3 * x)
    ),
    "factorial(10 + 10 * x) + factorial(3)": lambda x: math.gamma(11 + 10 * x) + 6,
    "root(3, 2 + x) + log(2, 2 + x) + log10(2 + x)": lambda x: (
        (2 + x) ** (1 / 3) + math.log2(2 + x) + math.log10(2 + x)
    ),
    "xor(x > 0, x > 0.5, true) + 2 * implies(x > 0, x > 0.5) + 4 * (0 < x < 0.5)": lambda x: (
        (not 0 < x <= 0.5) * 3 + 4 * (0 < x < 0.5)
    ),
    f"piecewise({', '.join(f'{k}, x < {k / 10}' for k in range(-9, 12))})": lambda x: (
        math.floor(10 * x) + 1
    ),
    " + ".join(f"x^2 / {k}" for k in range(1, 900)): lambda x: x**2 * sum(1 / np.arange(1, 900)),
}


@pytest.mark.parametrize("text", FUNCTIONS, ids=lambda text: text[:12])
def test_mathml_functions(path, text):
    values = [-0.873, -0.2151, 0.3342, 0.7775]
    write(
        path,
        parameters={"x": 0.0, "y": 0.0},
        functions={"f": f"lambda(x, {text})"},
        rules={"y": "f(x)"},
    )
    found = run(path, 1, parameters={"x": values})["y"][:, 0]
    np.testing.assert_allclose(found, list(map(FUNCTIONS[text], values)), rtol=1e-11)


def event(values, priority=None, when="time > 1", **options):
    return {"when": when, "values": values, **options} | (
        {"priority": priority} if priority else {}
    )


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([event({"x": "2"}, "1"), event({"x": "3"}, "5")], 2),
        ([event({"x": "x + 1"}, "1"), event({"x": "x * 5"}, "5")], 2),
        ([event({"x": "x + 1"}, "1", early=False), event({"x": "x * 5"}, "5")], 6),
        ([event({"x": "2"}, "time"), event({"x": "3"}, "time / 2")], 3),
        ([event({"x": "2"}, "2"), event({"x": "9"}, "1", "time > 1 && x < 2", lasts=False)], 2),
        ([event({"y": "1"}, "3"), event({"x": "4"}, "1"), event({"x": "7"}, "2", "y > 0")], 4),
        ([event({"y": "1"}), event({"x": "7"}, when="y > 0")], 7),
    ],
)
def test_events_that_are_due_together_run_as_the_standard_says(path, events, expected):
    write(path, parameters={"x": 1.0, "y": 0.0}, events=events)
    assert run(path, 2)["x"].values.tolist() == [1, 1, expected]


def fast(model):
    model.getReaction(0).setFast(True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": [event({"A": "1"}, delay="2")]}, "an event with a delay is not supported"),
        ({"events": [event({"A": x}, "1") for x in "12"]}, "random order of events"),
        ({"starts": {"A": "delay(A, 1)"}}, "the function delay is not supported"),
        ({"starts": {"A": "INF"}}, "infinite or not a number"),
        ({"change": lambda m: m.createAlgebraicRule()}, "an algebraic rule is not supported"),
        ({"change": fast, "level": (3, 1)}, "a fast reaction is not supported"),
        ({"change": lambda m: m.getReaction(0).unsetKineticLaw()}, "without a kinetic law"),
        ({"starts": {"A": "k"}}, "nothing has the id 'k'"),
        ({"starts": {"A": "f(1)"}}, "'f' is not defined"),
        ({"starts": {"A": "10^10^10"}}, "exponent"),
        ({"parameters": {"A": 1.0}}, "used twice"),
        ({"rates": {"A": "1"}}, "has a rule too"),
        ({"starts": {"A": "f(1)"}, "functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        ({"parameters": {"a": 0.0, "b": 0.0}, "rules": {"a": "b", "b": "a"}}, "by way of itself"),
        ({"parameters": {"a": 0.0}, "starts": {"a": "a + 1"}}, "by way of itself"),
        ({"parameters": {"a": 0.0}, "starts": {"a": "A", "A": "a"}}, "by way of itself"),
        ({"parameters": {"a": 0.0}, "rates": {"a": "rateOf(a)"}}, "by way of itself"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(path, options, message):
    with pytest.raises(CompartmentsError, match=f"m.xml: .*{message}"):
        cm.load_model(write(path, **DECAY | options))


@pytest.mark.parametrize(
    "body", ["sin({0}(x)) + cos({0}(x))", "{0}(sin(x) + cos(x))", "{0}({0}(x))"]
)
def test_functions_cannot_multiply_without_end(path, body):
    functions = {f"f{k + 1}": f"lambda(x, {body.format(f'f{k}')})" for k in range(60)}
    write(
        path,
        species={"A": 1.0},
        functions={"f0": "lambda(x, x)"} | functions,
        rates={"A": "f60(A)"},
    )
    with pytest.raises(CompartmentsError, match="above the limit"):
        cm.load_model(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY a SYSTEM "secret.txt">]><sbml ', "DOCTYPE"),
        ("<sbml ", '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml ', "DOCTYPE"),
        ("<ci> A </ci>", "<apply><abs/>" * 9999 + "<cn>1</cn>" + "</apply>" * 9999, "nesting"),
        ("<ci> A </ci>", "<ci> A </ci>" * 99_999, "operands"),
        ("<ci> A </ci>", "<ci>__import__('os').getcwd()</ci>", "nothing has the id"),
        ("<ci> A </ci>", "<matrix/>", "is not valid SBML"),
        ("<ci> A </ci>", "<cn>1,5</cn>", "is not valid SBML"),
        ('initialConcentration="2"', 'initialConcentration="two"', "is not valid SBML"),
        ("</sbml>", "", "not valid XML"),
        ("<ci> A </ci>", '<cn type="integer">1.5</cn>', "no decimal number"),
        ("<ci> A </ci>", "<piecewise><ci>A</ci></piecewise>", "<piecewise> cannot hold"),
        ("<ci> A </ci>", "<logbase><ci>A</ci></logbase>", "<apply> cannot hold"),
        ("<ci> A </ci>", "<apply><root/><degree><cn>3</cn></degree></apply>", "cannot hold"),
        ("<ci> A </ci>", "A", "cannot hold text"),
        ('initialConcentration="2"', 'initialConcentration="2" initialAmount="3"', "both an"),
        ('version="2"', 'version="0"', "Correct the tag <sbml>"),
        ('level="3"', 'level="2"', "Correct the tag <sbml>"),
        ("<model>", '<model><x:rule xmlns:x="urn:x"/>', "neither SBML nor MathML"),
        ("sbml", "html", "not SBML"),
        (
            "<model>",
            '<model xmlns:q="http://www.sbml.org/sbml/level3/version1/qual/version1"><q:a/>',
            "package 'qual' is not supported",
        ),
    ],
    ids=lambda text: text[:14],
)
def test_hostile_and_broken_files(path, old, new, message):
    path.write_text(write(path, **DECAY).read_text().replace(old, new))
    with pytest.raises(CompartmentsError, match=message):
        cm.load_model(path)


def test_other_encodings_and_levels_are_read(path):
    model = cm.load_model(write(path, **DECAY))
    path.write_bytes(path.read_text().replace("UTF-8", "UTF-16").encode("utf-16"))
    assert cm.load_model(path) == model == cm.load_model(write(path, **DECAY, level=(2, 1)))


def level_1(path, rule="k", name="k", reference=""):
    path.write_text(
        f"""<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model>
        <listOfCompartments><compartment name="c" volume="2"/></listOfCompartments>
        <listOfSpecies><species name="A" compartment="c" initialAmount="4"/></listOfSpecies>
        <listOfParameters><parameter name="y" value="-1"/><parameter name="{name}" value="7"/>
        </listOfParameters><listOfRules><parameterRule name="y" formula="{rule}"/></listOfRules>
        <listOfReactions><reaction name="r"><listOfReactants>
        <speciesReference species="A" {reference}/></listOfReactants><kineticLaw formula="1"/>
        </reaction></listOfReactions></model></sbml>"""
    )
    return path


def test_level_1_is_read_by_its_own_rules(path):
    rule = "log(k1e) + sqr(k1e) + -2^2 + 1.5e-1 + .5 + 3000000000 / 1E9 + pi"
    result = run(level_1(path, rule, "k1e", 'stoichiometry="3" denominator="2"'), 1)
    assert float(result["y"][0]) == pytest.approx(math.log(7) + 56.65 + math.pi)
    np.testing.assert_allclose(result["A"], [2, 1.25])


@pytest.mark.parametrize("name", ["Pi", "pi", "true", "False", "exponentiale"])
def test_in_level_1_an_id_comes_before_a_constant_of_its_name(path, name):
    assert float(run(level_1(path, f"2 * {name}", name), 1)["y"][0]) == 14


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"rule": x}, "is no formula of level 1") for x in ("k +", "k k", "k > 2", "")),
        *(({"rule": x}, "is no number") for x in ("2e", "1e2.5", "1" + "0" * 25)),
        ({"reference": 'denominator="0"'}, "denominator of 0"),
    ],
)
def test_what_libsbml_would_misread_in_level_1_is_refused(path, options, message):
    with pytest.raises(CompartmentsError, match=message):
        cm.load_model(level_1(path, **options))


@pytest.mark.parametrize("kind", ["local parameter", "function"])
def test_an_id_with_two_meanings_is_refused(path, kind):
    def change(model):
        law = model.getReaction(0).getKineticLaw()
        create = model.createFunctionDefinition if kind == "function" else law.createLocalParameter
        for element in (create(), create()):
            element.setId("k")

    with pytest.raises(CompartmentsError, match="'k' is used twice"):
        cm.load_model(write(path, **DECAY, change=change))


@pytest.mark.parametrize(
    ("mathml", "value"),
    [
        ('<cn type="integer">7800000000</cn>', 7.8e9),
        *((f"<apply><{x}/><cn>5</cn></apply>", 1) for x in ("and", "or", "xor")),
    ],
)
def test_valid_mathml_that_is_seldom_written(path, mathml, value):
    write(path, parameters={"x": 0.0, "y": 0.0}, rules={"y": "x"})
    path.write_text(path.read_text().replace("<ci> x </ci>", mathml))
    assert float(run(path, 1)["y"][0]) == value


def test_an_attribute_may_have_the_prefix_of_sbml_itself(path):
    text = write(path, **DECAY, level=(2, 4)).read_text()
    own = 'xmlns:s="http://www.sbml.org/sbml/level2/version4" s:initialConcentration'
    path.write_text(text.replace("initialConcentration", own))
    assert float(run(path, 1)["A"][0]) == 2


def test_what_is_missing_is_said(path, monkeypatch):
    write(path, **DECAY, change=lambda model: model.getCompartment(0).unsetSize())
    with pytest.warns(CompartmentsWarning, match="has no size"):
        cm.load_model(path)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(CompartmentsError, match=r"compartments\[sbml\]"):
        cm.load_model(path)


def random_model(path, rng):
    """Species of every kind, in volumes that change in every way, with events on any of them."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    species, rates, starts, rules = {}, {}, {}, {"y": "A + B * u + r0"}
    for name in "ABC":
        species[name] = {
            pick("initialAmount", "initialConcentration"): rng.uniform(1, 2),
            "hasOnlySubstanceUnits": pick(True, False, False), "compartment": pick("u", "v"),
            "boundaryCondition": pick(True, False, False),
        } | pick({}, {}, {"conversionFactor": "f"})  # fmt: skip
        if species[name]["boundaryCondition"] and pick(True, False):
            rates[name] = pick("0.1", f"-k * {name}")
    rates |= pick({}, {"u": "0.2"}, {"k": "-0.1 * k"})
    # libroadrunner dilutes a concentration that has a rate rule, if its volume has an assignment.
    if all(species[name]["compartment"] == "u" for name in rates.keys() & species.keys()):
        rules |= pick({}, {"v": "1 + k"}, {"v": "2 + sin(time)"})
    starts |= pick({}, {"f": "A + u"}, {"B": "2 * A + time"}, {"k": "u / 9"})
    settable = [name for name in "ABCuvk" if name not in rules]
    events = [
        event(
            {name: pick("1.5", f"{name} * 2", "abs(A) / 2 + 1")},
            when=pick(f"time > {1.1 + place}", f"time^2 >= {0.3 + place}"),
        )
        for place, name in enumerate(rng.choice(settable, rng.integers(3)).tolist())
    ]
    return write(
        path, species=species, volumes={"u": 2.0, "v": 0.5}, rates=rates, rules=rules,
        parameters={"k": 0.3, "f": 1.5, "y": 0.0}, starts=starts, events=events,
        reactions=[("A B", "C C", "k * A * B * u"), ("C", pick("A", ""), pick("k * C", "0.1"))],
    )  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_random_models_run_as_in_libroadrunner(path, seed):
    random_model(path, np.random.default_rng(seed))
    document = libsbml.readSBML(str(path))
    names = {
        x.getId(): x.getHasOnlySubstanceUnits() for x in document.getModel().getListOfSpecies()
    }
    names |= dict.fromkeys("uvkfy", True)
    theirs = in_roadrunner(path, [x if own else f"[{x}]" for x, own in names.items()], TIMES)
    for model in (cm.load_model(path), cm.Model.of(read_sbml(path, keep=names).diagram)):
        ours = model.simulate(end=3)
        np.testing.assert_allclose(np.transpose([ours[x] for x in names]), theirs, 1e-5, 1e-7)


@pytest.mark.parametrize("size", [1.0, 4.0])
def test_an_infection_may_cross_between_volumes(path, size):
    ward = {"initialAmount": 1.0, "compartment": "ward"}
    write(
        path, volumes={"cell": 1.0, "ward": size}, species={"S": 99.0, "I": ward, "R": 0.0},
        reactions=[("S", "I", "0.01 * S * I * ward"), ("I", "R", "0.5 * I * ward")],
    )  # fmt: skip
    model = cm.load_model(path)
    assert [model.r0_value(), float(model.r0(model.parameters))] == pytest.approx([2, 2])


def test_a_rule_of_constants_is_a_parameter(path):
    own = {"parameters": SIR["parameters"] | {"R0": 3.0}}
    write(path, **SIR | own, rules={"beta": "R0 * gamma", "gamma": "1 / 4"})
    model = cm.load_model(path)
    found = [model.r0_value(x) for x in ({}, {"gamma": 1}, {"R0": 4}, {"beta": 0.5})]
    assert found == pytest.approx([3, 3, 4, 2])
    assert "beta" not in read_sbml(path, keep=["beta"]).settings


@pytest.mark.parametrize(
    ("rules", "loss", "gain"),
    [({"k": "1 / D"}, "E / D", "k * E"), ({"k": "2 * h", "h": "0.5 / D"}, "k * E", "E / D")],
)
def test_a_gain_is_paired_with_its_loss_through_a_rule(path, rules, loss, gain):
    sizes = {"S": 600.0, "E": 0.0, "I": 400.0, "D": 5.0, "g": 0.0} | dict.fromkeys(rules, 0.0)
    rates = {"S": "-S * I / 1000", "E": f"S * I / 1000 - {loss}", "I": f"{gain} - g * I"}
    model = cm.load_model(write(path, parameters=sizes, rules=rules | {"g": "1 / 4"}, rates=rates))
    assert model.r0_value({"g": 0.5}) == pytest.approx(2)


@pytest.mark.parametrize("counted", [True, ["r0"]])
def test_a_counted_reaction_is_a_named_flow(path, counted):
    write(path, **SIR, volumes={"cell": 3.0}, rules={"unused": "r0"})
    result = cm.load_model(path, counted=counted).simulate(end=21, step=7, backend="numpy")
    np.testing.assert_allclose(result["r0"][1:], -np.diff(result["S"]))
    np.testing.assert_allclose(result["unused"], 1.5 * result["S"] * result["I"] / 1000)


@pytest.mark.parametrize(
    ("counted", "message"),
    [(["r9"], "unknown reaction 'r9'"), ("r0", "list of ids"), (["r1"], "changes no species")],
)
def test_what_cannot_be_counted_is_refused(path, counted, message):
    write(path, species={"A": 1.0}, reactions=[("A", "", "A"), ("A", "A", "A")])
    with pytest.raises(CompartmentsError, match=message):
        cm.load_model(path, counted=counted)
