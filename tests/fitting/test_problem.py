"""Likelihoods against scipy.stats on separately simulated paths, and the published check point."""

import pickle

import numpy as np
import pandas as pd
import pytest
from problems import IN_BED, WAVE_1, india, india_data, school
from scipy import integrate, stats

import compartments as cm
from compartments.models import seird, sir

POINT = {"beta": 1.7, "gamma": 0.5, "k": 10}
DECAY = cm.Model(["A", "B"], [cm.Flow("A", "B", rate="k", name="moved")])


def decay(data, *observations, **options):
    settings = {"parameters": {"k": cm.Gamma(2, 10)}, "initial": {"A": 1000}, "backend": "numpy"}
    observations = observations or [cm.Observe("y", cm.Poisson("moved"))]
    return cm.Problem(DECAY, data, observations=list(observations), **settings | options)


def poisson_of_decay(counts, opens, closes, k=0.02):
    means = 1000 * (np.exp(-k * np.array(opens)) - np.exp(-k * np.array(closes)))
    return pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-7)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "multinomial"])
def test_the_check_point_of_indias_first_wave(data_folder, likelihood, backend):
    point = WAVE_1["check_point"]
    problem = india(india_data(data_folder), likelihood, backend=backend)
    value = problem.log_likelihood({"beta": point["beta"], "r": point["r"]})
    assert value == pytest.approx(point["log_likelihood"][likelihood], abs=0.01)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_an_observed_level_of_an_ode(backend):
    def slope(t, y):
        return [-1.7 * y[0] * y[1] / 763, 1.7 * y[0] * y[1] / 763 - 0.5 * y[1]]

    ill = integrate.solve_ivp(slope, (0, 14), [762, 1], t_eval=range(1, 15), rtol=1e-11).y[1]
    expected = stats.nbinom.logpmf(IN_BED, 10, 10 / (10 + ill)).sum()
    assert school(backend=backend).log_likelihood(POINT) == pytest.approx(expected, abs=1e-3)


def test_the_posterior_is_likelihood_prior_and_jacobian():
    priors = [stats.lognorm(1), stats.lognorm(1, scale=np.exp(-1)), stats.gamma(2, scale=10)]
    problem, x = school(backend="numpy"), np.array(list(POINT.values()))
    rest = sum(prior.logpdf(value) + np.log(value) for prior, value in zip(priors, x, strict=True))
    assert problem.posterior.log_density(np.log(x)[None])[0] == pytest.approx(
        problem.log_likelihood(POINT) + rest
    )


@pytest.mark.parametrize(
    "prior",
    [cm.Uniform(2, 5), cm.Beta(2, 3), cm.Beta(0.01, 0.4), cm.Gamma(0.05, 2), cm.HalfNormal(2)],
    ids=str,
)
def test_a_transformed_prior_integrates_to_one_and_matches_its_draws(prior):
    data = pd.DataFrame({"y": [0.0]}, index=[1])
    nothing = [cm.Observe("y", cm.Normal("1e-200 * x", (2 * np.pi) ** -0.5))]
    problem = cm.Problem(None, data, parameters={"x": prior}, observations=nothing, backend="numpy")
    grid = np.linspace(-30, 30, 60_001)
    below = np.cumsum(np.exp(problem.posterior.log_density(grid[:, None]))) * 1e-3
    assert below[-1] == pytest.approx(1, abs=1e-4)
    draws = problem.posterior.draw_prior(np.random.default_rng(0), 4000)
    quartiles = np.quantile(draws, [0.25, 0.5, 0.75])
    np.testing.assert_allclose(np.interp(quartiles, grid, below), [0.25, 0.5, 0.75], atol=0.03)


def test_a_missing_row_neither_counts_as_zero_nor_widens_the_next():
    days = pd.date_range("2020-01-02", periods=5)
    with_nan = pd.DataFrame({"y": [20, 18, np.nan, 22, 17]}, days)
    for data in (with_nan, with_nan.dropna()):
        expected = poisson_of_decay([20, 18, 22, 17], [0, 1, 3, 4], [1, 2, 4, 5])
        assert decay(data).log_likelihood({"k": 0.02}) == expected


def test_a_weekly_row_covers_its_week():
    data = pd.DataFrame(
        {"y": [130, 110, 90]}, pd.to_datetime(["2020-01-08", "2020-01-15", "2020-01-29"])
    )
    expected = poisson_of_decay([130, 110, 90], [0, 7, 21], [7, 14, 28])
    assert decay(data).log_likelihood({"k": 0.02}) == expected
    assert decay(data, unit="week").log_likelihood({"k": 0.14}) == expected
    daily = data.asfreq("D")
    declared = cm.Observe("y", cm.Poisson("moved"), period=7)
    assert decay(daily, declared, start="2020-01-01").log_likelihood({"k": 0.02}) == expected


def test_a_monthly_row_covers_its_month():
    data = pd.DataFrame({"y": [460, 240, 140]}, pd.date_range("2020-01-01", periods=3, freq="MS"))
    expected = poisson_of_decay([460, 240, 140], [0, 31, 60], [31, 60, 91])
    assert decay(data).log_likelihood({"k": 0.02}) == expected


def test_levels_may_be_unevenly_spaced():
    data = pd.DataFrame({"y": [980, 900, 850, 600]}, [1, 5, 8, 25])
    value = decay(data, cm.Observe("y", cm.Poisson("A")), start=0).log_likelihood({"k": 0.02})
    assert value == pytest.approx(
        stats.poisson.logpmf(data.y, 1000 * np.exp(-0.02 * data.index)).sum()
    )


def test_only_rows_after_the_start_and_up_to_the_end_count():
    data = pd.DataFrame({"y": [999, 999, 20, 18, 999]}, range(1, 6))
    value = decay(data, start=2, end=4).log_likelihood({"k": 0.02})
    assert value == poisson_of_decay([20, 18], [0, 1], [1, 2])


def test_transitions_with_one_source_are_a_multinomial_even_with_a_gap():
    data = pd.DataFrame({"well": [9, 7], "dead": [2, np.nan]}, [1, 2])
    problem = cm.Problem(
        seird, data, parameters={"beta": 0, "sigma": 0, "gamma": 0.4, "mu": cm.Beta(1, 9)},
        initial={"I": 20}, method="difference", backend="numpy",
        observations=[cm.ObserveTransitions({"well": "recovery", "dead": "death"})],
    )  # fmt: skip
    first = stats.multinomial(20, [0.4, 0.1, 0.5]).logpmf([9, 2, 9])
    assert problem.log_likelihood({"mu": 0.1}) == pytest.approx(
        first + stats.binom(10, 0.4).logpmf(7)
    )


def test_phases_initial_values_and_columns():
    data = pd.DataFrame({"y": [5, 9, 30, 14], "open": [1, 1, 1, 0.5]}, range(1, 5))
    problem = decay(
        data, method="difference", initial={"A": cm.LogNormal(6, 1), "B": "1000 - A"},
        parameters={"k": "base * open", "base": cm.Piecewise([1, 3], [0.01, cm.Gamma(2, 10)])},
    )  # fmt: skip
    rates = np.array([0.01, 0.01, 0.05, 0.025])
    means = 700 * np.cumprod(np.r_[1, 1 - rates[:-1]]) * rates
    values = {"base.2": 0.05, "A.initial": np.array([700, 1200])}
    expected = [stats.poisson.logpmf(data.y, means).sum(), -np.inf]
    np.testing.assert_allclose(problem.log_likelihood(values), expected)


def test_other_data_and_fixed_values_use_the_same_kernel():
    first = school(parameters={"beta": cm.LogNormal(0, 1), "gamma": 0.5, "k": 7})
    shorter = pd.DataFrame({"in_bed": [4, np.nan, 30]}, pd.date_range("1978-01-22", periods=3))
    second = first.replace(data=shorter, parameters={"beta": cm.LogNormal(1, 2), "gamma": 0.3})
    assert first.posterior.handle().address == second.posterior.handle().address


def test_a_problem_pickles_as_its_declaration():
    problem = school(backend="numpy")
    value = problem.log_likelihood(POINT)
    assert pickle.loads(pickle.dumps(problem)).log_likelihood(POINT) == value


def test_an_impossible_row_is_named():
    data = pd.DataFrame({"y": [20, 5000]}, pd.date_range("2020-01-02", periods=2))
    problem = decay(data, cm.ObserveTransitions({"y": "moved"}), method="difference")
    with pytest.warns(cm.CompartmentsWarning, match="'y' is 5000 at 2020-01-03.*expects 19.6"):
        assert problem.log_likelihood({"k": 0.02}) == -np.inf


def counts(values):
    return pd.DataFrame({"in_bed": values}, pd.date_range("1978-01-22", periods=len(values)))


WEEKLY_IN_DAILY = counts([5 if day % 7 == 6 else np.nan for day in range(35)])
FLOW = [cm.Observe("in_bed", cm.NegativeBinomial("infection", "k"))]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameters": {"beta": 1, "k": 1}}, "no value for 'gamma'"),
        ({"parameters": POINT | {"gama": 1}}, "'gama'.*Did you mean 'gamma'"),
        ({"parameters": POINT | {"N": 763}}, "'N' is .* definition"),
        ({"parameters": POINT | {"k": cm.Poisson(3)}}, "'k'.*whole numbers"),
        ({"parameters": POINT | {"k": [1, 2]}}, "Piecewise"),
        ({"parameters": POINT | {"k": cm.Gamma("I", 1)}}, "'k'.*'I' cannot be used here"),
        (
            {"parameters": POINT | {"beta": cm.Piecewise(["1978-01-01", "1987-01-25"], cm.Flat())}},
            "1987-01-25, after the data end",
        ),
        ({"observations": [cm.Observe("inbed", cm.Poisson("k * I"))]}, "Did you mean 'in_bed'"),
        ({"observations": [cm.Observe("in_bed", cm.Poisson("k * infectoin"))]}, "'infection'"),
        ({"observations": FLOW * 2}, "observed twice"),
        ({"observations": []}, "observations must be a list"),
        ({"initial": {}}, "give the initial state"),
        ({"start": "1979-01-01"}, "earlier start"),
        ({"start": 0}, "indexed by dates"),
        ({"data": counts([3, -8])}, "'in_bed' is -8 at 1978-01-23"),
        ({"data": counts([np.nan, np.nan])}, "no usable value"),
        ({"data": WEEKLY_IN_DAILY, "observations": FLOW}, "period=7"),
    ],
)
def test_mistakes_are_named_when_the_problem_is_made(changes, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        school(**changes)


def test_proportions_that_are_taken_for_counts_are_pointed_out():
    with pytest.warns(cm.CompartmentsWarning, match="as a proportion does"):
        school(data=counts([1, 0.25]))


def test_a_column_that_drives_the_model_may_have_no_gaps():
    data = counts([3, 8, 26]).assign(term=[1, np.nan, 1])
    with pytest.raises(cm.CompartmentsError, match="'term' has no value at 1978-01-23"):
        cm.Problem(
            sir, data, parameters={"beta": "term", "gamma": cm.Gamma(1, 1)}, initial={"I": 1},
            observations=[cm.Observe("in_bed", cm.Poisson("I"))],
        )  # fmt: skip


def test_the_prior_and_the_likelihood_can_each_be_weighted():
    problem, values = school(), {"beta": 1.7, "gamma": 0.5, "k": 10}
    point = np.log([list(values.values())])
    prior = stats.norm.logpdf(point[0, :2], [0, -1]).sum() + stats.gamma(2, 0, 10).logpdf(10)
    found = problem.posterior.weighted(likelihood=0.25).log_density(point)[0]
    assert found == pytest.approx(0.25 * problem.log_likelihood(values) + prior + np.log(10))
