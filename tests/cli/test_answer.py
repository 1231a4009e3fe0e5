"""The sentences that open a report, against closed forms."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from problems import school

import compartments as cm
from compartments.cli.answer import findings, trust
from compartments.estimators import MaximumLikelihood
from compartments.models import seir, sir
from compartments.results.quantities import Quantities
from compartments.support.errors import silenced

WIDE = {"S": 1e9, "I": 10}  # so that growth stays exponential
Z = np.array([-1.0] * 5 + [0.0] * 30 + [1.0] * 5)  # its median is 0, and its 95% range -1 to 1


def fit_of(
    model=sir, beta=0.5, spread=0.05, times=range(1, 11), parameters=(), values=10, **options
):
    """Its draws of beta are `beta` and `spread` either side."""
    options = {"initial": WIDE, "observations": [cm.Observe("y", cm.Poisson("I"))]} | options
    problem = cm.Problem(
        model, pd.DataFrame({"y": values}, times), backend="numpy", **options,
        parameters={"beta": cm.Normal(0, 1)} | dict(parameters or {"gamma": 0.25}),
    )  # fmt: skip
    points = problem.posterior.unconstrained({"beta": beta + spread * Z})
    draws = Quantities(problem.spec, problem.posterior.scope).at(points[None])
    return cm.Fit(problem=problem, estimator={"seed": 1}, draws=draws, converged=True)


def numbers(text, after):
    found = re.search(after + r" ([\d.]+)[a-z ]* \(95% [a-z ]+ ([\d.]+) to ([\d.]+)\)", text)
    return pytest.approx([float(x) for x in found.groups()], rel=0.005)


def test_an_outbreak_that_grows():
    fit = fit_of(times=pd.date_range("2020-03-01", periods=10))
    forecast = fit.forecast(days=2, process=False)
    r0, rt, growth, ahead = findings(fit, forecast)
    assert numbers(r0, "R0, is") == [2, 1.8, 2.2] and numbers(rt, "Rt, is") == [2, 1.8, 2.2]
    assert "on 2020-03-10" in rt and "over 99%" in rt
    assert numbers(growth, "doubling time of") == list(np.log(2) / [0.25, 0.3, 0.2])
    assert "days" in growth
    table = forecast.quantiles(levels=[0.025, 0.5, 0.975])["value"].to_numpy()
    assert numbers(ahead, "for 2020-03-12 is") == list(table[[-2, -3, -1]])


def test_halving_is_in_the_models_own_time_whatever_the_rows():
    fit = fit_of(beta=0.1, step=0.5, times=[1, 2, 2.7, 2.9], start=0)
    assert numbers(findings(fit, None)[2], "halving time of") == list(np.log(2) / [0.15, 0.2, 0.1])


def test_no_doubling_time_is_claimed_when_the_direction_is_unknown():
    growth = findings(fit_of(beta=0.275), None)[2]
    assert "rising or falling" in growth
    assert "halving every 27.7 units of time to doubling every 9.24" in growth


def test_a_fit_that_cannot_be_trusted_gives_no_numbers():
    fit = fit_of(times=[1, 2])
    poor = ("The normal approximation at the optimum is poor (Pareto k 2).",)
    for bad in (replace(fit, converged=False), replace(fit, warnings=poor)):
        assert findings(bad, None) == []
        assert "no answer is given" in trust(bad, None, forecast=False)
    assert "the 2 warnings" in trust(replace(fit, warnings=("a", "b")), None, forecast=False)


@pytest.mark.slow
def test_strata_and_a_latent_period():
    model = seir.stratify("age", ["young", "old"]).stratify("place", ["a", "b"])
    fit = fit_of(
        model, times=range(1, 31), parameters={"gamma": 0.25, "sigma": 0.5},
        initial={"S": {"young": {"a": 1e9, "b": 1e9}, "old": {"a": 1e9, "b": 1e9}},
                 "I": {"young": {"a": 5, "b": 1}}},
        observations=[cm.Observe("y", cm.Poisson("sum(I)"))],
    )  # fmt: skip
    rates = [max(np.roots([1, 0.75, 0.5 * (0.25 - beta)])) for beta in (0.5, 0.55, 0.45)]
    growth = findings(fit, None)[2]
    assert "(E + I)" in growth and numbers(growth, "doubling time of") == list(np.log(2) / rates)


@pytest.mark.slow
def test_a_renewal_equation_has_rt_and_growth_but_no_r0():
    flow = cm.Flow(None, "I", total="beta * delayed(infection, generation)", name="infection")
    fit = fit_of(
        cm.Model(["I"], [flow]), beta=2, spread=0.5, parameters={"seed": 10}, method="difference",
        initial={"infection": "seed"}, delays={"generation": [0, 1]},
    )  # fmt: skip
    rt, growth = findings(fit, None)
    assert numbers(rt, "Rt, is") == [2, 1.5, 2.5]
    assert numbers(growth, "doubling time of") == list(np.log(2) / np.log([2, 2.5, 1.5]))


@pytest.mark.parametrize(("before", "after"), [(2.5, 1.2), (0.3, 0.8)])
@pytest.mark.parametrize("step", [1, 0.5])
def test_a_step_of_rt_does_not_enter_a_renewal_equations_growth(before, after, step):
    """With a generation interval that is Gamma(a, b), the growth rate is b (R^(1/a) - 1)."""
    flow = cm.Flow(None, "I", total="R * delayed(infection, generation)", name="infection")
    fit = fit_of(
        cm.Model(["I"], [flow]), beta=after, spread=0.05, method="difference", step=step, start=0,
        parameters={"R": cm.Piecewise([0, 7], [before, "beta"])}, initial={"infection": 10},
        delays={"generation": cm.Gamma(6, 1)},
    )  # fmt: skip
    growth = findings(fit, None)[-1]
    times = np.sort(np.log(2) / np.abs((after + np.array([-0.05, 0, 0.05])) ** (1 / 6) - 1))
    assert numbers(growth, "doubling time of" if after > 1 else "halving time of") == list(
        times[[1, 0, 2]]
    )
    assert "interval of 6.00 units" in growth


@pytest.mark.parametrize("observed", ["I", "W"])
def test_a_pathogen_in_the_water_is_not_counted_among_the_infected(observed):
    flows = [
        cm.Flow("S", "I", rate="1e-15 * W"), cm.Flow("I", "R", rate="beta"),
        cm.Flow(None, "W", total="1000 * I"), cm.Flow("W", None, rate=0.001),
    ]  # fmt: skip
    fit = fit_of(
        cm.Model(["W", "S", "I", "R"], flows), parameters={"one": 1}, initial={"S": 100, "I": 100},
        observations=[cm.Observe("y", cm.Poisson(f"one * {observed}"))],
    )  # fmt: skip
    growth = findings(fit, None)[-1]
    assert "(I) fell" in growth
    assert numbers(growth, "halving time of") == list(np.log(2) / [0.5, 0.55, 0.45])


@pytest.mark.parametrize(
    ("forces", "observed", "counted"),
    [(("A", "B"), "A + B", "(A + B)"), (("A + B", "A + B"), "A", "(A + B)"),
     (("B", "A"), "B", "(B)"), (("B", "A"), "death", "(B)"), (("B", "A"), "A + B", None)],
)  # fmt: skip
def test_groups_of_hosts_are_added_up_and_vectors_are_not(forces, observed, counted):
    flows = [
        cm.Flow("U", "A", rate=f"beta * ({forces[0]}) / 1e9"), cm.Flow("A", None, rate="gamma"),
        cm.Flow("S", "B", rate=f"beta * ({forces[1]}) / 1e9"),
        cm.Flow("B", None, rate="gamma", name="death"),
    ]  # fmt: skip
    fit = fit_of(
        cm.Model(["U", "A", "S", "B"], flows), initial={"U": 1e9, "S": 1e9, "A": 5, "B": 5},
        observations=[cm.Observe("y", cm.Poisson(observed))],
    )  # fmt: skip
    said = " ".join(findings(fit, None))
    assert f"infected {counted}" in said if counted else "doubling" not in said


@pytest.mark.parametrize(
    "generation", [cm.Gamma(2, 0.001), [0] * 2500 + [1], cm.LogNormal(1.4, 0.8)], ids=range(3)
)
def test_no_growth_is_implied_where_a_cut_in_the_generation_interval_would_decide(generation):
    flow = cm.Flow(None, "I", total="beta * delayed(infection, generation)", name="infection")
    fit = fit_of(
        cm.Model(["I"], [flow]), beta=0.4, parameters={"seed": 10}, method="difference",
        initial={"infection": "seed"}, delays={"generation": generation},
    )  # fmt: skip
    (rt,) = findings(fit, None)
    assert numbers(rt, "Rt, is") == [0.4, 0.35, 0.45]


def test_the_latest_rt_is_that_of_the_last_value_and_not_of_empty_rows():
    fit = fit_of(values=[10] * 4 + [np.nan] * 6, interventions=[cm.Scale("beta", 0.25, start=6)])
    _, rt, growth = findings(fit, None)
    assert numbers(rt, "Rt, is") == [2, 1.8, 2.2] and "at t = 4" in rt
    assert "to t = 4" in growth and "doubling" in growth


@pytest.mark.parametrize(("at", "is_given"), [(9, True), (10, False)])
def test_a_transfer_in_the_last_step_is_no_trend(at, is_given):
    said = findings(fit_of(interventions=[cm.Transfer("I", "R", at=at, share=0.5)]), None)
    assert ("doubling" in said[-1]) == is_given and "halving" not in said[-1]


@pytest.mark.parametrize(("spacing", "days", "rows"), [("D", 8, 7), ("7D", 14, 1)])
def test_incidence_is_forecast_for_a_whole_week(spacing, days, rows):
    times = pd.date_range("2020-03-01", periods=3, freq=spacing)
    fit = fit_of(times=times, observations=[cm.Observe("y", cm.Poisson("infection"))])
    forecast = fit.forecast(days=days, process=False)
    week = forecast["y"][:, -rows:].sum("time").quantile([0.5, 0.025, 0.975], method="nearest")
    ending = f"for the week ending {times[-1] + pd.Timedelta(days=days):%Y-%m-%d} is"
    ending = ending if rows == 1 else "the week ending then add up to"
    assert numbers(findings(fit, forecast)[-1].replace(",", ""), ending) == list(week.to_numpy())


def test_a_narrow_interval_gets_figures_enough_to_show_it():
    assert "2.000 (95% interval 1.998 to 2.002)" in findings(fit_of(spread=0.0005), None)[0]


@pytest.mark.slow
def test_r0_is_that_of_the_start_and_rt_that_of_the_end():
    fit = fit_of(interventions=[cm.Scale("beta", 0.25, start=5)])
    r0, rt, growth = findings(fit, None)
    assert numbers(r0, "R0, is") == [2, 1.8, 2.2] and "at the start" in r0
    assert numbers(rt, "Rt, is") == [0.5, 0.45, 0.55] and "halving" in growth


@pytest.mark.slow
def test_an_optimum_on_a_ridge_gives_no_numbers():
    ridge = {"beta": "a * b", "a": cm.LogNormal(0, 1), "b": cm.LogNormal(0, 1)}
    with silenced():
        fit = MaximumLikelihood(seed=1).fit(school().replace(parameters=ridge))
    assert any("does not pin down" in x for x in fit.warnings) and findings(fit, None) == []
