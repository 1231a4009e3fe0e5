"""The part that each compartment and flow plays in an epidemic, read from the graph alone."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import networkx as nx

from compartments.diagram.diagram import Diagram
from compartments.diagram.flow import Flow
from compartments.language.functions import Expr
from compartments.support.errors import CompartmentsError, check_known, listing, shorten
from compartments.symbolic.vanishing import Names, Vanishing


@dataclass(frozen=True, eq=False)
class Arrow:
    """A flow, with its definitions written out."""

    flow: Flow
    total: Expr
    donor: str | None  # the source; or that of an equal exit, where one move is written as two


def arrows_of(diagram: Diagram) -> list[Arrow]:
    totals = [(flow, diagram.expand(flow.expression)) for flow in diagram.flows]
    exits = {total: flow.source for flow, total in totals if flow.target is None and total.is_Mul}
    return [Arrow(flow, total, flow.source or exits.get(total)) for flow, total in totals]


def roles_of(diagram: Diagram, infected: Iterable[str] | None = None) -> "Roles":
    """Worked out once for each diagram, and kept with it as its cached properties are."""
    if infected is not None:
        if isinstance(infected, str) or not isinstance(infected, Iterable):
            raise CompartmentsError(f"infected must be a list, but is {shorten(infected)}.")
        infected = list(infected)
        check_known("compartment", infected, diagram.compartments)
        infected = frozenset(infected)
    known: dict[Names | None, Roles] = vars(diagram).setdefault("_roles", {})
    if infected not in known:
        known[infected] = Roles(diagram, infected)
    return known[infected]


class Roles:
    def __init__(self, diagram: Diagram, infected: Names | None) -> None:
        self.diagram = diagram
        self.reader = Vanishing(diagram.compartments)
        self.arrows = arrows_of(diagram)
        self.chosen_by_user = infected is not None
        self.infected_set = self._find_infected() if infected is None else infected
        self.infected = self._in_order(self.infected_set)
        # The flows that make up F and V.
        self.touching = [
            arrow
            for arrow in self.arrows
            if self.infected_set & {arrow.flow.source, arrow.flow.target}
        ]
        self.infections = [arrow for arrow in self.touching if self._is_infection(arrow)]
        if not self.infections:
            raise CompartmentsError(
                f"no flow is a new infection when the infected are {listing(self.infected)}. "
                "Name other compartments in infected=, or mark a flow with infection=True."
            )

    def _in_order(self, names: Iterable[str | None]) -> tuple[str, ...]:
        wanted = set(names)
        return tuple(name for name in self.diagram.compartments if name in wanted)

    def _is_infection(self, arrow: Arrow) -> bool:
        if arrow.flow.target not in self.infected_set:
            return False
        if arrow.flow.infection is not None:
            return arrow.flow.infection
        return arrow.donor is not None and arrow.donor not in self.infected_set

    def _find_infected(self) -> Names:
        """The compartments that stay empty once empty, yet recruit from the others.

        A flow is driven by its source, unless it also stops when some other set is empty, as an
        infection stops without the infectious. Transmission is a cycle of such causes.
        """
        entering = [arrow for arrow in self.arrows if arrow.flow.target is not None]
        zero_sets = {arrow: self.reader.zero_sets(arrow.total) for arrow in entering}
        infected, reached = _transmission(zero_sets)
        if not infected or infected - reached:
            # Imports written inside a force of infection hide it.
            lenient = Vanishing(self.diagram.compartments, lenient=True)
            for arrow in entering:
                if arrow.flow.target not in reached:
                    zero_sets[arrow] = lenient.zero_sets(arrow.total)
            infected, _ = _transmission(zero_sets)
        if not infected:
            raise CompartmentsError(
                "the diagram has no R0, as no flow is an infection: one whose rate grows with "
                "compartments that it feeds. If there is one, mark it with infection=True."
            )
        return infected

    @cached_property
    def susceptible(self) -> tuple[str, ...]:
        return self._in_order({arrow.donor for arrow in self.infections} - self.infected_set)

    @cached_property
    def imports(self) -> list[Arrow]:
        """Flows that bring infection even when nobody is infected."""
        return [
            arrow
            for arrow in self.touching
            if arrow.flow.source not in self.infected_set
            and not self.reader.vanishes(arrow.total, self.infected_set)
        ]

    @cached_property
    def _moves(self) -> nx.DiGraph:
        graph = nx.DiGraph()
        graph.add_nodes_from(self.diagram.compartments)
        graph.add_edges_from(
            (arrow.donor, arrow.flow.target)
            for arrow in self.arrows
            if arrow.donor and arrow.flow.target
        )
        return graph

    @cached_property
    def occupied(self) -> tuple[str, ...]:
        """The compartments that can have members before there has been any infection."""
        inflows = [a for a in self.arrows if a.flow.source is None and a.total != 0]
        lasting = [a for a in inflows if not self.reader.vanishes(a.total, self.infected_set)]
        products = {a.flow.target for a in inflows} - {a.flow.target for a in lasting}
        products -= {*self.susceptible}  # which leaves counters of cases, and the like
        groups = nx.condensation(self._moves)
        found: set[str] = set()
        for group, members in groups.nodes(data="members"):
            if groups.in_degree(group) == 0:
                recurrent = members & self.infected_set
                found |= members & {*self.susceptible} if recurrent else members - products
        return self._in_order(self.filled_from(found, barred=self.infected_set))

    def filled_from(self, seeds: Iterable[str], *, barred: Names = frozenset()) -> Names:
        """The compartments that come to have members, if `seeds` have some."""
        found = frozenset(seeds)
        while True:
            empty = frozenset(self.diagram.compartments) - found
            fed = {
                arrow.flow.target
                for arrow in self.arrows
                if arrow.flow.target in empty
                and arrow.flow.target not in barred
                and not self.reader.vanishes(arrow.total, empty)
            }
            if not fed:
                return found
            found |= fed

    @cached_property
    def empty(self) -> Names:
        return frozenset(self.diagram.compartments) - {*self.occupied}

    def origins(self, compartment: str) -> tuple[str, ...]:
        """The nearest occupied compartments from which the members of an empty one came."""
        for layer in nx.bfs_layers(self._moves.reverse(copy=False), compartment):
            if found := set(layer) - self.empty:
                return self._in_order(found)
        return ()

    @cached_property
    def background(self) -> list[Arrow]:
        """The flows that go on without infection."""
        return [
            arrow
            for arrow in self.arrows
            if not self.infected_set & {arrow.flow.source, arrow.flow.target}
            and not self.reader.vanishes(arrow.total, self.empty)
        ]

    @cached_property
    def relevant(self) -> tuple[str, ...]:
        """The occupied compartments that bear on F and V. The dead, say, may grow for ever."""
        needs = nx.DiGraph()
        for arrow in self.background:
            for end in {arrow.flow.source, arrow.flow.target} - {None}:
                needs.add_edges_from((end, name) for name in self.reader.names(arrow.total))
        direct = self.names_in(self.touching)
        return self._in_order(_downstream(needs, direct) & {*self.occupied})

    def names_in(self, arrows: Iterable[Arrow]) -> Names:
        return frozenset[str]().union(*(self.reader.names(arrow.total) for arrow in arrows))


def _downstream(graph: nx.DiGraph, starts: Iterable[str]) -> Names:
    found = frozenset(starts)
    layers = nx.bfs_layers(graph, [name for name in found if name in graph])
    return found.union(*layers)


def _transmission(zero_sets: dict[Arrow, list[Names]]) -> tuple[Names, Names]:
    """The compartments that lead to a cycle of transmission, and those that one leads to."""
    influence = _cycles(_graph({a: frozenset[str]().union(*s) for a, s in zero_sets.items()}))
    donors = {arrow.donor for arrow, sets in zero_sets.items() if len(sets) > 1}
    causes: dict[Arrow, Names] = {}
    contagious = []
    for arrow, sets in zero_sets.items():
        catalysts = [
            names
            for names in sets
            if arrow.donor not in names and names & influence[arrow.flow.target]
        ]
        choices = catalysts or [names for names in sets if arrow.donor in names] or sets
        causes[arrow] = min(choices, key=lambda names: len(names & donors), default=frozenset())
        if catalysts and arrow.donor and arrow.flow.infection is None:
            contagious.append(arrow)
    graph = _graph(causes)
    cycles = _cycles(graph)
    entries = [arrow for arrow in contagious if causes[arrow] & cycles[arrow.flow.target]]
    entries += [arrow for arrow in causes if arrow.flow.infection]
    targets = [str(arrow.flow.target) for arrow in entries]
    infected = _downstream(graph.reverse(copy=False), targets)
    # The latent, who can be infected again, were first infected. Where that is not so, a flow
    # that makes the susceptible look infected is an import.
    moves = _graph({arrow: frozenset(filter(None, [arrow.donor])) for arrow in causes})
    first = [str(arrow.flow.target) for arrow in entries if arrow.donor not in infected]
    if naive := {arrow.donor for arrow in entries} & (infected - _downstream(moves, first)):
        graph = _graph({a: c for a, c in causes.items() if a.donor not in naive & c})
        infected = _downstream(graph.reverse(copy=False), targets)
    return infected, _downstream(graph, targets)


def _graph(causes: dict[Arrow, Names]) -> nx.DiGraph:
    graph = nx.DiGraph()
    for arrow, names in causes.items():
        graph.add_node(arrow.flow.target)
        graph.add_edges_from((name, arrow.flow.target) for name in names)
    return graph


def _cycles(graph: nx.DiGraph) -> dict[str | None, set[str]]:
    return {name: group for group in nx.strongly_connected_components(graph) for name in group}
