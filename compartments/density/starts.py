"""The modes from which samplers start. With pooled unknowns they are not the posterior's own."""

import numpy as np

from compartments.density.centring import Centred, centre_pooled
from compartments.density.posterior import Posterior, search_modes
from compartments.optimize.newton import Mode, mode_at
from compartments.support.arrays import Floats


def sampler_modes(posterior: Posterior, rng: np.random.Generator, starts: int) -> list[Mode]:
    """As `find_modes`, but with any pooled unknowns integrated out by Laplace's method.

    Centred, the density may rise without bound as their scale falls to 0. Non-centred, strong data
    make a ridge too thin to follow. So both forms are searched, and what they reach is refined.
    """
    own = posterior.find_modes(rng, starts=starts)
    if not (plain := Centred(posterior)).pooled.any():
        return own
    others = search_modes(
        posterior, rng, plain, Centred(posterior, surrogate=True), max(1, starts // 2),
        into=plain.from_posterior, back=plain.to_posterior,
    )  # fmt: skip
    points = [plain.from_posterior(mode.point[None])[0] for mode in own]
    distinct = {tuple(point.round(2)): point for point in (*points, *(x.point for x in others))}
    refined = [centre_pooled(plain, point) for point in distinct.values()]
    refined = [(x, point) for x, point in refined if _is_moderate(x.to_posterior(point), x)]
    if not refined:
        return own
    refined.sort(key=lambda found: -mode_at(*found).value)
    best = refined[0][0]
    # All in the coordinates of the best, so that a valley between two can be looked for.
    return [
        Mode(best, best.from_posterior(x.to_posterior(point[None]))[0], value, True)
        for x, point in refined
        if np.isfinite(value := mode_at(x, point).value)
    ] or own


def _is_moderate(point: Floats, density: Centred) -> bool:
    """A logarithm beyond the floats' range swamps every other term, and spoils the density."""
    return bool(np.all(np.abs(point[density.bounded & density.pooled]) < 1e4))


def in_posterior(mode: Mode) -> Mode:
    """One of `sampler_modes` in the posterior's own coordinates."""
    if not isinstance(density := mode.density, Centred):
        return mode
    return mode_at(density.posterior, density.to_posterior(mode.point), converged=mode.converged)
