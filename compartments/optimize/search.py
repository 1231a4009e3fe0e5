"""Finds modes with no start values, even where most of the space has zero density.

Candidates are ranked by a surrogate objective that is finite nearly everywhere. The best maximise
the surrogate first, and then the density itself.
"""

import numpy as np

from compartments.optimize.density import Density
from compartments.optimize.newton import Mode, maximise
from compartments.support.arrays import Floats


def search(
    density: Density, surrogate: Density, candidates: Floats, starts: int, *, direct: bool = False
) -> list[Mode]:
    """Where each start ends up, best first. If none is possible, the closest comes alone.

    If `direct`, every other start skips the surrogate, whose wide basin could hide a second mode.
    """
    scores = surrogate.value_and_gradient(candidates)[0]
    usable = np.argsort(-scores, kind="stable")[: np.isfinite(scores).sum()]
    # Spread over the better quarter, since the very best tend to lie in one basin.
    ranks = np.unique(np.linspace(0, (len(usable) - 1) // 4, starts).astype(int))
    entered: list[tuple[Floats, Mode]] = []
    modes = []
    for number, start in enumerate(candidates[usable[ranks]] if len(usable) else []):
        if direct and number % 2 and (mode := maximise(density, start, most=100)).converged:
            modes.append(mode)
            continue
        near = maximise(surrogate, start, tolerance=1e-3, most=100).point
        close = 0.05 * density.scales(near)
        same = [mode for point, mode in entered if np.all(np.abs(point - near) < close)]
        mode = same[0] if same else maximise(density, near)
        if not np.isfinite(mode.value):
            mode = maximise(density, start)
        entered.append((near, mode))
        modes.append(mode)
    if possible := [mode for mode in modes if np.isfinite(mode.value)]:
        return sorted(possible, key=lambda mode: -mode.value)
    values = density.value_and_gradient(candidates)[0]
    if np.isfinite(values).any():
        return [maximise(density, candidates[np.argmax(values)])]
    return [Mode(density, entered[0][0] if entered else candidates[0], -np.inf, False)]
