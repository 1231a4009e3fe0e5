"""The export to ArviZ, against scipy's densities and cross-validation in closed form."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import IN_BED, school
from scipy import stats

import compartments as cm
from compartments.estimators import NUTS, MaximumPosterior, Metropolis, PoissonGLM, StateSpace
from compartments.results import arviz
from compartments.results.quantities import Quantities
from compartments.support.errors import CompartmentsWarning, silenced

FIXTURES = Path(__file__).parents[1] / "fixtures"
Y = np.array([1.2, 0.3, 2.1, 1.7, 0.9, 1.1])


def regression(data, observations, parameters=None):
    parameters = parameters or {"m": cm.Normal(0, 2)}
    return cm.Problem(None, data, observations=observations, parameters=parameters, backend="numpy")


def fit_at(problem, points=None):
    """A fit with given draws, or else with scattered ones, which is all that an export needs."""
    if points is None:
        points = np.random.default_rng(1).normal(0, 0.1, (2, 6, problem.posterior.dimension))
    draws = Quantities(problem.spec, problem.posterior.scope).at(points)
    return cm.Fit(problem=problem, estimator={"seed": 1}, draws=draws, converged=True)


def normal_mean(**changes):
    data = pd.DataFrame({"y": Y}, range(1, 7))
    return regression(data, [cm.Observe("y", cm.Normal("m", 1))], **changes)


def groups(tree):
    return set(tree.children if isinstance(tree, xr.DataTree) else tree.groups())


def test_every_group_pairs_with_the_posterior_across_batches(monkeypatch):
    monkeypatch.setattr(arviz, "_AT_ONCE", 15)
    means = np.arange(12.0).reshape(2, 6, 1) * 100
    tree = fit_at(normal_mean(), means).to_arviz()
    np.testing.assert_allclose(tree["log_likelihood"]["y"], stats.norm.logpdf(Y, means))
    noise = tree["posterior_predictive"]["y"].to_numpy() - means
    assert np.abs(noise).max() < 5 and len(np.unique(noise.round(8))) == noise.size
    np.testing.assert_array_equal(tree["observed_data"]["y"], Y)
    density = stats.norm.logpdf(Y, means).sum(axis=2) + stats.norm.logpdf(means[..., 0], 0, 2)
    np.testing.assert_allclose(tree["sample_stats"]["lp"], density)
    prior = tree["prior"]["m"]
    assert stats.kstest(prior[0], stats.norm(0, 2).cdf).pvalue > 0.001
    assert float((tree["prior_predictive"]["y"] - prior).std()) == pytest.approx(1, abs=0.06)


def test_gaps_replicates_odd_times_censoring_and_a_multinomial():
    data = pd.DataFrame(
        {"y/z": [1, 2, np.nan, 0.1], "a": [1, 2, 3, 4], "b": [4, 3, 2, 0]}, [1, 1, 2.5, 3]
    )
    observations = [
        cm.Observe("y/z", cm.Normal("m", 1), censored_below=0.5),
        cm.Observe(["a", "b"], cm.Multinomial(9, ["p", 0.3])),
    ]
    fit = fit_at(regression(data, observations, {"m": cm.Normal(0, 2), "p": cm.Uniform(0, 0.6)}))
    found = fit.to_arviz()["log_likelihood"]["observations"][1, 2]
    m, p = (float(fit.draws[name][1, 2]) for name in "mp")
    counts = [[a, b, 9 - a - b] for a, b in zip(data["a"], data["b"], strict=True)]
    expected = [*stats.multinomial.logpmf(counts, 9, [p, 0.3, 0.7 - p])]
    expected += [*stats.norm.logpdf([1, 2], m), stats.norm.logcdf(0.5, m)]
    np.testing.assert_allclose(found, expected)
    assert list(found["column"]) == ["a, b"] * 4 + ["y/z"] * 3
    assert list(found["time"]) == [1, 1, 2.5, 3, 1, 1, 3]
    tree = fit.to_arviz()
    assert all({*tree[name].dims} <= {*tree[name].coords} for name in groups(tree))


def test_strata_follow_their_own_paths():
    data = pd.DataFrame({"young": [2, 3, np.nan], "old": [9, np.nan, 12]}, [1, 2, 3])
    problem = cm.Problem(
        school(backend="numpy").model.stratify("age", ["young", "old"]), data,
        parameters={"beta": cm.LogNormal(0, 0.2), "gamma": 0.5}, method="difference",
        initial={"S": {"young": 90, "old": 200}, "I": {"young": 1, "old": 8}}, backend="numpy",
        observations=[cm.Observe(["young", "old"], cm.Poisson("I"), by="age")],
    )  # fmt: skip
    fit = fit_at(problem)
    found, paths = fit.to_arviz()["log_likelihood"]["observations"], fit.trajectories(draws=12)["I"]
    means = paths.sel(age=found["column"], time=found["time"])
    np.testing.assert_allclose(
        found.values.reshape(12, 4), stats.poisson.logpmf([9, 12, 2, 3], means)
    )


def test_what_cannot_be_right_is_left_out_with_its_reason(monkeypatch):
    tree = fit_at(normal_mean(parameters={"m": cm.Flat()})).to_arviz()
    assert {"prior", "prior_predictive"}.isdisjoint(groups(tree))
    assert "flat prior of 'm'" in tree.attrs["notes"]
    fit = fit_at(normal_mean())
    poor = ("The normal approximation at the optimum is poor (Pareto k 2).",)
    monkeypatch.setattr(arviz, "_MOST_VALUES", 10)
    for changed, reason in [
        (replace(fit, estimator={"seed": 1, "quasi": True}), "quasi-likelihood"),
        (replace(fit, estimates=fit.draws.mean(), warnings=poor), "optimiser's draws"),
        (fit, "memory"),
    ]:
        with pytest.warns(CompartmentsWarning, match=reason):
            tree = changed.to_arviz()
        assert "log_likelihood" not in groups(tree) and reason in tree.attrs["notes"]


def test_an_optimisers_searches_are_not_passed_off_as_statistics_of_its_draws():
    fit = fit_at(normal_mean())
    searches = xr.Dataset({"m": (("chain", "draw"), np.zeros((3, 40)))})
    tree = replace(fit, estimates=fit.draws.mean(), sample_stats=searches).to_arviz()
    assert "sample_stats" not in groups(tree) and "fit.sample_stats" in tree.attrs["notes"]


def test_values_on_which_no_unknown_bears_are_noted():
    observe = cm.Observe("y", cm.Normal("where(t > 2, m, 1)", 1))
    tree = fit_at(regression(pd.DataFrame({"y": Y}, range(1, 7)), [observe])).to_arviz()
    assert "No unknown bears on 2 of the values" in tree.attrs["notes"]


MEANS = np.random.default_rng(0).normal(1.17, 0.4, (2, 500, 1))


@pytest.mark.parametrize(
    "means", [MEANS[:, :10], np.repeat(MEANS[:, :3], 200, axis=1)], ids=["few", "stuck"]
)
def test_weights_that_cannot_be_smoothed_are_used_plain_and_called_unreliable(means):
    with pytest.warns(CompartmentsWarning, match="unreliable at 6 of 6"):
        table = cm.compare_fits({"a": fit_at(normal_mean(), means)})
    densities = stats.norm.pdf(Y, means.reshape(-1, 1))
    assert table.loc["a", "elpd"] == pytest.approx(np.log(stats.hmean(densities)).sum())


def test_a_fit_with_draws_that_rule_out_a_value_comes_last_and_spoils_no_other():
    observe = cm.Observe("y", cm.Uniform(0, "m"))
    bounded = regression(pd.DataFrame({"y": Y}, range(1, 7)), [observe])
    fits = {"bounded": fit_at(bounded, MEANS + 1.8), "normal": fit_at(normal_mean(), MEANS)}
    with pytest.warns(CompartmentsWarning, match="unreliable"):
        table = cm.compare_fits(fits)
    assert table["difference"].to_dict() == {"normal": 0, "bounded": -np.inf}


@pytest.mark.slow
def test_the_limit_of_pareto_k_falls_with_the_draws_as_in_arviz():
    az = pytest.importorskip("arviz")
    data = pd.DataFrame({"y": np.linspace(-2, 8, 60)}, range(1, 61))
    fit = fit_at(regression(data, [cm.Observe("y", cm.Normal("m", 1))]), MEANS[:1, :100])
    with warnings.catch_warnings(action="ignore"):
        theirs, ours = az.loo(fit.to_arviz(), pointwise=True), cm.compare_fits({"a": fit})
    assert ours["unreliable"].item() == (theirs.pareto_k > theirs.good_k).sum()
    assert ours["unreliable"].item() > (theirs.pareto_k > 0.7).sum()


def test_draws_that_stand_for_no_posterior_are_not_compared_in_silence():
    fit = fit_at(normal_mean(), MEANS)
    poor = ("The normal approximation at the optimum is poor (Pareto k 2).",)
    for changed, reason in [
        (replace(fit, estimator={"seed": 1, "quasi": True}), "quasi-likelihood"),
        (replace(fit, estimates=fit.draws.mean(), warnings=poor), "optimiser's draws"),
    ]:
        with pytest.warns(CompartmentsWarning, match=f"'a'.*{reason}"):
            cm.compare_fits({"a": changed})


@pytest.mark.slow
def test_old_saved_fits():
    fit = cm.load_fit(FIXTURES / "fit_v1.nc")
    tree = fit.to_arviz()
    assert {x.dtype.kind for x in tree["posterior_predictive"].data_vars.values()} == {"i"}
    total = tree["log_likelihood"].to_dataarray().isel(chain=0, draw=3).sum()
    values = {x: fit.draws[x][0, 3].to_numpy() for x in fit.problem.posterior.prior.slices}
    assert float(total) == pytest.approx(fit.problem.log_likelihood(values), abs=0.02)
    with silenced():
        tree = cm.load_fit(FIXTURES / "fit_v1_whole_rows.nc").to_arviz()
    assert "log_likelihood" not in groups(tree) and "earlier rule" in tree.attrs["notes"]


@pytest.mark.slow
def test_latent_states_and_a_quasi_likelihood_have_no_pointwise_likelihood():
    counts = pd.DataFrame({"y": IN_BED}, range(1, 15))
    glm = regression(counts, [cm.Observe("y", cm.Poisson("exp(m)"))], {"m": cm.Flat()})
    with silenced():
        fits = [
            StateSpace(seed=1, max_steps=40).fit(school(method="multinomial", hazards=True)),
            MaximumPosterior(seed=1, starts=1).fit(
                school(noise=cm.DirichletNoise(500), initial={"S": 761, "I": 1, "R": 1})
            ),
            PoissonGLM(quasi=True, seed=1).fit(glm),
        ]
    for fit in fits:
        with pytest.warns(CompartmentsWarning, match="log_likelihood is left out"):
            found = groups(fit.to_arviz())
        assert "posterior_predictive" in found
        assert found.isdisjoint({"log_likelihood", "prior_predictive"})


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [NUTS, Metropolis])
def test_arviz_finds_the_exact_cross_validation(sampler):
    az = pytest.importorskip("arviz")
    tree = sampler(seed=1).fit(normal_mean().replace(backend="numba")).to_arviz()
    variance = 1 / (1 / 4 + len(Y) - 1)
    exact = stats.norm.logpdf(Y, variance * (Y.sum() - Y), np.sqrt(1 + variance)).sum()
    found = az.loo(tree)
    assert (found.elpd if hasattr(found, "elpd") else found.elpd_loo) == pytest.approx(
        exact, abs=0.1
    )
