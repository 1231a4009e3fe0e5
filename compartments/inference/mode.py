"""Finds the mode with no start values, even where most of the space has zero likelihood.

Draws from the prior are ranked by least squares on the log scale, which is finite nearly
everywhere. The best climb that stand-in first, and then the density itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compartments.inference.banded import positive_factor
from compartments.inference.likelihood import why_impossible
from compartments.inference.posterior import Density, Posterior
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError

_CANDIDATES = 256
_RIDGE = 1e-7
_WIDEST_SD = 3.0  # on the unconstrained scale, for directions in which the density is flat


@dataclass(frozen=True)
class Mode:
    density: Density
    point: Floats
    value: float
    converged: bool

    @cached_property
    def _curvature(self) -> tuple[Floats, Any]:
        precision = -self.density.hessian(self.point)
        diagonal = np.diag(precision)
        flat = diagonal <= np.where(self.density.bounded, 1e-4, 0.0)
        precision[flat], precision[:, flat] = 0.0, 0.0
        least = (_WIDEST_SD * self.density.scales(self.point)) ** -2
        precision[flat, flat] = least[flat]
        # Scaled to a unit diagonal, an eigenvalue near 0 is a ridge whatever the units.
        scales = np.sqrt(np.diag(precision))
        curvatures, directions = np.linalg.eigh(precision / np.outer(scales, scales))
        if curvatures[0] < _RIDGE:
            flat |= np.abs(directions[:, curvatures < _RIDGE]).max(axis=1) > 0.1
            precision[flat, flat] += least[flat]
        return precision, flat

    @property
    def flat(self) -> Any:
        """The coordinates in which the density does not fall away: at a bound, or on a ridge."""
        return self._curvature[1]

    @property
    def bounded_precision(self) -> Floats:
        """Minus the Hessian, with some curvature added in the flat coordinates."""
        return self._curvature[0]

    @cached_property
    def root(self) -> Floats:
        """R, with R R^T the covariance of the normal approximation."""
        return np.asarray(np.linalg.inv(positive_factor(self.bounded_precision)).T)

    def differs_from(self, other: "Mode") -> bool:
        """Whether a valley lies between the two, so that they are not one flat top."""
        if np.array_equal(self.point, other.point):
            return False
        between = np.linspace(self.point, other.point, 9)[1:-1]
        return bool(
            self.density.value_and_gradient(between)[0].min() < min(self.value, other.value) - 0.1
        )

    def scatter(self, rng: np.random.Generator, count: int) -> Floats:
        """Points from the normal approximation, each pulled in until its density is plausible."""
        offsets = rng.standard_normal((count, len(self.point))) @ self.root.T
        for _ in range(40):
            values = self.density.value_and_gradient(self.point + offsets)[0]
            poor = values < self.value - 2 * len(self.point) - 10
            if not poor.any():
                break
            offsets[poor] /= 2
        return np.asarray(self.point + offsets)


class Held(Density):
    """A density over the other coordinates, with those at `places` held at `values`."""

    def __init__(self, whole: Density, places: list[int], values: Floats) -> None:
        self.whole, self.places, self.values = whole, places, values
        self.free = np.delete(np.arange(len(whole.units)), places)
        self.units = whole.units[self.free]

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        full = np.empty((len(points), len(self.whole.units)))
        full[:, self.free], full[:, self.places] = points, self.values
        values, slopes = self.whole.value_and_gradient(full)
        return values, slopes[:, self.free]


def climb(density: Density, start: Floats, *, tolerance: float = 1e-9, most: int = 500) -> Mode:
    """Damped Newton steps, until the gain that is left falls below `tolerance`.

    scipy's trust-region methods stop at the first impossible trial point; here it only shortens
    the next step.
    """
    point = start
    (value,), (gradient,) = density.value_and_gradient(point[None])
    radius = 1.0
    for _ in range(most):
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            break
        if not len(point):
            return Mode(density, point, float(value), True)
        scales = density.scales(point)
        hessian = density.hessian(point, gradient=gradient) * np.outer(scales, scales)
        curvatures, directions = np.linalg.eigh(-hessian)
        directions = scales[:, None] * directions
        # Taken as positive, a negative curvature leads away from a saddle and not towards it.
        curvatures, slopes = np.maximum(np.abs(curvatures), 1e-12), gradient @ directions
        with np.errstate(over="ignore"):
            left = np.sum(slopes**2 / curvatures) / 2
        if left < tolerance:
            return Mode(density, point, float(value), True)
        while True:
            step = _within(radius, slopes, curvatures)
            trial = point + directions @ step
            (reached,), (slope,) = density.value_and_gradient(trial[None])
            length = float(np.linalg.norm(step))
            if reached > value and np.isfinite(slope).all():
                break
            radius = length / 4
            if not radius > 1e-12:  # rounding hides any further gain
                return Mode(density, point, float(value), bool(left < 1e-3))
        kept = (reached - value) / (step @ slopes - curvatures @ step**2 / 2)
        radius = length / 2 if kept < 0.25 else max(radius, 2 * length) if kept > 0.7 else radius
        point, value, gradient = trial, reached, slope
    return Mode(density, point, float(value), False)


def _within(radius: float, slopes: Floats, curvatures: Floats) -> Floats:
    """The Newton step, damped until it is about no longer than `radius`."""
    damping = max(0.0, float(np.max(np.abs(slopes) / radius - curvatures)))
    for _ in range(20):
        step = slopes / (curvatures + damping)
        length = np.sqrt(step @ step)
        if not length > 1.1 * radius:
            break
        damping += (length / radius - 1) * length**2 / (step @ (step / (curvatures + damping)))
    return np.asarray(step)


def find_modes(
    posterior: Posterior,
    rng: np.random.Generator,
    *,
    starts: int = 4,
    density: Density | None = None,
    bold: bool = False,
) -> list[Mode]:
    """Where each start ends up on `density` (the posterior by default), best first.

    If `bold`, every other start skips the stand-in, whose wide basin could hide a second mode.
    """
    density = density or posterior
    candidates = posterior.draw_prior(rng, max(_CANDIDATES, 16 * starts), steady=True)
    scores = posterior.way_in.value_and_gradient(candidates)[0]
    usable = np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]
    # Spread over the better quarter, since the very best tend to lie in one basin.
    ranks = np.unique(np.linspace(0, (len(usable) - 1) // 4, starts).astype(int))
    entered: list[tuple[Floats, Mode]] = []
    modes = []
    for number, start in enumerate(candidates[usable[ranks]] if len(usable) else []):
        if bold and number % 2 and (direct := climb(density, start, most=100)).converged:
            modes.append(direct)
            continue
        near = climb(posterior.way_in, start, tolerance=1e-3, most=100).point
        same = [
            mode
            for point, mode in entered
            if np.all(np.abs(point - near) < 0.05 * posterior.scales(near))
        ]
        mode = same[0] if same else climb(density, near)
        if not np.isfinite(mode.value):
            mode = climb(density, start)
        entered.append((near, mode))
        modes.append(mode)
    if not any(np.isfinite(mode.value) for mode in modes):
        values = density.value_and_gradient(candidates)[0]
        if not np.isfinite(values).any():
            closest = entered[0][0] if entered else candidates[0]
            reason = why_impossible(posterior.scope, posterior.measurements, closest)
            raise CompartmentsError(
                "no values were found at which the model can produce the data. "
                f"At the closest, {reason}"
            )
        modes = [climb(density, candidates[np.argmax(values)])]
    return sorted((mode for mode in modes if np.isfinite(mode.value)), key=lambda m: -m.value)
