"""Which cell of a grid each compartment takes.

Layers in the direction of flow give a first arrangement, and annealing improves on it. Rows are
counted in halves, so that a fork can be symmetric: two boxes in one column are at least 2 apart.
"""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
import numpy as np

Pair = tuple[str, str]
Cell = tuple[int, int]  # column from the left, half-row from the top

_WIDEST = 10  # columns; a longer diagram continues beneath, like text
_WORK = 50_000_000  # comparisons of two lines that the search may spend
_CROSSING = 3.0  # in the unit of all costs here: about one slanted arrow


def arrange(names: Sequence[str], flows: Iterable[Pair], ties: Iterable[Pair]) -> dict[str, Cell]:
    """A cell for each name. Flows run from left to right, and `ties` only draw boxes together.

    >>> arrange("SIR", [("S", "I"), ("I", "R"), ("R", "S")], [])
    {'S': (0, 0), 'I': (1, 0), 'R': (2, 0)}
    """
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    graph.add_edges_from(sorted(set(flows), key=lambda pair: [names.index(end) for end in pair]))
    forward = _without_returns(graph)
    # Ageing and moving join like to like (S1 to S2), and are best drawn down the page.
    unlike = nx.restricted_view(forward, [], [pair for pair in forward.edges if _alike(*pair)])
    starts = np.array([_layered(forward), _layered(unlike)])
    ties = list(ties)
    # One chain, with a column for each box and no other arrow, cannot be bettered.
    chain = starts[0, 0].max() == len(names) - 1 == len(graph.edges) and not ties
    columns, rows = starts[0] if chain else _anneal(starts, _Cost(graph, forward, ties))
    columns = np.unique(columns, return_inverse=True)[1]
    rows = rows - rows.min()
    width = math.ceil((columns.max() + 1) / math.ceil((columns.max() + 1) / _WIDEST))
    rows = rows + (rows.max() + 3) * (columns // width)
    return {name: (int(columns[i] % width), int(rows[i])) for i, name in enumerate(names)}


def _alike(one: str, other: str) -> bool:
    return re.split(r"[_\d]", one)[0] == re.split(r"[_\d]", other)[0]


def _without_returns(graph: Any) -> Any:
    """Without the flows that close a circle against the declared order, as waning does."""
    place = {name: number for number, name in enumerate(graph)}
    forward = nx.create_empty_copy(graph)
    for source, target in sorted(
        graph.edges, key=lambda ends: max(place[ends[0]] - place[ends[1]], 0)
    ):
        if not nx.has_path(forward, target, source):
            forward.add_edge(source, target)
    return forward


def _layered(forward: Any) -> list[list[int]]:
    """Columns by the longest path, rows by the mean row of the sources; group beneath group."""
    place = {name: number for number, name in enumerate(forward)}
    columns, rows, top = [0] * len(place), [0] * len(place), 0
    for group in nx.weakly_connected_components(forward):
        layers = list(nx.topological_generations(forward.subgraph(group)))
        height = max(map(len, layers))
        for column, layer in enumerate(layers):
            pull = {
                name: np.mean([rows[place[source]] for source in forward.pred[name]] or [0])
                for name in layer
            }
            for row, name in enumerate(sorted(layer, key=lambda name: (pull[name], place[name]))):
                columns[place[name]] = column
                rows[place[name]] = top + height - len(layer) + 2 * row
        top += 2 * height
    return [columns, rows]


class _Cost:
    """How hard each of a batch of arrangements is to read."""

    def __init__(self, graph: Any, forward: Any, ties: list[Pair]) -> None:
        place = {name: number for number, name in enumerate(graph)}
        returns = [(a, b) for a, b in graph.edges if {(a, b), (b, a)}.isdisjoint(forward.edges)]
        pairs = [*forward.edges, *returns, *ties]
        self.tails = np.array([place[a] for a, _ in pairs], dtype=int)
        self.heads = np.array([place[b] for _, b in pairs], dtype=int)
        self.onward = np.arange(len(pairs)) < len(forward.edges)
        self.tie = np.arange(len(pairs)) >= len(pairs) - len(ties)
        self.upright = np.array(
            [0.3 if _alike(a, b) or graph.has_edge(b, a) else 2.4 for a, b in pairs]
        )
        self.roots = [place[name] for name in forward if forward[name] and not forward.pred[name]]
        group = {n: k for k, g in enumerate(nx.weakly_connected_components(graph)) for n in g}
        groups = np.array([group[name] for name in graph])
        self.later = np.triu(np.ones((len(place), len(place)), dtype=bool), 1)
        self.strangers = groups[:, None] < groups

    def __call__(self, cells: Any) -> Any:
        x, y = cells[:, 0].astype(np.float32), cells[:, 1].astype(np.float32)
        dx, dy = x[:, self.heads] - x[:, self.tails], y[:, self.heads] - y[:, self.tails]
        blocked, crossings = self._meetings(x, y, dx, dy)
        rise = np.abs(dy)
        slant = 0.65 * rise + 0.06 * rise**2
        onward = np.where(dx > 0, slant + 1.6 * (dx - 1), self.upright + 0.9 * (rise - 2))
        onward = np.where(dx < 0, 8 - dx + slant, onward) + 2.5 * blocked
        other = 0.15 * (np.abs(dx) + rise) + 0.5 * blocked
        lines = np.where(self.onward, onward, other).sum(axis=1) + _CROSSING * crossings

        below = y[:, None, :] - y[:, :, None]  # how far the second of two boxes is below the first
        stacked = (x[:, None, :] == x[:, :, None]) & self.later
        boxes = (
            1000 * (stacked & (np.abs(below) < 2)).sum(axis=(1, 2))
            + 0.03 * (stacked & (below < 0)).sum(axis=(1, 2))  # keep the declared order
            + 0.5 * (self.strangers & (below < 2)).sum(axis=(1, 2))  # and groups apart
        )
        indent = (x[:, self.roots] - x.min(axis=1, keepdims=True)).sum(axis=1)
        return lines + boxes + 0.35 * indent + 0.1 * np.ptp(x, axis=1) + 0.1 * np.ptp(y, axis=1)

    def _meetings(self, x: Any, y: Any, dx: Any, dy: Any) -> tuple[Any, Any]:
        """Which straight lines a box stands in the way of, and how often the others cross."""
        dx, dy = dx[:, :, None], dy[:, :, None]
        to_x, to_y = x[:, None] - x[:, self.tails, None], y[:, None] - y[:, self.tails, None]
        side, along = dx * to_y - dy * to_x, 4 * dx * to_x + dy * to_y
        between = (along > 0) & (along < 4 * dx**2 + dy**2)
        blocked = (between & (np.abs(side) < 0.6 * np.abs(dx) + 0.3 * np.abs(dy))).any(axis=2)
        parts = (side[:, :, self.tails] * side[:, :, self.heads] < 0) & ~blocked[:, :, None]
        parts &= ~self.tie[:, None]
        return blocked, (parts & parts.transpose(0, 2, 1)).sum(axis=(1, 2)) / 2


def _anneal(starts: Any, cost: _Cost) -> Any:
    """The best arrangement met by several chains, from cold to hot, that cool side by side."""
    count = starts.shape[2]
    size = (len(cost.tails) + count) ** 2 / 2
    steps = int(min(90 * count, _WORK / size / 4))
    chains = int(np.clip(_WORK / size / max(steps, 1), 4, 48))
    cells = starts[np.arange(chains) % len(starts)]
    costs = cost(cells)
    best, least = cells[costs.argmin()].copy(), costs.min()
    random = np.random.default_rng(0)  # one diagram always gives one figure
    heat = np.linspace(0, 1.2, chains)
    for step in range(steps):
        moved = _moved(cells, random)
        new = cost(moved)
        keep = new - costs <= heat * (1 - step / steps) ** 2 * random.exponential(size=chains)
        cells[keep], costs[keep] = moved[keep], new[keep]
        if costs.min() < least - 1e-3:
            best, least = cells[costs.argmin()].copy(), costs.min()
    return best


def _moved(cells: Any, random: np.random.Generator) -> Any:
    """In each chain, swap two boxes, or shift a box, alone or with all on one side of it."""
    chains, _, count = cells.shape
    chain = np.arange(chains)
    one, other = random.integers(count, size=(2, chains))
    kind = random.integers(8, size=chains)
    shift = np.column_stack([random.choice([-1, 0, 0, 1], chains), random.integers(-2, 3, chains)])
    offset = cells - cells[chain, :, one][:, :, None]
    who = (offset == 0).all(axis=1)
    who |= (kind == 0)[:, None] & (offset[:, 0] > 0)
    who |= (kind == 1)[:, None] & (offset[:, 0] >= 0) & (offset[:, 1] == 0)
    who |= (kind == 2)[:, None] & (offset[:, 1] >= 0)
    swap = kind == 3
    moved = cells + shift[:, :, None] * (who & ~swap[:, None])[:, None]
    chain, one, other = chain[swap], one[swap], other[swap]
    moved[chain, :, one], moved[chain, :, other] = cells[chain, :, other], cells[chain, :, one]
    return moved
