"""Where R0 passes 1 as a parameter changes: through it, by a jump, or across a gap."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from compartments.support.arrays import Floats, finite_number
from compartments.support.errors import CompartmentsError, listing, shorten, warn

Measure = Callable[[Any], Floats]

_DECADES = np.logspace(-12, 12, 49)
_FINER = 9  # steps to each that is divided; odd, so that none repeats the middle of a turn
_HALVINGS = 36
_ZOOMS = 6


def threshold(r0: Measure, name: str, between: tuple[float, float] | None) -> float:
    """The one value of the parameter `name` at which `r0` is 1."""
    curve = _Curve(r0, name)
    grid = _grid(between)
    curve.add(grid)
    if len(curve.valid()) < 2:
        r0(grid[len(grid) // 2])  # raises, with the reason
    curve.refine_near_one()
    curve.follow_turns()
    roots, breaks = curve.crossings()
    if not roots:
        curve.refine()
        curve.follow_turns()
        roots, breaks = curve.crossings()
    if len(roots) == 1:
        for text in breaks:
            warn(f"R0 is 1 at {name} = {roots[0]:.6g}, but also passes 1 elsewhere: {text}")
        return roots[0]
    if roots:
        raise CompartmentsError(
            f"R0 is 1 at several values of {name}: {listing(float(f'{x:.6g}') for x in roots)}. "
            "Choose one with between=(low, high)."
        )
    values, numbers = zip(*curve.valid(), strict=True)
    found = " ".join(breaks) or f"it stays between {min(numbers):.4g} and {max(numbers):.4g}."
    raise CompartmentsError(
        f"no value of {name} from {values[0]:g} to {values[-1]:g} makes R0 equal 1: {found} "
        "Change another parameter as well, or search elsewhere with between=(low, high)."
    )


class _Curve:
    """R0 at the values tried so far; NaN where it is refused."""

    def __init__(self, r0: Measure, name: str) -> None:
        self._r0, self._name = r0, name
        self._known: dict[float, float] = {}

    def add(self, values: Any) -> None:
        values = [float(x) for x in values]
        numbers = where_possible(self._r0, values, most=len(values))
        self._known |= zip(values, numbers.tolist(), strict=True)

    def _at(self, value: float) -> float:
        if value not in self._known:
            self.add([value])
        return self._known[value]

    def valid(self) -> list[tuple[float, float]]:
        return sorted((x, y) for x, y in self._known.items() if not np.isnan(y))

    def _divide(self, steps: Iterable[tuple[float, float]]) -> None:
        self.add([x for low, high in steps for x in np.linspace(low, high, _FINER + 1)[1:-1]])

    def refine_near_one(self) -> None:
        """Where R0 is near 1 and changing, it may cross and come back between two values."""
        self._divide(
            (low, high)
            for (low, first), (high, last) in pairwise(self.valid())
            if max(first, last) > 0.1 and min(first, last) < 10 and abs(last - first) > 0.01
        )

    def follow_turns(self) -> None:
        """Closes in on each peak below 1 and each trough above it, as at an optimal temperature."""
        for _ in range(_ZOOMS):
            values, numbers = np.transpose(self.valid())
            rises = np.diff(numbers) * (np.abs(np.diff(numbers)) > 1e-6 * numbers[1:])
            towards = np.sign(1 - numbers[1:-1])
            turns = np.flatnonzero((rises[:-1] * towards > 0) & (rises[1:] * towards < 0))
            self._divide((values[at], values[at + 2]) for at in turns)

    def refine(self) -> None:
        """A threshold may hide beside a jump, or just short of where R0 stops existing."""
        steps = [(*pair, *map(self._at, pair)) for pair in pairwise(sorted(self._known))]
        self._divide((low, high) for low, high, first, last in steps if not np.isnan(first + last))
        for low, high, first, last in steps:
            if np.isnan(first) != np.isnan(last):
                self._approach(*((low, high) if np.isnan(last) else (high, low)))

    def _approach(self, inside: float, outside: float) -> None:
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (inside, middle) if np.isnan(self._at(middle)) else (middle, outside)

    def crossings(self) -> tuple[list[float], list[str]]:
        """The values at which R0 is 1, and what happens where it passes 1 without being 1."""
        points = self.valid()
        roots, breaks = [x for x, y in points if y == 1], []
        for (low, first), (high, last) in pairwise(points):
            if (first - 1) * (last - 1) < 0:
                found = self._between(low, high)
                if isinstance(found, str):
                    breaks.append(found)
                else:
                    roots.append(found)
        return sorted(roots), breaks

    def _between(self, low: float, high: float) -> float | str:
        from scipy.optimize import brentq

        tried = [x for x in self._known if low < x < high]  # none of which has an R0

        def excess(value: float) -> float:
            tried.append(value)
            return float(self._r0(value)) - 1

        if tried:
            return self._gap(low, high, tried[0])
        try:
            root = float(brentq(excess, low, high, xtol=1e-300, rtol=1e-13, disp=False))
        except CompartmentsError:
            self._known[tried[-1]] = np.nan
            return self._gap(low, high, tried[-1])
        if abs(excess(root)) < 1e-9:
            return root
        # Brent's method closes in on any change of sign. Only at a root does the change shrink.
        scale = max(abs(root), 1e-3 * (high - low))
        steps = scale * np.array([-1e-12, 1e-12, -1e-8, 1e-8])
        before, after, *farther = where_possible(self._r0, list(root + steps), most=4)
        if abs(after - before) < 0.1 * abs(farther[1] - farther[0]):
            return root
        place = f"{self._name} = {root if abs(root) > 1e-12 * scale else 0:.6g}"
        if np.nanmax([before, after, 0]) > 10 * np.nanmax([*farther, 1]):
            return f"it has a pole at {place}, where it is not finite, and no threshold there."
        sides = np.where(np.isnan(farther), [self._at(low), self._at(high)], farther).round(12)
        return f"it jumps from {sides[0]:.4g} to {sides[1]:.4g} at {place}."

    def _gap(self, low: float, high: float, refused: float) -> float | str:
        """R0 may be 1 on either side of the values at which it does not exist."""
        for end in (low, high):
            self._approach(end, refused)
        points = [(x, y) for x, y in self.valid() if low <= x <= high]
        for (left, first), (right, last) in pairwise(points):
            if (first - 1) * (last - 1) <= 0:
                if not any(left < x < right for x in self._known):
                    return self._between(left, right)
                low, high = left, right
        refused = next(x for x in sorted(self._known) if low < x < high)
        first, last = self._at(low), self._at(high)
        if high - low < 1e-6 * max(abs(low), abs(high)) and max(first, last) < 1e6:
            return f"it jumps from {first:.4g} to {last:.4g} at {self._name} = {refused:.6g}."
        ends = " to ".join(dict.fromkeys(f"{x:.6g}" for x in (low, high)))
        sides = " to ".join("a pole" if y > 1e6 else f"{y:.4g}" for y in (first, last))
        try:
            self._r0(refused)
        except CompartmentsError as error:
            ends += f", where it does not exist ({str(error).rstrip('.')})"
        return f"it jumps from {sides} across {self._name} = {ends}."


def _grid(between: tuple[float, float] | None) -> Floats:
    if between is None:
        return np.union1d(_DECADES.round(14), np.arange(11) / 10)
    if not isinstance(between, tuple | list) or len(between) != 2:
        raise CompartmentsError(f"between must be (low, high), but is {shorten(between)}.")
    low, high = sorted(finite_number(end, "each end of between") for end in between)
    inner = _DECADES[(low < _DECADES) & (high > _DECADES)]
    return np.union1d(inner, np.linspace(low, high, 33))


def where_possible(measure: Measure, items: Sequence[Any], *, most: int) -> Floats:
    """The measure of each item, in batches, with NaN for the items at which it is refused."""
    if not items:
        return np.zeros(0)
    if len(items) <= most:
        try:
            return measure(items)
        except CompartmentsError:
            if len(items) == 1:
                return np.full(1, np.nan)
    halves = items[: len(items) // 2], items[len(items) // 2 :]
    return np.concatenate([where_possible(measure, half, most=most) for half in halves])
