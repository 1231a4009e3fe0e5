"""The normal approximation at an optimum: its draws, and standard errors by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from compartments.support.arrays import Floats

DRAWS = 4000


class Approximation(NamedTuple):
    draws: xr.Dataset
    estimates: xr.Dataset
    standard_errors: xr.Dataset


def normal_draws(
    centre: Floats, root: Floats, rng: np.random.Generator, count: int = DRAWS
) -> Floats:
    """With covariance `root @ root.T`, in antithetic pairs, so that their mean is `centre`."""
    half = rng.standard_normal((count // 2, root.shape[1]))
    return np.asarray(centre + np.concatenate([half, -half]) @ root.T)


def delta_method(
    quantities: Callable[[Floats], xr.Dataset], draws: Floats, centre: Floats, root: Floats,
    scales: Floats,
) -> Approximation:  # fmt: skip
    """The `quantities` at the `draws` and at the `centre`, and their standard errors.

    A quantity's variance is the sum of its squared slopes along the columns of `root`. They are
    taken by central differences, over a small part of a standard error or of `scales` if less.
    """
    widths = 1e-4 / np.maximum(1.0, np.linalg.norm(root / scales[:, None], axis=0))
    nudges = (root * widths).T
    # In one batch, since each call to find R0 costs as much as thousands of draws.
    found = quantities(np.vstack([draws, centre, centre + nudges, centre - nudges])[None])
    every = found.isel(chain=0, drop=True).drop_vars("draw")

    def standard_error(values: xr.DataArray) -> xr.DataArray:
        ahead, behind = np.split(values.to_numpy()[len(draws) + 1 :], 2)
        slopes = np.moveaxis(ahead - behind, 0, -1) / (2 * widths)
        return values[0].copy(data=np.linalg.norm(slopes, axis=-1))

    return Approximation(
        found.isel(draw=slice(len(draws))), every.isel(draw=len(draws)), every.map(standard_error)
    )
