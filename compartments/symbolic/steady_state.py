"""Follows a batch of systems to their equilibria.

This is pseudo-transient continuation: implicit Euler steps of growing length keep every conserved
total, stay in the basin where they began, and end as Newton's method. scipy's solvers take one
system at a time, and a fit has thousands.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartments.support.arrays import Floats
from compartments.symbolic.arrows import Arrow
from compartments.symbolic.tangent import Tangent

# The rates of change, their Jacobian, and the size of the terms that make them up.
Rates = tuple[Floats, Floats, Floats]

_MOST_STEPS = 400
_ROUNDING = 1e-14
_TRACE = 1e-20  # of the largest compartment: what drains away need not be followed further


@dataclass(frozen=True)
class System:
    """The equations of `names`. With `shares`, the growth of their total is taken out."""

    names: Sequence[str]
    arrows: Sequence[Arrow]
    point: Mapping[str, Any]
    shares: bool = False

    def __call__(self, state: Floats) -> Rates:
        places = {name: place for place, name in enumerate(self.names)}
        tangent = Tangent({**self.point, **dict(zip(self.names, state.T, strict=True))}, self.names)
        change, gross = np.zeros_like(state), np.zeros_like(state)
        jacobian = np.zeros((*state.shape, len(places)))
        for arrow in self.arrows:
            for end, sign in ((arrow.source, -1), (arrow.target, 1)):
                if end in places:
                    value, gradient = tangent(arrow.total)
                    change[:, places[end]] += sign * value
                    gross[:, places[end]] += np.abs(value)
                    if gradient is not None:
                        jacobian[:, places[end]] += sign * gradient
        gross += _times(np.abs(jacobian), np.abs(state))
        rates = change, jacobian, gross
        return without_growth(state, *rates) if self.shares else rates


def without_growth(state: Floats, change: Floats, jacobian: Floats, gross: Floats) -> Rates:
    """With the growth of the total taken out, so that its shares can come to rest."""
    total = state.sum(1, keepdims=True)
    growth = change.sum(1, keepdims=True) / total
    jacobian -= state[:, :, None] * ((jacobian.sum(1) - growth) / total)[:, None, :]
    jacobian -= growth[:, :, None] * np.eye(state.shape[1])
    change -= growth * state
    # The growth is itself a difference, and a constant compartment has no other term.
    gross += gross.sum(1, keepdims=True) / total * np.abs(state)
    return change, jacobian, gross


def steady_state(system: Callable[[Floats], Rates], start: Floats) -> Floats:
    """The stable equilibrium reached from each row of `start`, or NaN where none is."""
    state, peak = start.copy(), np.abs(start)
    change, jacobian, gross = system(state)
    step = 0.1 / np.maximum(np.abs(np.nan_to_num(jacobian)).max((1, 2)), 1e-6)
    analysed = None
    for _ in range(_MOST_STEPS):
        lost = ~np.isfinite(change).all(1) | ~np.isfinite(jacobian).all((1, 2))
        lost |= (state.max(1) > 1e40) | ((state == 0) & (change < -1e-9 * gross)).any(1)
        jacobian[lost] = 0
        if analysed is None or not np.array_equal(jacobian, analysed):  # once, if it is linear
            analysed, (growth, slowest) = jacobian.copy(), _time_scales(jacobian)
        traces = state <= _TRACE * state.max(1, keepdims=True)
        floor = np.where(traces, _TRACE * gross.max(1, keepdims=True), 0)
        steady = (np.abs(change) <= _ROUNDING * gross + floor).all(1)
        # A population that is absent but would grow is no place to rest.
        absent = (steady & (growth > 0))[:, None] & traces
        done = lost | (steady & ~absent.any(1))
        if done.all():
            break
        # A step longer than the time of growth would be drawn to an unstable equilibrium.
        step = np.minimum(step, np.minimum(1e3 / slowest, 0.5 / growth))
        inverse = np.linalg.inv(np.eye(state.shape[1]) / step[:, None, None] - jacobian)
        move = _times(inverse, change)
        trial = np.where(absent, 1e-6 * np.maximum(state.max(1, keepdims=True), 1), state + move)
        trial[(np.abs(trial) < _ROUNDING * peak) & (move < 0)] = 0
        after = system(np.maximum(trial, 0))
        # The next Newton correction measures how far the step strayed from the linearisation.
        error = _times(inverse, after[0] - change - _times(jacobian, move))
        room = 0.05 * (state + np.abs(move)) + 1e-9 * peak.max(1, keepdims=True)
        sound = ((trial >= -_ROUNDING * room) & (np.abs(error) <= room)).all(1) | absent.any(1)
        for old, new in zip((state, change, jacobian, gross), (trial, *after), strict=True):
            old[sound & ~done] = new[sound & ~done]
        peak = np.where(state > 0, np.maximum(peak, state), 0)
        step = np.where(done, step, np.where(sound, 4 * step, step / 8))
    state[traces] = 0
    state[lost | ~done | (growth > 0)] = np.nan
    return np.maximum(state, 0)


def eigenvalues(matrices: Floats) -> Any:
    """LAPACK's overhead would dominate a large batch of single numbers."""
    return matrices[..., 0] if matrices.shape[-1] == 1 else np.linalg.eigvals(matrices)


def _time_scales(jacobian: Floats) -> tuple[Floats, Floats]:
    """The fastest rate of growth and the slowest rate of any kind, leaving out conserved totals."""
    rates = eigenvalues(jacobian)
    noise = 1e-12 * np.abs(jacobian).max((1, 2))[:, None]
    growth = np.where(rates.real > noise, rates.real, 0).max(1)
    slowest = np.where(np.abs(rates) > noise, np.abs(rates), np.inf).min(1)
    return growth, np.where(np.isfinite(slowest), slowest, 0)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]
