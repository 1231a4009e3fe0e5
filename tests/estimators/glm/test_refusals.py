"""What is no regression, or has no finite estimate, is refused by name."""

import numpy as np
import pandas as pd
import pytest
from problems import school

import compartments as cm
from compartments.estimators.glm import PoissonGLM
from compartments.models import sir

FLAT, POSITIVE = cm.Flat(), cm.Flat(lower=0)
X = np.arange(1.0, 9.0)
COUNTS = [3, 5, 4, 9, 8, 11, 15, 14]


def fit(mean, y=COUNTS, x=X, quasi=False, **parameters):
    data = pd.DataFrame({"x": x, "y": y}, range(1, 9))
    family = cm.Poisson(mean) if isinstance(mean, str) else mean
    problem = cm.Problem(
        None, data, parameters=parameters, delays={"lag": [0.5, 0.5]},
        observations=[cm.Observe("y", family)],
    )  # fmt: skip
    return PoissonGLM(quasi=quasi, seed=0).fit(problem)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        ("a * x + b", r"a\*x \+ b.* adds up"),
        ("a * x / (b + x)", r"'b \+ x' adds up .* 'b'"),
        ("(a * x)^b", "both its base and its exponent"),
        ("exp(a * b * x)", r"a\*b\*x.* not linear in 'a', 'b'"),
        ("a * logistic(b * x)", r"logistic\(b\*x\)"),
        ("a * delayed(x^b, lag)", "Move that outside"),
        ("a * b * x^a", "'a' is both a factor and"),
        ("a * b * x", "cannot tell 'a', 'b' apart"),
        (cm.Normal("a * x", "b"), "observed as Normal"),
        (cm.NegativeBinomial("a * x", "1 / b"), "size '1/b' is neither"),
    ],
)
def test_the_term_in_the_way_is_named(mean, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        fit(mean, a=POSITIVE, b=POSITIVE)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (cm.Spline(cm.Beta(1, 1), 1, link="logit"), 'Give it link="log"'),
        (cm.Spline(POSITIVE, 0), "scale of 'a' is 0"),
        (cm.EachStep(cm.Beta(1, 1)), "afresh"),
        (cm.Flat(upper=0), "no value above 0"),
        (cm.Uniform(0, 1), r"'a' is 1\.91667, outside"),
        (cm.Periodic(16, POSITIVE, seasons=4), r"no count bears on 'a\[4\]'"),
    ],
)
def test_a_parameter_that_does_not_suit(value, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        fit("a * x", a=value)


def test_simulated_compartments_are_refused_with_the_estimators_that_would_do():
    with pytest.raises(cm.CompartmentsError, match=r"'I' is simulated.*'beta'.*EnsembleMCMC"):
        PoissonGLM().fit(school())
    known = {"beta": 1.7, "gamma": 0.5, "k": 9}
    for initial, extra, name in ((POSITIVE, {}, "I.initial"), ("seed", {"seed": POSITIVE}, "seed")):
        with pytest.raises(cm.CompartmentsError, match=f"depends on '{name}'"):
            PoissonGLM().fit(school(parameters=known | extra, initial={"S": 762, "I": initial}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [({}, "no expected count depends on 'gamma'"), ({"method": "rk4"}, "within a step")],
)
def test_states_from_the_data(changes, message):
    problem = cm.Problem(
        sir, pd.DataFrame({"x": X, "y": COUNTS}, range(8)), states={"S": 90, "I": "x", "R": 0},
        parameters={"beta": POSITIVE, "gamma": POSITIVE},
        observations=[cm.Observe("y", cm.Poisson("infection"))], **changes,
    )  # fmt: skip
    with pytest.raises(cm.CompartmentsError, match=message):
        PoissonGLM().fit(problem)


def test_estimates_on_the_boundary():
    with pytest.raises(cm.CompartmentsError, match="every count is 0"):
        fit("a * x", y=0, a=POSITIVE)
    with pytest.raises(cm.CompartmentsError, match=r"of 'a\[1[.0]*\]' runs off"):
        fit("a * x", y=[0, 0, 0, 9, 8, 11, 15, 14], a=cm.Piecewise([1, 4], POSITIVE))
    with pytest.raises(cm.CompartmentsError, match="of 'a', 'b' runs off"):
        fit("a * exp(b * x)", y=[0] * 7 + [5], a=POSITIVE, b=FLAT)
    # A lone count with zeros on both sides does have a finite estimate.
    assert fit("a * exp(b * x)", y=[0, 0, 0, 1, 0, 0, 0, 0], a=POSITIVE, b=FLAT).converged
    with pytest.raises(cm.CompartmentsError, match="no overdispersion to measure"):
        fit("a", quasi=True, a=cm.Piecewise(range(1, 9), POSITIVE))


def test_rows_in_which_nothing_can_be_expected():
    with pytest.raises(
        cm.CompartmentsError, match="'y' is 3 at t = 1, where the expected count is 0"
    ):
        fit("a * x^b", x=X - 1, a=POSITIVE, b=FLAT)
    with pytest.raises(cm.CompartmentsError, match="t = 1, where the expected count is negative"):
        fit("a * x", x=X - 1.5, a=POSITIVE)
    rest = fit("a * x^b", x=X - 1, y=[np.nan, *COUNTS[1:]], a=POSITIVE, b=FLAT).coefficients()
    assert (
        fit("a * x^b", x=X - 1, y=[0, *COUNTS[1:]], a=POSITIVE, b=FLAT).coefficients().equals(rest)
    )
    with pytest.raises(cm.CompartmentsError, match="0 to a negative power"):
        fit("a * x^b", x=X - 1, y=[0, *COUNTS[:0:-1]], a=POSITIVE, b=FLAT)


def test_an_interval_that_crosses_a_bound_warns_and_the_draws_stop_there():
    with pytest.warns(cm.CompartmentsWarning, match="reaches past a bound"):
        found = fit("a * x", a=cm.Uniform(0, 2))
    assert 1.99 < found.draws["a"].max() < 2
    assert found.summary().loc["a", "mean"] == pytest.approx(69 / 36)


def test_a_size_without_extra_scatter_warns():
    with pytest.warns(cm.CompartmentsWarning, match="only a limit"):
        found = fit(cm.NegativeBinomial("a * x", "k"), a=POSITIVE, k=POSITIVE)
    assert found.coefficients()["se"].item() == pytest.approx(69**-0.5, rel=1e-3)


def test_bad_questions():
    found = fit("a * x", a=POSITIVE)
    for ask in ({"b": 1}, {"a": 0}, {}, "a", 3):
        with pytest.raises(cm.CompartmentsError):
            found.wald(ask)
    with pytest.raises(cm.CompartmentsError, match="time-varying"):
        found.band("a")
    with pytest.raises(cm.CompartmentsError, match="true or false"):
        PoissonGLM(quasi="yes")


def test_a_quasi_fit_has_no_profile(tmp_path):
    fit("a * x", quasi=True, a=POSITIVE).save(tmp_path / "fit.nc")
    with pytest.raises(cm.CompartmentsError, match="too narrow"):
        cm.load_fit(tmp_path / "fit.nc").profile("a")
    low, high = fit("a * x", a=POSITIVE).profile("a").attrs["interval"]
    assert low < sum(COUNTS) / X.sum() < high
