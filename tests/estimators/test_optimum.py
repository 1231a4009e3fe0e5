import numpy as np
import pandas as pd
import pytest
from problems import WAVE_1, india, india_data
from scipy import optimize, stats

import compartments as cm
from compartments.estimators import MaximumLikelihood, MaximumPosterior

COUNTS = np.array([4, 7, 3, 6, 5])


def counts(mean, **parameters):
    data = pd.DataFrame({"y": COUNTS}, range(1, 6))
    observations = [cm.Observe("y", cm.Poisson(mean))]
    return cm.Problem(None, data, parameters=parameters, observations=observations, backend="numpy")


def test_a_poisson_mean_has_its_closed_forms():
    problem = counts("m", m=cm.Gamma(6, 4))
    fit = MaximumLikelihood(seed=1).fit(problem)
    np.testing.assert_allclose(fit.summary().loc["m", ["mean", "sd"]], [5, 1], rtol=1e-4)
    assert fit.statistics["aic"] == pytest.approx(2 - 2 * stats.poisson.logpmf(COUNTS, 5).sum())
    assert float(MaximumPosterior(seed=1).fit(problem).estimates["m"]) == pytest.approx(
        30 / 9, 1e-4
    )


def test_a_profile_interval_is_where_the_deviance_crosses_chi_squared():
    x = np.array([1.2, 0.4, 2.9, 1.7, 0.8, 5.1])
    problem = cm.Problem(
        None, pd.DataFrame({"x": x}, range(1, 7)), backend="numpy",
        parameters={"mean": cm.Flat(), "sd": cm.Flat(lower=0)},
        observations=[cm.Observe("x", cm.Normal("mean", "sd"))],
    )  # fmt: skip
    fit, limit = MaximumLikelihood(seed=1, profile=["mean"]).fit(problem), stats.chi2.ppf(0.95, 1)
    reach = x.std() * np.sqrt(np.expm1(limit / 6))
    ends = fit.profile("mean").attrs["interval"]
    np.testing.assert_allclose(ends, x.mean() + np.array([-reach, reach]), rtol=3e-3)
    assert f"{ends[0]:.4}"[:4] in fit.notes[-1]

    def excess(sd):
        return 6 * (x.var() / sd**2 - 1 - np.log(x.var() / sd**2)) - limit

    expected = [optimize.brentq(excess, 0.1, x.std()), optimize.brentq(excess, x.std(), 20)]
    np.testing.assert_allclose(fit.profile("sd").attrs["interval"], expected, rtol=3e-3)


def test_starts_that_disagree_are_reported():
    with pytest.warns(cm.CompartmentsWarning) as caught:
        MaximumLikelihood(seed=1).fit(counts("a^2", a=cm.Normal(0, 3)))
    assert "starts disagree" in str(caught[0].message)


@pytest.mark.parametrize(
    ("mean", "parameters"),
    [("a * b", {"a": cm.Gamma(2, 1), "b": cm.Gamma(2, 1)}), ("a", {"a": cm.Uniform(0, 3)})],
)
def test_a_ridge_or_a_bound_is_not_passed_off_as_an_interval(mean, parameters):
    with pytest.warns(cm.CompartmentsWarning) as caught:
        MaximumLikelihood(seed=1).fit(counts(mean, **parameters))
    assert "does not pin down 'a'" in str(caught[0].message)


def test_a_parameter_on_a_huge_scale_keeps_its_error():
    fit = MaximumLikelihood(seed=1).fit(counts("m / 1e5", m=cm.Normal(4e5, 1e6)))
    np.testing.assert_allclose(fit.summary().loc["m", ["mean", "sd"]], [5e5, 1e5], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The likelihood is too narrow")
@pytest.mark.parametrize("seed", range(4))
def test_the_way_in_from_zero_likelihood(data_folder, seed):
    problem = india(india_data(data_folder))
    anywhere = problem.posterior.draw_prior(np.random.default_rng(seed), 200)
    assert np.isinf(problem.posterior.value_and_gradient(anywhere)[0]).mean() > 0.5
    reached = MaximumLikelihood(seed=seed).fit(problem).statistics["log_likelihood"]
    assert reached == pytest.approx(
        WAVE_1["posterior"]["multinomial"]["log_likelihood_at_mode"], abs=0.01
    )
