"""Features in combination: periods, shared names, empty compartments and odd scales."""

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments.estimators import MaximumLikelihood, MaximumPosterior
from compartments.models import seir, sir

pytestmark = pytest.mark.filterwarnings("ignore::compartments.support.errors.CompartmentsWarning")
WEEKS = pd.DataFrame(
    {"y": [30, 100, 200, 90], "cases": [70, 140, 7, 21], "rho": 0.5}, [7, 14, 21, 28]
)
BETA = {"beta": 0.4}


def weekly(mean, data=WEEKS, more=(), parameters=None, **options):
    return cm.Problem(
        sir, data, initial={"S": 990, "I": 10}, delays={"none": [1]}, backend="numpy",
        parameters={"beta": cm.LogNormal(-1, 0.3), "gamma": 0.2} | (parameters or {}),
        observations=[cm.Observe("y", cm.Poisson(mean)), *more], method="difference", **options,
    )  # fmt: skip


@pytest.mark.parametrize(
    "inner",
    [
        "rho * infection",
        "cases / rho",
        "cases * beta / rho",
        "rho * I",
        "I",
        "beta",
        "cases + 0 * t",
    ],
)
def test_a_delay_of_nothing_changes_nothing_on_weekly_data(inner):
    expected = weekly(inner).log_likelihood(BETA)
    assert weekly(f"delayed({inner}, none)").log_likelihood(BETA) == pytest.approx(expected)


def test_time_may_stand_beside_a_column_in_a_delay():
    expected = weekly("cases * (t - 3)").log_likelihood(BETA)
    assert weekly("delayed(cases * t, none)").log_likelihood(BETA) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["share", "N", "I", "infection"])
def test_an_observed_column_may_share_a_name_with_the_model(name):
    def problem(column):
        return weekly(
            "share * infection + 1e-3 * (N + I)",
            WEEKS.assign(**{column: [np.nan, 0.9, np.nan, np.nan]}),
            [cm.Observe(column, cm.Normal("share", 0.5))], {"share": cm.Beta(5, 5)},
            derived={"seen": "share * infection * N / 1000"},
        )  # fmt: skip

    values = BETA | {"share": 0.6}
    assert problem(name).log_likelihood(values) == problem("audit").log_likelihood(values)
    same, other = (MaximumPosterior(seed=1, starts=1).fit(problem(c)) for c in (name, "audit"))
    np.testing.assert_allclose(same.trajectories()["seen"], other.trajectories()["seen"])


@pytest.mark.parametrize("name", ["chain", "draw", "time"])
def test_the_names_of_a_fits_dimensions_are_refused_before_any_work(name):
    with pytest.raises(cm.CompartmentsError, match="Rename"):
        weekly("I", WEEKS.assign(**{name: 1}), [cm.Observe(name, cm.Poisson("I"))])
    with pytest.raises(cm.CompartmentsError, match="Rename"):
        weekly("draw * I", parameters={"draw": cm.Beta(1, 1)})


@pytest.mark.parametrize("power", ["I^0.97", "sqrt(I)", "I^a", "I^one"])
def test_a_power_of_an_empty_compartment_has_a_gradient(power):
    flows = [cm.Flow("S", "E", rate=f"{power} / 1000 + 0 * a"), cm.Flow("E", "P", rate="a * one")]
    model = cm.Model(list("SEPI"), [*flows, cm.Flow("P", "I", rate="a")], parameters={"one": 1})
    posterior = cm.Problem(
        model, pd.DataFrame({"y": [980, 970]}, [5, 6]), start=0, initial={"S": 990, "E": 10},
        parameters={"a": cm.Beta(5, 5)}, observations=[cm.Observe("y", cm.Normal("S", 3))],
        method="difference", backend="numpy",
    ).posterior  # fmt: skip
    ahead, behind = posterior.log_density(np.array([[1e-5], [-1e-5]]))
    gradient = posterior.value_and_gradient(np.zeros((1, 1)))[1]
    assert gradient[0, 0] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(
    ("size", "prior"),
    [
        (5e8, cm.Flat()),
        (5e8, cm.Normal(5e8, 1e9)),
        (5e-9, cm.Normal(5e-9, 1e-8)),
        (5e-9, cm.Flat()),
    ],
)
def test_an_unbounded_unknown_may_have_any_scale(size, prior):
    y = size * np.random.default_rng(0).normal(1, 0.2, 20)
    problem = cm.Problem(
        None, pd.DataFrame({"y": y}, range(1, 21)), parameters={"m": prior}, backend="numpy",
        observations=[cm.Observe("y", cm.Normal("m", 0.2 * size))],
    )  # fmt: skip
    found = MaximumLikelihood(seed=1).fit(problem).summary().loc["m", ["mean", "sd"]]
    np.testing.assert_allclose(found, [y.mean(), 0.2 * size / np.sqrt(20)], rtol=1e-3)


def test_weekly_states_never_look_ahead():
    data = pd.DataFrame({"ill": [10, 1000], "y": [0, 7]}, [7, 14])
    options = {"states": {"I": "ill"}, "parameters": {"gamma": cm.Beta(1, 9)}, "backend": "numpy"}
    model = cm.Model(["I", "R"], [cm.Flow("I", "R", rate="gamma", name="recovery")])
    problem = cm.Problem(
        model, data, observations=[cm.Observe("y", cm.Normal("recovery", 1))], **options
    )
    assert problem.log_likelihood({"gamma": 0.1}) == pytest.approx(-np.log(2 * np.pi) / 2)
    with pytest.raises(cm.CompartmentsError, match="whole row"):
        problem.replace(step=1)


def test_a_forecast_prior_holds_under_a_label():
    daily = cm.EachStep(cm.Beta(200, 200), forecast=cm.Beta(900, 100))
    problem = cm.Problem(
        sir.stratify("age", ["y", "o"]), WEEKS.iloc[:2], step=7, method="difference",
        backend="numpy",
        parameters={"beta": 0.1, "gamma": 0.05, "p": {"y": daily, "o": daily}},
        initial={"S": {"y": 990}, "I": {"y": 60}},
        observations=[cm.Observe("y", cm.Poisson("sum(p * I)"))],
    )  # fmt: skip
    ahead = MaximumPosterior(seed=1, starts=1).fit(problem).forecast(days=14, process=False)
    assert float(ahead["p"].mean()) == pytest.approx(0.9, abs=0.01)


def test_a_yearly_column_in_a_monthly_table_is_predicted_by_the_year():
    data = pd.DataFrame({"a": np.nan}, pd.date_range("2021-01-01", periods=24, freq="MS"))
    data.iloc[[11, 23]] = 1200
    problem = cm.Problem(
        cm.Model(["S"], [cm.Flow(None, "S", total="b", name="birth")]), data, initial={"S": 1},
        parameters={"b": cm.Flat(lower=0)}, method="difference", backend="numpy",
        observations=[cm.Observe("a", cm.Poisson("birth"), period=365)],
    )  # fmt: skip
    predicted = MaximumLikelihood(seed=1, starts=1).fit(problem).predict()["a"]
    np.testing.assert_allclose(predicted.mean("draw"), [1200, 1200], rtol=0.01)


def test_uneven_levels_in_weeks():
    dates = pd.Timestamp("2021-01-04") + pd.to_timedelta([7, 21, 42, 49, 91], "D")
    options = {"start": "2021-01-04", "unit": "week", "step": 1}
    by_date = weekly("I", pd.DataFrame({"y": 12}, dates), **options)
    by_number = weekly("I", pd.DataFrame({"y": 12}, [1, 3, 6, 7, 13]), start=0)
    assert by_date.log_likelihood(BETA) == by_number.log_likelihood(BETA)


def lagged(data, **options):
    return cm.Problem(
        None, data, parameters={"f": cm.Beta(1, 1)}, delays={"none": [1]}, backend="numpy",
        observations=[cm.Observe("y", cm.Poisson("f * delayed(cases, none)"))], **options,
    )  # fmt: skip


def test_a_delayed_column_gets_the_guards_of_a_count():
    with pytest.warns(cm.CompartmentsWarning, match="began before the start"):
        partway = lagged(WEEKS, start=4)
    assert partway.log_likelihood({"f": 0.5}) == lagged(WEEKS, start=7).log_likelihood({"f": 0.5})
    daily = pd.DataFrame({"cases": 100, "y": [np.nan] * 6 + [350]}, range(1, 8))
    with pytest.raises(cm.CompartmentsError, match="period=7"):
        lagged(pd.concat([daily] * 5).set_axis(range(1, 36)))


def test_an_initial_value_is_never_taken_from_later():
    with pytest.raises(cm.CompartmentsError, match="'y' has no value at t = 8"):
        weekly("I", start=8).replace(initial={"I": "y"})


def test_transitions_from_a_source_that_fills_within_the_row():
    problem = cm.Problem(
        seir, pd.DataFrame({"r": [0, 1]}, [1, 2]), initial={"S": 990, "E": 10}, backend="numpy",
        parameters={"beta": 0.5, "sigma": 0.3, "gamma": cm.Beta(2, 8)},
        observations=[cm.ObserveTransitions({"r": "recovery"})],
    )  # fmt: skip
    assert np.isfinite(problem.log_likelihood({"gamma": 0.2}))
    with pytest.warns(cm.CompartmentsWarning, match="not binomial"):
        problem.replace(initial={"I": 0.01}).log_likelihood({"gamma": 0.2})
