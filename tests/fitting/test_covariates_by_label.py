"""A gap in a covariate costs only the strata that use it."""

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments.estimators import MaximumPosterior
from compartments.models import sir

REGIONS, AGES = list("abc"), ["young", "old"]
TESTS = {x: f"tests_{x}" for x in REGIONS}
GAPS = {"a": [3, 4], "b": [0, 1, 7], "c": [4, 12]}
MODEL = sir.stratify("region", REGIONS, mixing="separate")


def table(rows=13):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({x: rng.poisson(4, rows) for x in REGIONS}, dtype=float)
    for x in REGIONS:
        data[TESTS[x]] = rng.integers(50, 150, rows).astype(float)
        data.loc[GAPS[x], TESTS[x]] = np.nan
    return data


def problem(observations, parameters=(), data=None, **options):
    return cm.Problem(
        MODEL, table() if data is None else data, start=0, observations=observations,
        parameters={"beta": cm.LogNormal(-1, 0.5), "gamma": 0.2} | dict(parameters),
        initial={"S": dict.fromkeys(REGIONS, 1000), "I": dict.fromkeys(REGIONS, 20)},
        method="difference", backend="numpy", **options,
    )  # fmt: skip


def together(trials="n", parameters=None, **options):
    observe = cm.Observe(REGIONS, cm.Binomial(trials, "I / N"), by="region")
    return problem([observe], parameters or {"n": TESTS}, **options)


def apart(trials=TESTS, **options):
    each = [cm.Observe(x, cm.Binomial(trials[x], "I / N"), stratum=x) for x in REGIONS]
    return problem(each, **options)


def dropped(made):
    return {x: sorted({*range(13)} - {*seen.index}) for x, seen in made.spec.observed.items()}


@pytest.mark.parametrize(
    ("parameters", "trials"),
    [
        ({"n": TESTS}, TESTS),
        ({"n": pd.Series(TESTS)}, TESTS),
        ({"n": "2 * m", "m": TESTS}, {x: f"2 * {y}" for x, y in TESTS.items()}),
        ({"n": dict.fromkeys(REGIONS, "m"), "m": TESTS}, TESTS),
        ({"n": TESTS | {"b": 80}}, TESTS | {"b": 80}),
        ({"n": TESTS | {"b": "tests_c + 9"}}, TESTS | {"b": "tests_c + 9"}),
    ],
)
def test_the_likelihood_and_its_gradient_are_as_column_by_column(parameters, trials):
    ours, theirs = together("n", parameters), apart(trials)
    assert len(ours.spec.panels) == 1 and dropped(ours) == dropped(theirs)
    assert dropped(ours)["a"] == GAPS["a"]
    found, expected = (x.posterior.value_and_gradient(np.array([[-1.2]])) for x in (ours, theirs))
    for one, other in zip(found, expected, strict=True):
        assert np.isfinite(one).all() and one == pytest.approx(other, rel=1e-10)


@pytest.mark.parametrize("trials", ["sum(n)", "n + sum(n, region)"])
def test_a_sum_needs_every_stratum(trials):
    assert dropped(together(trials)) == {x: [0, 1, 3, 4, 7, 12] for x in REGIONS}


@pytest.mark.parametrize(
    ("mean", "gaps"),
    [("n", [3, 4]), ("sum(n, age)", [0, 1, 3, 4, 7]), ("mix(contacts, n)", [0, 1, 3, 4, 7])],
)
def test_only_the_axis_that_is_crossed_is_followed_whole(mean, gaps):
    matrices = {"contacts": pd.DataFrame(1.0, AGES, AGES)}
    model = MODEL.stratify("age", AGES, mixing="separate", matrices=matrices)
    n = {"a": {"young": "tests_a", "old": "tests_b"}} | dict.fromkeys("bc", "tests_c")
    observe = cm.Observe("a", cm.Poisson(f"{mean} * I / N"), stratum=["a", "young"])
    sizes = pd.DataFrame(20, REGIONS, AGES)
    made = cm.Problem(
        model, table(), start=0, observations=[observe], initial={"S": 50 * sizes, "I": sizes},
        parameters={"beta": cm.LogNormal(-1, 0.5), "gamma": 0.2, "n": n}, backend="numpy",
    )  # fmt: skip
    assert dropped(made) == {"a": gaps}


def test_an_empty_covariate_of_a_stratum_that_is_not_observed_is_named():
    observe = cm.Observe(["a", "b"], cm.Binomial("n", "I / N"), by="region")
    with pytest.raises(cm.CompartmentsError, match=r"'tests_c' has no value from.*any number"):
        problem([observe], {"n": TESTS}, table().assign(tests_c=np.nan))


@pytest.mark.filterwarnings("ignore::compartments.CompartmentsWarning")
def test_predictions_forecasts_and_scores_are_as_column_by_column():
    fits = [MaximumPosterior(seed=1).fit(x(end=10)) for x in (together, apart)]
    for result in (
        lambda fit: fit.predict(draws=20).to_dataarray(),
        lambda fit: fit.forecast(days=2, seed=1).observations.to_dataarray(),
        lambda fit: fit.forecast(days=2, seed=1).score(table()),
    ):
        found, expected = (np.asarray(result(fit)) for fit in fits)
        assert np.isfinite(found[..., -1]).all()
        assert np.allclose(found, expected, rtol=1e-4, equal_nan=True)
    assert np.ptp(cm.compare_fits(dict(enumerate(fits)))["elpd"]) < 1e-3
