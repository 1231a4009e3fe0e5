"""The checked, immutable graph from which everything else is derived."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import sympy

from compartments.diagram.flow import Flow
from compartments.diagram.reactions import in_parts, is_follower, whole_of
from compartments.language.delays import names_of
from compartments.language.expressions import as_expression, dependency_order, names_in, rebuild
from compartments.language.functions import Expr, delayed
from compartments.language.interventions import Intervention
from compartments.support.arrays import Floats
from compartments.support.errors import located

# The graph's node for births and exits. No compartment can have this name.
OUTSIDE = "(outside)"


class Matrix(NamedTuple):
    """Square, with rows and columns in the order of the axis's labels."""

    axis: str
    rows: tuple[tuple[float, ...], ...]


class Event(NamedTuple):
    """What happens whenever a condition comes to hold. All of it is worked out beforehand."""

    condition: Expr
    # The compartment that remembers whether it held. None if the event itself ends the condition.
    memory: str | None
    at_start: bool = True  # whether it fires if the condition holds from the start
    transfers: tuple[Flow, ...] = ()
    values: tuple[tuple[str, Expr], ...] = ()  # compartments, and what each becomes

    @property
    def expressions(self) -> list[Expr]:
        return [self.condition, *(x.written for x in self.transfers), *(x for _, x in self.values)]


def element_name(name: str, labels: Iterable[str]) -> str:
    return f"{name}[{inside}]" if (inside := ",".join(labels)) else name


def without_labels(element: str) -> str:
    """The reverse of `element_name`: I for I[old]."""
    return element.partition("[")[0]


@dataclass(frozen=True)
class Diagram:
    """Build one with `checks.declare`, which checks it."""

    compartments: tuple[str, ...]
    flows: tuple[Flow, ...]  # each with one source and target at most: a reaction is in `Part`s
    definitions: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)  # numbers, or expressions as text
    name: str | None = None
    strata: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # axis: its labels
    axes: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # name: the axes it has
    matrices: Mapping[str, Matrix] = field(default_factory=dict)
    interventions: tuple[Intervention, ...] = ()
    delays: Mapping[str, Any] = field(default_factory=dict)  # distributions, or weights by lag
    initial: Mapping[str, Any] = field(default_factory=dict)  # the default state at the start
    signed: tuple[str, ...] = ()  # the compartments that may go below zero
    outputs: tuple[str, ...] = ()  # definitions and parameters that a run shows with the state
    # What interventions become, once there is a timeline: see simulation/interventions.py.
    factors: Mapping[str, Expr] = field(default_factory=dict)  # parameter: what multiplies it
    transfers: tuple[Flow, ...] = ()  # made as a row begins; a rate is a share, a total a number
    events: tuple[Event, ...] = ()
    memory: Mapping[str, Expr] = field(default_factory=dict)  # added compartment: its first value
    noise: Mapping[str, Expr] = field(default_factory=dict)  # named flow: its gamma noise's sd
    # A stratified diagram is saved as the diagram before, and the Stratify or Stage applied to it.
    made_from: "tuple[Diagram, Any] | None" = field(default=None, compare=False, repr=False)
    # In a diagram written out by `flatten`, the definitions that stand for a sum() or a mix().
    sums: frozenset[str] = field(default=frozenset(), compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "flows", tuple(in_parts(self.flows)))

    @cached_property
    def drawn(self) -> tuple[Flow, ...]:
        """The flows with each reaction whole. To change a diagram's flows, change these."""
        return tuple(whole_of(flow) for flow in self.flows if not is_follower(flow))

    def axes_of(self, name: str) -> tuple[str, ...]:
        """The axes along which a compartment, flow or parameter differs, in `strata`'s order."""
        if name in self.named_flows:
            return self.axes_of_flow(self.named_flows[name])
        return self.axes.get(name, ())

    def axes_of_flow(self, flow: Flow) -> tuple[str, ...]:
        whole = whole_of(flow)
        ends = {axis for end in (*whole.sources, *whole.targets) for axis in self.axes.get(end, ())}
        return tuple(axis for axis in self.strata if axis in ends)

    @cached_property
    def axis_of_label(self) -> dict[str, str]:
        return {label: axis for axis, labels in self.strata.items() for label in labels}

    def shape(self, axes: Iterable[str]) -> tuple[int, ...]:
        return tuple(len(self.strata[axis]) for axis in axes)

    def cells(self, axes: Iterable[str]) -> list[tuple[str, ...]]:
        """Each combination of these axes' labels."""
        return list(product(*(self.strata[axis] for axis in axes)))

    @cached_property
    def elements(self) -> list[str]:
        """Each compartment, stratum by stratum, as in `S[young,north]`."""
        return [
            element_name(c, at) for c in self.compartments for at in self.cells(self.axes_of(c))
        ]

    def routes(self, flow: Flow) -> Floats:
        """The matrix of a flow across strata. To stay where one is, is no movement."""
        matrix = np.array(self.matrices[str(flow.across)].rows)
        if flow.source == flow.target:
            np.fill_diagonal(matrix, 0.0)
        return matrix

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """An edge for each flow, keyed by its place in `flows`."""
        graph = nx.MultiDiGraph()
        graph.add_nodes_from(self.compartments)
        for index, flow in enumerate(self.flows):
            graph.add_edge(flow.source or OUTSIDE, flow.target or OUTSIDE, key=index, flow=flow)
        return nx.freeze(graph)

    @cached_property
    def constant(self) -> frozenset[str]:
        """The compartments that have no flows."""
        ends = (end for flow in self.flows for end in (flow.source, flow.target))
        return frozenset(self.compartments).difference(ends)

    @cached_property
    def settings(self) -> tuple[str, ...]:
        """The signed compartments without flows: parameters in all but name, which events set."""
        return tuple(name for name in self.signed if name in self.constant)

    @cached_property
    def hidden(self) -> frozenset[str]:
        """The memory that results leave out: all but whether each intervention is switched on."""
        shown = (name for x in self.events if x.memory is None for name, _ in x.values)
        return frozenset(self.memory).difference(shown)

    def flows_into(self, compartment: str) -> list[Flow]:
        return [flow for *_, flow in self.graph.in_edges(compartment, data="flow")]

    def flows_out_of(self, compartment: str) -> list[Flow]:
        return [flow for *_, flow in self.graph.out_edges(compartment, data="flow")]

    @cached_property
    def named_flows(self) -> dict[str, Flow]:
        return {flow.name: flow for flow in self.flows if flow.name is not None}

    @cached_property
    def defined(self) -> dict[str, Expr]:
        """Each definition as written, after the ones that it uses."""
        parsed = {}
        for name, text in self.definitions.items():
            with located(f"definition of {name!r}"):
                parsed[name] = as_expression(text)
        order = dependency_order({name: names_in(value) for name, value in parsed.items()})
        return {name: parsed[name] for name in order}

    @cached_property
    def _expanded(self) -> dict[Expr, Expr]:
        known: dict[Expr, Expr] = {}
        for name, expression in self.defined.items():  # in order, so a long chain is not deep
            known[sympy.Symbol(name)] = _written_out(expression, known)
        return known

    def expand(self, expression: Expr) -> Expr:
        """The expression with every definition written out."""
        return _written_out(expression, self._expanded)

    @cached_property
    def delayed_flows(self) -> tuple[Expr, ...]:
        """Each call of delayed(flow, delay) that the flows or definitions make."""
        written = [flow.written for flow in self.flows] + list(self.defined.values())
        return tuple(sorted({call for x in written for call in x.atoms(delayed)}, key=str))

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        """Every name that the flows and definitions use and that is nothing else."""
        written = [flow.written for flow in self.flows] + list(self.defined.values())
        used = {name for expression in written for name in names_in(expression)} | {*self.outputs}
        for call in self.delayed_flows if self.delays else ():
            used.update(names_of(self.delays.get(call.args[1].name)))
        return tuple(sorted(used - {*self.compartments, *self.definitions, *self.named_flows}))

    @cached_property
    def needs(self) -> tuple[str, ...]:
        """The parameters, and any that only transfers, events or the noise use."""
        written = [*(flow.written for flow in self.transfers), *self.noise.values()]
        written += [x for event in self.events for x in event.expressions]
        used = {name for expression in written for name in names_in(expression)}
        used -= {*self.compartments, *self.definitions, *self.parameters}
        return (*self.parameters, *sorted(used))

    @cached_property
    def declared(self) -> frozenset[str]:
        """Every name whose axes are the diagram's to say."""
        formulas = [
            as_expression(value) for value in self.defaults.values() if isinstance(value, str)
        ]
        own = [*self.compartments, *self.definitions, *self.named_flows, *self.axes, *self.defaults]
        return frozenset([*own, *self.parameters, *(x for e in formulas for x in names_in(e))])


def _written_out(node: Expr, known: dict[Expr, Expr]) -> Expr:
    if node not in known:
        parts = tuple(_written_out(part, known) for part in node.args)
        if parts == node.args:
            return node
        # Multiplying a weight into a sum would square the size of a mix of mixes.
        weighted = node.is_Mul and len(parts) == 2 and parts[0].is_Float and parts[1].is_Add
        known[node] = (
            sympy.Mul(*parts, evaluate=parts[0].is_zero) if weighted else rebuild(node, parts)
        )
    return known[node]
