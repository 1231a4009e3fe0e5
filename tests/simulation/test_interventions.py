import pickle

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments.language.interventions import Cap, Scale, Transfer
from compartments.models import sir
from compartments.results.storage import describe, problem_from
from compartments.workflows.recovery import at_values

RATES, START = {"beta": 0.5, "gamma": 0.25}, {"S": 990, "I": 10}
DETERMINISTIC = ["ode", "rk4", "difference"]
METHODS = [*DETERMINISTIC, "multinomial", "gillespie"]
JABS = cm.Model(["S", "V"], [cm.Flow("S", "V", rate="nu", name="jabs")])


def run(interventions, method="ode", model=sir, values=RATES, initial=START, **options):
    options = {"end": 20, "seed": 1, "backend": "numpy"} | options
    return model.simulate(
        values, initial=initial, method=method, interventions=interventions, **options
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_scale_is_the_piecewise_parameter(method):
    scaled = run([Scale("beta", 0.5, start=5, end=10), Scale("beta", 0.5, start=8)], method)
    phases = cm.Piecewise([0, 5, 8, 11], [0.5, 0.25, 0.125, 0.25])
    written = run([], method, values=RATES | {"beta": phases})
    pd.testing.assert_frame_equal(scaled.to_frame(), written.to_frame())


def test_one_day_among_dates_is_not_stepped_over():
    pause = Scale("beta", 0, start="2020-03-10", end="2020-03-10")
    result = run([pause], start="2020-03-01", end="2020-04-01")
    infections = result["infection"].to_pandas().iloc[1:]
    assert list(infections.index[infections == 0]) == [pd.Timestamp("2020-03-10")]
    assert list(np.flatnonzero(result.reproduction_number() == 0)) == [9]


def test_a_scale_reaches_through_expressions_and_takes_batches():
    values = {"beta": "R0 * gamma", "R0": 2, "gamma": 0.25, "cut": [0.0, 0.5]}
    scaled = run([Scale("R0", "1 - cut")], "rk4", values=values)
    written = run([], "rk4", values=RATES | {"beta": [0.5, 0.25]})
    pd.testing.assert_frame_equal(scaled.to_frame(), written.to_frame())


@pytest.mark.parametrize("method", METHODS)
def test_transfers_act_once_as_their_row_begins(method):
    plan = [Transfer("S", "V", at=2, number=30), Transfer(None, "S", at=4, number=5)]
    plan += [Transfer("S", None, at=5, number=1000), Transfer("V", "S", at=6, share=1)]
    result = run(plan, method, JABS, {"nu": 0}, {"S": 100}, end=7, substeps=3)
    assert list(result["S"]) == [100, 100, 70, 70, 75, 0, 30, 30]
    assert list(result["V"]) == [0, 0, 30, 30, 30, 30, 0, 0]


@pytest.mark.parametrize("gamma", [0.25, 1e7])  # the second is stiff
def test_the_row_of_a_transfer_runs_on_from_it(gamma):
    values = {"beta": 0, "gamma": gamma}
    result = run([Transfer(None, "I", at=3, number=8)], values=values, initial={"S": 1}, end=4)
    assert result["R"].values == pytest.approx(8 * -np.expm1(-gamma * np.array([0, 0, 0, 1, 2])))


@pytest.mark.parametrize("method", ["multinomial", "gillespie"])
def test_a_random_share_is_binomial_and_a_fraction_is_unbiased(method):
    plan = [Transfer("S", "V", at=1, share=0.3), Transfer(None, "V", at=2, number=0.25)]
    options = {"end": 2, "replicates": 10_000, "backend": "numba"}
    moved = run(plan, method, JABS, {"nu": 0}, {"S": 100}, **options)["V"].to_numpy()
    assert [moved[:, 1].mean(), moved[:, 1].var()] == pytest.approx([30, 21], rel=0.04)
    assert np.mean(moved[:, 2] - moved[:, 1]) == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize("method", DETERMINISTIC)
def test_a_cap_binds_only_while_demand_is_above_supply(method):
    result = run([Cap("jabs", 10, end=30)], method, JABS, {"nu": 0.5}, {"S": 100}, substeps=4)
    free = run([], method, JABS, {"nu": 0.5}, {"S": 20}, end=12, substeps=4)
    assert result["jabs"][1:9].values == pytest.approx(10, rel=1e-6)
    assert result["S"][8:].values == pytest.approx(free["S"].values, rel=1e-5)


def test_a_supply_may_change_and_be_zero():
    supply = cm.Piecewise([0, 3], [0, 7])
    result = run([Cap("jabs", supply, start=2)], "difference", JABS, {"nu": 0.5}, {"S": 100}, end=3)
    assert result["jabs"].values == pytest.approx([0, 50, 0, 7])


@pytest.mark.parametrize("method", ["difference", "multinomial"])
def test_strata_share_a_number_unless_it_is_given_by_label(method):
    model = JABS.stratify("age", ["young", "old"], differ=["nu"])
    start = {"S": {"young": 300, "old": 100}}
    plan = [Transfer("S", "V", at=1, number=40), Transfer("S", "V", at=2, number={"old": 5})]
    assert run(plan, method, model, {"nu": 0}, start)["V"][2].values == pytest.approx([30, 15])


def test_strata_share_a_supply_and_may_be_scaled_apart():
    model = JABS.stratify("age", ["young", "old"], differ=["nu"])
    plan = [Scale("nu", {"old": 3}), Cap("jabs", 20)]
    result = run(plan, "difference", model, {"nu": 0.1}, {"S": {"young": 300, "old": 100}})
    assert result["jabs"][1].values == pytest.approx([10, 10])


@pytest.mark.parametrize("method", ["ode", "difference", "multinomial"])
def test_a_campaign_moves_each_member_one_dose_on(method):
    matrices = {"next_dose": {"none": {"one": 1}, "one": {"two": 1}}}
    model = JABS.stratify("dose", ["none", "one", "two"], matrices=matrices)
    start = {"S": {"none": 60, "one": 20, "two": 500}}
    plan = [Transfer("S", "S", at=1, number=40, across="next_dose")]
    plan += [Transfer("S", "S", at=2, share=1, across="next_dose")]
    levels = run(plan, method, model, {"nu": 0}, start, end=2)["S"].to_numpy()
    assert levels[1:] == pytest.approx(np.array([[30, 40, 510], [0, 30, 550]]))


def test_a_matrix_can_be_scaled():
    contacts = {"a": {"a": 2, "b": 1}, "b": {"a": 1}}
    model, start = (
        sir.stratify("age", ["a", "b"], mixing=contacts),
        {"S": {"a": 99, "b": 50}, "I": {"a": 1}},
    )
    frames = [
        run([Scale(name, 0.3, start=4)], "rk4", model, initial=start).to_frame()
        for name in ("age_mixing", "beta")
    ]
    pd.testing.assert_frame_equal(*frames)


@pytest.mark.parametrize("method", ["multinomial", "gillespie"])
def test_common_random_numbers_narrow_what_is_averted(method):
    options = {"initial": {"S": 4950, "I": 50}, "end": 150, "method": method, "replicates": 400}
    masks = [Scale("beta", 0.9, start=10)]
    table = sir.compare({"masks": masks, "nothing": []}, RATES, seed=1, **options)
    apart = [
        sir.simulate(RATES, interventions=plan, seed=seed, **options)["infection"].sum("time")
        for seed, plan in enumerate([[], masks])
    ]
    lower, upper = np.quantile(apart[0] - apart[1], [0.025, 0.975])
    row = table.loc["masks", "infection"]
    assert row["upper"] - row["lower"] < 0.7 * (upper - lower)
    assert row["averted"] == pytest.approx(float((apart[0] - apart[1]).mean()), rel=0.08)
    assert row["averted"] == pytest.approx(row["without"] - row["with"])
    assert not table.loc["nothing", ["averted", "lower", "upper"]].any().any()


def test_a_comparison_shares_a_seed_of_its_own_and_takes_one_scenarios_parameter():
    scenarios = {"late": [Scale("beta", "cut", start=99)]}
    table = sir.compare(
        scenarios, RATES | {"cut": 0.5}, initial=START, end=9, method="multinomial", replicates=9,
        outcomes=["R"],
    )  # fmt: skip
    assert table["upper"].item() == table["lower"].item() == 0 < table["with"].item()


def test_a_model_keeps_its_interventions(tmp_path):
    plan = [Scale("beta", 0.5, start="2020-03-05"), Transfer(None, "I", at="2020-03-03", number=4)]
    model = sir.with_interventions([*plan, Cap("recovery", cm.Piecewise([0, 5], [1, 2]))])
    model.save(tmp_path / "m.toml")
    assert cm.load_model(tmp_path / "m.toml") == model == pickle.loads(pickle.dumps(model)) != sir
    options = {"start": "2020-03-01", "end": "2020-03-20"}
    own, given = run([], model=model, **options), run(model.interventions, **options)
    pd.testing.assert_frame_equal(own.to_frame(), given.to_frame())


def problem_with(interventions, **parameters):
    return cm.Problem(
        sir, pd.DataFrame({"cases": [5, 7, 9, 12, 8, 7, 6, 6]}, index=range(1, 9)),
        parameters={"beta": cm.LogNormal(0, 1), "gamma": 0.25} | parameters, initial=START,
        observations=[cm.Observe("cases", cm.Poisson("infection"))], method="rk4", substeps=2,
        interventions=interventions, backend="numpy",
    )  # fmt: skip


def test_a_problem_estimates_an_interventions_size():
    from scipy import stats

    def plan(by, number):
        return [Scale("beta", by, start=5), Transfer(None, "I", at=3, number=number)]

    problem = problem_with(plan("cut", cm.Gamma(2, 1)), cut=cm.Beta(2, 2))
    values = {"beta": 0.5, "cut": 0.4, "transfer2.size": 3.0}
    means = run(plan(0.4, 3), "rk4", end=8, substeps=2)["infection"][1:]
    expected = stats.poisson(means).logpmf(problem.data["cases"]).sum()
    assert problem.log_likelihood(values) == pytest.approx(expected)
    again = problem_from(describe(problem)["options"], sir, problem.data)
    assert again.log_likelihood(values) == pytest.approx(expected)
    point, posterior = np.full((1, 3), -0.3), problem.posterior
    steps = 1e-6 * np.eye(3)
    slopes = (posterior.log_density(point + steps) - posterior.log_density(point - steps)) / 2e-6
    assert posterior.value_and_gradient(point)[1][0] == pytest.approx(slopes, rel=1e-5)


def test_a_fit_reports_r0_under_each_intervention():
    from compartments.results.quantities import Quantities

    problem = problem_with([Scale("beta", 0.5, start=3, end=5)])
    draws = Quantities(problem.spec, problem.posterior.scope).at(np.zeros((1, 1, 1)))
    assert draws["beta"].item() == 1 and draws["R0"].values.ravel() == pytest.approx([4, 2, 4])


def test_a_forecast_adds_interventions_after_the_data():
    problem, later = problem_with([]), [Scale("beta", 0.2, start=9)]
    scope = problem.spec.lower(natural=True, rows=12, scenario=later)
    (levels,) = scope.evaluate(
        [scope.history.prevalence("I", np.arange(1, 13), scope.row)], [[0.5]]
    )
    assert levels[0] == pytest.approx(run(later, "rk4", end=12, substeps=2)["I"][1:].values)
    with pytest.raises(cm.CompartmentsError, match="after the data, at t = 9"):
        problem.spec.lower(rows=12, scenario=[Scale("beta", 0.2, start=8)])
    with pytest.raises(cm.CompartmentsError, match="no data bear"):
        at_values(problem, {"beta": 0.5}).forecast(
            days=2, interventions=[Scale("beta", cm.Beta(1, 1), start=9)]
        )


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (lambda: Scale("beta", 0.5), "must be a list"),
        (lambda: [Scale("bta", 0.5)], "Did you mean 'beta'"),
        (lambda: [Scale("beta", -1)], "0 or more"),
        (lambda: [Scale("beta", [1, -1])], "0 or more"),
        (lambda: [Scale("beta", "beta")], "itself"),
        (lambda: [Scale("beta", "cut")], "no value for 'cut'"),
        (lambda: [Scale("beta", {"old": 1})], "no strata"),
        (lambda: [Scale("beta", 0.5, start=5, end=4)], "before it starts"),
        (lambda: [Scale("beta", 0.5, start=4.2, end=4.2)], "no time lies"),
        (lambda: [Scale("beta", 0.5, start="2020-01-01")], "is a date"),
        (lambda: [Cap("infections", 5)], "Did you mean 'infection'"),
        (lambda: [Transfer("S", "V", at=1, share=0.5)], "unknown compartment 'V'"),
        (lambda: [Transfer("S", "R", at=0, share=0.5)], "Put it in initial"),
        (lambda: [Transfer("S", "R", at=1)], "either number or share"),
        (lambda: [Transfer("S", "R", at=1, share=40)], "from 0 to 1"),
        (lambda: [Transfer("S", "R", at=1, share=[0.5, 1.01])], "from 0 to 1"),
        (lambda: [Transfer(None, "R", at=1, share=0.5)], "Give a number"),
    ],
)
def test_refusals(plan, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        run(plan())


def test_one_that_ends_before_the_first_row_is_a_warning():
    stale = cm.Scale("beta", 0.5, start="2019-03-01", end="2019-04-01")
    with pytest.warns(cm.CompartmentsWarning, match="2019-04-01, before the first row"):
        sir.simulate(
            {"beta": 0.5, "gamma": 0.25}, initial={"S": 9, "I": 1}, start="2020-03-01", end=5,
            interventions=[stale], method="rk4", backend="numpy",
        )  # fmt: skip
