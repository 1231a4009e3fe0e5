"""R-hat and the effective sample size, against ArviZ."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from compartments.results.diagnostics import Convergence


@pytest.mark.parametrize("seed", range(20))
def test_they_agree_with_arviz(seed):
    rng = np.random.default_rng(seed)
    chains, length = rng.integers(2, 7), rng.choice([8, 9, 11, 50, 501])
    series = np.array(
        [
            lfilter([1], [1, -memory], rng.standard_normal((chains, length)))
            for memory in (-0.8, 0, 0.5, 0.99, 0.9, 0.3, 0.1)
        ]
    )
    series[4] = np.round(series[4])  # ties, as from Metropolis
    series[5, 0] += 2
    series[6, 0] *= 5
    found = Convergence.of(np.moveaxis(series, 0, -1))
    assert found.ess == pytest.approx(array_stats.ess(series), rel=1e-9)
    assert found.r_hat == pytest.approx(array_stats.rhat(series), rel=1e-9)


def test_what_never_changes_or_is_undefined_has_none():
    draws = np.random.default_rng(1).standard_normal((4, 100, 3))
    draws[:, :, 0], draws[1, 5, 1] = 2.0, np.nan
    found = Convergence.of(draws)
    assert np.isnan(found.ess).tolist() == np.isnan(found.r_hat).tolist() == [True, True, False]
