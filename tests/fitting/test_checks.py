"""Each check fires on a problem that has its fault. Elsewhere, any warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from problems import school

import compartments as cm
from compartments.estimators import NUTS, EnsembleMCMC, MaximumLikelihood, MaximumPosterior
from compartments.models import sir

pytestmark = pytest.mark.filterwarnings("ignore::compartments.support.errors.CompartmentsWarning")


def said(fit, words):
    return [message for message in fit.warnings if words in message]


def counts(values, family, **parameters):
    data = pd.DataFrame({"y": values}, range(1, len(values) + 1))
    return cm.Problem(None, data, parameters=parameters, observations=[cm.Observe("y", family)])


def test_a_ridge_and_a_parameter_that_the_data_did_not_inform():
    wide = cm.LogNormal(2, 1)
    problem = counts([50, 55, 45, 52], cm.Poisson("a * b + 1e-9 * c"), a=wide, b=wide, c=wide)
    fit = NUTS(seed=1).fit(problem)
    assert said(fit, "a and b lie along a ridge")
    assert said(fit, "did not inform 'c':")


def test_a_likelihood_that_is_too_narrow_but_not_one_stray_value():
    rng = np.random.default_rng(0)
    scattered, stray = rng.negative_binomial(5, 0.05, 60), np.r_[rng.poisson(100, 59), 220]
    for values, narrow in ((scattered, True), (stray, False)):
        fit = MaximumLikelihood(seed=1).fit(counts(values, cm.Poisson("m"), m=cm.Flat(lower=0)))
        assert bool(said(fit, "too narrow")) == narrow


def test_divergences_at_a_sharp_edge():
    fit = NUTS(seed=1, steps=500).fit(counts([4.0, 5.0], cm.Uniform(0, "top"), top=cm.Gamma(2, 1)))
    assert said(fit, "diverged")
    assert not fit.converged


def test_a_step_that_is_too_coarse_and_the_advice_that_mends_it():
    ill = sir.simulate({"beta": 3, "gamma": 1}, initial={"S": 1e5, "I": 1}, end=12).to_frame()["I"]
    problem = cm.Problem(
        sir, pd.DataFrame({"ill": np.random.default_rng(0).poisson(ill)}, ill.index), start=0,
        parameters={"beta": cm.LogNormal(1, 0.5), "gamma": cm.LogNormal(0, 0.5)},
        initial={"S": 1e5, "I": 1}, observations=[cm.Observe("ill", cm.Poisson("I"))], substeps=1,
    )  # fmt: skip
    (advice,) = said(MaximumPosterior(seed=1).fit(problem), "too coarse")
    substeps = int(advice.rstrip(".").split("=")[-1])
    assert not said(MaximumPosterior(seed=1).fit(problem.replace(substeps=substeps)), "too coarse")


def test_difference_equations_that_go_below_zero():
    model = cm.Model(["A", "B"], [cm.Flow("A", "B", rate="k")])
    problem = cm.Problem(
        model, pd.DataFrame({"y": [150.0, 75]}, [1, 2]), parameters={"k": cm.LogNormal(0, 1)},
        initial={"A": 100}, observations=[cm.Observe("y", cm.Normal("B", 1))],
        method="difference", backend="numpy",
    )  # fmt: skip
    assert said(MaximumPosterior(seed=1).fit(problem), "'A' goes below zero at t = 1")


def test_data_that_the_model_cannot_produce():
    problem = school(initial={"S": 763}, backend="numpy")
    with pytest.raises(cm.CompartmentsError, match=r"'in_bed' is 3 at 1978-01-22.*expects 0"):
        EnsembleMCMC(seed=1).fit(problem)


def test_a_mismatch_is_refused_with_the_estimators_that_would_do():
    walk = school().replace(parameters={"beta": cm.RandomWalk(1.7, 0.1)})
    with pytest.raises(cm.CompartmentsError, match=r"MaximumLikelihood needs.*beta.normals.*NUTS"):
        MaximumLikelihood().fit(walk)
    with pytest.raises(cm.CompartmentsError, match="every parameter is fixed"):
        NUTS().fit(school(parameters={"beta": 1, "gamma": 1, "k": 1}))


def test_slips_in_the_set_up_are_named_before_their_symptoms():
    flows = [cm.Flow("S", "I", rate="beta * I / 763"), cm.Flow("I", "R", rate="(1 - p) * gamma")]
    model = cm.Model(["S", "I", "R"], flows, parameters={"p": 1.5})
    problem = school(backend="numpy", method="difference").replace(model=model)
    assert (
        "flow I -> R runs backwards" in MaximumPosterior(seed=1, starts=1).fit(problem).warnings[0]
    )
    with pytest.warns(cm.CompartmentsWarning, match="runs backwards") as caught:
        model.simulate({"beta": 1, "gamma": 0.1}, initial={"I": 1, "R": 99}, end=3, backend="numpy")
    assert caught[0].filename == __file__
    nobody = school(backend="numpy", method="difference", initial={"I": 200}, start="1978-01-25")
    fit = MaximumPosterior(seed=1, starts=1).fit(nobody)
    assert said(fit, "'S' is not in initial")
    assert "3 row(s) of the data lie before the start, and are not fitted." in fit.notes


def test_an_intervention_adds_only_the_phases_in_which_it_changes():
    lasting, stale = cm.Scale("beta", 0.9, start=5), cm.Scale("beta", 0.5, start=-9, end=-3)
    fit = MaximumPosterior(seed=1, starts=1).fit(school(interventions=[lasting, stale]))
    assert said(fit, "does nothing") and fit.draws["R0"].shape[2] == 2


@pytest.mark.parametrize(
    ("family", "is_noted"),
    [
        (cm.Poisson("m"), True),
        (cm.NegativeBinomial("m", 5), True),
        (cm.Binomial(90, "m / (1 + m)"), True),
        (cm.Normal("m", 5), False),
    ],
)
def test_a_moving_average_that_is_fitted_as_counts_is_noted(family, is_noted):
    def noted(values):
        problem = counts(values, family, m=cm.LogNormal(2, 2)).replace(backend="numpy")
        return any("not whole numbers" in x for x in MaximumPosterior(seed=1).fit(problem).notes)

    assert noted([50, 52.5, np.nan, 49]) == is_noted
    assert not noted([50, 0.1 * 3 * 170, np.nan, 49])
