"""Values beyond a limit, against scipy."""

import warnings

import numpy as np
import pandas as pd
import pytest
from problems import school
from scipy import optimize, stats

import compartments as cm
from compartments.estimators import MaximumLikelihood, PoissonGLM


def constant(columns, distribution, parameters, **limits):
    data = pd.DataFrame(columns).set_axis(range(1, len(columns["y"]) + 1))
    seen = [cm.Observe("y", distribution, **limits)]
    return cm.Problem(None, data, parameters=parameters, observations=seen)


def test_a_count_at_its_limit_is_exact():
    problem = constant(
        {"y": [0, 4, 5, np.nan, 9, 10, 50]}, cm.Poisson("m"), {"m": cm.Flat(0)},
        censored_below=5, censored_above=9,
    )  # fmt: skip
    law = stats.poisson(6)
    exact = 2 * law.logcdf(4) + law.logpmf([5, 9]).sum() + 2 * law.logsf(9)
    assert problem.log_likelihood({"m": 6}) == pytest.approx(exact)
    with pytest.raises(cm.CompartmentsError, match="are censored"):
        PoissonGLM().fit(problem)


def test_wastewater_with_limits_that_change_is_fitted_saved_and_noted(tmp_path):
    rng = np.random.default_rng(1)
    true, limit = (
        rng.lognormal(0, 1, 200),
        np.r_[np.full(100, 2.0), np.full(80, 0.5), [np.nan] * 20],
    )
    hidden = true <= limit
    unknowns = {"mu": cm.Flat(), "sigma": cm.Flat(0)}
    columns = {"y": np.where(hidden, limit, true), "LOD (x)": limit}
    problem = constant(columns, cm.LogNormal("mu", "sigma"), unknowns, censored_below="LOD (x)")
    fit = MaximumLikelihood(seed=1).fit(problem)  # without a false alarm of overdispersion

    def loss(x):
        law = stats.lognorm(x[1], scale=np.exp(x[0]))
        return -law.logcdf(limit[hidden]).sum() - law.logpdf(true[~hidden]).sum()

    best = optimize.minimize(loss, [0, 1], method="Nelder-Mead", tol=1e-9)
    assert fit.summary()["mean"].to_numpy() == pytest.approx(best.x, abs=1e-5)
    assert f"{hidden.sum()} below the limit" in " ".join(fit.notes)
    assert fit.predictive_check().loc["y", "inside"] > 0.9
    fit.save(tmp_path / "fit.nc")
    again = cm.load_fit(tmp_path / "fit.nc").problem
    assert again.log_likelihood({"mu": best.x[0], "sigma": best.x[1]}) == pytest.approx(-best.fun)


def test_a_zero_under_a_beta_is_censored_with_a_note():
    problem = constant({"y": [0, 0.02, 0.05, 0.1]}, cm.Beta(1, "b"), {"b": cm.Flat(0)})
    assert "taken as below 0.02" in " ".join(MaximumLikelihood(seed=1).fit(problem).notes)


def test_the_particle_filter_weighs_by_the_tail():
    """With nothing moving, every particle is the same, so the filter is exact."""
    seen = cm.Observe("in_bed", cm.NegativeBinomial("100 * I", "k"), censored_below=20)
    fixed = {"beta": 0, "gamma": 0, "k": cm.Gamma(2, 1)}
    problem = school(observations=[seen], parameters=fixed, method="multinomial")
    y, law = problem.data["in_bed"], stats.nbinom(2, 2 / 102)
    exact = np.where(y < 20, law.logcdf(19), law.logpmf(y)).sum()
    assert problem.filter({"k": 2}, particles=16, seed=1).log_likelihood == pytest.approx(exact)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"censored_below": 5, "censored_above": 2}, "less than censored_above"),
        ({"censored_below": "lod"}, "unknown column 'lod'"),
        ({"censored_below": [1]}, "finite number"),
        ({"censored_below": 0}, "the limit of 'y' is 0"),
        ({}, "give censored_below"),
    ],
)
def test_refusals(limits, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        constant({"y": [0, 1, 3]}, cm.Gamma(2, "m"), {"m": cm.Flat(0)}, **limits)


def test_a_forecast_is_scored_at_the_limit():
    observed = cm.Observe("in_bed", cm.NegativeBinomial("I", "k"), censored_below=20)
    forecast = MaximumLikelihood(seed=1).fit(school(observations=[observed])).forecast(days=9)
    later = pd.DataFrame({"in_bed": [0]}, [pd.Timestamp("1978-02-13")])
    assert forecast["in_bed"][:, -1].max() < 20
    assert forecast.score(later).loc["in_bed", "crps"] == 0


def test_a_regression_is_not_compared_with_a_prior_that_it_ignores():
    data = pd.DataFrame({"y": [95, 105, 110, 90]}, range(1, 5))
    prior = {"m": cm.LogNormal(np.log(100), 0.05)}  # as wide as the estimate's own interval
    seen = [cm.Observe("y", cm.Poisson("m"))]
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        fit = PoissonGLM().fit(cm.Problem(None, data, parameters=prior, observations=seen))
    assert not any("did not inform" in message for message in fit.warnings)
