"""Turns interventions into parts of a diagram, each with a switch that is a `Piecewise`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from compartments.diagram.axes import Axes, check_differs, entries, nested
from compartments.diagram.checks import check_route
from compartments.diagram.diagram import Diagram
from compartments.diagram.flatten import check_size
from compartments.diagram.flow import Flow
from compartments.language import functions
from compartments.language.calendar import Timeline, moment_text
from compartments.language.declarations import Declaration
from compartments.language.expressions import as_expression, as_text
from compartments.language.functions import Expr
from compartments.language.interventions import Cap, Intervention, Scale, Transfer
from compartments.language.varying import Piecewise
from compartments.simulation.values import TINY, is_expression, names_reached, names_used
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, check_known, located


class Idle(Intervention):
    """An intervention that is in place but never switched on."""

    def __init__(self, intervention: Intervention) -> None:
        self.intervention = intervention

    @property
    def amount(self) -> Any:
        return self.intervention.amount


del Declaration.kinds["Idle"]  # no file may name it


def names_needed(interventions: Iterable[Intervention]) -> list[str]:
    with located("interventions"):
        return [name for intervention in interventions for name in names_used(intervention.amount)]


def rows_governed(intervention: Intervention, timeline: Timeline) -> tuple[int, float]:
    """The first and the last, which may lie outside the timeline."""
    start, end = intervention.window
    first = 1 if start is None else timeline.first_row_governed(start)
    if isinstance(intervention, Transfer):
        if first < 1:
            raise CompartmentsError(
                f"it is at {moment_text(start)}, but the first row that it could govern is "
                f"{moment_text(timeline.later(1))}. Put it in initial, or start earlier."
            )
        return first, first
    last = math.inf if end is None else math.floor(timeline.position(end) + 1e-6)
    if start is not None and last < first:
        raise CompartmentsError("no row lies between its start and its end. Use a smaller step.")
    return first, last


def over_too_soon(interventions: Iterable[Intervention], timeline: Timeline) -> Iterator[str]:
    """A warning for each that ends before the first row, which is most likely a wrong date."""
    for given in interventions:
        if not isinstance(given, Idle) and rows_governed(given, timeline)[1] < 1:
            yield (
                f"A {type(given).__name__} ends at {moment_text(given.window[1])}, before the "
                f"first row ({moment_text(timeline.later(1))}), so it does nothing. Check that."
            )


def intervene(
    diagram: Diagram, values: Mapping[str, Any], timeline: Timeline, further: Iterable[Intervention]
) -> tuple[Diagram, Mapping[str, Any]]:
    """The diagram's own interventions and the `further` ones, in order."""
    interventions = [*diagram.interventions, *further]
    if not interventions:
        return diagram, values
    plan = _Plan(replace(diagram, interventions=()), dict(values), timeline)
    for number, given in enumerate(interventions, start=1):
        intervention = given.intervention if isinstance(given, Idle) else given
        kind = type(intervention).__name__
        with located(f"intervention {number} ({kind})"):
            plan.add(intervention, f"{kind.lower()}{number}", float(given is intervention))
    return plan.diagram, plan.values


def _is_plain(value: Any) -> bool:
    return is_number(value) or isinstance(value, list | tuple | np.ndarray)


class _Plan:
    def __init__(self, diagram: Diagram, values: dict[str, Any], timeline: Timeline) -> None:
        self.diagram, self.values, self.timeline = diagram, values, timeline

    def add(self, intervention: Intervention, name: str, active: float) -> None:
        on = self.hidden(f"{name}.on", self.switch(intervention, active))
        if isinstance(intervention, Scale):
            self.scale(intervention, on, self.amount(f"{name}.by", intervention.by, fill=1))
        elif isinstance(intervention, Cap):
            supply = self.amount(f"{name}.supply", intervention.supply, fill=None)
            self.cap(intervention, name, on, supply)
        else:
            assert isinstance(intervention, Transfer)
            size = self.amount(f"{name}.size", intervention.amount, fill=0)
            self.transfer(intervention, name, on, size)

    def axes(self, expression: Expr) -> set[str]:
        return Axes(self.diagram, self.values).of(expression)

    def hidden(self, name: str, value: Any) -> Expr:
        """Gives the diagram a parameter, with the axes that its value has."""
        axes = Axes(self.diagram, self.values)
        if own := axes.ordered(axes.of_value(value)):
            self.diagram = replace(self.diagram, axes={**self.diagram.axes, name: own})
        self.values[name] = value
        return sympy.Symbol(name)

    def amount(self, name: str, value: Any, fill: Any) -> Expr:
        if is_expression(value):
            for used in set(names_used(value)) & self.values.keys() - self.diagram.declared:
                self.hidden(used, self.values[used])
            return as_expression(value)
        for _, leaf in entries(self.diagram, value, fill):
            if _is_plain(leaf) and np.min(leaf) < 0:
                raise CompartmentsError(f"its size must be 0 or more, but is {np.min(leaf)}.")
        return self.hidden(name, nested(self.diagram, value, fill))

    def switch(self, intervention: Intervention, active: float) -> Piecewise:
        timeline = self.timeline
        first, last = rows_governed(intervention, timeline)
        rows = np.unique([1, *(x for x in (first, last + 1) if 1 < x <= timeline.rows)]).astype(int)
        starts = timeline.index[rows]
        if np.abs(timeline.positions(starts) - rows).max() > 1e-7:  # dates are held to the second
            starts = rows * timeline.step + (0 if timeline.dated else timeline.start)
        return Piecewise(list(starts), [active * (first <= row <= last) for row in rows])

    def scale(self, scale: Scale, on: Expr, by: Expr) -> None:
        diagram, name = self.diagram, scale.parameter
        known = [key for key in self.values if "." not in key]
        check_known("parameter", [name], [*known, *diagram.matrices])
        if name in names_reached([by], diagram, self.values):
            raise CompartmentsError(f"by depends on {name!r} itself. Give it another way.")
        factor = 1 - on + on * by
        if name not in diagram.matrices:
            check_differs(name, self.axes(by), tuple(self.axes(sympy.Symbol(name))))
            factors = {**diagram.factors, name: diagram.factors.get(name, 1) * factor}
            self.diagram = replace(diagram, factors=factors)
            return
        check_differs(name, self.axes(by), (diagram.matrices[name].axis,))

        def scaled(expression: Expr) -> str:
            def mix(matrix: Expr, value: Expr) -> Expr:
                return (factor if matrix.name == name else 1) * functions.mix(matrix, value)

            return as_text(expression.replace(functions.mix, mix))

        flows = [
            f.resized(scaled(f.written * factor if f.across == name else f.written))
            for f in diagram.flows
        ]
        definitions = {key: scaled(value) for key, value in diagram.defined.items()}
        self.diagram = replace(diagram, flows=tuple(flows), definitions=definitions)

    def cap(self, cap: Cap, name: str, on: Expr, supply: Expr) -> None:
        check_known("flow", [cap.flow], self.diagram.named_flows)
        flow = self.diagram.named_flows[cap.flow]
        demand = self.pooled(flow, flow.expression * self.routes(flow, name), supply)
        factor = 1 - on + on * supply / sympy.Max(demand, supply + TINY, evaluate=False)
        capped = flow.resized(flow.written * factor)
        flows = tuple(capped if other is flow else other for other in self.diagram.flows)
        self.diagram = replace(self.diagram, flows=flows)

    def transfer(self, transfer: Transfer, name: str, on: Expr, size: Expr) -> None:
        source, target, diagram = transfer.source, transfer.target, self.diagram
        ends = [end for end in (source, target) if end is not None]
        check_known("compartment", ends, diagram.compartments)
        flow = Flow(source, target, total=0, across=transfer.across)
        check_route(diagram, flow)
        for _, share in entries(diagram, transfer.share, 0):
            if _is_plain(share) and np.max(share) > 1:
                raise CompartmentsError(f"share must be from 0 to 1, but is {np.max(share)}.")
        if len({diagram.axes_of(end) for end in ends}) > 1:
            raise CompartmentsError("its source and target must have the same strata.")
        if flow.across is not None:
            routes = diagram.routes(flow)
            if not np.isin(routes, [0, 1]).all() or routes.sum(axis=1).max() > 1:
                raise CompartmentsError("each row of its matrix may hold one 1, and nothing else.")
        check_differs(ends[0], self.axes(size), diagram.axes_of(ends[0]))
        undivided = set(diagram.axes_of(ends[0])) - self.axes(size)
        if source is None:
            check_size(size, undivided)
        elif transfer.share is None and undivided:
            members = sympy.Symbol(source) * self.routes(flow, name)
            size *= members / (self.pooled(flow, members, size) + TINY)
        flow = flow.resized(on * size, "rate" if transfer.number is None else "total")
        self.diagram = replace(self.diagram, transfers=(*diagram.transfers, flow))

    def routes(self, flow: Flow, name: str) -> Expr:
        """What a flow across strata is multiplied by, over all its destinations."""
        if flow.across is None:
            return 1
        labels = self.diagram.strata[self.diagram.matrices[flow.across].axis]
        totals = self.diagram.routes(flow).sum(axis=1)
        return self.hidden(f"{name}.routes", dict(zip(labels, totals, strict=True)))

    def pooled(self, flow: Flow, value: Expr, amount: Expr) -> Expr:
        """The total over the strata that share one `amount`."""
        axes = self.diagram.axes_of_flow(flow)
        check_differs(flow.name or flow.label, self.axes(amount), axes)
        shared = [sympy.Symbol(axis) for axis in axes if axis not in self.axes(amount)]
        return functions.sum_over(value, *shared) if shared else value
