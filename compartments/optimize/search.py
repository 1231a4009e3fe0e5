"""Finds modes with no start values, even where most of the space has zero density.

Candidates are ranked by a surrogate objective that is finite nearly everywhere. The best maximise
the surrogate first, and then the density itself.
"""

import numpy as np

from compartments.optimize.density import Density
from compartments.optimize.newton import Mode, maximise
from compartments.support.arrays import Floats


def search(
    density: Density, surrogate: Density, candidates: Floats, starts: int, further: Floats, *,
    direct: bool = False,
) -> list[Mode]:  # fmt: skip
    """Where each start ends up, best first. If none is possible, the closest comes alone.

    The best of the `further` candidates start too, if they beat the modes that the others reach.
    If `direct`, every other start skips the surrogate, whose wide basin could hide a second mode.
    """
    modes = _from(density, surrogate, candidates, starts, direct)
    scores, slopes = surrogate.value_and_gradient(np.r_[modes[0].point[None], further])
    scores[~np.isfinite(slopes).all(axis=1)] = -np.inf
    # Where the search ended well, the surrogate's value there is hard to beat by chance.
    bar = scores[0] if np.isfinite(modes[0].value) else -np.inf
    order = np.argsort(-scores[1:], kind="stable")[:starts]
    found = [
        _from(density, surrogate, further[[i]], 1, False)[0] for i in order if scores[1 + i] > bar
    ]
    if better := [mode for mode in found if mode.value > modes[0].value + 1]:
        modes = sorted([*better, *modes], key=lambda mode: -mode.value)
        return [mode for mode in modes if np.isfinite(mode.value)]
    return modes


def _from(
    density: Density, surrogate: Density, candidates: Floats, starts: int, direct: bool
) -> list[Mode]:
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
