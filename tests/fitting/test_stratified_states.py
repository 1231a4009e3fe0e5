"""Strata with latent states, or with states that the data supply."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartments as cm
from compartments.estimators import MaximumLikelihood, PoissonGLM, StateSpace
from compartments.models import sir

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not inform|ridge|draws diverged, so)")
AGES, CONTACTS = ["young", "old"], np.array([[2.0, 0.5], [0.8, 1.0]])
MODEL = sir.stratify("age", AGES, mixing=pd.DataFrame(CONTACTS, AGES, AGES), differ=["beta"])
BETA, GAMMA, KAPPA = np.array([0.15, 0.25]), 0.1, 2e4
START = np.array([[2940.0, 980], [30, 10], [30, 10]])  # compartment, age
SIZES = START.sum(axis=0)


def stepped(state):
    new, ending = BETA * state[0] * (CONTACTS @ (state[1] / SIZES)), GAMMA * state[1]
    return state + np.array([-new, new - ending, ending]), new


def simulated(rows):
    rng, states = np.random.default_rng(1), [START]
    for _ in range(rows):
        shares = stepped(states[-1])[0] / SIZES
        states.append(np.array([rng.dirichlet(KAPPA * x) for x in shares.T]).T * SIZES)
    states = np.array(states)
    return states, pd.DataFrame(rng.poisson(states[1:, 1]), range(1, rows + 1), AGES)


def noisy(data, model=MODEL, **changes):
    return cm.Problem(
        model, data, parameters={"beta": cm.LogNormal(-1, 1), "gamma": GAMMA},
        initial=pd.DataFrame(START.T, AGES, list("SIR")).to_dict(),
        noise=cm.DirichletNoise(KAPPA), method="difference",
        observations=[cm.Observe(age, cm.Poisson("I"), stratum=age) for age in AGES], **changes,
    )  # fmt: skip


def test_the_joint_density_is_a_dirichlet_in_each_stratum():
    states, data = simulated(4)
    shares = states[1:] / SIZES
    ratios = np.log(shares[:, 1:] / shares[:, :1])
    point = np.r_[np.log(BETA), ratios.transpose(1, 0, 2).ravel()]
    expected = stats.norm(-1).logpdf(point[:2]).sum() + np.log(shares).sum()
    expected += stats.poisson(states[1:, 1]).logpmf(data).sum()
    for before, now in zip(states, shares, strict=False):
        means = stepped(before)[0] / SIZES
        expected += sum(stats.dirichlet(KAPPA * means[:, a]).logpdf(now[:, a]) for a in (0, 1))
    posterior = noisy(data, backend="numpy").posterior
    assert posterior.log_density(point[None])[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_each_stratums_rate_is_recovered_and_its_size_is_kept(tmp_path):
    states, data = simulated(25)
    StateSpace(seed=1, ess=400).fit(noisy(data)).save(tmp_path / "fit.nc")
    fit = cm.load_fit(tmp_path / "fit.nc")
    summary = fit.summary("beta")
    assert fit.converged and np.all(np.abs(summary["mean"] - BETA) < 3 * summary["sd"])
    np.testing.assert_allclose(fit.trajectories()["I"].mean("draw"), states[1:, 1], rtol=0.25)
    ahead = fit.forecast(days=3).trajectories
    np.testing.assert_allclose((ahead["S"] + ahead["I"] + ahead["R"]) / SIZES, 1)
    last = fit.trajectories()[["S", "I", "R"]].isel(time=-1).mean("draw").to_dataarray()
    np.testing.assert_allclose(ahead["I"][:, 0].mean("draw"), stepped(last.values)[0][1], rtol=0.02)


def test_noise_refuses_strata_that_are_not_closed():
    ageing = sir.stratify("age", AGES, movement={"young": {"old": 0.01}})
    with pytest.raises(cm.CompartmentsError, match="moves people between strata"):
        noisy(simulated(2)[1], ageing)


def from_data(beta, **states):
    path, new = [START], [np.full(2, np.nan)]
    for _ in range(20):
        after, infections = stepped(path[-1])
        path, new = [*path, after], [*new, infections]
    columns = [f"{name}_{age}" for name in "SIR" for age in AGES]
    data = pd.DataFrame(np.c_[np.reshape(path, (21, 6)), new], columns=[*columns, *AGES])
    return cm.Problem(
        MODEL, data, parameters={"beta": beta, "gamma": GAMMA}, backend="numpy",
        states={name: {age: f"{name}_{age}" for age in AGES} for name in "SIR"} | states,
        observations=[cm.Observe(age, cm.Poisson("infection"), stratum=age) for age in AGES],
    )  # fmt: skip


def test_states_come_from_a_column_for_each_label(tmp_path):
    problem = from_data(cm.Flat(lower=0))
    MaximumLikelihood(seed=1, starts=1).fit(problem).save(tmp_path / "fit.nc")
    fit = cm.load_fit(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.estimates["beta"], BETA, rtol=1e-5)
    last = problem.data.iloc[-1, :6].to_numpy().reshape(3, 2)
    ahead = fit.forecast(days=1, process=False).trajectories["infection"].mean("draw")[0]
    np.testing.assert_allclose(ahead, stepped(last)[1], rtol=0.01)


def test_the_regression_takes_a_factor_that_the_strata_share():
    seen = [cm.Observe(age, cm.Poisson("level * infection"), stratum=age) for age in AGES]
    values = {"beta": dict(zip(AGES, BETA / 2, strict=True)), "level": cm.Flat(lower=0)}
    problem = from_data(cm.Flat(lower=0)).replace(parameters=values, observations=seen)
    assert float(PoissonGLM(seed=1).fit(problem).estimates["level"]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("state", "message"),
    [("S_young", "a column for each label"), ({"young": "S_young"}, "no value for the age")],
)
def test_one_column_cannot_stand_for_several_strata(state, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        from_data(cm.Flat(lower=0), S=state)


@pytest.mark.parametrize("young", ["0.15 * level", cm.Flat(lower=0)])
def test_the_regression_does_not_overlook_an_unknown_within_a_value_by_label(young):
    values = {"beta": {"young": young, "old": 0.25}, "level": cm.Flat(lower=0)}
    seen = [cm.Observe(age, cm.Poisson("level * infection"), stratum=age) for age in AGES]
    with pytest.raises(cm.CompartmentsError, match="'beta' is given by label"):
        PoissonGLM().fit(from_data(cm.Flat(lower=0)).replace(parameters=values, observations=seen))
