"""A model's own initial state, signed compartments, and the values of definitions in a run."""

import pickle

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments import CompartmentsError, Flow, Model
from compartments.models import sir

NUMPY = {"backend": "numpy"}


def mass_action(rate="beta * I", **options):
    flows = [Flow("S", "I", rate=rate, name="infection"), Flow("I", "R", rate="gamma")]
    own = {"parameters": {"beta": 0.001, "gamma": 0.25, "size": 1000}}
    own |= {"initial": {"S": "size - I", "I": 2}, "definitions": {"share": "I / (S + I + R)"}}
    return Model(options.pop("compartments", ["S", "I", "R"]), flows, **own | options)


def test_the_default_state_is_overridden_by_name(tmp_path):
    model = mass_action()
    assert model.simulate(end=1, **NUMPY).to_frame().iloc[0].tolist() == [998, 2, 0, 0]
    run = model.simulate({"size": 500}, initial={"I": 5}, end=1, **NUMPY)
    assert run.to_frame().iloc[0].tolist() == [495, 5, 0, 0]
    assert model.r0_value() == pytest.approx(4)
    assert model.r0_value({"size": 500}, initial={"I": 5}) == pytest.approx(2)
    assert str(model.r0()) == "beta*size/gamma"
    assert model.elasticities({})["size"] == pytest.approx(1)
    assert model.outbreak_probability() == pytest.approx(1 - 0.25**2)
    assert model.stage("I", 2).simulate(end=1, **NUMPY)["I"][0] == 2
    model.save(tmp_path / "m.toml")
    assert cm.load_model(tmp_path / "m.toml") == model == pickle.loads(pickle.dumps(model))


def test_a_problem_starts_from_it():
    model, data = mass_action(), pd.DataFrame({"ill": [4, 9]}, index=[1, 2])
    options = {"parameters": {"beta": cm.LogNormal(-7, 1)}, **NUMPY}
    options["observations"] = [cm.Observe("ill", cm.Poisson("I"))]
    own, given = (cm.Problem(model, data, initial=x, **options) for x in ({}, {"S": 998, "I": 2}))
    point = np.array([[-7.0]])
    values = [x.posterior.value_and_gradient(point)[0] for x in (own, given)]
    assert values[0] == pytest.approx(values[1]) and np.isfinite(values[0])


def test_rates_that_change_are_taken_at_the_start_only_if_there_is_one():
    waning = "beta * exp(-t / 10) * I"
    assert mass_action(waning).r0_value() == pytest.approx(4)
    assert mass_action(waning).r0_value({"t": 10}) == pytest.approx(4 / np.e)
    assert "taken at t = 0" in str(mass_action(waning).next_generation())
    without = mass_action(waning, initial=None, parameters={"beta": 0.001, "gamma": 0.25})
    with pytest.raises(CompartmentsError, match="changes with time"):
        without.r0_value(initial={"S": 1000})
    with pytest.raises(CompartmentsError, match="give the initial state"):
        without.simulate(end=1)


def test_a_signed_compartment_without_flows_is_a_parameter_in_analyses():
    model = mass_action(
        "beta * exp(x) * I", compartments=["S", "I", "R", "x"], signed=["x"],
        initial={"S": "size - I", "I": 2, "x": -0.5},
    ).with_interventions([cm.Set({"x": -1}, when="t >= 2")])  # fmt: skip
    assert model.r0_value() == pytest.approx(4 * np.exp(-0.5))
    assert model.r0_value(initial={"x": 0}) == pytest.approx(4)
    assert model.r0_value(disease_free={"S": 500}) == pytest.approx(2 * np.exp(-0.5))
    assert model.elasticities({})["x"] == pytest.approx(-0.5)
    run = model.simulate(end=3, **NUMPY)
    np.testing.assert_allclose(run.reproduction_number(), 0.004 * np.exp(run["x"]) * run["S"])
    early = model.with_interventions([cm.Set({"x": "2 * x"}, when="t >= 0 and size > I")])
    assert early.r0_value() == pytest.approx(4 / np.e)
    assert model.stratify("age", ["a", "b"]).diagram.axes_of("x") == ()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gillespie", "multinomial"])
def test_a_signed_compartment_without_flows_holds_no_individuals(method):
    model = mass_action(
        "beta * exp(x) * I", compartments=["S", "I", "R", "x"], signed=["x"],
        initial={"S": "size - I", "I": 2, "x": -0.5},
    )  # fmt: skip
    assert (model.simulate(end=2, method=method, seed=1)["x"] == -0.5).all()


@pytest.mark.parametrize("method", ["ode", "rk4"])
def test_signed_compartments_cross_zero(method):
    flows = [Flow(None, "x", total="v"), Flow("v", None, total="x")]
    spring = Model(["x", "v"], flows, signed=["x", "v"], initial={"x": -1})
    run = spring.simulate(end=7, method=method, substeps=20, **NUMPY)
    np.testing.assert_allclose(run["x"], -np.cos(np.arange(8)), atol=1e-6)
    with pytest.raises(CompartmentsError, match="list it in signed"):
        Model(["x", "v"], flows)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"X": "size"}}, "unknown compartment 'X'"),
        ({"initial": {"S": "size", "I": -1}}, "list it in signed"),
        ({"initial": [1]}, "must map names"),
        ({"signed": ["X"]}, "unknown compartment 'X'"),
        ({"signed": "S"}, "must be a list"),
        ({"outputs": ["shaer"]}, "Did you mean 'share'"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(CompartmentsError, match=message):
        mass_action(**options)


def test_definitions_and_parameters_are_series():
    model = mass_action(outputs=["share"]).stratify("age", ["a", "b"], differ=["gamma"])
    run = model.simulate(
        {"beta": [0.001, 0.002]}, initial={"S": {"a": 600, "b": 400}, "I": {"a": 3}},
        times=[0, 1.5, 4], interventions=[cm.Scale("beta", 0.5, start=3)], **NUMPY,
    )  # fmt: skip
    np.testing.assert_allclose(run["share"], run["I"] / (run["S"] + run["I"] + run["R"]))
    np.testing.assert_allclose(run["beta"], [[1e-3, 1e-3, 5e-4], [2e-3, 2e-3, 1e-3]])
    assert list(run.to_frame())[-2:] == ["share[a]", "share[b]"]


def test_a_definition_may_hold_a_delay():
    model = Model(
        ["C"], [Flow(None, "C", total="2 * pressure", name="cases")],
        definitions={"pressure": "delayed(cases, g)"}, delays={"g": [0, 0.5, 0.5]},
        initial={"cases": 10},
    )  # fmt: skip
    run = model.simulate(end=4, method="difference", **NUMPY)
    np.testing.assert_allclose(2 * run["pressure"][1:], run["cases"][1:])


def test_defaults_that_served_an_intervention_survive_its_removal(tmp_path):
    (tmp_path / "a.toml").write_text(
        'compartments = ["I"]\nflows = [{source = "I", rate = 1}]\nparameters = {limit = 5}\n'
        'interventions = [{kind = "Set", values = {I = "1"}, when = "I > limit"}]'
    )
    cm.load_model(tmp_path / "a.toml").with_interventions([]).save(tmp_path / "b.toml")
    assert cm.load_model(tmp_path / "b.toml").parameters == {"limit": 5}


def test_a_disease_free_state_below_zero_must_be_given():
    flows = [
        Flow("S", "I", rate="exp(x) * I"),
        Flow("I", None, rate=1),
        Flow(None, "x", total="-1 - x"),
    ]
    model = Model(["S", "I", "x"], flows, signed=["x"], initial={"S": 5})
    with pytest.raises(CompartmentsError, match="disease_free="):
        model.r0_value()
    assert model.r0_value(disease_free={"S": 5, "x": -1}) == pytest.approx(5 / np.e)


@pytest.mark.slow
def test_a_sensitivity_analysis_starts_from_the_models_state():
    ranges = {"beta": (0.001, 0.002), "gamma": (0.2, 0.3)}
    runs = cm.sensitivity(mass_action(), ["R0"], parameters=ranges, end=5, seed=1).runs
    np.testing.assert_allclose(runs["R0"], 1000 * runs["beta"] / runs["gamma"])


def test_a_start_that_is_not_divided_adds_up_the_strata():
    model = mass_action(
        "beta * I / N0", compartments=["S", "I", "R", "N0"], signed=["N0"],
        initial={"S": "size - I", "I": 2, "N0": "S + I"},
    ).stratify("age", ["a", "b"])  # fmt: skip
    sizes = {"S": {"a": 10, "b": 20}, "I": {"a": 3}}
    assert model.simulate(initial=sizes, end=1, **NUMPY)["N0"][0] == 33


AGES = ["young", "old"]
MIXINGS = [
    {"mixing": "even"},
    {"mixing": "separate", "movement": {"young": {"old": 0.02}}},
    {"mixing": {"young": {"young": 0.8, "old": 0.2}, "old": {"young": 0.3, "old": 0.7}}},
]
BY_AGE = {"S": {"young": 4000, "old": 1000}, "I": {"young": 20}}


def crowded(*settings, **values):
    """An SIR in which the `settings` are signed compartments, and the other values parameters."""
    values = {"beta": 0.6, "gamma": 0.2} | values
    flows = [cm.Flow("S", "I", rate="beta * I / N"), cm.Flow("I", "R", rate="gamma + 0.5 * I / N")]
    initial = {name: values.pop(name) for name in settings}
    return cm.Model(
        ["S", "I", "R", *settings], flows, definitions={"N": "S + I + R"}, parameters=values,
        signed=settings, initial=initial,
    )  # fmt: skip


@pytest.mark.parametrize("options", MIXINGS)
@pytest.mark.parametrize("divided", [[], ["beta"], ["beta", "gamma"]])
def test_a_setting_is_stratified_as_a_parameter_is(options, divided):
    plain = crowded().stratify("age", AGES, differ=divided, **options)
    model = crowded("beta", "gamma").stratify(
        "age", AGES, compartments=["S", "I", "R", *divided], **options
    )
    runs = [x.simulate(initial=BY_AGE, end=30, **NUMPY)["R"] for x in (model, plain)]
    np.testing.assert_allclose(*runs, rtol=1e-6)
    assert model.r0_value(initial=BY_AGE) == pytest.approx(plain.r0_value(initial=BY_AGE))
    if divided:
        with pytest.raises(CompartmentsError, match="no value for the age 'old'"):
            model.simulate(initial=BY_AGE | {"beta": {"young": 1}}, end=1, **NUMPY)


@pytest.mark.parametrize("options", MIXINGS)
def test_a_trigger_from_sbml_acts_in_each_stratum_as_the_original_does(options, tmp_path):
    own = sir.with_interventions([cm.Scale("beta", 0.2, when="I > 90", until="I < 40")])
    values = {"beta": 0.6, "gamma": 0.25}
    own.save(tmp_path / "m.xml", values, initial={"S": 999, "I": 1})
    read = cm.load_model(tmp_path / "m.xml").stratify("age", AGES, **options)
    own = own.stratify("age", AGES, differ=["beta"], **options)
    runs = [x.simulate(values, initial=BY_AGE, end=40, **NUMPY) for x in (read, own)]
    np.testing.assert_allclose(runs[0]["R"], runs[1]["R"], rtol=1e-5)
    assert np.ptp(runs[0]["scale1_active"].to_numpy(), axis=1).any()


@pytest.mark.parametrize("rate", ["beta * I / N0", "beta * I / (N0 - R)"])
@pytest.mark.parametrize("reset", [[], [cm.Set({"N0": "S + I + R"}, at=10)]])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compartments": ["S", "I", "R", "N0"]},
        {"mixing": "separate"},
        {"mixing": dict.fromkeys(AGES, dict.fromkeys(AGES, 0.5))},
    ],
)
def test_with_a_setting_that_is_the_population_two_halves_make_the_whole(rate, reset, options):
    model = cm.Model(
        ["S", "I", "R", "N0"], [cm.Flow("S", "I", rate=rate), cm.Flow("I", "R", rate=0.2)],
        parameters={"beta": 0.5}, signed=["N0"], initial={"N0": "S + I + R"},
    ).with_interventions(reset)  # fmt: skip
    whole = model.simulate(initial={"S": 9990, "I": 10}, end=30, **NUMPY)["R"]
    halves = {"S": dict.fromkeys(AGES, 4995), "I": dict.fromkeys(AGES, 5)}
    divided = model.stratify("age", AGES, **options)
    parts = divided.simulate(initial=halves, end=30, **NUMPY)["R"]
    np.testing.assert_allclose(parts.sum("age"), whole, rtol=1e-6)
    assert divided.r0_value(initial=halves) == pytest.approx(2.5)
