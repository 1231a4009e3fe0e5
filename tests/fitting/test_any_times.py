"""Observations between steps, within days, and several at one time, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartments as cm
from compartments.estimators import MaximumLikelihood
from compartments.language.calendar import Timeline
from compartments.results import storage

DECAY = cm.Model(["A", "B"], [cm.Flow("A", "B", rate="k", name="loss")])
LEVEL = cm.Observe("y", cm.Normal("A", 2))
TIMES = np.array([0.105, 0.169, 0.282, 1.029, 2.0, 3.99, 4.968, 6.973])


def left(times, k=0.3):
    return 1000 * np.exp(-k * np.asarray(times, dtype=float))


def decay(data, *observations, **changes):
    options = {"parameters": {"k": cm.LogNormal(-1, 1)}, "initial": {"A": 1000}, "start": 0}
    options |= {"observations": list(observations or [LEVEL]), "backend": "numpy"}
    return cm.Problem(DECAY, data, **options | changes)


def exactly(values, means, sd=2):
    return pytest.approx(stats.norm.logpdf(values, means, sd).sum(), abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_rows_and_steps_are_each_others_inverse(seed):
    rng = np.random.default_rng(seed)
    cuts = rng.uniform(-3, 9, 12).round(3)
    timeline = Timeline(2.0, 0.5).cut(cuts)
    ends = np.union1d(np.arange(-20, 20), cuts)
    rows = np.arange(len(ends)) - ends.searchsorted(0)
    np.testing.assert_array_equal(timeline.in_steps(rows), ends)
    np.testing.assert_array_equal(timeline.rows_at(ends), rows)
    between = rng.uniform(-20, 20, 50)
    np.testing.assert_allclose(timeline.in_steps(timeline.in_rows(between)), between, atol=1e-12)


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        np.r_[0, TIMES],
        [1, 2, 3, 3.99, 5, 6, 7, 8, 9, 10.01, 11],  # near the steps, but not on them
        [1, 2, 3, 4, 5, 6, 7, 8, 9, 10.01],
        [1.5, 4.1, 6.6],
        0.3 + np.arange(5),
        [0.001, 0.0037, 0.02],
        [2.5, 0.5, 2.5, 2.5, 0.5, 0.0, 0.0],
        [1, 1, 2, 2, 3],
    ],
    ids=str,
)
@pytest.mark.parametrize("step", [None, 2])
def test_a_prevalence_is_taken_at_its_own_time(times, step):
    values = left(times) + np.random.default_rng(0).normal(0, 2, len(times))
    problem = decay(pd.DataFrame({"y": values}, times), step=step)
    assert problem.log_likelihood({"k": 0.3}) == exactly(values, left(times))


@pytest.mark.parametrize(
    ("times", "period", "begins"),
    [
        (TIMES, "since_last", np.r_[0, TIMES[:-1]]),
        (TIMES, 0.1, TIMES - 0.1),
        (TIMES[3:], 1, TIMES[3:] - 1),
        ([2, 4, 7], 1.5, [0.5, 2.5, 5.5]),
        ([1.3, 2.3, 4.3], None, [0.3, 1.3, 3.3]),
        ([0.7, 0.7, 1.9], "since_last", [0, 0, 0.7]),
    ],
    ids=str,
)
def test_an_incidence_is_taken_over_its_own_window(times, period, begins):
    means = left(begins) - left(times)
    data = pd.DataFrame({"y": means + 1}, times)
    problem = decay(data, cm.Observe("y", cm.Normal("loss", 2), period=period))
    assert problem.log_likelihood({"k": 0.3}) == exactly(means + 1, means)


def test_times_of_day_count_where_they_tell_rows_apart_or_the_start_has_one():
    def value(hours, start):
        stamps = pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, unit="h")
        return decay(pd.DataFrame({"y": 700.0}, stamps), start=start).log_likelihood({"k": 0.3})

    hours = np.array([7.5, 19, 30.25, 80])
    assert value(hours, "2024-03-01") == exactly(700, left(hours / 24))
    assert value(hours, None) == exactly(700, left(hours / 24))
    assert value(hours[1:], "2024-03-01 06:00") == exactly(700, left((hours[1:] - 6) / 24))
    assert value([41, 65], "2024-03-01") == exactly(700, left([1, 2]))


def test_times_of_day_are_not_dropped_in_silence(tmp_path):
    stamps = pd.to_datetime(["2024-03-01 08:00", "2024-03-02 20:00", "2024-03-04 11:00"])
    data = pd.DataFrame({"y": [900, 600, 400]}, stamps.rename("date"))
    assert "times of day are dropped" in decay(data, start=None).spec.notes[0]
    dates = data.set_axis(data.index.normalize())
    assert not decay(dates, start=None).spec.notes
    data.to_csv(tmp_path / "swabs.csv")
    for source in (data, data.reset_index(), tmp_path / "swabs.csv"):
        with pytest.warns(cm.CompartmentsWarning, match="times of day are dropped"):
            cm.read_counts(source, duplicates="keep")
    assert len(cm.read_counts(dates, duplicates="keep")) == 3


def test_a_fit_of_the_first_release_keeps_its_times_on_the_steps(tmp_path, monkeypatch):
    times, path = np.array([1, 2, 3, 3.99, 5, 6.02]), tmp_path / "fit.nc"
    values = left(times) + np.random.default_rng(1).normal(0, 2, len(times))
    problem = decay(pd.DataFrame({"y": values}, times), step=1)
    fit = MaximumLikelihood(seed=1, starts=1, progress=False).fit(problem)
    fit.save(path)
    assert cm.load_fit(path).problem.log_likelihood({"k": 0.3}) == exactly(values, left(times))
    with monkeypatch.context() as patch:
        patch.setattr(storage, "_ANY_TIMES", "another key")
        fit.save(path)
    for _ in range(2):  # also once it is saved anew
        (fit := cm.load_fit(path)).save(path)
        assert fit.problem.log_likelihood({"k": 0.3}) == exactly(values, left(np.rint(times)))


def test_the_times_of_observations_do_not_move_what_was_declared():
    changes = {
        "parameters": {"k": cm.Piecewise([1, 3], [0.3, "late"]), "late": cm.LogNormal(0, 1)},
        "interventions": [cm.Scale("k", 2, start=5), cm.Transfer("A", "B", share=0.5, at=4)],
    }
    hazard = 0.3 * TIMES.clip(0, 2) + 0.1 * (TIMES - 2).clip(0) + 0.1 * (TIMES - 4).clip(0)
    means = 1000 * np.exp(-hazard) * np.where(TIMES > 3, 0.5, 1)
    problem = decay(pd.DataFrame({"y": means + 1}, TIMES), **changes)
    assert problem.log_likelihood({"late": 0.1}) == exactly(means + 1, means)
    walk = decay(problem.data, parameters={"k": cm.RandomWalk(0.3, 0.1)})
    whole = walk.replace(data=pd.DataFrame({"y": 1.0}, range(1, 8)))
    assert walk.posterior.labels == whole.posterior.labels


def test_replicates_have_their_own_covariates_but_the_model_has_one():
    data = pd.DataFrame({"y": [300, 1400, 520, 9], "c": [0.4, 2, 1, np.nan]}, [1, 1, 2.2, 2.2])
    problem = decay(data, cm.Observe("y", cm.Normal("c * A", 20)))
    means = (data["c"] * left(data.index)).iloc[:3]
    assert problem.log_likelihood({"k": 0.3}) == exactly(data["y"].iloc[:3], means, 20)
    with pytest.raises(cm.CompartmentsError, match="'c' differs between rows with the same time"):
        decay(data, parameters={"k": "c * k0", "k0": cm.LogNormal(0, 1)})


def test_a_file_of_replicates_is_read_as_it_stands(tmp_path):
    path = tmp_path / "mice.csv"
    path.write_text("time,arm,y\n1.7,a,600\n0.5,a,860\n0.5,b,7\n0.5,a,862\n9,a,1\n")
    data = cm.read_counts(path, by="arm", values="y", duplicates="keep", until=2)
    np.testing.assert_array_equal(
        data.reset_index(), [[0.5, 860, 7], [0.5, 862, np.nan], [1.7, 600, np.nan]]
    )
    found = decay(data, cm.Observe("a", cm.Normal("A", 2))).log_likelihood({"k": 0.3})
    assert found == exactly([860, 862, 600], left([0.5, 0.5, 1.7]))
    with pytest.raises(cm.CompartmentsError, match="Leave cumulative out"):
        cm.read_counts(path, duplicates="keep", cumulative=True)


def test_what_cannot_be_taken_at_any_time_is_refused_with_the_reason():
    with pytest.raises(cm.CompartmentsError, match=r"several rows for 1.*give Observe its period"):
        decay(pd.DataFrame({"y": 5}, [1, 1, 2]), cm.Observe("y", cm.Poisson("loss")))
    late = cm.Observe("y", cm.Poisson("delayed(loss, lag)"))
    with pytest.raises(cm.CompartmentsError, match=r"with delays, .* whole number of steps"):
        decay(pd.DataFrame({"y": 5}, [1.3, 2.3, 3.3]), late, delays={"lag": [0.5, 0.5]})


@pytest.mark.parametrize("method", ["ode", "rk4"])
@pytest.mark.parametrize("times", [TIMES, [0, 1e-7, 3e-7, 5], [3, 1, 1]], ids=str)
def test_a_simulation_reports_the_times_that_are_asked_for(times, method):
    options = {"initial": {"A": 1000}, "method": method, "substeps": 8, "backend": "numpy"}
    run, times = DECAY.simulate({"k": 0.3}, times=times, **options).to_frame(), np.unique(times)
    np.testing.assert_array_equal(run.index, times)
    np.testing.assert_allclose(run["A"], left(times), rtol=1e-6)
    np.testing.assert_allclose(run["loss"], -np.diff(left(np.r_[0, times])), rtol=1e-6)


@pytest.mark.parametrize("method", ["multinomial", "gillespie"])
def test_a_stochastic_simulation_reports_any_times(method):
    stamps, days = ["2024-03-01 06:00", "2024-03-03 18:00"], np.array([0.25, 2.75])
    run = DECAY.simulate(
        {"k": 0.3}, initial={"A": 1000}, start="2024-03-01", times=stamps, method=method,
        hazards=method == "multinomial", replicates=400, seed=1,
    )  # fmt: skip
    assert list(run["A"].get_index("time")) == list(pd.to_datetime(stamps))
    np.testing.assert_allclose(run["A"].mean("replicate"), left(days), atol=3)
    np.testing.assert_array_equal(run["loss"].cumsum("time"), run["B"])


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "either end or times"),
        ({"end": 3, "times": [1]}, "either end or times"),
        ({"times": []}, "a list of one or more"),
        ({"times": 3}, "a list of one or more"),
        ({"times": [1, np.nan]}, "finite"),
        ({"times": [-1, 2]}, "one is t = -1"),
        ({"times": ["2020-01-01"]}, "is a date"),
        ({"times": [1e300]}, "larger step"),
    ],
)
def test_bad_times_are_refused(options, said):
    with pytest.raises(cm.CompartmentsError, match=said):
        DECAY.simulate({"k": 0.3}, initial={"A": 1}, **options)


@pytest.mark.slow
def test_the_particle_filter_weighs_each_time():
    data = pd.DataFrame({"y": [18, 15, 9]}, [0.4, 1.25, 2.9])
    exact = cm.Observe("y", cm.Normal("A", 0.05))
    sharp = decay(data, exact, method="multinomial", hazards=True, initial={"A": 20})
    kept = np.exp(-0.3 * np.diff(np.r_[0, data.index]))
    expected = stats.binom.logpmf(data["y"], [20, 18, 15], kept) + stats.norm.logpdf(0, 0, 0.05)
    found = sharp.filter({"k": 0.3}, particles=20_000, seed=1).log_likelihood
    assert found == pytest.approx(expected.sum(), abs=0.1)


def test_a_fit_is_saved_checked_drawn_and_carried_on(tmp_path):
    times = np.r_[TIMES, TIMES[2:4], 8.25]
    values = left(times) + np.random.default_rng(1).normal(0, 2, len(times))
    problem = decay(pd.DataFrame({"y": values}, times), start=None, end=7)
    MaximumLikelihood(seed=1, progress=False).fit(problem).save(tmp_path / "fit.nc")
    fit = cm.load_fit(tmp_path / "fit.nc")
    k = float(fit.estimates["k"])
    assert k == pytest.approx(0.3, rel=0.01) and any("replicates" in x for x in fit.notes)
    assert fit.problem.log_likelihood({"k": k}) == exactly(values[:-1], left(times[:-1], k))
    np.testing.assert_allclose(fit.predict().time, TIMES)
    assert fit.predictive_check().loc["y", "values"] == 10
    assert fit.summary("A", at=3.99)["mean"].item() == pytest.approx(left(3.99, k), rel=1e-3)
    assert int(fit.to_arviz()["observed_data"]["y"].count()) == 10
    ahead = fit.forecast(days=3, process=False)["y"].mean("draw")
    np.testing.assert_allclose(ahead.time, [8.25, 9, 10])
    np.testing.assert_allclose(ahead, left(ahead.time, k), rtol=0.01)
    later = pd.DataFrame({"y": left([8.25, 9, 9.4], k)}, [8.25, 9, 9.4])
    assert fit.forecast(days=3).score(later).loc["y", "values"] == 2
    assert fit.plot().axes and fit.plot(kind="trajectories").axes


def test_a_prevalence_between_steps_is_backtested_at_its_own_times():
    problem = decay(pd.DataFrame({"y": left(TIMES)}, TIMES))
    tested = cm.backtest(problem, MaximumLikelihood(seed=1), [2.0, 3.99], days=3, workers=1)
    scores = tested.scores.query("forecaster == 'model'")
    assert scores["time"].tolist() == [3.99, 4.968, 4.968, 6.973]
    assert scores["crps"].max() < 1  # a day's error in time would cost about 50
    naive = tested.scores.query("forecaster == 'naive' and origin == 2")
    paces = np.diff(left(TIMES[:5])) / np.sqrt(np.diff(TIMES[:5]))  # of a random walk
    draws = left(2) + np.sqrt(1.99) * np.quantile(np.r_[paces, -paces], np.linspace(0, 1, 999))
    crps = np.abs(draws - left(3.99)).mean() - np.abs(draws - draws[:, None]).mean() / 2
    assert naive["crps"].iloc[0] == pytest.approx(crps, rel=0.01)


def test_a_value_between_the_forecasts_times_is_named():
    data = pd.DataFrame({"y": left(TIMES)}, TIMES)
    forecast = MaximumLikelihood(seed=1).fit(decay(data.iloc[:5])).forecast(days=3)
    with pytest.raises(cm.CompartmentsError, match=r"their next is at t = 3\.99"):
        forecast.score(data)
