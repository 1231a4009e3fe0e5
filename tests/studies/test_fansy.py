import numpy as np
import pandas as pd
import pytest
from problems import WAVE_1

import compartments as cm
from compartments.estimators import MaximumPosterior
from compartments.studies.fansy import simulations, waves
from compartments.studies.fansy.fatality import fatality_by_country
from compartments.studies.fansy.problems import VARIANTS
from compartments.studies.fansy.regions import read_wave
from compartments.workflows.recovery import at_values

POINT = {name: WAVE_1["check_point"][name] for name in ("beta", "r")}


@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "multinomial"])
def test_the_first_wave_has_the_reference_likelihood(data_folder, likelihood):
    problem = read_wave().problem(likelihood=likelihood).replace(backend="numpy")
    expected = WAVE_1["check_point"]["log_likelihood"][likelihood]
    assert problem.log_likelihood(POINT) == pytest.approx(expected, abs=1e-3)


def test_table_1_and_the_factors_follow_from_the_reference_state(data_folder):
    last = at_values(read_wave().problem(), POINT).trajectories(draws=1).isel(draw=0, time=-1)
    end = WAVE_1["check_point"]["state_at_end"]
    assert {name: float(last[name]) for name in end} == pytest.approx(end)
    total = sum(end.values()) - end["S"] - end["E"]
    assert float(last["total_active"]) == pytest.approx(end["U"] + end["P"] + end["F"])
    assert float(last["case_underreporting"]) == pytest.approx(total / 10_758_629, rel=1e-5)
    assert float(last["death_underreporting"]) == pytest.approx(16.5, abs=0.02)


def test_the_second_wave_forecasts_july_as_the_paper_does(data_folder):
    wave = read_wave("India", 2)
    with pytest.warns(cm.CompartmentsWarning, match="too narrow"):
        fit = MaximumPosterior(seed=1, starts=2).fit(wave.problem())
    forecast = fit.forecast(days=31, process=False, draws=100)
    # The paper prints 5.9e-5, 3e-4 and 1.2: each must agree to about one in its last digit.
    errors = forecast.score(wave.reported)["msre"] - [5.9e-5, 3e-4, 1.2]
    assert np.all(np.abs(errors) < [0.15e-5, 1e-4, 0.1])


def test_a_regions_wave_is_cut_to_its_data(data_folder):
    mumbai = read_wave("Mumbai")
    assert (mumbai.phases[0], mumbai.end) == (
        pd.Timestamp("2020-04-26"),
        pd.Timestamp("2020-08-24"),
    )
    assert np.isnan(mumbai.data.loc["2020-08-15", "cases"])  # the total fell
    assert read_wave("Sikkim").phases[0] > pd.Timestamp("2020-06-01")
    for region, wave, message in [
        ("Mumbai", 2, "cover"),
        ("Dehli", 1, "Delhi"),
        ("Goa", 3, "wave"),
    ]:
        with pytest.raises(cm.CompartmentsError, match=message):
            read_wave(region, wave)


def test_the_fatality_ratio_stops_where_recoveries_were_withdrawn(data_folder):
    table = fatality_by_country(["India", "US"], until="2020-12-31").details["fatality"]
    assert table.loc["2020-06-30", "India"] == pytest.approx(17_400 / (17_400 + 347_912), rel=1e-3)
    assert table["US"].last_valid_index() == pd.Timestamp("2020-12-13")


def test_the_simulations_design_has_the_papers_five_values_of_r0():
    r0 = at_values(simulations.design(), simulations.MISCLASSIFICATION).draws["R0"][0, 0]
    np.testing.assert_allclose(r0, [3.99, 3.65, 2.12, 1.59, 1.69], atol=0.0051)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_starts_with_the_whole_population(data_folder, variant):
    posterior = read_wave().until("2020-04-20").problem(variant=variant).posterior
    initial = list(posterior.scope.initial.values())
    start = np.ravel(posterior.scope.evaluate(initial, np.zeros((1, posterior.dimension))))
    assert start.min() > 0 and start.sum() == pytest.approx(1.341e9, abs=1e-3)


def test_a_few_replicates_show_the_bias_of_ignoring_false_negatives(tmp_path):
    results = simulations.misclassification(
        replicates=3, process=False, rates=(0.0, 0.3), seed=1, workers=1
    )
    errors, r0 = results.tables["msre"]["total_active"], results.tables["r0"]
    assert errors["f = 0"] > 10 * errors["f = 0.3"]
    assert r0.loc["f = 0", "bias"].max() < -0.03 < r0.loc["f = 0.3", "bias"][1:].min()
    results.save(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} >= {"r0.csv", "active.png"}


def test_a_larger_supply_tests_a_larger_share():
    table = simulations.number_of_tests([1, 1e6, 2e9], days=30).tables["tests"]
    np.testing.assert_allclose(table["share_tested"], [0, 0.2, 1], atol=0.001)


@pytest.mark.slow
def test_the_first_waves_factors_match_the_reference(data_folder):
    table = waves.analyse_wave(seed=1, workers=1).tables["underreporting"]["mean"]
    labels = [waves.PAPER, waves.OVERDISPERSED, waves.WITH_SURVEYS]
    for label, reference in zip(labels, WAVE_1["posterior"].values(), strict=True):
        for name in ("case_underreporting", "death_underreporting"):
            assert abs(table[label, name] - reference[name]["mean"]) < 0.2 * reference[name]["sd"]


@pytest.mark.slow
def test_a_state_that_fails_does_not_stop_the_others(data_folder, tmp_path, monkeypatch):
    # Mumbai's data end before the second wave.
    monkeypatch.setattr(waves, "state_populations", lambda: {"Mumbai": 1, "Goa": 1})
    with pytest.warns(cm.CompartmentsWarning, match="Mumbai"):
        results = waves.every_state(2, likelihood="poisson", seed=1, workers=1, folder=tmp_path)
    assert list(results.tables["states"]["status"]) == ["failed", "converged"]
    assert "2020-08-24" in str(results) and not results.converged
