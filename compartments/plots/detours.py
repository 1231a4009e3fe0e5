"""The way round for an arrow that cannot go straight: a cheapest path on a fine lattice."""

from typing import Any

import numpy as np
import scipy  # which imports each of its parts at first use; most diagrams have no detour

from compartments.plots.sheet import Rectangle, Sheet, unit
from compartments.support.arrays import Floats

STEP = 8.0  # points between the lines of the lattice; the centres of boxes lie on it
_MARGIN = 9  # steps of free lattice around the drawing
_REACH = 100.0  # points beyond its two ends, and the margin, in which a path is sought
_BEND = 9.0  # like every cost here, in steps of free path


def detour(sheet: Sheet, source: Rectangle, target: Rectangle) -> Floats:
    """The corners of a path of level and upright lines from one border to the other."""
    low, high = sheet.bounds()
    low = np.maximum(
        low, np.minimum(source.centre - source.half, target.centre - target.half) - _REACH
    )
    high = np.minimum(
        high, np.maximum(source.centre + source.half, target.centre + target.half) + _REACH
    )
    xs, ys = (
        STEP * np.arange(a // STEP - _MARGIN, b // STEP + _MARGIN + 1)
        for a, b in zip(low, high, strict=True)
    )
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1)
    tolls, turns = _tolls(sheet, points, (source, target))
    # A state is a point and a heading, level or upright.
    states = np.arange(tolls.size).reshape(tolls.shape)
    links = [
        (states[0, :-1], states[0, 1:], (tolls[0, :-1] + tolls[0, 1:]) / 2),
        (states[1, :, :-1], states[1, :, 1:], (tolls[1, :, :-1] + tolls[1, :, 1:]) / 2),
        (states[0], states[1], turns),
    ]
    tails, heads, costs = (np.concatenate([link[k].ravel() for link in links]) for k in range(3))
    graph = scipy.sparse.csr_matrix((costs, (tails, heads)), shape=(states.size, states.size))
    starts, ends = (states[_doors(points, box)] for box in (source, target))
    reached, before, _ = scipy.sparse.csgraph.dijkstra(
        graph, directed=False, indices=starts, min_only=True, return_predecessors=True
    )
    trail = [ends[reached[ends].argmin()]]
    while before[trail[-1]] >= 0:
        trail.append(before[trail[-1]])
    visited = points.reshape(-1, 2)[np.array(trail[::-1]) % turns.size]
    turning = (np.diff(visited, axis=0) == 0).all(axis=1)
    path = np.vstack([visited[0], visited[:-1][turning], visited[-1]])
    for end, inner, box in ((0, 1, source), (-1, -2, target)):
        path[end] = box.leave(path[end], unit(path[inner] - path[end]))
    return path


def _inside(points: Floats, place: Any, margin: float) -> tuple[slice, ...]:
    """The part of the lattice that lies within `margin` of a rectangle."""
    centre, half = np.array(place[:2]) - points[0, 0], np.array(place[2:]) / 2 + margin
    first, last = np.ceil((centre - half) / STEP), np.floor((centre + half) / STEP)
    return tuple(
        slice(max(int(a), 0), max(int(b) + 1, 0)) for a, b in zip(first, last, strict=True)
    )


def _doors(points: Floats, box: Rectangle) -> Any:
    """The states from which a path may leave a box: on its middle lines, clear of its corners."""
    offset = np.abs(points - box.centre)
    within = (offset <= np.maximum(box.half - 5, 0)).all(axis=-1)
    return np.stack([within & (offset[..., 0] < 1), within & (offset[..., 1] < 1)])


def _tolls(sheet: Sheet, points: Floats, ends: tuple[Rectangle, ...]) -> tuple[Floats, Floats]:
    """The cost of passing each point with each heading, and of turning there."""
    inked = np.zeros(points.shape[:2], dtype=bool)
    ink = sheet.ink()[:, :2] - points[0, 0]
    for spread in (-2.5, 2.5):  # closes the lane between two parallel arrows
        nearest = np.rint((ink + spread) / STEP).astype(int)
        inked[*nearest[((nearest >= 0) & (nearest < inked.shape)).all(axis=1)].T] = True
    toll = 1 + 12.0 * inked + 1.0 * scipy.ndimage.maximum_filter(inked, 3)
    toll += 0.3 * scipy.ndimage.maximum_filter(inked, 7)  # leave room for a label
    toll -= 1e-4 * np.arange(toll.shape[1]) / toll.shape[1]  # of two equal ways, take the upper
    turns = _BEND + 30.0 * inked
    for label in sheet.labels.values():
        toll[_inside(points, label, 4)] += 500
        toll[_inside(points, label, 12)] += 1
    for box in sheet.boxes.values():
        toll[_inside(points, box, 22)] += 0.6
        turns[_inside(points, box, 13)] += 1e4  # an arrowhead needs a straight run
        if box not in ends:
            toll[_inside(points, box, 6)] += 1e6
    tolls = np.stack([toll, toll])
    for box in ends:
        near = _inside(points, box, 6)
        turns[near] += 1e6
        for heading in (0, 1):
            aside = np.abs(points[near] - box.centre)[..., 1 - heading]
            past_corner = aside > max(box.half[1 - heading] - 5, 0)
            tolls[heading][near] += 0.02 * aside + 1e6 * past_corner
    return tolls, turns
