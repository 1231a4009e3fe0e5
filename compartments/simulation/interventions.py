"""Turns interventions into parts of a diagram, each with a parameter that switches it on."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy

from compartments.diagram.axes import Axes, check_differs, entries, nested
from compartments.diagram.checks import check_route
from compartments.diagram.diagram import Diagram
from compartments.diagram.flatten import check_size
from compartments.diagram.flow import Flow
from compartments.language import functions
from compartments.language.calendar import Timeline, moment_text
from compartments.language.expressions import as_expression, as_text
from compartments.language.functions import TIME, TINY, Expr
from compartments.language.interventions import Intervention
from compartments.language.literals import is_literal
from compartments.language.varying import Changes, Piecewise, Positions, Varying
from compartments.simulation.values import ending_early, is_expression, names_reached, names_used
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, check_known, located


class Idle(Intervention):
    """An intervention that is in place but never switched on."""

    def __init__(self, intervention: Intervention) -> None:
        self.intervention = intervention

    @property
    def parts(self) -> list[Any]:
        return self.intervention.parts


def names_needed(interventions: Iterable[Intervention]) -> list[str]:
    with located("interventions"):
        return [name for x in interventions for part in x.parts for name in names_used(part)]


def span_of(intervention: Intervention, timeline: Timeline) -> tuple[float, float]:
    """When it begins and ceases to act, in rows since the start, or beyond the timeline."""
    start, end = intervention.window
    placed = timeline.placed([x for x in (start, end) if x is not None])
    begin = 0.0 if start is None else float(timeline.snapped(placed - timeline.lead(placed))[0])
    if intervention.instant:
        if begin < 0:
            raise CompartmentsError(
                f"it is at {moment_text(start)}, but the first row that it could govern is "
                f"{moment_text(timeline.later(1))}. Put it in initial, or start earlier."
            )
        return begin, math.floor(begin) + 1
    finish = math.inf if end is None else float(placed[-1])
    if start is not None and finish <= begin:
        raise CompartmentsError("no time lies between its start and its end. Give a later end.")
    return begin, finish


def over_too_soon(interventions: Iterable[Intervention], timeline: Timeline) -> Iterator[str]:
    """A warning for each that ends before the first row, which is most likely a wrong date."""
    for given in interventions:
        if not isinstance(given, Idle) and span_of(given, timeline)[1] <= 0:
            yield (
                f"A {type(given).__name__} ends at {moment_text(given.window[1])}, before the "
                f"first row ({moment_text(timeline.later(1))}), so it does nothing. Check that."
            )


def tables_ending_early(
    values: Mapping[str, Any], interventions: Iterable[Intervention], timeline: Timeline, *,
    phases: bool = False,
) -> Iterator[str]:  # fmt: skip
    """As `ending_early`, also for the amounts of each intervention while it acts."""
    yield from ending_early(values, timeline, phases=phases)
    for given in (x for x in interventions if not isinstance(x, Idle)):
        amounts = {f"{type(given).__name__}.{name}": getattr(given, name) for name in given.amounts}
        rows = int(np.clip(span_of(given, timeline)[1], 0, timeline.rows))
        yield from ending_early(amounts, replace(timeline, rows=rows), phases=phases)


@dataclass(frozen=True, kw_only=True)
class Switch(Varying):
    """`level` from `begin` to `end`, which are in rows, and otherwise 0."""

    begin: float
    end: float
    level: float

    def positions(self, timeline: Timeline, fitted: int) -> Positions:
        times = np.array([self.begin, self.end])
        of_row = np.searchsorted(times, np.arange(1, timeline.rows + 1))
        firsts = np.clip(np.r_[0, np.floor(times)], 0, timeline.rows - 1).astype(int) + 1
        return Positions("phase", timeline.index[firsts], of_row, Changes(times, np.arange(3)))

    def lower(self, curve: Any) -> Expr:
        return curve.known([0, self.level, 0])


@dataclass(frozen=True, kw_only=True)
class Pulses(Switch):
    """`level` at `begin` and as each later row begins, before `end`, and otherwise 0."""

    def positions(self, timeline: Timeline, fitted: int) -> Positions:
        rows = np.arange(timeline.rows)
        times = np.r_[self.begin, rows[(rows > self.begin) & (rows < self.end)]]
        changes = Changes(times[times >= 0], np.arange(2), lasting=False)
        return Positions("phase", pd.RangeIndex(3), np.isin(rows, times) * 1, changes)


def intervene(
    diagram: Diagram, values: Mapping[str, Any], timeline: Timeline, further: Iterable[Intervention]
) -> tuple[Diagram, Mapping[str, Any]]:
    """The diagram's own interventions and the `further` ones, in order."""
    declared = [name for name in values if not is_literal(name)]
    for number, given in enumerate([*diagram.interventions, *further], start=1):
        plan = Plan(diagram, values, timeline, given, number, declared)
        with located(f"intervention {number} ({type(plan.intervention).__name__})"):
            plan.intervention.lower(plan)
        diagram, values = plan.diagram, plan.values
    return diagram, values


def _is_plain(value: Any) -> bool:
    return is_number(value) or isinstance(value, list | tuple | np.ndarray)


class Plan:
    """What an intervention's `lower` changes a model by. Each change holds only while it acts.

    Factors and sizes are sympy expressions of amounts, `elapsed` and the model's own names.
    """

    def __init__(
        self, diagram: Diagram, values: Mapping[str, Any], timeline: Timeline, given: Intervention,
        number: int, declared: list[str],
    ) -> None:  # fmt: skip
        self._declared = declared  # the user's own names among the values
        self.diagram, self.values = replace(diagram, interventions=()), dict(values)
        self.intervention = given.intervention if isinstance(given, Idle) else given
        self._timeline, self._active = timeline, float(given is self.intervention)
        self._name = f"{type(self.intervention).__name__.lower()}{number}"

    @property
    def elapsed(self) -> Expr:
        """The time since it began to act, in the model's unit, and 0 before that."""
        begin, _ = span_of(self.intervention, self._timeline)
        began = self._hidden(f"{self._name}.began", begin * self._timeline.step)
        return sympy.Max(TIME - began, 0, evaluate=False)

    def _axes(self, expression: Expr) -> set[str]:
        return Axes(self.diagram, self.values).of(expression)

    def _hidden(self, name: str, value: Any) -> Expr:
        """Gives the diagram a parameter, with the axes that its value has."""
        axes = Axes(self.diagram, self.values)
        if own := axes.ordered(axes.of_value(value)):
            self.diagram = replace(self.diagram, axes={**self.diagram.axes, name: own})
        self.values[name] = value
        return sympy.Symbol(name)

    def amount(self, name: str, *, fill: float | None = None) -> Expr:
        """The field `name`, one of its `amounts`. A label left out gets `fill`, or is refused."""
        check_known("amount", [name], self.intervention.amounts)
        value, name = getattr(self.intervention, name), f"{self._name}.{name}"
        if is_expression(value):
            for used in set(names_used(value)) & self.values.keys() - self.diagram.declared:
                self._hidden(used, self.values[used])
            return as_expression(value)
        for _, leaf in entries(self.diagram, value, fill):
            if _is_plain(leaf) and np.min(leaf) < 0:
                raise CompartmentsError(f"its size must be 0 or more, but is {np.min(leaf)}.")
        return self._hidden(name, self._from_row_0(nested(self.diagram, value, fill)))

    def _from_row_0(self, value: Any) -> Any:
        """An amount needs no value of its own before the intervention begins."""
        if isinstance(value, Mapping):
            return {label: self._from_row_0(part) for label, part in value.items()}
        if isinstance(value, Piecewise) and (start := self.intervention.window[0]) is not None:
            first, begin = self._timeline.placed([value.starts[0], start])
            if 1 < first <= begin:
                return replace(value, starts=[self._timeline.start, *value.starts[1:]])
        return value

    @cached_property
    def _on(self) -> Expr:
        """A parameter that is 1 while it acts, and otherwise 0."""
        return self._switch(Switch, "on")

    def _switch(self, kind: type[Switch], name: str) -> Expr:
        begin, end = span_of(self.intervention, self._timeline)
        return self._hidden(f"{self._name}.{name}", kind(begin=begin, end=end, level=self._active))

    def scale(self, parameter: str, factor: Expr) -> None:
        """Multiplies a `parameter`, or a matrix, by `factor`."""
        on, by = self._on, sympy.sympify(factor, strict=True)
        diagram, name = self.diagram, parameter
        check_known("parameter", [name], [*self._declared, *diagram.matrices])
        if name in names_reached([by], diagram, self.values):
            raise CompartmentsError(f"by depends on {name!r} itself. Give it another way.")
        factor = 1 - on + on * by
        if name not in diagram.matrices:
            check_differs(name, self._axes(by), tuple(self._axes(sympy.Symbol(name))))
            factors = {**diagram.factors, name: diagram.factors.get(name, 1) * factor}
            self.diagram = replace(diagram, factors=factors)
            return
        check_differs(name, self._axes(by), (diagram.matrices[name].axis,))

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

    def scale_flow(self, flow: str, factor: Expr) -> None:
        """Multiplies the named `flow` by `factor`."""
        old = self._named(flow)
        new = old.resized(old.written * (1 - self._on + self._on * factor))
        flows = tuple(new if other is old else other for other in self.diagram.flows)
        self.diagram = replace(self.diagram, flows=flows)

    def demand(self, flow: str, supply: Expr) -> Expr:
        """The named `flow` per unit of time, added over the strata that share one `supply`."""
        named = self._named(flow)
        return self._pooled(named, named.expression * self._routes(named), supply)

    def _named(self, flow: str) -> Flow:
        check_known("flow", [flow], self.diagram.named_flows)
        return self.diagram.named_flows[flow]

    def transfer(
        self, source: str | None, target: str | None, size: Expr, *, is_share: bool = False,
        across: str | None = None,
    ) -> None:  # fmt: skip
        """Moves members at its start and as each later row begins, as a `Transfer` does once.

        Args:
            source, target, across: As for `Transfer`.
            size: How many move, or what share of the source if `is_share`.
        """
        on, size = self._switch(Pulses, "due"), sympy.sympify(size, strict=True)
        diagram = self.diagram
        ends = [end for end in (source, target) if end is not None]
        check_known("compartment", ends, diagram.compartments)
        flow = Flow(source, target, total=0, across=across)
        check_route(diagram, flow)
        for _, share in entries(diagram, self.values.get(str(size)) if is_share else 0, 0):
            if _is_plain(share) and np.max(share) > 1:
                raise CompartmentsError(f"share must be from 0 to 1, but is {np.max(share)}.")
        if len({diagram.axes_of(end) for end in ends}) > 1:
            raise CompartmentsError("its source and target must have the same strata.")
        if flow.across is not None:
            routes = diagram.routes(flow)
            if not np.isin(routes, [0, 1]).all() or routes.sum(axis=1).max() > 1:
                raise CompartmentsError("each row of its matrix may hold one 1, and nothing else.")
        check_differs(ends[0], self._axes(size), diagram.axes_of(ends[0]))
        undivided = set(diagram.axes_of(ends[0])) - self._axes(size)
        if source is None:
            check_size(size, undivided)
        elif not is_share and undivided:
            members = sympy.Symbol(source) * self._routes(flow)
            size *= members / (self._pooled(flow, members, size) + TINY)
        flow = flow.resized(on * size, "rate" if is_share else "total")
        self.diagram = replace(self.diagram, transfers=(*diagram.transfers, flow))

    def _routes(self, flow: Flow) -> Expr:
        """What a flow across strata is multiplied by, over all its destinations."""
        if flow.across is None:
            return 1
        labels = self.diagram.strata[self.diagram.matrices[flow.across].axis]
        totals = self.diagram.routes(flow).sum(axis=1)
        return self._hidden(f"{self._name}.routes", dict(zip(labels, totals, strict=True)))

    def _pooled(self, flow: Flow, value: Expr, amount: Expr) -> Expr:
        """The total over the strata that share one `amount`."""
        axes = self.diagram.axes_of_flow(flow)
        check_differs(flow.name or flow.label, self._axes(amount), axes)
        shared = [sympy.Symbol(axis) for axis in axes if axis not in self._axes(amount)]
        return functions.sum_over(value, *shared) if shared else value
