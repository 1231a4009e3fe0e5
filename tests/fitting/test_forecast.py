from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from problems import school
from scipy import stats

import compartments as cm
from compartments.language.interventions import Scale, Transfer
from compartments.models import sir
from compartments.workflows.recovery import at_values

DECAY = cm.Model(["I", "R"], [cm.Flow("I", "R", rate="gamma", name="recovery")])
SCHOOL = {"beta": 1.7, "gamma": 0.5, "k": 20}


def decay(data=None, observation=None, values=None, **changes):
    """A fit that is certain that gamma is 0.1."""
    options = {
        "parameters": {"gamma": cm.Uniform(0, 1)},
        "initial": {"I": 1000},
        "observations": [observation or cm.Observe("y", cm.Poisson("recovery"))],
        "method": "difference",
    }
    data = pd.DataFrame({"y": [100, 90]}, [1, 2]) if data is None else data
    return at_values(cm.Problem(DECAY, data, **options | changes), values or {"gamma": 0.1})


def test_without_process_noise_it_is_the_simulation():
    forecast = at_values(school(), SCHOOL).forecast(days=5, process=False, draws=2)
    values = {"beta": 1.7, "gamma": 0.5}
    run = sir.simulate(values, initial={"S": 762, "I": 1}, start="1978-01-21", end="1978-02-09")
    expected = run.to_frame().loc["1978-02-05":]
    found = forecast.trajectories.isel(draw=0, drop=True).to_pandas()
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-4)


def test_the_chain_thins_binomially_and_the_observation_adds_its_own_noise():
    forecast = decay().forecast(days=3, draws=4000)
    left = stats.binom(810, 0.9**3)
    assert forecast["I"][:, -1].mean() == pytest.approx(left.mean(), rel=0.002)
    assert forecast["I"][:, -1].var() == pytest.approx(left.var(), rel=0.1)
    assert forecast["y"][:, 0].var() == pytest.approx(81 * 0.9 + 81, rel=0.1)
    assert (forecast["I"] + forecast["R"] == 1000).all()


def test_observed_transitions_are_the_chains_own_moves():
    forecast = decay(observation=cm.ObserveTransitions({"y": "recovery"})).forecast(days=3)
    assert (forecast["y"] == forecast["recovery"]).all()
    assert forecast["y"][:, 0].var() == pytest.approx(81 * 0.9, rel=0.15)


def test_the_chain_follows_the_fitted_differential_equations_while_they_grow():
    problem = school(initial={"S": 1e9, "I": 1000}, end="1978-01-23")
    fit = at_values(problem, SCHOOL)
    noisy, smooth = (fit.forecast(days=5, process=p, draws=40)["I"] for p in (True, False))
    assert noisy[:, -1].std() > 0
    np.testing.assert_allclose(noisy.mean("draw"), smooth[0], rtol=0.02)


def test_the_last_phase_is_carried_forward_and_a_known_later_one_is_kept():
    phases = {"gamma": cm.Piecewise([1, 2], cm.Uniform(0, 1))}
    fit = decay(parameters=phases, values={"gamma": [0.1, 0.5]})
    np.testing.assert_allclose(fit.forecast(days=2, process=False)["I"][0], [225, 112.5])
    known = {"gamma": "g * lift", "g": cm.Uniform(0, 1), "lift": cm.Piecewise([1, 4], [1, 2])}
    fit = decay(parameters=known, values={"g": 0.1})
    np.testing.assert_allclose(fit.forecast(days=2, process=False)["I"][0], [729, 583.2])


def test_a_population_in_shares_gets_no_chain():
    fit = decay(initial={"I": 1}, observation=cm.Observe("y", cm.Poisson("1000 * recovery")))
    np.testing.assert_allclose(fit.forecast(days=1)["I"], 0.729)
    with pytest.raises(cm.CompartmentsError, match="shares"):
        fit.forecast(process=True)


@pytest.mark.parametrize(("frequency", "spans"), [("7D", [7, 7, 7, 7]), ("ME", [31, 30, 31, 31])])
def test_each_report_covers_its_own_period(frequency, spans):
    data = pd.DataFrame({"y": [5, 5, 5, 5]}, pd.date_range("2021-01-31", periods=4, freq=frequency))
    fit = decay(data, initial={"I": 1e12}, values={"gamma": 0.01})
    forecast = fit.forecast(days=sum(spans), process=False, draws=5)
    ends = forecast["y"].get_index("time")
    assert list(np.diff(ends.insert(0, forecast.origin)) / pd.Timedelta(days=1)) == spans
    left = forecast["I"].sel(time=ends)[0].to_numpy()
    np.testing.assert_allclose(forecast["y"][0, 1:], -np.diff(left), rtol=1e-3)
    assert list(forecast.quantiles(levels=[0.5])["horizon"]) == [1, 2, 3, 4]
    assert forecast.score(pd.DataFrame({"y": 5}, ends))["values"].item() == 4
    with pytest.raises(cm.CompartmentsError, match="next report"):
        fit.forecast(days=3)


def test_with_no_model_a_column_is_carried_forward_and_the_notes_say_so():
    data = pd.DataFrame({"cases": [10, 20, 4e6], "deaths": [1, 2, 3]}, [1, 2, 3])
    problem = cm.Problem(
        None, data, parameters={"cfr": cm.Uniform(0, 1)},
        observations=[cm.Observe("deaths", cm.Poisson("cfr * cases"))],
    )  # fmt: skip
    forecast = at_values(problem, {"cfr": 0.5}).forecast(days=2)
    np.testing.assert_allclose(forecast["deaths"].mean("draw"), 2e6, rtol=1e-3)
    assert "'cases' has no value" in forecast.notes[-1]
    early = at_values(problem.replace(end=2), {"cfr": 0.5}).forecast(days=1)
    assert "uses the values of 'cases'" in early.notes[-1]


def test_states_from_the_data_go_on_by_the_model_and_not_by_later_data():
    data = pd.DataFrame({"ill": [500, 400, 300, 7, 7], "y": [1, 50, 40, 3, 3]}, range(5))
    fit = decay(data, initial={}, states={"I": "ill"}, end=2)
    np.testing.assert_allclose(fit.forecast(days=2, process=False)["I"][0], [270, 243])
    assert fit.forecast(days=2)["I"][:, -1].mean() == pytest.approx(243, rel=0.01)
    data.loc[2, "ill"] = np.nan
    with pytest.raises(cm.CompartmentsError, match="starts from it"):
        decay(data, initial={}, states={"I": "ill"}, end=2).forecast()


def test_sampled_paths_are_kept_and_continued():
    fit = decay(method="multinomial")
    sampled = {"I": [950, 500], "R": [50, 500], "recovery": [50, 450]}
    paths = {k: xr.DataArray([[x]], dims=("chain", "draw", "time")) for k, x in sampled.items()}
    fit = replace(fit, draws=fit.draws.assign(paths))
    assert fit.trajectories(draws=1)["I"].values.tolist() == [[950, 500]]
    assert fit.predict()["y"][:, 1].mean() == pytest.approx(450, rel=0.01)
    assert fit.forecast(days=1)["I"].mean() == pytest.approx(450, rel=0.01)
    np.testing.assert_allclose(fit.forecast(days=1, process=False)["I"], 450)


def test_dirichlet_states_go_on_with_their_own_noise():
    fit = decay(
        initial={"I": 900, "R": 100}, noise=cm.DirichletNoise(200),
        values={"gamma": 0.1, "R": [200, 500]},
    )  # fmt: skip
    share = fit.forecast(days=1, draws=4000)["I"][:, 0] / 1000
    assert stats.kstest(share, stats.beta(200 * 0.45, 200 * 0.55).cdf).pvalue > 0.001


def test_what_is_drawn_at_each_step_is_drawn_from_its_forecast_distribution():
    drawn = {"gamma": cm.EachStep(cm.Uniform(0, 1), forecast=cm.Beta(2, 8))}
    forecast = decay(parameters=drawn, values={"gamma": [0.9, 0.9]}).forecast(days=2)
    assert stats.kstest(forecast["gamma"].values.ravel(), stats.beta(2, 8).cdf).pvalue > 0.001


def test_a_random_walk_goes_on_walking():
    walk = {"gamma": cm.RandomWalk(0.1, 0.05)}
    forecast = decay(parameters=walk, values={"gamma.normals": [0]}).forecast(days=9, draws=3000)
    np.testing.assert_allclose(
        np.log(forecast["gamma"]).std("draw"), 0.05 * np.sqrt(np.arange(1, 10)), rtol=0.06
    )


def test_the_hub_table_holds_the_draws_quantiles_and_a_seed_repeats_it():
    fit = decay(derived={"done": "R / 1000"})
    forecast = fit.forecast(days=2, seed=3)
    table = forecast.quantiles("y", "done")
    assert len(table) == 2 * 2 * 23
    row = table.query("target == 'done' and horizon == 2 and output_type_id == 0.975").iloc[0]
    assert (row["reference_date"], row["target_end_date"]) == (2, 4)
    assert row["value"] == pytest.approx(np.quantile(forecast["R"][:, 1], 0.975) / 1000)
    assert fit.forecast(days=2, seed=3).quantiles().equals(forecast.quantiles())
    assert not fit.forecast(days=2, seed=4).quantiles().equals(forecast.quantiles())


def test_an_unconverged_fit_says_so_in_its_forecast_and_its_figure():
    fit = replace(decay(), converged=False, warnings=("NOT CONVERGED: stuck",))
    with pytest.warns(cm.CompartmentsWarning, match="stuck"):
        forecast = fit.forecast(process=False)
    assert "NOT CONVERGED" in forecast.plot().get_suptitle()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 0}, "above 0"),
        ({"days": "7"}, "finite number"),
        ({"days": 3, "end": 9}, "not both"),
        ({"end": 2}, "after the fit's"),
        ({"days": 1e12}, "limit"),
        ({"draws": 10**10}, "limit"),
        ({"draws": 0}, "whole number"),
        ({"interventions": [Scale("gamma", "gama")]}, "Did you mean 'gamma'"),
        ({"interventions": Scale("gamma", 2)}, "a list"),
        ({"process": "yes"}, "true or false"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        decay().forecast(**options)


def test_scoring_leaves_gaps_out_and_refuses_data_that_do_not_meet_the_forecast():
    forecast = decay().forecast(days=3, process=False)
    rows = forecast.score(
        pd.DataFrame({"I": [1, 729 / 2, np.nan, 590.49]}, [2, 3, 4, 5]), each=True
    )
    assert list(rows["horizon"]) == [1, 3]
    np.testing.assert_allclose(rows["msre"], [1, 0], atol=1e-12)
    with pytest.raises(cm.CompartmentsError, match="Rename"):
        forecast.score(pd.DataFrame({"other": [1, 2]}, [3, 4]))
    with pytest.raises(cm.CompartmentsError, match="later data"):
        forecast.score(pd.DataFrame({"y": [1, 2]}, [1, 2]))


@pytest.mark.parametrize("process", [False, True])
def test_a_scenario_acts_from_the_first_forecast_row_or_from_its_own(process):
    fit = decay(observation=cm.ObserveTransitions({"y": "recovery"}))
    scenario = [
        {"kind": "Scale", "parameter": "gamma", "by": 2},
        Transfer("I", "R", at=4, share=0.5),
    ]
    forecast = fit.forecast(days=2, interventions=scenario, process=process)
    np.testing.assert_allclose(forecast["I"].mean("draw"), [648, 259.2], rtol=0.01)
    np.testing.assert_allclose(forecast["y"].mean("draw"), [162, 64.8], rtol=0.02)
    assert set(forecast.trajectories) == {"I", "R", "recovery", "gamma"}
    with pytest.raises(cm.CompartmentsError, match="after the data"):
        fit.forecast(interventions=[Scale("gamma", 2, start=2)])


def test_scenarios_with_one_seed_agree_draw_by_draw_until_they_part():
    plain, changed = (
        decay().forecast(days=4, interventions=x) for x in ([], [Scale("gamma", 2, start=5)])
    )
    assert (plain["I"][:, :2] == changed["I"][:, :2]).all()
    assert (plain["I"][:, -1] > changed["I"][:, -1]).all()


def test_a_stratum_is_forecast_from_its_own_moves():
    model = DECAY.stratify("age", ["young", "old"])
    problem = cm.Problem(
        model, pd.DataFrame({"y": [1, 1]}, [1, 2]), parameters={"gamma": cm.Uniform(0, 1)},
        initial={"I": {"young": 1000, "old": 100}}, method="difference",
        observations=[cm.ObserveTransitions({"y": "recovery"}, stratum="old")],
    )  # fmt: skip
    forecast = at_values(problem, {"gamma": 0.1}).forecast(days=1)
    assert (forecast["y"] == forecast["recovery"].sel(age="old")).all()
    assert forecast.quantiles("I", levels=[0.5])["value"].item() == pytest.approx(802, abs=3)


def test_a_derived_series_is_summarised_at_a_time():
    fit = decay(derived={"done": "R / 1000", "days": "1 / gamma"})
    fit = replace(fit, draws=fit.draws.isel(draw=[0, 0]))
    assert fit.summary("days", "done")["mean"].to_dict() == pytest.approx(
        {"days": 10, "done[2]": 0.19}
    )
    assert fit.summary("done", at=1)["upper"].item() == pytest.approx(0.1)
    for names, at, message in [
        (["don"], None, "'done'"),
        (["done"], 3, "forecast"),
        ([], 1, "Name"),
    ]:
        with pytest.raises(cm.CompartmentsError, match=message):
            fit.summary(*names, at=at)
