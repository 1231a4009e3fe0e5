"""The sets of compartments that can have members at an equilibrium while all others are empty.

Such a face of the state space is invariant: nothing in it feeds the rest, which is a siphon in the
terms of reaction networks (Angeli, De Leenheer and Sontag 2007). A strain, an immune response, a
predator or a patch can each be absent.
"""

from collections.abc import Iterable, Mapping, Sequence

import networkx as nx

from compartments.support.errors import warn
from compartments.symbolic.balance import Group
from compartments.symbolic.roles import Roles
from compartments.symbolic.vanishing import Names

MOST_FACES = 64


def faces(roles: Roles, names: Sequence[str], totals: Mapping[Group, float]) -> list[Names]:
    """Those with infection, from the smallest up by adding one population at a time."""
    barred = frozenset(name for group, total in totals.items() if not total for name in group)
    whole = frozenset(names) - barred
    occupied = whole & {*roles.occupied}

    def filled(seeds: Iterable[str]) -> Names:
        return roles.filled_from(seeds, barred=barred) & whole

    always = filled(occupied & {name for group in totals for name in group})
    alone = {(filled(always | {x}), filled(occupied | {x})): {x} for x in sorted(whole - always)}
    seeds = [*alone.values(), *_populations(roles, occupied), occupied]
    seen, newest = {always: None}, [always]
    found = [always] if always & roles.infected_set else []
    while newest:
        # One strain at a time is always tried, however many there are.
        room = MOST_FACES if found else len(seeds)
        larger = (_lasting(roles, filled(x | y)) for x in newest for y in seeds if not y <= x)
        newest, infected = [], []
        for face in larger:
            if face not in seen:
                seen[face] = None
                newest.append(face)
                infected += [face] if face & roles.infected_set else []
            if len(found) + len(infected) > room or len(newest) > len(seeds) + MOST_FACES:
                warn(
                    f"the strains and populations can be present in over {MOST_FACES} "
                    "combinations, so only those of few and of all were searched for equilibria. "
                    "To search another, set the transmission of the absent strains to 0."
                )
                top = [_lasting(roles, filled(occupied | seed)) for seed in seeds]
                return [x for x in dict.fromkeys([*found, *top, whole]) if x & roles.infected_set]
        found += infected
    return [face for face in dict.fromkeys([*found, whole]) if face & roles.infected_set]


def _populations(roles: Roles, occupied: Names) -> list[Names]:
    """The uninfected who can only last together, as two sexes do."""
    graph = nx.DiGraph()
    for arrow in (arrow for arrow in roles.background if arrow.target in occupied):
        causes = occupied & frozenset[str]().union(*roles.reader.zero_sets(arrow.total))
        graph.add_edges_from((name, arrow.target) for name in causes)
    return sorted((frozenset(x) for x in nx.strongly_connected_components(graph)), key=sorted)


def _lasting(roles: Roles, present: Names) -> Names:
    """Without the compartments that nothing refills, such as second infections with one strain."""
    while True:
        empty = frozenset(roles.diagram.compartments) - present
        active = [a for a in roles.arrows if not roles.reader.vanishes(a.total, empty)]
        idle = {*roles.occupied} - {arrow.source for arrow in active}
        kept = present & (idle | {arrow.target for arrow in active})
        if kept == present:
            return present
        present = kept
