"""From boxes in cells to a page of boxes, arrows and labels that keep out of each other's way."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from compartments.plots.detours import STEP, detour
from compartments.plots.layout import Cell
from compartments.plots.sheet import Rectangle, Sheet, Size, Spot, beside, unit
from compartments.support.arrays import Floats

# Stretches across and down, tried in turn until the labels sit well.
_ROOMINESS = ((1.0, 1.0), (1.3, 1.0), (1.3, 1.15), (1.6, 1.3))
_STUB = 23.0
_LANE = 5.5  # how far each of two parallel arrows lies from the middle

# Where a stub may point, best first: its direction, and its place along the side of the box.
_EXITS = [(0, -1, 0), (0, 1, 0), (1, 0, 0), (0, -1, 0.5), (0, -1, -0.5), (0, 1, 0.5), (0, 1, -0.5)]
_CORNERS = [(1, -1, 0), (1, 1, 0), (-1, -1, 0), (-1, 1, 0), (-1, 0, 0)]
_ENTRIES = [(-1, 0, 0), (0, 1, 0), *_EXITS]


@dataclass(frozen=True, eq=False)
class Arrow:
    """A line to draw. It ends at a box, outside (None), or on the arrow that it acts on."""

    source: str | None
    target: "str | Arrow | None"
    dashed: bool = False
    label: Size | None = None


def route(cells: Mapping[str, Cell], sizes: Mapping[str, Size], arrows: Sequence[Arrow]) -> Sheet:
    """A sheet with a path for every arrow, and a place for each label for which there is room."""
    wanted = sum(arrow.label is not None for arrow in arrows)
    tried = []
    # A large diagram is crowded somewhere at any spacing, and each try is slow.
    for size, room in enumerate(_ROOMINESS if len(arrows) <= 60 else _ROOMINESS[-1:]):
        sheet = Sheet(_boxes(cells, sizes, arrows, room))
        _fill(sheet, cells, arrows)
        faults = 30 * (wanted - len(sheet.labels)) + sheet.crowding()
        tried.append((faults + 2 * size, size, sheet))
        if faults < 2 + 0.1 * wanted:
            break
    return min(tried)[2]


def _boxes(
    cells: Mapping[str, Cell], sizes: Mapping[str, Size], arrows: Sequence[Arrow], room: Size
) -> dict[str, Rectangle]:
    """Each gap between columns is as wide as the labels in it need."""
    widths: dict[int, float] = defaultdict(float)
    for name, (column, _) in cells.items():
        widths[column] = max(widths[column], sizes[name][0])
    gaps = [48.0] * len(widths)
    acted_on = {arrow.target for arrow in arrows if isinstance(arrow.target, Arrow)}
    for arrow in arrows:
        if arrow.label and arrow.source and isinstance(arrow.target, str):
            (left, row), (right, other_row) = sorted([cells[arrow.source], cells[arrow.target]])
            if right - left <= 1:
                level = row == other_row and arrow not in acted_on
                gaps[left] = max(gaps[left], arrow.label[0] + (24 if level else 44))
                if abs(row - other_row) > 1 and right > left:  # steep lines squeeze their labels
                    gaps[left] = max(gaps[left], 112)
        elif arrow.label and arrow.source and arrow.target is None:
            column = cells[arrow.source][0]
            for gap in (column - 1, column):  # exits hang side by side beneath their boxes
                gaps[gap] = max(gaps[gap], arrow.label[0] + 16 - widths[column])
    xs = [0.0]
    for column in range(1, len(widths)):
        pitch = (widths[column - 1] + widths[column]) / 2 + gaps[column - 1] * room[0]
        xs.append(xs[-1] + STEP * math.ceil(pitch / STEP))
    stubs = any(arrow.source is None or arrow.target is None for arrow in arrows)
    half_row = STEP * math.ceil((5 + (stubs or bool(acted_on))) * room[1])
    return {
        name: Rectangle(xs[column], -half_row * row, widths[column], sizes[name][1])
        for name, (column, row) in cells.items()
    }


def _fill(sheet: Sheet, cells: Mapping[str, Cell], arrows: Sequence[Arrow]) -> None:
    """What has least choice goes first: straight lines, stubs, labels, and then the detours."""
    bundles = defaultdict(list)
    for arrow in arrows:
        if arrow.source and isinstance(arrow.target, str):
            bundles[tuple(sorted((arrow.source, arrow.target), key=cells.__getitem__))].append(
                arrow
            )
    influences = [arrow for arrow in arrows if isinstance(arrow.target, Arrow)]
    drivers = {arrow.target: sheet.boxes[arrow.source] for arrow in influences if arrow.source}
    sides: dict[Arrow, Floats] = {}
    for (left, right), bundle in sorted(bundles.items(), key=lambda item: _span(sheet, *item[0])):
        returning = all(arrow.source == right for arrow in bundle)
        if not (returning and cells[right][0] - cells[left][0] > 2):
            pair = sorted(bundle, key=lambda arrow: arrow.source != left)[:2]
            # A dashed line that came from the side of a long label would leave it no room.
            above = pair[0] in drivers and drivers[pair[0]].y > sheet.boxes[left].y
            sides |= _add_straight(sheet, left, right, pair[::-1] if above else pair)
    for arrow in influences:
        _add_influence(sheet, arrow)
    for arrow in arrows:
        if arrow.source is None or arrow.target is None:
            _add_stub(sheet, arrow)
    straight = [arrow for bundle in bundles.values() for arrow in bundle if arrow in sheet.paths]
    for arrow in sorted(straight, key=lambda arrow: -math.prod(arrow.label or (0,))):
        _add_label(sheet, arrow, sides.get(arrow))
    for ends in sorted(bundles, key=lambda ends: _span(sheet, *ends)):
        for arrow in bundles[ends]:
            if arrow not in sheet.paths:
                source, target = ends if arrow.source == ends[0] else ends[::-1]
                sheet.add_line(arrow, detour(sheet, sheet.boxes[source], sheet.boxes[target]))
                _add_label(sheet, arrow)
    for arrow in influences:
        if arrow not in sheet.paths:
            _add_influence(sheet, arrow, last_chance=True)


def _span(sheet: Sheet, one: str, other: str) -> float:
    return math.dist(sheet.boxes[one][:2], sheet.boxes[other][:2])


def _add_straight(sheet: Sheet, left: str, right: str, pair: list[Arrow]) -> dict[Arrow, Floats]:
    """Draw one arrow or two, the first on top; return the outer side of each of a pair."""
    one, other = sheet.boxes[left], sheet.boxes[right]
    along = unit(other.centre - one.centre)
    normal = np.array([-along[1], along[0]])
    sides = {}
    for arrow, side in zip(pair, (1, -1) if len(pair) == 2 else (0,), strict=True):
        shift = side * _LANE * normal
        path = np.array(
            [one.leave(one.centre + shift, along), other.leave(other.centre + shift, -along)]
        )
        path = path if arrow.source == left else path[::-1]
        head = np.array([path[1] - 6 * unit(path[1] - path[0]), path[1]])
        if (
            sheet.clearance(path, sheet.solids(without=(left, right))) > 7
            and sheet.clearance(head, sheet.ink()) > 3
        ):
            sheet.add_line(arrow, path)
            if side:
                sides[arrow] = side * normal
    return sides


def _add_influence(sheet: Sheet, arrow: Arrow, *, last_chance: bool = False) -> None:
    """From a box to the middle of the arrow that it acts on."""
    if arrow.target not in sheet.paths or arrow.source is None:
        return
    box = sheet.boxes[arrow.source]
    start, end = max(pairwise(sheet.paths[arrow.target]), key=lambda ends: math.dist(*ends))
    aims = [start + share * (end - start) for share in (0.5, 0.7, 0.3, 0.85, 0.15)]
    for aim in aims:
        along = unit(aim - box.centre)
        path = np.array([box.leave(box.centre, along), aim - 2 * along])
        head = np.array([aim - 7 * along, path[1]])
        if (
            abs(along @ unit(end - start)) < 0.95
            and sheet.clearance(path, sheet.solids(without=[arrow.source])) > 5
            and sheet.clearance(head, sheet.ink(without=arrow.target)) > 3
        ):
            sheet.add_line(arrow, path)
            return
    if last_chance:
        taken = np.concatenate([sheet.ink(without=arrow.target), sheet.solids()])
        aim = max(aims, key=lambda aim: sheet.clearance(np.array([aim, aim + 1]), taken))
        x, y = STEP * np.rint(aim / STEP)
        path = detour(sheet, box, Rectangle(x, y, 4, 4))
        # The lattice may miss the line by a little, so the last stretch is made to meet it.
        along, across = unit(path[-1] - path[-2]), unit(end - start) @ np.array([[0, 1], [-1, 0]])
        if abs(along @ across) > 0.5:
            path[-1] += along * ((start - path[-1]) @ across / (along @ across) - 2)
        sheet.add_line(arrow, path)


def _add_stub(sheet: Sheet, arrow: Arrow) -> None:
    """A short arrow from or to the outside, on the best side of its box that is free."""
    name = str(arrow.source or arrow.target)
    box = sheet.boxes[name]
    ink, solids = sheet.ink(), sheet.solids(without=[name])
    options = []
    for rank, (dx, dy, slide) in enumerate((_EXITS if arrow.source else _ENTRIES) + _CORNERS):
        along = unit(np.array([dx, dy]) * box.half)
        start = box.leave(box.centre + np.array([slide * box.half[0], 0]), along)
        path = np.array([start, start + _STUB * along])
        apart = sheet.clearance(path, ink)
        free = min(apart, sheet.clearance(path, solids) - 6)
        cost = 0.7 * rank + 0.8 * max(10 - free, 0) + 100 * (free < 3) + 100 * (apart < 3)
        cost += 1.0 * (sheet.clearance(path[1] + np.outer([0, 4], along), ink) < 21)
        spot = arrow.label and sheet.best_spot(arrow, _stub_spots(path, arrow.label))
        cost += spot[1] if spot else 50 * bool(arrow.label)
        options.append((cost, rank, path, spot))
        if cost < 0.7 * (rank + 1):  # no later side can do better
            break
    *_, path, spot = min(options)
    sheet.add_line(arrow, path if arrow.source else path[::-1])
    if spot:
        sheet.labels[arrow] = spot[0]


def _stub_spots(path: Floats, size: Size) -> list[Spot]:
    along = unit(path[1] - path[0])
    spots = [(beside(path[1], along, size, 3.5), 0.6 if size[0] < 25 and along[1] else 0.0)]
    if along[0] == 0:
        middle = path[0] + along * max(0.55 * _STUB, size[1] / 2 + 7)
        spots += [
            (beside(middle, np.array([side, 0]), size, 5.5), cost)
            for side, cost in ((1, 0.1), (-1, 0.4))
        ]
    return spots


def _add_label(sheet: Sheet, arrow: Arrow, side: Floats | None = None) -> None:
    if arrow.label:
        middle = float(np.median([box.y for box in sheet.boxes.values()]))
        spots = list(_spots(sheet.paths[arrow], arrow.label, side, middle))
        if spot := sheet.best_spot(arrow, spots):
            sheet.labels[arrow] = spot[0]


def _spots(path: Floats, size: Size, side: Floats | None, middle: float) -> Iterator[Spot]:
    """Best is halfway along the longest stretch: above it, or under a low slope or a dip."""
    longest = max(math.dist(*ends) for ends in pairwise(path))
    for start, end in pairwise(path):
        along = unit(end - start)
        normal = np.array([-along[1], along[0]])
        normal = normal if (normal[1], normal[0]) > (0, 0) else -normal
        low_slope = abs(along[0] * along[1]) > 1e-6 and (start[1] + end[1]) / 2 < middle
        under = low_slope or start[1] < min(path[0, 1], path[-1, 1])
        for facing, penalty in ((normal, 0.5 * under), (-normal, 0.5 * (not under))):
            if side is None or facing @ side > 0:
                for share in np.linspace(0.15, 0.85, 15):
                    cost = penalty + 4 * abs(share - 0.5) + 2 - 2 * math.dist(start, end) / longest
                    yield beside(start + share * (end - start), facing, size), cost
