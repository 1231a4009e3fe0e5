"""What a forecast leaves to chance, and the draws that it starts from."""

import warnings

import numpy as np
import pandas as pd
import pytest
from problems import school
from scipy import stats

import compartments as cm
from compartments.estimators import NUTS, MaximumLikelihood, MaximumPosterior
from compartments.models import sir
from compartments.workflows.recovery import at_values


def forecast_of(model, initial, family, values, **options):
    """From known values, with the forecast by the equations alone."""
    problem = cm.Problem(
        model, pd.DataFrame({"y": values}, range(1, len(values) + 1)), initial=initial,
        parameters={"beta": cm.LogNormal(-1, 1), "gamma": 0.1}, backend="numpy",
        observations=[cm.Observe("y", family)],
    )  # fmt: skip
    fit = at_values(problem, {"beta": 0.5})
    return fit.forecast(days=8, draws=300, **options), fit.forecast(days=8, draws=1, process=False)


@pytest.mark.parametrize(
    ("initial", "family", "value"),
    [
        ({"S": 1 - 1e-4, "I": 1e-4}, cm.Poisson("1e6 * I"), 300),
        ({"S": 99.99, "I": 0.01}, cm.Normal("I", 0.01), 0.03),
        ({"S": 99, "I": 1}, cm.Normal("I", 0.1), 3),
        ({"S": 99, "I": 1}, cm.Poisson("1e4 * I"), 30_000),
        ({"S": 67.2, "I": 0.002}, cm.Poisson("1e6 * infection"), 3000),  # millions
        ({"S": 1e5 - 0.3, "I": 0.3}, cm.Normal("I", 0.1), 1),  # per 100,000
        ({"S": 1e5 - 4, "I": 4}, cm.Normal("I", 0.1), 9),
        ({"S": 66.99, "I": 0.01}, cm.Binomial(20_000, "I / N"), 9),
        ({"S": 1400, "I": 0.01}, cm.Poisson("1e6 * I / N"), 20),
        ({"S": 1400, "I": "beta / 1000"}, cm.LogNormal("log(I)", 0.1), 0.002),
    ],
)
def test_what_is_no_count_follows_its_equations(initial, family, value):
    forecast, exact = forecast_of(sir, initial, family, [value] * 5)
    np.testing.assert_allclose(forecast["I"], np.broadcast_to(exact["I"], (300, 8)))
    assert "do not seem to count individuals" in forecast.notes[1]


@pytest.mark.parametrize("people", [100, 763, 1e6])
def test_counts_move_by_chance(people):
    forecast, _ = forecast_of(sir, {"S": people - 2, "I": 2}, cm.Poisson("I"), [3, 4, 6, 9, 13])
    assert np.all(forecast["I"] % 1 == 0) and forecast["I"][:, -1].std() > 1
    assert "are taken as counts" in forecast.notes[1]


def test_chance_can_be_asked_for():
    forecast, _ = forecast_of(sir, {"S": 99, "I": 1}, cm.Normal("I", 1), [3] * 5, process=True)
    assert np.all(forecast["I"] % 1 == 0) and forecast["I"][:, -1].std() > 1


@pytest.mark.parametrize("mean", ["infection", "B * I / 2"])
@pytest.mark.parametrize("level", [0.6, 3])
def test_a_rate_among_counts_is_not_rounded(level, mean):
    flows = [
        cm.Flow("S", "I", rate="beta * B * I / 1e6", name="infection"),
        cm.Flow("I", None, rate="gamma"),
        cm.Flow("B", None, rate=0.05),
    ]
    model, initial = cm.Model(["S", "I", "B"], flows), {"S": 1e6, "I": 200, "B": level}
    forecast, exact = forecast_of(model, initial, cm.Poisson(mean), [50] * 5)
    np.testing.assert_allclose(forecast["B"][7], level * np.exp(-0.05 * np.arange(6, 14)), 2e-3)
    np.testing.assert_allclose(forecast["I"].mean("draw"), exact["I"][0], rtol=0.03)
    assert forecast["I"][:, 0].std() > 1 and "The rest ('B') follow" in forecast.notes[1]


def barely_seen():
    """A mean of which one 0 says only that it is small: its logarithm has a wall on one side."""
    return cm.Problem(
        None, pd.DataFrame({"y": [0, 0]}, [1, 2]), parameters={"m": cm.Normal(-8, 8)},
        observations=[cm.Observe("y", cm.Poisson("exp(m)"))],
    )  # fmt: skip


@pytest.mark.filterwarnings("ignore:This is the joint mode", "ignore:The data did not inform")
def test_draws_from_a_walks_optimum_are_like_the_posteriors():
    cases = np.random.default_rng(3).poisson(6 * np.exp(0.25 * np.arange(11)))
    walk = cm.RandomWalk(cm.LogNormal(-1, 0.3), cm.HalfNormal(0.2))
    problem = cm.Problem(
        sir, pd.DataFrame({"y": cases}, 7 * np.arange(1, 12)), initial={"S": 5e6, "I": "seeded"},
        step=7, substeps=4,
        parameters={"beta": walk, "gamma": 1 / 3, "seeded": cm.LogNormal(6, 2)},
        observations=[cm.Observe("y", cm.NegativeBinomial("0.005 * infection", 20))],
    )  # fmt: skip
    fit = MaximumPosterior(seed=1).fit(problem)
    assert any("short run of NUTS" in note for note in fit.notes)
    sampled = NUTS(seed=2, target_accept=0.95).fit(problem)  # by default it warns of sharp bends
    ahead = [x.forecast(days=7, process=False)["y"][:, 0] for x in (fit, sampled)]
    np.testing.assert_allclose(*(np.quantile(x, [0.1, 0.5, 0.9]) for x in ahead), rtol=0.15)


def test_an_optimum_of_a_few_days_has_the_posteriors_intervals():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.CompartmentsWarning)  # the two rates lie along a ridge
        fits = [x(seed=1).fit(school(end="1978-01-27")) for x in (MaximumPosterior, NUTS)]
    np.testing.assert_allclose(*(x.draws["R0"].quantile([0.1, 0.5]) for x in fits), rtol=0.15)


def test_a_forecast_notes_that_a_dated_series_has_run_out():
    rates = pd.Series(np.linspace(0.4, 0.5, 14), pd.date_range("1978-01-22", periods=14))
    fit = at_values(school().replace(parameters={"gamma": rates}), {"beta": 1.7, "k": 9})
    notes = fit.forecast(days=3, process=False).notes
    assert any("'gamma' has no value after 1978-02-04" in note for note in notes)


def test_a_good_approximation_is_kept_without_a_word():
    fit = MaximumPosterior(seed=1).fit(school())
    assert not fit.warnings and not any("NUTS" in note for note in fit.notes)
    assert stats.normaltest(np.log(fit.draws["beta"]).to_numpy().ravel()).pvalue > 1e-3


def test_a_poor_approximation_that_cannot_be_replaced_is_announced():
    with pytest.warns(cm.CompartmentsWarning) as said:
        MaximumLikelihood(seed=1).fit(barely_seen())
    assert any("normal approximation at the optimum is poor" in str(x.message) for x in said)


@pytest.mark.parametrize("method", ["ode", "difference"])
def test_process_noise_follows_a_column_that_changes_ahead(method):
    model = cm.Model(["X"], [cm.Flow(None, "X", total="a * x", name="arrival")])
    data = pd.DataFrame({"x": [1, 1, 2, 5, 0, 3], "y": [100, 100, 200, *[np.nan] * 3]}, range(1, 7))
    problem = cm.Problem(
        model, data, end=3, initial={"X": 500}, parameters={"a": cm.Flat(lower=0)}, method=method,
        observations=[cm.Observe("y", cm.Poisson("arrival"))],
    )  # fmt: skip
    arrivals = at_values(problem, {"a": 100}).forecast(days=4)["arrival"]
    np.testing.assert_allclose(arrivals.mean("draw"), [500, 0, 300, 300], rtol=0.01)
    np.testing.assert_allclose(arrivals.var("draw"), [500, 0, 300, 300], rtol=0.2)
