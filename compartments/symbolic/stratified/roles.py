"""The parts that `symbolic.roles` would find in the diagram written out, as masks of elements.

The rules are the same, but fewer are needed: every arrow here is drawn as a move, an entry or an
exit, so its donor is its source, and it has at most one zero set beside that.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from compartments.diagram.diagram import Diagram
from compartments.support.arrays import Integers
from compartments.symbolic.stratified import MustWriteOut
from compartments.symbolic.stratified.cells import Booleans, Cells, Sparse, matrix_of
from compartments.symbolic.stratified.graphs import downstream, groups, upstream
from compartments.symbolic.stratified.links import OUTSIDE, Link, holds, links_of
from compartments.symbolic.stratified.reading import Causes, Named, pattern
from compartments.symbolic.vanishing import Names


def stratified_roles(diagram: Diagram, infected: Names | None) -> "StratifiedRoles | None":
    """Worked out once for each diagram. None if it must be written out."""
    known: dict[Names | None, StratifiedRoles | None] = vars(diagram).setdefault("_masks", {})
    if infected not in known:
        try:
            known[infected] = StratifiedRoles(diagram, infected)
        except MustWriteOut:
            known[infected] = None
    return known[infected]


class StratifiedRoles:
    def __init__(self, diagram: Diagram, infected: Names | None) -> None:
        self.diagram, self.cells = diagram, Cells(diagram)
        self.links = links_of(self.cells)
        self.chosen_by_user = infected is not None
        if infected is None:
            self.infected = self._find_infected()
        else:
            self.infected = np.array([name in infected for name in diagram.elements])
        self.touching = _some(link.only(link.touches(self.infected)) for link in self.links)
        self.infections = _some(link.only(self._is_infection(link)) for link in self.touching)
        if not self.infections:
            raise MustWriteOut
        self.susceptible = self._at(link.source for link in self.infections) & ~self.infected
        self.entries = self._at(link.target for link in self.infections)

    def names(self, chosen: Booleans) -> tuple[str, ...]:
        return tuple(self.diagram.elements[place] for place in np.flatnonzero(chosen))

    def _is_infection(self, link: Link) -> Booleans:
        entering = holds(self.infected, link.target)
        if link.flow.infection is not None:
            return entering & link.flow.infection
        return entering & holds(~self.infected, link.source)

    def _at(self, ends: Iterable[Integers]) -> Booleans:
        found = np.zeros(self.cells.size + 1, bool)
        for some in ends:
            found[some] = True
        return found[:-1]

    def _find_infected(self) -> Booleans:
        size = self.cells.size
        entering = _some(link for link in self.links if link.flow.target)
        if not entering:
            raise MustWriteOut
        infected, reached = _Arrows(entering, size).transmission()
        if not infected.any() or np.any(infected & ~reached):
            lenient = Causes(self.cells, (link.total for link in entering), lenient=True)
            kept = _some(link.only(reached[link.target]) for link in entering)
            for link in _some(link.only(~reached[link.target]) for link in entering):
                seen = replace(link, cause=lenient(link.total, link.flow.source, link.over))
                # Where a row of contacts is empty, the imports are all that there is.
                hollow = seen.vanishes(np.zeros(size, bool))
                kept += _some([seen.only(~hollow), link.only(hollow)])
            infected, _ = _Arrows(kept, size).transmission()
        return infected

    @cached_property
    def imports(self) -> list[Link]:
        return _some(link.only(~link.vanishes(self.infected)) for link in self.touching)

    @cached_property
    def _moves(self) -> Sparse:
        source, target = _joined(self.links)
        moving = (source != OUTSIDE) & (target != OUTSIDE)
        return matrix_of(target[moving], source[moving], (self.cells.size,) * 2)

    @cached_property
    def occupied(self) -> Booleans:
        inflows = [link for link in self.links if link.flow.source is None]
        nothing = np.zeros_like(self.infected)
        products = self._at(link.target[~link.vanishes(nothing)] for link in inflows)
        products &= ~self._at(link.target[~link.vanishes(self.infected)] for link in inflows)
        group, moves = groups(self._moves, "strong"), self._moves.tocoo()
        fed = np.isin(group, group[moves.row[group[moves.row] != group[moves.col]]])
        recurrent = np.isin(group, group[self.infected])
        found: Booleans = ~fed & (self.susceptible | ~(recurrent | products))
        while True:
            filled = self._at(link.target[~link.vanishes(~found)] for link in self.links)
            if not np.any(new := filled & ~found & ~self.infected):
                return found
            found = found | new

    def origins(self, empty: Integers) -> Sparse:
        """For each of these elements, the nearest occupied ones from which its members came."""
        layer = seen = matrix_of(np.arange(len(empty)), empty, (len(empty), self.cells.size))
        found, occupied = 0 * layer, sparse.diags_array(self.occupied * 1.0)
        while layer.nnz:
            layer = pattern(layer @ self._moves)
            layer = layer - layer * seen
            seen, found = seen + layer, found + layer @ occupied
            layer = sparse.diags_array((found.sum(1) == 0) * 1.0) @ layer
        return found

    @cached_property
    def background(self) -> list[Link]:
        return _some(
            link.only(~link.touches(self.infected) & ~link.vanishes(~self.occupied))
            for link in self.links
        )

    @cached_property
    def _needs(self) -> Sparse:
        """For each element, the occupied ones on which its change without infection depends."""
        return self._dependence(self.background, self.occupied)

    @cached_property
    def relevant(self) -> Booleans:
        direct = self._dependence(self.touching, self.occupied).sum(0) > 0
        return upstream(self._needs, direct) & self.occupied

    @cached_property
    def resting_groups(self) -> Integers:
        """A number for each relevant element, shared by those that come to rest together."""
        return groups(self._needs[self.relevant][:, self.relevant], "weak")

    @cached_property
    def coupling(self) -> Sparse:
        """Among the infected, where F or V may have an entry."""
        return self._dependence(self.touching, self.infected)[self.infected][:, self.infected]

    @cached_property
    def contributions(self) -> list[tuple[Link, Sparse, Sparse]]:
        """Each link that touches the infected, and what its cells add to the rows of F and of V."""
        found = []
        for link in self.touching:
            infects = self._is_infection(link)
            new, moved = (x.onto(x.target, self.cells) for x in map(link.only, (infects, ~infects)))
            left = link.onto(link.source, self.cells) - moved
            found.append((link, new[self.infected].tocsc(), left[self.infected].tocsc()))
        return found

    def _dependence(self, links: Iterable[Link], among: Booleans) -> Sparse:
        """For each element, those `among` that the flows at either of its ends name."""
        named, found = Named(self.cells, among), sparse.csr_array((self.cells.size,) * 2)
        for link in links:
            live = link.only(~link.vanishes(np.zeros_like(among)))
            ends = live.onto(live.source, self.cells) + live.onto(live.target, self.cells)
            found = found + pattern(ends) @ named(link.total, link.over)
        return found


def _some(links: Iterable[Link]) -> list[Link]:
    return [link for link in links if len(link.cell)]


def _joined(links: list[Link]) -> tuple[Integers, Integers]:
    return np.concatenate([x.source for x in links]), np.concatenate([x.target for x in links])


class _Arrows:
    """All the arrows that enter an element, each with its source and its other zero set."""

    def __init__(self, links: list[Link], size: int) -> None:
        self._size = size
        self._source, self._target = _joined(links)
        lengths = [len(link.cell) for link in links]
        self._marked = np.repeat([link.flow.infection is True for link in links], lengths)
        self._unmarked = np.repeat([link.flow.infection is None for link in links], lengths)
        # An empty row of a contact matrix makes a flow 0, and then nothing causes it.
        self._live = np.concatenate([~link.vanishes(np.zeros(size, bool)) for link in links])
        self._causes = sparse.vstack(
            [
                sparse.csr_array((length, size)) if link.cause is None else link.cause[link.cell]
                for link, length in zip(links, lengths, strict=True)
            ],
            format="csr",
        )
        self._arrow = np.repeat(np.arange(len(self._source)), np.diff(self._causes.indptr))

    def transmission(self) -> tuple[Booleans, Booleans]:
        """The elements that lead to a cycle of transmission, and those that one leads to."""
        source, target = self._source, self._target
        moves = source != OUTSIDE
        # A set that holds the source says no more than the source alone.
        apart = ~self._any(self._causes.indices == source[self._arrow])
        by_source = moves & self._live
        catalysed = apart & self._in_cycle(self._graph(apart, by_source))
        by_others, by_source = catalysed | ~moves, by_source & ~catalysed
        graph = self._graph(by_others, by_source)
        entries = self._marked | (catalysed & moves & self._unmarked & self._in_cycle(graph))
        targets = self._mask(target[entries])
        infected = upstream(graph, targets)
        first = self._mask(target[entries & ~holds(infected, source)])
        once_infected = downstream(self._graph(np.zeros_like(moves), moves), first)
        naive = self._mask(source[entries & moves]) & infected & ~once_infected
        if naive.any():
            graph = self._graph(by_others, by_source & ~holds(naive, source))
            infected = upstream(graph, targets)
        return infected, downstream(graph, targets)

    def _mask(self, elements: Integers) -> Booleans:
        return np.bincount(elements, minlength=self._size) > 0

    def _any(self, of_causes: Booleans) -> Booleans:
        return np.bincount(self._arrow[of_causes], minlength=len(self._source)) > 0

    def _in_cycle(self, graph: Sparse) -> Booleans:
        """Whether one of an arrow's causes lies on a cycle with its target."""
        group = groups(graph, "strong")
        return self._any(group[self._causes.indices] == group[self._target][self._arrow])

    def _graph(self, by_others: Booleans, by_source: Booleans) -> Sparse:
        size, chosen = self._size, np.flatnonzero(by_others)
        caused = matrix_of(self._target[chosen], chosen, (size, len(by_others))) @ self._causes
        return caused + matrix_of(self._target[by_source], self._source[by_source], (size, size))
