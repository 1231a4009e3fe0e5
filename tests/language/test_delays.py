import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import compartments as cm
from compartments.language.delays import delay_matrix, delay_weights
from compartments.models import sir

WEIGHTS = [0.1, 0.0, 0.6, 0.3]


@pytest.mark.parametrize(
    ("delay", "reference"),
    [
        (cm.Gamma(2.4, 0.3), stats.gamma(2.4, scale=1 / 0.3)),
        (cm.LogNormal(2, 0.8), stats.lognorm(0.8, scale=np.exp(2))),
    ],
)
@pytest.mark.parametrize("step", [0.5, 1, 7])
def test_the_weights_are_those_of_an_event_anywhere_in_its_row(delay, reference, step):
    offsets = (np.arange(2000) + 0.5) / 2000
    reported = reference.cdf(step * (np.arange(1, 11)[:, None] - offsets)).mean(axis=1)
    assert_allclose(delay_weights(delay, step, 10), np.diff(reported, prepend=0), atol=1e-7)
    weights = delay_weights(delay, step, 100_000)
    assert step * weights @ np.arange(len(weights)) == pytest.approx(reference.mean())


@pytest.mark.parametrize("rows", [1, 3, 4, 9])
def test_the_matrix_is_a_convolution(rows):
    column = np.r_[WEIGHTS, np.zeros(9)][:rows]
    expected = linalg.toeplitz(column, np.r_[column[0], np.zeros(rows - 1)])
    assert_allclose(delay_matrix(np.array(WEIGHTS), rows).toarray(), expected)


@pytest.mark.parametrize(
    "delay",
    [[], [0.5], [1.5, -0.5], [np.nan], "7", 7, {0: 1}, cm.Normal(7, 1), cm.Gamma("a", 1), [[1]]],
)
def test_bad_delays_are_refused(delay):
    with pytest.raises(cm.CompartmentsError):
        delay_weights(delay, 1.0, 10)


def test_a_delayed_column_looks_back_before_the_start():
    data = pd.DataFrame({"cases": np.arange(10.0, 110, 10), "deaths": np.arange(10)}, range(1, 11))
    problem = cm.Problem(
        None, data, start=4, parameters={"p": cm.Beta(1, 1)}, delays={"lag": WEIGHTS},
        observations=[cm.Observe("deaths", cm.Poisson("p * delayed(cases, lag)"))], backend="numpy",
    )  # fmt: skip
    terms = stats.poisson.logpmf(data["deaths"], 0.1 * np.convolve(data["cases"], WEIGHTS)[:10])
    assert_allclose(problem.log_likelihood({"p": 0.1}), terms[4:].sum())


def test_a_delayed_flow_in_weekly_rows_has_the_right_density_and_gradient():
    S, I, infections = 990.0, 10.0, []
    for _ in range(28):
        infections.append(0.5 * S * I / 1000)
        S, I = S - infections[-1], 0.8 * I + infections[-1]
    weekly = np.convolve(infections, WEIGHTS)[:28].reshape(4, 7).sum(axis=1)
    data = pd.DataFrame({"cases": [40, 260, 400, 130]}, pd.date_range("2024-01-07", None, 4, "7D"))
    problem = cm.Problem(
        sir, data, parameters={"beta": cm.LogNormal(0, 1), "gamma": 0.2}, delays={"lag": WEIGHTS},
        initial={"S": 990, "I": 10}, method="difference", backend="numpy",
        observations=[cm.Observe("cases", cm.Poisson("delayed(infection, lag)"))],
    )  # fmt: skip
    expected = stats.poisson.logpmf(data["cases"], weekly).sum()
    assert_allclose(problem.log_likelihood({"beta": 0.5}), expected)
    points = np.log(0.5) + np.array([[-1e-6], [0], [1e-6]])
    values, gradients = problem.posterior.value_and_gradient(points)
    assert_allclose(gradients[1, 0], (values[2] - values[0]) / 2e-6, rtol=1e-5)
