"""Which compartments act on a flow from a distance, as mosquitoes do on the infection of people."""

import networkx as nx

from compartments.diagram.diagram import Diagram
from compartments.diagram.flow import Flow


def distant_drivers(diagram: Diagram) -> list[list[str]]:
    """For each flow, the compartments that drive it although no path of flows joins them to it.

    An inflow that one other compartment drives counts too, whether or not they are joined.

    >>> from compartments.diagram.checks import declare
    >>> distant_drivers(declare(["I", "W"], [Flow(None, "W", total="shedding * I")]))
    [['I']]
    """
    groups = list(nx.weakly_connected_components(diagram.graph.subgraph(diagram.compartments)))
    found = []
    for flow in diagram.flows:
        own = next(group for group in groups if (flow.source or flow.target) in group)
        used = _multipliers(diagram, flow, groups)
        lone = flow.source is None and len(used) == 1 and flow.target not in used
        found.append([name for name in used if lone or name not in own])
    return found


def _multipliers(diagram: Diagram, flow: Flow, groups: list[set[str]]) -> list[str]:
    """The compartments in a flow, apart from those that only divide it or add up to a total."""
    seen, pending = set(), [diagram.expand(flow.written)]
    while pending:
        node = pending.pop()
        if node in seen or (node.is_Pow and node.exp.is_negative):
            continue
        seen.add(node)
        terms = {term.name for term in node.args if term.is_Symbol} if node.is_Add else set()
        totalled = {name for group in groups if len(group) > 1 and group <= terms for name in group}
        pending += [part for part in node.args if not (part.is_Symbol and part.name in totalled)]
    names = {node.name for node in seen if node.is_Symbol}
    return [name for name in diagram.compartments if name in names]
