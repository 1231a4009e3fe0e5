"""What is particular to emcee. test_samplers.py holds the tests that every sampler passes."""

import emcee
import numpy as np
import pandas as pd
import pytest
from problems import school

import compartments as cm
from compartments.estimators import EnsembleMCMC
from compartments.estimators.ensemble_steps import walk


def test_walkers_that_run_off_are_named_and_nothing_is_printed(capsys):
    problem = cm.Problem(
        None,
        pd.DataFrame({"y": [1.0, 2, 3]}, [1, 2, 3]),
        parameters={"held": cm.Flat(), "loose": cm.Flat()},
        observations=[cm.Observe("y", cm.Normal("held + exp(-loose^2)", 1))],
        backend="numpy",
    )
    with pytest.raises(cm.CompartmentsError, match="ran off to infinity in loose"):
        EnsembleMCMC(seed=1, progress=False).fit(problem)
    assert capsys.readouterr().out == ""


def test_more_walkers_than_fit_in_memory_are_refused():
    with pytest.raises(cm.CompartmentsError, match=r"walkers.*above the limit"):
        EnsembleMCMC(walkers=100_000)


@pytest.mark.slow
def test_the_effective_sample_size_holds_though_walkers_depend_on_each_other():
    problem = school()
    tables = [EnsembleMCMC(seed=seed).fit(problem).summary() for seed in range(40)]
    spread = np.std([table["mean"] for table in tables], axis=0, ddof=1)
    claimed = np.mean([table["sd"] / table["ess"] ** 0.5 for table in tables], axis=0)
    np.testing.assert_allclose(spread / claimed, 1, atol=0.35)  # three standard errors


@pytest.mark.parametrize("count", [8, 11])
def test_the_draws_are_those_of_emcees_own_moves(count):
    def log_density(points):
        return np.where(points[:, 0] > -1, -0.5 * (points**2).sum(axis=1), -np.inf)

    start = np.random.default_rng(1).random((count, 3))
    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.StretchMove(), 0.1)]
    plain = emcee.EnsembleSampler(count, 3, log_density, moves=moves, vectorize=True)
    plain.run_mcmc(emcee.State(start, random_state=np.random.RandomState(5).get_state()), 200)
    path, acceptance = walk(log_density, start, 200, 5)
    np.testing.assert_array_equal(path, plain.get_chain().swapaxes(0, 1))
    assert acceptance == plain.acceptance_fraction.mean()
