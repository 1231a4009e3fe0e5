"""NUTS on funnels and curved ridges, against closed forms and quadrature."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartments as cm
from compartments.density.centring import Centred, Centring
from compartments.estimators import NUTS, EnsembleMCMC
from compartments.estimators.nuts.metric import Metric
from compartments.estimators.nuts.trajectory import STATISTICS, TUNING, Chains, run_chains
from compartments.estimators.nuts.warp import PREDICTORS, Warp, cubic_terms

pytestmark = pytest.mark.filterwarnings("ignore:.*(did not inform|ridge)")
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin's (1981) eight schools
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def one_value(distribution, **parameters):
    data = pd.DataFrame({"y": [0.0]}, [1])
    return cm.Problem(
        None, data, parameters=parameters, observations=[cm.Observe("y", distribution)]
    )


def funnel():
    """v is standard normal, and x is normal with sd exp(v). No prior shows that scale."""
    return one_value(cm.Normal("x", "exp(v)"), v=cm.Normal(0, 1), x=cm.Flat())


def schools(errors):
    return cm.Problem(
        None,
        pd.DataFrame({"y": EFFECTS, "se": errors}, range(1, 9)),
        parameters={
            "mu": cm.Normal(0, 10),
            "tau": cm.HalfNormal(10),
            "theta": cm.EachStep(cm.Normal("mu", "tau")),
        },
        observations=[cm.Observe("y", cm.Normal("theta", "se"))],
    )


def assert_mean(fit, name, exact):
    row = fit.summary(name).iloc[0]
    assert abs(row["mean"] - exact) < 4 * row["sd"] / np.sqrt(row["ess"])


def random_warp(rng, size):
    warp = Warp.none(size)._replace(middle=rng.normal(0, 0.2, size), skew=rng.normal(0, 0.3, size))
    for _ in range(2):
        direction, *others = np.linalg.qr(rng.standard_normal((size, size)))[0]
        projection = np.zeros((PREDICTORS, size))
        projection[: size - 1] = others
        terms = cubic_terms(np.zeros((1, PREDICTORS))).size
        warp = warp.with_shear(direction, projection, rng.normal(0, 0.1, terms))
    return warp


@pytest.mark.parametrize(
    ("warped", "least_depth", "most_depth"), [(0, 0, 10), (1, 3, 6), (0, 0, 4)]
)
def test_steps_that_are_far_too_long_leave_a_funnel_as_it_is(warped, least_depth, most_depth):
    """Chains start at exact draws, so their ends must be exact draws too."""
    rng, posterior, count = np.random.default_rng(1), funnel().posterior, 8000
    assert posterior.labels == ["v", "x"]
    v = rng.standard_normal(count)
    starts = np.c_[v, np.exp(v) * rng.standard_normal(count)]
    warp, metric = random_warp(rng, 2) if warped else Warp.none(2), Metric.of_precision(np.eye(2))
    (handle, lanes), draws = posterior.chains_handle(8), []
    for first in range(0, count, lanes):
        tuning = np.array([(1.2, 0, 0, 0, 0, 0)] * lanes, TUNING)
        chains = Chains.starting(
            starts[first : first + lanes], warp, tuning, [rng] * lanes, 8, False, least_depth,
            most_depth,
        )  # fmt: skip
        run_chains(handle, lanes, metric, warp, chains)
        draws.append(chains.draws[:, -1])
    v, x, *statistics = np.concatenate(draws).T
    found = dict(zip(STATISTICS, statistics, strict=True))
    assert np.mean(found["n_steps"] >= 2 ** (found["tree_depth"] + 1)) > 0.2  # steps were cut
    assert np.corrcoef(v, starts[:, 0])[0, 1] < 0.5
    assert stats.kstest(v, "norm").pvalue > 0.001
    assert stats.kstest(x / np.exp(v), "norm").pvalue > 0.001
    assert found["lp"] == pytest.approx(posterior.log_density(np.c_[v, x]), abs=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_warps_gradient_is_that_of_the_density_in_its_coordinates(seed):
    rng = np.random.default_rng(seed)
    warp, point, slope = random_warp(rng, 4), rng.standard_normal(4), rng.standard_normal(4)

    def jacobian(x):
        nudged = x + 1e-4 * np.r_[np.eye(4), -np.eye(4)]
        moved = warp.straightened(nudged, 0 * nudged)[0]
        return (moved[:4] - moved[4:]) / 2e-4

    def log_density(x):
        return slope @ x - np.linalg.slogdet(jacobian(x))[1]

    by_x = [(log_density(point + h) - log_density(point - h)) / 2e-3 for h in 1e-3 * np.eye(4)]
    found = warp.straightened(point[None], slope[None])[1][0]
    assert jacobian(point) @ found == pytest.approx(by_x, abs=1e-4)


def test_a_thin_curved_ridge_is_straightened():
    problem = one_value(cm.Normal("b - a^2", 0.02), a=cm.Normal(0.5, 1), b=cm.Flat())
    fit = NUTS(seed=1).fit(problem)
    assert_mean(fit, "a", 0.5)
    assert_mean(fit, "b", 1.25)
    # Along the ridge as it is, a trajectory takes about a hundred steps.
    assert fit.sample_stats["n_steps"].median() < 16


@pytest.mark.parametrize(
    "errors", [ERRORS, ERRORS / 100, ERRORS / [1, 100, 1, 1, 1, 100, 1, 1]], ids=str
)
def test_pooling_with_weak_strong_and_mixed_data(errors):
    mu, tau = np.meshgrid(np.linspace(-40, 50, 400), np.arange(0.05, 50, 0.1))
    spread = np.hypot(tau[..., None], errors)
    weights = stats.norm.pdf(EFFECTS, mu[..., None], spread).prod(axis=2)
    weights *= stats.norm.pdf(mu, 0, 10) * stats.norm.pdf(tau, 0, 10)
    fit = NUTS(seed=1).fit(schools(errors))
    assert fit.statistics["divergences"] == 0
    assert fit.summary("tau")["ess"].iloc[0] > 0.25 * fit.draws["tau"].size
    assert_mean(fit, "mu", np.average(mu, weights=weights))
    assert_mean(fit, "tau", np.average(tau, weights=weights))


@pytest.mark.filterwarnings("ignore:NOT CONVERGED")
def test_other_samplers_do_not_start_in_the_funnels_neck():
    fit = EnsembleMCMC(seed=1, steps=10).fit(schools(ERRORS))
    assert fit.draws["tau"].median() > 1


@pytest.mark.parametrize(
    "prior",
    [
        cm.EachStep(cm.LogNormal("log(m)", "1 / sqrt(s)")),
        cm.EachStep(cm.Gamma("s", "s / m")),
        cm.EachStep(cm.Beta("m * s", "s")),
        cm.RandomWalk("m * s", cm.HalfNormal(1)),
    ],
    ids=str,
)
def test_centring_is_a_change_of_variables(prior):
    rng = np.random.default_rng(1)
    posterior = cm.Problem(
        None,
        pd.DataFrame({"y": [3, 0, 5]}, [1, 2, 3]),
        parameters={"m": cm.Gamma(2, 2), "s": cm.Gamma(3, 1), "rate": prior},
        observations=[cm.Observe("y", cm.Poisson("4 * rate"))],
        backend="numpy",
    ).posterior
    size = posterior.dimension
    density = Centred(posterior, Centring(rng.gamma(1, 3, size), rng.standard_normal(size)))
    point = rng.standard_normal((1, size))
    own = density.to_posterior(point)
    assert not np.allclose(own, point)
    assert density.from_posterior(own) == pytest.approx(point)
    nudges = 1e-6 * np.eye(size)
    jacobian = (density.to_posterior(point + nudges) - density.to_posterior(point - nudges)) / 2e-6
    expected = posterior.log_density(own) + np.linalg.slogdet(jacobian)[1]
    assert density.log_density(point) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("chains", [1, 3, 9])
@pytest.mark.filterwarnings("ignore:(NOT CONVERGED|.*may have been missed)")
def test_any_number_of_chains_gives_the_same_draws_on_any_number_of_cores(chains):
    one, two = (NUTS(seed=1, chains=chains, steps=20, cores=n).fit(funnel()) for n in (1, 2))
    assert one.draws.identical(two.draws)
    assert len(np.unique(one.draws["v"][:, -1])) == chains


def measured_precisely(spread, **hyperparameters):
    """Eight log rates that the data fix a thousand times better than they vary."""
    logs = np.random.default_rng(3).normal(-1, 0.3, 8)
    return logs, cm.Problem(
        None,
        pd.DataFrame({"y": np.exp(logs)}, range(1, 9)),
        parameters={"m": cm.Normal(0, 10), "rate": cm.EachStep(cm.LogNormal("m", spread))}
        | hyperparameters,
        observations=[cm.Observe("y", cm.Normal("rate", 1e-4))],
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("spread", "prior"),
    [("1 / sqrt(s)", cm.Gamma(0.001, 0.001)), ("s", cm.Flat(lower=0)), ("s", cm.Normal(0.1, 0.5))],
    ids=str,
)
def test_a_vague_prior_on_a_pooled_spread_finds_the_one_mode(spread, prior, seed):
    logs, problem = measured_precisely(spread, s=prior)
    fit = NUTS(seed=seed).fit(problem)  # any warning, as of a second mode, fails it
    assert fit.converged
    assert_mean(fit, "m", logs.mean())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_tails_of_a_twisted_ridge_are_reached_or_warned_of(seed):
    problem = one_value(
        cm.Normal("a + b + c", 1e6),
        a=cm.Normal(0, 1),
        b=cm.Normal("a^2", 0.1),
        c=cm.Normal("a * b", 0.3),
    )
    with warnings.catch_warnings(action="ignore"):
        fit = NUTS(seed=seed).fit(problem)
    warned = any("may have been missed" in text for text in fit.warnings)
    assert warned or np.abs(fit.draws["a"]).max() > 2.5
    assert warned or float(fit.draws["a"].var()) == pytest.approx(1, abs=0.2)
