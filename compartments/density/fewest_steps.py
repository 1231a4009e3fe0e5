"""Finds how few solver steps a sampler can take, and still draw from the same posterior.

What matters is how the error in the log-posterior varies among the draws. If its standard
deviation is e, no mean moves by more than about e posterior standard deviations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compartments.density.accuracy import around
from compartments.density.posterior import Posterior
from compartments.support.arrays import Floats

_SPREAD, _LARGEST = 0.02, 0.2  # in log units: the error's sd, and its most at the edges
_JUDGED = 256  # draws


class Steps(NamedTuple):
    substeps: int
    error: float  # the standard deviation of its error in the log-posterior


def fewest_steps(
    posterior: Posterior, with_steps: Callable[[int], Posterior], points: Floats, least: int = 1
) -> Steps:
    """The fewest from `least` up that agree with the posterior's own, around these draws."""
    spec, own = posterior.spec, posterior.spec.process.substeps
    if least >= own or not (spec.process.chooses_steps and spec.process.approximates_odes):
        return Steps(own, 0.0)
    draws = points[np.linspace(0, len(points) - 1, min(_JUDGED, len(points))).astype(int)]
    # Where steps turn unstable, a cliff holds the draws in, so the check also looks beyond them.
    probes = np.r_[draws, around(points)]
    exact = posterior.log_density(probes)
    plausible = exact >= exact[: len(draws)].min() - 3
    plausible &= np.isfinite(exact)
    drawn = np.flatnonzero(plausible) < len(draws)
    substeps = least
    while substeps < own and drawn.any():
        coarse = with_steps(substeps).log_density(probes[plausible])
        if np.isfinite(errors := coarse - exact[plausible]).all():
            spread, largest = errors[drawn].std(), np.abs(errors - errors[drawn].mean()).max()
            if spread <= _SPREAD and largest <= _LARGEST:
                return Steps(substeps, float(spread))
        substeps += (substeps + 1) // 2
    return Steps(own, 0.0)
