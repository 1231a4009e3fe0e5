"""The largest eigenvalue of each of a batch of matrices with no entry below 0."""

import numpy as np

from compartments.support.arrays import Floats
from compartments.symbolic.steady_state import eigenvalues

TOLERANCE = 1e-13  # the relative gap between the bounds on an answer
_LEAST_WORK = 2_000  # entries, below which LAPACK is as quick
_SQUARINGS = (6, 1, 1, 2, 3)  # before each look at the bounds


def bounds(vector: Floats, image: Floats) -> tuple[Floats, Floats]:
    """Collatz and Wielandt's, from a vector above 0 and its product with the matrix; or NaN."""
    ratios = np.where(vector > 0, image / vector, np.nan)
    return ratios.min(-1), ratios.max(-1)


def largest_eigenvalue(matrices: Floats) -> Floats:
    """By repeated squaring, where bounds confirm it: LAPACK takes several times as long."""
    size = matrices.shape[-1]
    flat = matrices.reshape(-1, size, size)
    radius = np.full(len(flat), np.nan)
    if size > 1 and flat.size > _LEAST_WORK and flat.min() >= 0:
        with np.errstate(all="ignore"):
            _by_squaring(flat, radius)
    unsettled = np.isnan(radius)
    radius[unsettled] = np.abs(eigenvalues(flat if unsettled.all() else flat[unsettled])).max(-1)
    return radius.reshape(matrices.shape[:-2])


def _by_squaring(matrices: Floats, radius: Floats) -> None:
    size = matrices.shape[-1]
    places, ones = np.arange(len(matrices)), np.ones((size, 1))
    power = matrices / (matrices @ ones).mean(1, keepdims=True)
    # The shift stops hosts and vectors from taking turns for ever.
    power[:, np.arange(size), np.arange(size)] += 0.1
    for count in _SQUARINGS:
        for _ in range(count):
            power = power @ power
        vector = power @ (power @ ones)
        low, high = bounds(vector[:, :, 0], (matrices @ vector)[:, :, 0])
        settled = (high - low <= TOLERANCE * high) & np.isfinite(high)
        radius[places[settled]] = (low + high)[settled] / 2
        if settled.all():
            return
        places, matrices, power = places[~settled], matrices[~settled], power[~settled]
        power /= power.max((1, 2), keepdims=True)
