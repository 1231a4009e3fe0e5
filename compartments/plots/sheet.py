"""What has been put on the page so far, and where there is room for more. All sizes are points."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from compartments.support.arrays import Floats

Size = tuple[float, float]
Spot = tuple["Rectangle", float]  # a place for a label, and how much worse than the best it is

_CLEAR = 2.5  # the least space around a label
_APART = 11.0  # a label nearer than this to another line could be taken for that line's


class Rectangle(NamedTuple):
    x: float  # of the centre
    y: float
    width: float
    height: float

    @property
    def centre(self) -> Floats:
        return np.array([self.x, self.y])

    @property
    def half(self) -> Floats:
        return np.array([self.width / 2, self.height / 2])

    def leave(self, start: Floats, direction: Floats) -> Floats:
        """Where a ray from a point inside meets the border."""
        moving = np.abs(direction) > 1e-9
        wall = self.centre + np.sign(direction) * self.half
        return start + direction * np.min((wall - start)[moving] / direction[moving])


def _gaps(these: Floats, those: Floats) -> Floats:
    """The distance between each of these rectangles and each of those."""
    a, b = these[:, None], those[None]
    apart = np.maximum(np.abs(a[..., :2] - b[..., :2]) - (a[..., 2:] + b[..., 2:]) / 2, 0)
    return np.asarray(np.hypot(apart[..., 0], apart[..., 1]))


def unit(vector: Floats) -> Floats:
    return np.asarray(vector / np.hypot(*vector))


def _dots(path: Floats) -> Floats:
    """Rectangles of no size along a path, at most 2 apart."""
    along = np.concatenate([[0], np.cumsum(np.hypot(*np.diff(path, axis=0).T))])
    at = np.union1d(np.linspace(0, along[-1], int(along[-1] / 2) + 2), along)
    return np.column_stack([*(np.interp(at, along, xy) for xy in path.T), np.zeros((len(at), 2))])


def beside(point: Floats, normal: Floats, size: Size, gap: float = 4.0) -> Rectangle:
    """A rectangle that clears, by `gap`, the line through `point` at right angles to `normal`."""
    x, y = point + normal * (gap + np.abs(normal) @ size / 2)
    return Rectangle(x, y, *size)


class Sheet:
    """Boxes by name; lines and their labels by any key."""

    def __init__(self, boxes: dict[str, Rectangle]) -> None:
        self.boxes = boxes
        self.paths: dict[Hashable, Floats] = {}
        self.labels: dict[Hashable, Rectangle] = {}
        self._ink: dict[Hashable, Floats] = {}

    def add_line(self, key: Hashable, path: Floats) -> None:
        """Any label in its way is taken off the page."""
        self.paths[key] = path
        ink = _dots(path)
        ink[-4:-2, 2:] = 3  # the arrowhead
        self._ink[key] = ink
        if self.labels:
            gaps = _gaps(np.array(list(self.labels.values())), ink).min(axis=1)
            for owner in [owner for owner, gap in zip(self.labels, gaps, strict=True) if gap < 2]:
                del self.labels[owner]

    def ink(self, without: Hashable = None) -> Floats:
        """Every line, as a row of tiny rectangles."""
        others = (ink for key, ink in self._ink.items() if key != without)
        return np.concatenate([np.empty((0, 4)), *others])

    def solids(self, without: Iterable[str | None] = ()) -> Floats:
        """The labels, and the boxes."""
        boxes = [box for name, box in self.boxes.items() if name not in without]
        return np.array([*boxes, *self.labels.values()]).reshape(-1, 4)

    def clearance(self, path: Floats, things: Floats) -> float:
        return float(_nearest(_dots(path), things).min())

    def best_spot(self, key: Hashable, spots: list[Spot]) -> Spot | None:
        """The free spot that is best, once nearness to anything but its own line is counted."""
        places = np.array([place for place, _ in spots])
        lines, solids = _nearest(places, self.ink(without=key)), _nearest(places, self.solids())
        own = _nearest(places, self._ink.get(key, np.empty((0, 4))))
        costs = np.array([cost for _, cost in spots])
        costs += 0.6 * np.maximum(_APART - lines, 0) + 0.4 * np.maximum(7 - solids, 0)
        costs += 0.03 * (2 * _APART - lines)
        costs[(np.minimum(own, solids) < _CLEAR) | (lines < 5)] = np.inf
        best = int(costs.argmin())
        return (spots[best][0], float(costs[best])) if np.isfinite(costs[best]) else None

    def crowding(self) -> float:
        """By how much, in all, labels are too near to lines that are not their own."""
        gaps = (_nearest(np.array([at]), self.ink(without=key)) for key, at in self.labels.items())
        return sum(max(_APART - float(gap[0]), 0) for gap in gaps)

    def bounds(self) -> tuple[Floats, Floats]:
        return _bounds(np.concatenate([self.solids(), self.ink()]))


def _bounds(things: Floats) -> tuple[Floats, Floats]:
    centres, halves = things[:, :2], things[:, 2:] / 2
    return (centres - halves).min(axis=0), (centres + halves).max(axis=0)


def _nearest(places: Floats, things: Floats) -> Floats:
    """How far each place is from the nearest thing; exact up to twice the distance that matters."""
    low, high = _bounds(places)
    reach = things[:, 2:] / 2 + 2 * _APART
    near = ((things[:, :2] + reach > low) & (things[:, :2] - reach < high)).all(axis=1)
    if len(places) > 1 and len(places) * near.sum() > 10_000:  # each half is near far fewer things
        return np.concatenate([_nearest(half, things[near]) for half in np.array_split(places, 2)])
    return np.asarray(_gaps(places, things[near]).min(axis=1, initial=2 * _APART))
