"""Gillespie's method simulates, and cannot be fitted."""

import pandas as pd
import pytest

import compartments as cm
from compartments.estimators import NUTS, MaximumPosterior, Metropolis, StateSpace
from compartments.models import sir


@pytest.mark.parametrize("estimator", [NUTS, Metropolis, MaximumPosterior, StateSpace])
def test_the_refusal_names_the_method_that_can_be_fitted(estimator):
    problem = cm.Problem(
        sir, pd.DataFrame({"ill": [2, 3]}, [1, 2]), method="gillespie", initial={"S": 99, "I": 1},
        parameters={"beta": cm.LogNormal(0, 1), "gamma": 0.25},
        observations=[cm.Observe("ill", cm.Poisson("I"))],
    )  # fmt: skip
    with pytest.raises(cm.CompartmentsError, match=r'method="multinomial" \w+ hazards=True'):
        estimator(seed=1).fit(problem)
