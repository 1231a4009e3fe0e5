"""Penalised terms: the smoothness, the band and its coverage."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import compartments as cm
from compartments.estimators.glm import PoissonGLM
from compartments.estimators.glm.result import RegressionFit

POSITIVE = cm.Flat(lower=0)
DAYS = np.arange(1, 151)
EXPOSURE = 3 + 40 * np.exp(-(((DAYS - 90) / 40) ** 2))
TRUTH = np.exp(0.6 * np.sin(DAYS / 20) - DAYS / 200)


def problem(seed, *, truth=TRUTH, size=None, family=None, **parameters):
    rng, mean = np.random.default_rng(seed), EXPOSURE * truth
    y = rng.poisson(rng.gamma(size, mean / size) if size else mean)
    return cm.Problem(
        None,
        pd.DataFrame({"x": EXPOSURE, "y": y}, DAYS),
        parameters={"f": cm.Spline(POSITIVE, POSITIVE, knots=18)} | parameters,
        observations=[cm.Observe("y", family or cm.Poisson("f * x"))],
        backend="numpy",
    )


def covered(fit):
    band = fit.band("f")
    return np.mean((band["lower"] < TRUTH) & (band["upper"] > TRUTH))


def test_the_spline_agrees_with_pygam():
    from pygam import PoissonGAM, s

    ours, days = problem(0), DAYS[:, None]
    band = PoissonGLM().fit(ours).band("f")
    fits = [
        PoissonGAM(s(0, lam=penalty)).fit(days, ours.data["y"].to_numpy(), exposure=EXPOSURE)
        for penalty in np.logspace(-1, 3, 5)
    ]
    theirs = min(fits, key=lambda gam: gam.statistics_["AIC"])
    lower, upper = theirs.confidence_intervals(days).T
    assert band["estimate"].between(lower, upper).all()
    assert pd.Series(theirs.predict_mu(days), DAYS).between(band["lower"], band["upper"]).all()


@pytest.mark.parametrize(
    ("f", "mean"),
    [
        (cm.Spline(POSITIVE, 0.05), "f * x"),
        (cm.RandomWalk(POSITIVE, 0.3, every=10), "x / f"),
        (cm.Spline(0.0, 0.5, link="identity"), "x * exp(f * t / 100)"),
    ],
)
def test_a_given_scale_gives_the_mode_and_curvature_of_the_problems_own_density(f, mean):
    given = problem(0, f=f, family=cm.Poisson(mean))
    with warnings.catch_warnings(action="ignore", category=cm.CompartmentsWarning):
        fit = PoissonGLM(seed=0).fit(given)
    level = [np.log(fit.estimates["f.level"])] if "f.level" in fit.estimates else []
    point = np.r_[level, fit.estimates["f.normals"]]
    density = given.posterior.weighted(prior=1.0, jacobian=0.0)
    assert_allclose(density.value_and_gradient(point[None])[1], 0, atol=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(-density.hessian(point))))
    assert_allclose(fit.summary("f.normals")["sd"], errors[len(level) :], rtol=1e-5)
    band = fit.band("f")[["lower", "upper"]]
    assert_allclose(fit.summary("f")[["lower", "upper"]], band, rtol=0.03, atol=0.02)


def test_the_chosen_scale_maximises_the_marginal_likelihood():
    given = problem(1)
    y, basis = given.data["y"].to_numpy(), given.parameters["f"].basis(len(DAYS))

    def laplace(log_scale):
        matrix = np.column_stack([np.ones(len(y)), np.exp(log_scale) * basis])
        ridge, beta = np.diag([0.0] + [1.0] * basis.shape[1]), np.zeros(matrix.shape[1])
        for _ in range(15):
            mean = EXPOSURE * np.exp(matrix @ beta)
            curvature = matrix.T * mean @ matrix + ridge
            beta += np.linalg.solve(curvature, matrix.T @ (y - mean) - ridge @ beta)
        penalty = beta @ ridge @ beta + np.linalg.slogdet(curvature)[1]
        return penalty / 2 - np.sum(y * np.log(mean) - mean)

    best = np.exp(optimize.minimize_scalar(laplace, bounds=(-4, 2)).x)
    assert_allclose(PoissonGLM().fit(given).estimates["f.scale"], best, rtol=0.02)


def test_two_smooth_terms_each_get_their_own_scale():
    effects = np.exp([0.3, 0.1, 0, 0, 0.1, -0.2, -0.3])
    data = problem(0, truth=TRUTH * effects[(DAYS - 1) % 7]).data
    data.index = pd.date_range("2024-01-01", periods=len(data))  # a Monday
    parameters = {"f": cm.Spline(POSITIVE, POSITIVE), "day": cm.Weekday(1, POSITIVE)}
    observations = [cm.Observe("y", cm.Poisson("f * day * x"))]
    fit = PoissonGLM().fit(cm.Problem(None, data, parameters=parameters, observations=observations))
    band = fit.band("day", level=0.999)
    assert np.all((band["lower"] < effects) & (effects < band["upper"]))
    assert max(fit.wald("day").p_value, fit.wald("f").p_value) < 1e-6


def test_no_change_gives_the_band_of_a_constant():
    given = problem(0)
    given = given.replace(data=given.data.assign(y=2 * EXPOSURE))
    fit = PoissonGLM(seed=0).fit(given)
    assert "no change in 'f'" in " ".join(fit.notes)
    reach = 1.959964 / np.sqrt(2 * EXPOSURE.sum())
    assert_allclose(fit.band("f").iloc[70], 2 * np.exp([0, -reach, reach]), rtol=1e-4)
    assert np.isfinite(fit.summary()[["mean", "sd", "lower"]]).all(axis=None)


@pytest.mark.parametrize("replicates", [25, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["Poisson", "quasi", "negative binomial"])
def test_the_band_covers_the_truth(kind, replicates):
    options = {} if kind == "Poisson" else {"size": 8}
    if kind == "negative binomial":
        options |= {"family": cm.NegativeBinomial("f * x", "k"), "k": POSITIVE}
    estimator = PoissonGLM(quasi=kind == "quasi")
    with warnings.catch_warnings(action="ignore", category=cm.CompartmentsWarning):
        fits = [estimator.fit(problem(seed, **options)) for seed in range(replicates)]
    assert all(fit.converged for fit in fits)
    coverage = np.mean([covered(fit) for fit in fits])
    print(f"{kind}: {coverage:.3f}")
    assert 0.92 < coverage < 0.995


@pytest.mark.slow
def test_the_test_of_constancy_is_conservative():
    with warnings.catch_warnings(action="ignore", category=cm.CompartmentsWarning):
        fits = [PoissonGLM().fit(problem(seed, truth=1.0)) for seed in range(1000)]
    rejected = np.mean([fit.wald("f").p_value < 0.05 for fit in fits])
    print(f"rejected: {rejected:.3f}")
    assert 0 < rejected < 0.05


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 600), marks=pytest.mark.slow)])
def test_sparse_spiky_and_huge_counts_converge(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        truth = TRUTH ** rng.uniform(0, 5) * 10 ** rng.uniform(-2.5, 5)
        truth[rng.integers(150)] *= rng.choice([1, 100])
        options = {"family": cm.NegativeBinomial("f * x", "k"), "k": POSITIVE} if seed % 3 else {}
        given = problem(seed, truth=truth, size=rng.choice([0, 0.3, 5]), **options)
        with warnings.catch_warnings(action="ignore", category=cm.CompartmentsWarning):
            fit = PoissonGLM(quasi=seed % 6 == 0).fit(given)
        assert fit.converged, seed
        assert np.isfinite(fit.band("f")["estimate"]).all(), seed


def test_the_costly_draws_are_made_once_and_only_if_they_are_read(monkeypatch):
    made, make = [], RegressionFit.approximation
    monkeypatch.setattr(RegressionFit, "approximation", lambda fit: made.append(1) or make(fit))
    fit = PoissonGLM(seed=1).fit(problem(0))
    fit.band("f")
    assert not made
    assert "f" in fit.draws and "f" in fit.estimates and made == [1]
