import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stratified import (
    AGES,
    CELLS,
    CONTACTS,
    FLAT_INITIAL,
    INITIAL,
    REGIONS,
    VALUES,
    stratified,
    written_out,
)

import compartments as cm
from compartments.estimators import EnsembleMCMC
from compartments.models import sir
from compartments.results import quantities

PRIOR = cm.LogNormal(-2, 1)
DATA = pd.DataFrame(np.random.default_rng(1).poisson(9, (8, 3)), range(1, 9), ["a", "b", "c"])
OPTIONS = {"method": "rk4", "backend": "numpy"}


def observing(*observations, parameters=None, **options):
    return cm.Problem(
        stratified(), DATA, parameters=parameters or {"beta": PRIOR, "gamma": PRIOR},
        initial=INITIAL, observations=observations, **OPTIONS | options,
    )  # fmt: skip


@pytest.mark.parametrize("backend", ["numpy", pytest.param("numba", marks=pytest.mark.slow)])
def test_the_value_and_gradient_are_those_of_the_model_written_out(backend):
    ours = observing(
        cm.Observe("a", cm.Poisson("sum(infection)")),
        cm.Observe("b", cm.Poisson("I"), stratum=["old", "south"]),
        cm.Observe("c", cm.Poisson("sum(recovery, region)"), stratum=["young", "adult"]),
        method="difference",
        backend=backend,
    )
    means = {
        "a": " + ".join(f"infection_{a}_{r}" for a, r in CELLS),
        "b": "I_old_south",
        "c": " + ".join(f"recovery_{a}_{r}" for a, r in CELLS if a != "old"),
    }
    names = [f"beta_{a}" for a in AGES] + [f"gamma_{r}" for r in REGIONS]
    theirs = cm.Problem(
        written_out(), DATA, parameters=dict.fromkeys(names, PRIOR), initial=FLAT_INITIAL,
        observations=[cm.Observe(column, cm.Poisson(mean)) for column, mean in means.items()],
        method="difference", backend="numpy",
    )  # fmt: skip
    assert ours.posterior.labels == [name.replace("_", "[") + "]" for name in names]
    points = np.random.default_rng(1).normal(-2, 0.3, (4, 5))
    pairs = zip(*(p.posterior.value_and_gradient(points) for p in (ours, theirs)), strict=True)
    for found, expected in pairs:
        assert np.isfinite(found).all() and found == pytest.approx(expected, rel=1e-9)


def test_the_likelihood_takes_values_by_label_and_parameters_of_its_own():
    reporting = {"young": 0.2, "adult": cm.Beta(2, 2), "old": 0.9}
    problem = observing(
        cm.Observe("a", cm.Poisson("sum(rho * infection)")),
        parameters=VALUES | {"beta": PRIOR, "rho": reporting},
    )
    run = stratified().simulate(VALUES, initial=INITIAL, end=8, **OPTIONS)
    means = run["infection"][1:].sum("region").to_numpy() @ [0.2, 0.5, 0.9]
    values = {"beta": pd.Series(VALUES["beta"]).iloc[::-1], "rho[adult]": 0.5}
    for copy in (problem, pickle.loads(pickle.dumps(problem))):
        assert copy.log_likelihood(values) == pytest.approx(
            stats.poisson(means).logpmf(DATA["a"]).sum()
        )
    draws = quantities.Quantities(problem.spec, problem.posterior.scope).at(np.zeros((1, 1, 4)))
    assert draws["rho"].values.ravel() == pytest.approx([0.2, 0.5, 0.9])


def test_a_fit_recovers_each_ages_parameter(tmp_path):
    model = sir.stratify("age", AGES, mixing=CONTACTS, differ=["beta"])
    values, initial = VALUES | {"gamma": 0.25}, {"S": INITIAL["S"]["north"], "I": {"adult": 50}}
    run = model.simulate(values, initial=initial, end=50, method="difference", backend="numpy")
    means = run["infection"].to_pandas().iloc[1:]
    data = pd.DataFrame(np.random.default_rng(1).poisson(means), means.index, AGES)
    problem = cm.Problem(
        model, data, parameters={"beta": PRIOR, "gamma": PRIOR}, initial=initial,
        observations=[cm.Observe(age, cm.Poisson("infection"), stratum=age) for age in AGES],
        method="difference",
    )  # fmt: skip
    fit = EnsembleMCMC(seed=1).fit(problem)
    fit.save(tmp_path / "fit.nc")
    loaded = cm.load_fit(tmp_path / "fit.nc")
    for age, truth in values["beta"].items():
        draws = loaded.draws["beta"].sel(age=age)
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.1 * truth
    assert loaded.draws["R0"].mean() == pytest.approx(
        model.r0_value(values, initial=initial), rel=0.02
    )
    assert loaded.problem.log_likelihood(values) == pytest.approx(problem.log_likelihood(values))
    assert loaded.forecast(days=3)["I"].dims == ("draw", "time", "age")


def test_r0_is_left_out_when_it_would_take_too_long(monkeypatch):
    monkeypatch.setattr(quantities, "_WORK_FOR_R0", 1000)
    problem = observing(cm.Observe("a", cm.Poisson("sum(I)")))
    found = quantities.Quantities(problem.spec, problem.posterior.scope)
    assert "R0" not in found.at(np.zeros((2, 5, 5)))
    assert "too long" in found.notes[0]


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        (cm.Observe("a", cm.Poisson("I")), "differs by age"),
        (cm.Observe("a", cm.Poisson("I"), stratum="old"), "differs by region"),
        (cm.Observe("a", cm.Poisson("I"), stratum="olf"), "Did you mean 'old'"),
        (cm.Observe("a", cm.Poisson("sum(I)"), stratum="old"), "nothing in it differs by age"),
        (cm.Observe("a", cm.Normal("I", 1), stratum=["old", "young", "north"]), "only a count"),
    ],
)
def test_refusals(observation, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        observing(observation)
