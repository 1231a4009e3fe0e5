"""What is written is valid, reads back, and runs in libroadrunner as it does here."""

import libsbml
import numpy as np
import pytest
from sbml_files import biomodel, in_roadrunner, references, worst_error

import compartments as cm
from compartments import Cap, CompartmentsError, Flow, Model, Scale, Set, Transfer
from compartments.models import seir, sir
from compartments.support.plugins import installed, load_plugin

VALUES, START = {"beta": 0.5, "gamma": 0.2}, {"S": 990, "I": 10}
AGES = sir.stratify(
    "age", ["0-19", "20+"], mixing={"0-19": {"0-19": 2, "20+": 1}, "20+": {"20+": 1}},
    movement={"0-19": {"20+": 0.01}}, differ=["beta"], matrices={"up": {"0-19": {"20+": 1}}},
)  # fmt: skip
BY_AGE = {"S": {"0-19": 400, "20+": 600}, "I": {"0-19": 3, "20+": 1}}
ODD = Model(
    ["time", "β", "x"],
    [
        Flow({"time": 2}, {"β": "1 + f"}, total="logistic(f) * min(time, 5) * (t < 7 or β > 9)"),
        Flow(None, "x", total="where(sin(t) > f, -abs(x), atan(β)) - floor(t / 4) * 1.5e-7^0.1"),
    ],
    definitions={"both": "time + sqrt(β + 1)"}, parameters={"f": "tanh(g)", "g": 1 / 3},
    initial={"time": "100 * g", "x": -1}, signed=["x"], outputs=["both"], name="a <b> & \x01",
)  # fmt: skip


def doing(*interventions):
    return sir.with_interventions(interventions), VALUES, START


CASES = {
    "stages": (seir.stage("E", 3), VALUES | {"sigma": "2 * gamma"}, START),
    "strata": (AGES, VALUES | {"beta": {"0-19": 0.2, "20+": 0.4}}, BY_AGE),
    "odd": (ODD, {}, {}),
    "nearly nothing": (sir, VALUES | {"gamma": 1e-310}, START | {"R": 5e-324}),
    "phases": (sir, VALUES | {"beta": cm.Piecewise([0, 5, 9], [0.5, 0.1, "gamma"])}, START),
    "windows": doing(Scale("beta", 0.3, start=4, end=9), Cap("recovery", 2, start=2.5)),
    "transfers": doing(
        Transfer("S", "R", at=5, share=0.4), Transfer("S", None, at=5, number=100),
        Transfer(None, "I", at=1, number=7), Set({"R": "I"}, at=8),
    ),
    "triggers": doing(
        Scale("beta", 0.1, when="I > 50", until="I < 30"), Set({"R": 0}, when="R > 40"),
        Transfer("S", "R", when="I > 20", number=100),
        Transfer("S", "R", at="1.1 / gamma", share=0.1),
    ),
    "triggers by stratum": (
        AGES.with_interventions([
            Scale("beta", 0.2, when="I > 20"), Transfer("S", "R", when="I > 10", share=0.2),
            Transfer("S", "S", at=7, share=0.5, across="up"), Scale("age_mixing", 2, start=9),
        ]),
        VALUES, BY_AGE,
    ),
}  # fmt: skip


def saved(model, values, start, folder):
    """The file, and our own run under the file's ids."""
    model.save(path := folder / "m.xml", values, initial=start)
    document = libsbml.readSBML(str(path))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    faults = map(document.getError, range(document.getNumErrors()))
    assert not [x.getMessage() for x in faults if x.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    ids = {x.getName() or x.getId(): x.getId() for x in document.getModel().getListOfSpecies()}
    table = model.simulate(values, initial=start, end=15, backend="numpy").to_frame()
    assert {*model.diagram.elements} <= ids.keys()
    return path, table[list(ids)].rename(columns=ids)


@pytest.mark.parametrize("case", CASES)
def test_it_is_valid_and_reads_back(case, tmp_path):
    path, ours = saved(*CASES[case], tmp_path)
    back = cm.load_model(path).simulate(end=15, backend="numpy").to_frame()
    np.testing.assert_allclose(back[ours.columns], ours, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_libroadrunner_agrees(case, tmp_path):
    path, ours = saved(*CASES[case], tmp_path)
    np.testing.assert_allclose(in_roadrunner(path, ours, ours.index), ours, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(installed("model")))
def test_libroadrunner_agrees_on_the_built_in_models(name, tmp_path):
    model, rng = load_plugin("model", name), np.random.default_rng(0)
    values = {x: rng.uniform(0.2, 0.3) for x in model.parameter_names if x not in model.parameters}
    values |= {"k": 4} if "k" in values else {}  # a ratio above 1
    path, ours = saved(model, values, dict.fromkeys(model.compartments, 5), tmp_path)
    np.testing.assert_allclose(in_roadrunner(path, ours, ours.index), ours, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_libroadrunner_takes_the_values_that_a_file_lacks(tmp_path):
    _, ours = saved(sir, VALUES, START, tmp_path)
    sir.save(tmp_path / "bare.xml")
    theirs = in_roadrunner(tmp_path / "bare.xml", ours, ours.index, VALUES | START)
    np.testing.assert_allclose(theirs, ours, rtol=1e-6)


@pytest.mark.slow
def test_biomodels_survive_being_written(data_folder, tmp_path):
    for name, reference in references(data_folder).items():
        cm.load_model(biomodel(data_folder, name)).save(path := tmp_path / f"{name}.xml")
        theirs = in_roadrunner(path, reference["values"], reference["times"])
        back = cm.load_model(path)
        ours = back.simulate(times=reference["times"])
        assert max(worst_error(x.__getitem__, reference) for x in (theirs, ours)) < 1e-4, name
        if "r0" in reference:
            assert back.r0_value() == pytest.approx(reference["r0"], rel=1e-6), name


def test_values_that_are_left_out_stay_the_users_to_give(tmp_path):
    sir.save(tmp_path / "m.xml")
    model = cm.load_model(tmp_path / "m.xml")
    assert (
        model.parameter_names == ("beta", "gamma") and model.r0_value(VALUES, initial=START) == 2.5
    )


RENEWAL = Model(["C"], [Flow(None, "C", total="delayed(new, g)", name="new")], delays={"g": [0, 1]})


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        (RENEWAL, {}, r"cannot say delayed\(new, g\)"),
        (sir, {"beta": cm.LogNormal(0, 1)}, "parameter 'beta': SBML cannot say"),
        (sir, {"beta": [1, 2]}, "parameter 'beta': SBML cannot say"),
        (sir, {"bta": 1}, "Did you mean 'beta'"),
        (sir.with_interventions([Scale("beta", 0.5, start="2020-03-01")]), {}, "date"),
    ],
)
def test_what_sbml_cannot_say_is_refused(model, values, message, tmp_path):
    with pytest.raises(CompartmentsError, match=message):
        model.save(tmp_path / "m.xml", values)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("mark", "r0"), [(True, 1.25), (False, 4 / 3), (None, 4 / 3)])
def test_the_choice_of_new_infections_is_kept(tmp_path, mark, r0):
    flows = [cm.Flow("S", "I", rate="0.2 * I / (S + I)"), cm.Flow("I", "S", rate=0.2)]
    flows.append(cm.Flow(None, "I", total="0.05 * I", infection=mark))
    cm.Model(["S", "I"], flows).save(tmp_path / "m.xml", initial={"S": 99, "I": 1})
    model = cm.load_model(tmp_path / "m.xml")
    assert model.flows[2].infection is mark and model.r0_value({}) == pytest.approx(r0)
    assert libsbml.readSBML(str(tmp_path / "m.xml")).getNumErrors() == 0
