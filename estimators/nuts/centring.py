"""Chooses the coordinates of each random walk or spline whose scale is estimated.

A problem holds a walk as scale * normals, which suits weak data. Strong data fix that product, so
the two lie on a thin, curved ridge. The sampler then moves in the product itself.
"""

from typing import Any

import numpy as np

from compartments.density.posterior import Posterior
from compartments.optimize.density import Density, Held
from compartments.optimize.newton import Mode, maximise
from compartments.support.arrays import Floats, Integers

_INFORMED = 3.0  # normals' worth of information, above which a walk is centred
_ROUNDS = 8


def uncentred(points: Floats, scale_of: Integers, sign: int = -1) -> Floats:
    """`scale_of` names, for each centred coordinate, that of its log scale; for the rest, -1."""
    if np.all(scale_of < 0):
        return points
    return np.asarray(points * np.exp(sign * np.where(scale_of >= 0, points[..., scale_of], 0.0)))


class _Centred(Density):
    def __init__(self, posterior: Posterior, scale_of: Integers) -> None:
        self.posterior, self.scale_of, self.units = posterior, scale_of, posterior.units

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        own = uncentred(points, self.scale_of)
        values, gradients = self.posterior.value_and_gradient(own)
        for place in np.flatnonzero(self.scale_of >= 0):
            log_scale = points[:, self.scale_of[place]]
            values -= log_scale
            gradients[:, self.scale_of[place]] -= gradients[:, place] * own[:, place] + 1
            gradients[:, place] *= np.exp(-log_scale)
        return values, gradients


def choose_centring(posterior: Posterior, mode: Mode) -> tuple[Integers, Mode]:
    """`scale_of`, and a centre to start from in those coordinates.

    The joint mode misjudges a scale. So each is set to the value that its own walk bears out,
    counting only the normals that the data inform (MacKay's fixed point).
    """
    scale_of, walks = np.full(posterior.dimension, -1), _walks(posterior)
    if not walks:
        return scale_of, mode
    scales, point = sorted(walks), mode.point.copy()
    others = np.delete(np.arange(posterior.dimension), scales)
    informed, variances = {}, np.zeros(posterior.dimension)
    for _ in range(_ROUNDS):
        found = maximise(Held(posterior, scales, point[scales]), point[others], tolerance=1e-3)
        point[others], variances[others] = found.point, np.sum(found.root**2, axis=1)
        shifts = []
        for scale, normals in walks.items():
            informed[scale] = max(float(np.sum(1 - variances[normals])), 1e-3)
            shift = np.clip(
                np.log(np.sum(point[normals] ** 2) / informed[scale] + 1e-12) / 2, -1, 1
            )
            shift = max(shift, 0.0) if informed[scale] < 1 else shift  # it would sink for ever
            point[scale] += shift
            point[normals] /= np.exp(shift)
            shifts.append(abs(shift))
        if max(shifts) < 0.05:
            break
    for scale, normals in walks.items():
        if informed[scale] > _INFORMED:
            scale_of[normals] = scale
    density, point = _Centred(posterior, scale_of), uncentred(point, scale_of, +1)
    return scale_of, Mode(
        density, point, float(density.value_and_gradient(point[None])[0][0]), True
    )


def _walks(posterior: Posterior) -> dict[int, Any]:
    """The coordinate of each estimated scale, and the slice of its normals."""
    prior, found = posterior.prior, {}
    places = {(x.owner, x.cell, x.role): prior.slices[x.label] for x, *_ in prior.unknowns}
    for (owner, cell, role), normals in places.items():
        scale = places.get((owner, cell, "scale"))
        if role == "normals" and scale and posterior.bounded[scale.start]:
            found[scale.start] = normals
    return found
