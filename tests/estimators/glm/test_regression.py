"""Without a penalty, against statsmodels, closed forms and simulated epidemics."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import compartments as cm
from compartments.estimators.glm import PoissonGLM
from compartments.language.interventions import Scale
from compartments.models import seir, sir

POSITIVE = cm.Flat(lower=0)
MEAN = "level * exposure * dose^power * exp(slope * heat)"


def table(size=np.inf, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(1, 4, (80, 3)), range(1, 81), ["exposure", "dose", "heat"])
    mean = data.eval("6 * exposure * dose**0.7 * exp(-0.3 * heat)")
    data["y"] = rng.poisson(mean if size == np.inf else rng.gamma(size, mean / size))
    return data


def regression(data, family=None, **parameters):
    parameters = {"level": POSITIVE, "power": cm.Flat(), "slope": cm.Flat()} | parameters
    observations = [cm.Observe("y", family or cm.Poisson(MEAN))]
    return cm.Problem(None, data, parameters=parameters, observations=observations, backend="numpy")


def columns(data):
    matrix = np.column_stack([np.ones(len(data)), np.log(data["dose"]), data["heat"]])
    return {"endog": data["y"].to_numpy(), "exog": matrix, "exposure": data["exposure"].to_numpy()}


def assert_matches(fit, reference):
    found = fit.coefficients()
    assert_allclose(found["estimate"], reference.params, rtol=1e-7)
    assert_allclose(found["se"], reference.bse, rtol=1e-7)
    assert_allclose(found["p_value"], reference.pvalues, rtol=1e-4)
    assert_allclose(found[["lower", "upper"]], reference.conf_int(), rtol=1e-6)
    assert_allclose(fit.statistics["deviance"], reference.deviance)


@pytest.mark.parametrize("seed", range(3))
def test_poisson_matches_statsmodels(seed):
    data = table(seed=seed)
    fit = PoissonGLM(seed=0).fit(regression(data))
    reference = sm.GLM(**columns(data), family=sm.families.Poisson()).fit(tol=1e-13)
    assert_matches(fit, reference)
    assert_allclose(fit.statistics["aic"], reference.aic)
    test = reference.wald_test((np.eye(3)[:2], [np.log(6), 1]), scalar=True)
    assert_allclose(fit.wald({"level": 6, "power": 1}), [test.statistic, 2, test.pvalue], rtol=1e-5)


def test_quasi_poisson_matches_statsmodels_and_plain_poisson_warns():
    data = table(size=3)
    reference = sm.GLM(**columns(data), family=sm.families.Poisson()).fit(scale="X2", tol=1e-13)
    assert_matches(PoissonGLM(quasi=True).fit(regression(data)), reference)
    with pytest.warns(cm.CompartmentsWarning, match=f"{reference.scale:.1f} times"):
        PoissonGLM().fit(regression(data))


def test_negative_binomial_matches_statsmodels():
    data, family = table(size=3), cm.NegativeBinomial(MEAN, "k")
    fit = PoissonGLM().fit(regression(data, family, k=POSITIVE))
    joint = sm.NegativeBinomial(**columns(data)).fit(method="newton", tol=1e-12, disp=False)
    size = 1 / joint.params[-1]
    assert_allclose(fit.estimates["k"], size, rtol=1e-7)
    assert_allclose(fit.summary().loc["k", "sd"], joint.bse[-1] * size**2, rtol=0.01)
    assert_allclose(fit.statistics["aic"], joint.aic)
    fixed = sm.GLM(**columns(data), family=sm.families.NegativeBinomial(alpha=1 / size))
    assert_matches(fit, fixed.fit(tol=1e-14))
    assert_matches(PoissonGLM().fit(regression(data, family, k=size)), fixed.fit(tol=1e-14))


@pytest.mark.parametrize(
    "priors",
    [
        {"level": cm.Normal(0, 0.001), "power": cm.LogNormal(3, 0.1), "slope": cm.Flat(upper=0)},
        {"level": cm.Uniform(2, 50), "power": cm.Beta(9, 1), "slope": cm.Uniform(-5, 5)},
    ],
)
def test_a_prior_changes_neither_the_estimates_nor_the_draws(priors):
    plain, other = (PoissonGLM(seed=1).fit(regression(table(), **p)) for p in ({}, priors))
    assert_allclose(other.coefficients(), plain.coefficients(), rtol=1e-7)
    assert_allclose(other.summary()[["mean", "sd"]], plain.summary()[["mean", "sd"]], rtol=1e-6)
    assert_allclose(other.draws["power"].std(), plain.coefficients().loc["power", "se"], rtol=0.05)


@pytest.mark.parametrize(
    "mean",
    [
        "exp(log(level) + log(exposure) + power * log(dose) + slope * heat)",
        "exposure / (exp(-slope * heat / 2) / sqrt(level * dose^power))^2",
        "(level * exposure / 4 + 3 * level * exposure / 4) * dose^(power - 1) * dose * exp(slope * heat)",  # noqa: E501
    ],
)
def test_how_the_mean_is_written_makes_no_difference(mean):
    plain = PoissonGLM().fit(regression(table())).coefficients()
    assert_allclose(PoissonGLM().fit(regression(table(), cm.Poisson(mean))).coefficients(), plain)


def test_a_large_covariate_costs_no_precision():
    plain = PoissonGLM().fit(regression(table())).coefficients()
    data = table().assign(heat=lambda data: 500 + data["heat"])
    shifted = PoissonGLM().fit(regression(data)).coefficients()
    assert_allclose(shifted[1:], plain[1:], rtol=1e-9)
    with pytest.raises(cm.CompartmentsError, match="Centre"):
        PoissonGLM().fit(regression(data.assign(heat=data["heat"] + 1520)))


def test_phases_are_ratios_of_totals():
    data = table()
    level = cm.Piecewise([1, 21, 51], [POSITIVE, 7.0, POSITIVE])
    fit = PoissonGLM().fit(regression(data, level=level, power=0.7, slope=-0.3))
    due = data.eval("exposure * dose**0.7 * exp(-0.3 * heat)")
    first, last = (data["y"][rows].sum() / due[rows].sum() for rows in (np.s_[:20], np.s_[50:]))
    band = fit.band("level")
    assert_allclose(band["estimate"], [first, 7, last])
    assert_allclose(np.log(band["upper"][1] / first), 1.959964 / np.sqrt(data["y"][:20].sum()))
    assert_allclose(band.loc[21], 7)


def test_the_test_for_a_change_between_phases():
    data = table()
    level = cm.Piecewise([1, 41], POSITIVE)
    fit = PoissonGLM().fit(regression(data, level=level))
    given = columns(data)
    given["exog"] = np.column_stack([given["exog"], data.index >= 41])
    reference = sm.GLM(**given, family=sm.families.Poisson()).fit(tol=1e-13)
    assert_allclose(fit.wald("level").p_value, reference.pvalues[-1], rtol=1e-6)


def test_each_column_has_its_own_dispersion():
    data = table().assign(z=table(size=2, seed=0)["y"])
    observations = [
        cm.Observe(column, cm.Poisson(f"{name} * exposure * dose^0.7 * exp(-0.3 * heat)"))
        for column, name in (("y", "a"), ("z", "b"))
    ]
    parameters = {"a": POSITIVE, "b": POSITIVE}
    both = cm.Problem(None, data, parameters=parameters, observations=observations)
    found = PoissonGLM(quasi=True).fit(both).coefficients()
    for row, (name, observation) in enumerate(zip("ab", observations, strict=True)):
        one = cm.Problem(None, data, parameters={name: POSITIVE}, observations=[observation])
        assert_allclose(found.iloc[row], PoissonGLM(quasi=True).fit(one).coefficients().iloc[0])


def outbreak(latent, seed):
    """Poisson steps, written out here so that the simulator is not its own judge."""
    rng, (S, E, I, R), rows = np.random.default_rng(seed), (99_900, 0, 100, 0), []
    rows.append((S, E, I, R, np.nan, np.nan, np.nan))
    for day in range(1, 61):
        infections = rng.poisson((0.4 if day < 31 else 0.15) * S * I / 100_000)
        onsets, recoveries = rng.poisson(0.2 * E) if latent else infections, rng.poisson(0.1 * I)
        S, E, I, R = (
            S - infections,
            E + infections - onsets,
            I + onsets - recoveries,
            R + recoveries,
        )
        rows.append((S, E, I, R, infections, onsets, recoveries))
    return pd.DataFrame(rows, pd.RangeIndex(61, name="day"), [*"seir", "new", "ill", "well"])


@pytest.mark.parametrize("model", [sir, seir], ids=["SIR", "SEIR"])
def test_transmission_is_recovered_from_states_in_the_data(model):
    latent = model is seir
    flows = {"new": "infection", "well": "recovery"} | ({"ill": "onset"} if latent else {})
    problem = cm.Problem(
        model,
        outbreak(latent, seed=0),
        states={name: name.lower() for name in ("SEIR" if latent else "SIR")},
        parameters={"beta": cm.Piecewise([1, 31], POSITIVE), "gamma": POSITIVE}
        | ({"sigma": POSITIVE} if latent else {}),
        observations=[cm.Observe(column, cm.Poisson(flow)) for column, flow in flows.items()],
    )
    fit = PoissonGLM(seed=0).fit(problem)
    truth = [0.4, 0.15, 0.1, *([0.2] if latent else []), 4, 1.5]
    summary = fit.summary("beta", "gamma", *(["sigma"] if latent else []), "R0")
    assert np.all(np.abs(summary["mean"] - truth) < 3.5 * summary["sd"])
    assert np.all(summary["sd"] < 0.04 * summary["mean"])
    data = problem.data
    pressure = (data["s"] * data["i"] / 100_000).shift()
    assert_allclose(summary["mean"].iloc[0], data["new"][1:31].sum() / pressure[1:31].sum())


def test_a_reporting_rate_on_a_fixed_epidemic_with_a_delay():
    values, initial = {"beta": 0.5, "gamma": 0.25}, {"S": 9990, "I": 10}
    options = {"initial": initial, "method": "difference", "backend": "numpy"}
    infections = sir.simulate(values, end=50, **options).to_frame()["infection"][1:]
    due = np.convolve(infections, [0.2, 0.5, 0.3])[:50]
    data = pd.DataFrame({"cases": np.random.default_rng(0).poisson(0.3 * due)}, range(1, 51))
    problem = cm.Problem(
        sir, data, parameters=values | {"rho": cm.Beta(1, 1)}, delays={"lag": [0.2, 0.5, 0.3]},
        observations=[cm.Observe("cases", cm.Poisson("delayed(rho * infection, lag)"))], **options,
    )  # fmt: skip
    assert_allclose(PoissonGLM().fit(problem).estimates["rho"], data["cases"].sum() / due.sum())


def test_the_fatality_ratio_of_ebola_in_1976(data_folder):
    data = pd.read_csv(data_folder / "ebola_1976.csv", index_col="date", parse_dates=True)
    since_onset = np.arange(74)[:, None] - np.linspace(0.0005, 0.9995, 1000)  # within its day
    weights = np.diff(stats.gamma(2.4, scale=3.33).cdf(since_onset).mean(axis=1))
    problem = cm.Problem(
        None, data, parameters={"ratio": POSITIVE}, delays={"lag": cm.Gamma(2.4, 1 / 3.33)},
        observations=[cm.Observe("deaths", cm.Poisson("ratio * delayed(cases, lag)"))],
    )  # fmt: skip
    ratio = float(PoissonGLM(quasi=True).fit(problem).estimates["ratio"])
    assert_allclose(ratio, 234 / np.convolve(data["cases"], weights)[:73].sum())
    assert 234 / 245 < ratio < 0.97


def test_the_fit_is_like_any_other(tmp_path):
    problem = regression(table())
    fit = PoissonGLM(seed=3).fit(problem)
    assert pickle.loads(pickle.dumps(fit)).draws.equals(fit.draws)
    assert PoissonGLM(seed=3).fit(problem).draws.equals(fit.draws)
    values = {name: float(value) for name, value in fit.estimates.items()}
    assert_allclose(problem.log_likelihood(values), fit.statistics["log_likelihood"])
    assert fit.predictive_check().loc["y", "inside"] > 0.9
    fit.save(tmp_path / "fit.nc")
    assert_allclose(cm.load_fit(tmp_path / "fit.nc").summary(), fit.summary())


def test_a_common_factor_comes_out_of_a_sum_over_strata():
    contacts = {"young": {"young": 8, "old": 2}, "old": {"young": 3, "old": 4}}
    ages = sir.stratify("age", ["young", "old"], mixing=contacts)
    values = {"beta": 0.05, "gamma": 0.2}
    initial = {"S": {"young": 500, "old": 400}, "I": {"young": 5}}
    options = {"initial": initial, "method": "difference", "backend": "numpy"}
    run = ages.simulate(values, end=20, **options).to_frame()
    data = pd.DataFrame({"cases": 0.3 * run.filter(like="infection[").sum(axis=1)[1:]})
    problem = cm.Problem(
        ages, data, parameters=values | {"rho": POSITIVE},
        observations=[cm.Observe("cases", cm.Poisson("sum(rho * infection)"))], **options,
    )  # fmt: skip
    assert_allclose(PoissonGLM().fit(problem).estimates["rho"], 0.3)


@pytest.mark.parametrize(
    ("by", "parameters", "truth"),
    [
        (0.5, {"beta": POSITIVE}, [0.4]),
        (POSITIVE, {"beta": POSITIVE}, [0.4, 0.5]),
        ("effect^2", {"beta": 0.4, "effect": POSITIVE}, [0.5**0.5]),
    ],
)
def test_an_intervention_is_a_factor_while_it_lasts(by, parameters, truth):
    ill = np.linspace(100, 900, 31)
    beta = np.where((np.arange(31) >= 10) & (np.arange(31) <= 20), 0.2, 0.4)
    data = pd.DataFrame({"ill": ill, "new": beta * np.roll(ill * (1 - ill / 1e4), 1)}, range(31))
    problem = cm.Problem(
        sir.with_interventions([Scale("beta", by, start=10, end=20)]), data,
        states={"S": "10000 - ill", "I": "ill", "R": 0}, parameters=parameters | {"gamma": 0.1},
        observations=[cm.Observe("new", cm.Poisson("infection"))],
    )  # fmt: skip
    assert_allclose(np.exp(PoissonGLM().fit(problem).coefficients()["estimate"]), truth)


def test_a_loaded_fit_keeps_its_methods(tmp_path):
    counts = pd.DataFrame({"y": [10, 12, 9, 30, 28, 35]}, range(1, 7))
    phases = {"m": cm.Piecewise([1, 4], cm.Flat(lower=0))}
    seen = [cm.Observe("y", cm.Poisson("m"))]
    fit = PoissonGLM(seed=1).fit(cm.Problem(None, counts, parameters=phases, observations=seen))
    fit.save(tmp_path / "fit.nc")
    loaded = cm.load_fit(tmp_path / "fit.nc")
    assert loaded.band("m")["estimate"].to_numpy() == pytest.approx([31 / 3, 31])
    assert loaded.wald("m").statistic == pytest.approx(np.log(3) ** 2 / (1 / 31 + 1 / 93))
    pd.testing.assert_frame_equal(loaded.coefficients(), fit.coefficients())
    assert loaded.draws.equals(fit.draws)


def test_nearly_collinear_covariates_lie_along_a_ridge():
    rng = np.random.default_rng(1)
    x = rng.normal(size=60)
    data = pd.DataFrame({"x": x, "z": x + 0.05 * rng.normal(size=60), "y": rng.poisson(50, 60)})
    problem = cm.Problem(
        None, data.set_axis(range(1, 61)), parameters={"a": cm.Flat(), "b": cm.Flat()},
        observations=[cm.Observe("y", cm.Poisson("50 * exp(a * x + b * z)"))],
    )  # fmt: skip
    with pytest.warns(cm.CompartmentsWarning, match="a and b lie along a ridge"):
        PoissonGLM(seed=1).fit(problem)
