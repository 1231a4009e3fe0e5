"""Which compartments count individuals, and so can move by chance in a forecast.

A diagram has no units, so this is read from the evidence. Compartments that flows join are in one
unit, and are judged together.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from compartments.diagram.diagram import Diagram
from compartments.support.arrays import Floats

_SHARES = 2.0  # a smaller total is made of shares
_PER_CENT, _MANY = 100.0, 1000.0


class Counted(NamedTuple):
    """A series of counts."""

    names: set[str]  # the compartments and flows that its mean is made of
    scale: float  # its values, as a multiple of their sum


def groups_of(diagram: Diagram) -> list[set[str]]:
    graph = nx.Graph()
    graph.add_nodes_from(diagram.compartments)
    flows = (*diagram.flows, *diagram.transfers)
    graph.add_edges_from((x.source, x.target) for x in flows if x.source and x.target)
    return list(nx.connected_components(graph))


def individuals(
    diagram: Diagram, paths: Mapping[str, Floats], given: Mapping[str, Floats],
    counted: Sequence[Counted], *, insist: bool,
) -> list[str]:  # fmt: skip
    """Those compartments; with `insist`, failing that, all that are too large to be shares.

    `paths` are one draw's, by row, and `given` holds the initial values that are not estimated.
    """
    found, large = set(), set()
    for group in groups_of(diagram):
        totals = sum(paths[name].reshape(len(paths[name]), -1).sum(axis=1) for name in group)
        # Each stratum may be a population of its own, in shares or per cent.
        strata = max(paths[name][0].size for name in group)
        if np.max(totals) <= _SHARES or (
            np.allclose(np.take(totals, 0), strata, rtol=1e-3)
            and (np.max(totals) <= _SHARES * strata)
        ):
            continue
        large |= group
        flows = {n for n, x in diagram.named_flows.items() if {x.source, x.target} & group}
        scales = [x.scale for x in counted if x.names & (group | flows)]
        # A count is a part of what it counts: a larger one has been converted from other units.
        observed = any(scale <= 1.5 for scale in scales)
        starts = np.concatenate([[0.0], *(np.ravel(given[x]) for x in group if x in given)])
        whole = bool(np.all(np.abs(starts - np.rint(starts)) < 1e-9))
        if any(np.isclose(np.take(totals, 0), _PER_CENT * n, rtol=0.011) for n in (1, strata)):
            counts = observed and whole
        elif scales:
            counts = observed
        else:
            seeded = not any(0 < np.sum(given[x]) < 1 - 1e-9 for x in group if x in given)
            counts = len(group) > 1 and seeded and (whole or np.max(totals) >= _MANY)
        found |= group if counts else set()
    return [name for name in diagram.compartments if name in (found or (large if insist else ()))]
