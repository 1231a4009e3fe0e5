"""Parameters that vary in time are recovered from data simulated with a known course."""

import numpy as np
import pandas as pd
import pytest

import compartments as cm
from compartments.estimators import NUTS
from compartments.models import sir

pytestmark = pytest.mark.filterwarnings("ignore:.*(diverged|ridge|did not inform)")
DAYS = pd.date_range("2021-01-02", periods=84)
BETA = 0.25 * np.exp(0.35 * np.sin(np.arange(84) / 12))
WEEK = np.exp([0.3, 0.1, 0.1, 0, 0, -0.2, -0.3])
INITIAL = {"S": 1e6, "I": 200}


def fitted(parameters, reporting=1.0):
    values = {"beta": cm.Piecewise(DAYS, BETA), "gamma": 0.2}
    run = sir.simulate(
        values,
        initial=INITIAL,
        start="2021-01-01",
        end=DAYS[-1],
        method="difference",
        backend="numpy",
    )
    cases = np.random.default_rng(1).poisson(run.to_frame()["infection"][1:] * reporting)
    problem = cm.Problem(
        sir, pd.DataFrame({"cases": cases, "contacts": BETA / 0.25}, DAYS), initial=INITIAL,
        parameters={"gamma": 0.2, "rho": 1} | parameters, method="difference",
        observations=[cm.Observe("cases", cm.Poisson("rho * infection"))],
    )  # fmt: skip
    return NUTS(seed=1).fit(problem)


@pytest.mark.parametrize(
    "beta",
    [
        cm.Spline(cm.LogNormal(-1, 1), cm.HalfNormal(0.5)),
        cm.RandomWalk(cm.LogNormal(-1, 1), cm.HalfNormal(0.2), every=3),
    ],
    ids=["spline", "walk"],
)
def test_a_smooth_course(beta):
    fit = fitted({"beta": beta})
    draws = fit.trajectories()["beta"]
    np.testing.assert_allclose(draws.mean("draw"), BETA, rtol=0.12)
    assert np.mean(np.abs(draws.mean("draw") - BETA) < 2.5 * draws.std("draw")) > 0.8
    np.testing.assert_allclose(fit.draws["R0"], fit.draws["beta"] / 0.2)


def test_a_weekday_effect_and_a_data_column():
    parameters = {
        "rho": cm.Weekday(1, cm.HalfNormal(0.5)),
        "beta": "base * contacts",
        "base": cm.LogNormal(-1, 1),
    }
    table = fitted(parameters, WEEK[DAYS.day_of_week]).summary("base", "rho")
    assert list(table.index[:2]) == ["base", "rho[Mon]"]
    assert np.all(np.abs(table["mean"] - [0.25, *WEEK]) < 3.5 * table["sd"])
