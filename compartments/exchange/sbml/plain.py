"""A model in the terms that SBML has: no strata, and rules and events for its interventions."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import sympy

from compartments.diagram.axes import Cell, entries, from_entries
from compartments.diagram.diagram import Diagram, Event
from compartments.diagram.flatten import CellWriter, flatten_values
from compartments.diagram.flow import Flow
from compartments.language.calendar import Timeline
from compartments.language.conditions import at_least, both, choice, greater
from compartments.language.expressions import as_expression, as_text, names_in, substituted
from compartments.language.functions import TIME, Expr
from compartments.language.varying import Piecewise
from compartments.simulation.interventions import names_needed
from compartments.simulation.plan import Pulses, Switch, intervene
from compartments.simulation.values import is_expression, names_reached, symbols
from compartments.support.arrays import finite_number, is_number
from compartments.support.errors import CompartmentsError, check_known, located, shorten

_TIMELINE = Timeline(0.0, 1.0, rows=1)  # that of a run with the default start and step


class Change(NamedTuple):
    """An SBML event."""

    condition: Expr
    values: dict[str, Expr]
    at_start: bool
    adds: bool  # whether it builds on what other events have just done, as a transfer does
    is_ranked: bool = True  # false for the switches of a latch, which are never due together


class Plain(NamedTuple):
    """All by flat names."""

    initial: dict[str, Expr]  # for each compartment
    settings: set[str]  # the compartments that are no species
    flows: list[Flow]
    rules: dict[str, Expr]
    constants: dict[str, Expr | None]
    outputs: list[str]
    changes: list[Change]
    labels: dict[str, str]  # what the file is to call some of these


def plain_model(
    diagram: Diagram, parameters: Mapping[str, Any], initial: Mapping[str, Any]
) -> Plain:
    if diagram.delayed_flows:
        raise CompartmentsError(
            f"SBML cannot say {as_text(diagram.delayed_flows[0])}. Model the wait with "
            "compartments and stage(), or save it as TOML."
        )
    given, initial = {**diagram.defaults, **parameters}, {**diagram.initial, **initial}
    with located("initial"):
        check_known("compartment", initial, diagram.compartments)
    roots = [*symbols([*diagram.parameters, *names_needed(diagram.interventions)])]
    needed = names_reached([*roots, *initial.values()], diagram, given)
    needed -= {*diagram.compartments, *diagram.definitions}
    check_known("parameter", parameters, sorted(needed))
    diagram, values = intervene(diagram, dict.fromkeys(needed, 0) | given, _TIMELINE, ())
    unset = needed - given.keys()
    pulses = {name: x for name, x in values.items() if isinstance(x, Pulses)}
    formulas = {}
    for name in sorted(values.keys() - unset - pulses.keys()):
        with located(f"parameter {name!r}"):
            formulas[name] = _as_formula(diagram, values[name])
    return _Flattener(replace(diagram, defaults=formulas), unset, pulses).plain(initial)


def _as_formula(diagram: Diagram, value: Any) -> Any:
    if is_number(value):
        return finite_number(value, "its value")
    if is_expression(value):
        return as_text(value)
    if isinstance(value, Switch):
        begun = at_least(TIME, 0) if value.begin <= 0 else greater(TIME, value.begin)
        ended = at_least(value.end, TIME) if math.isfinite(value.end) else sympy.S.One
        return as_text(choice(both(begun, ended), value.level, 0))
    if type(value) is Piecewise and isinstance(value.values, tuple):
        first, *later = (as_expression(_as_formula(diagram, x)) for x in value.values)
        starts = _TIMELINE.placed(value.starts[1:])
        for start, level in zip(starts - _TIMELINE.lead(starts), later, strict=True):
            first = choice(greater(TIME, float(start)), level, first)
        return as_text(first)
    parts = list(entries(diagram, value))
    if not parts[0][0]:
        raise CompartmentsError(
            f"SBML cannot say {shorten(value)}. Give a number, an expression or a Piecewise."
        )
    return from_entries((cell, _as_formula(diagram, leaf)) for cell, leaf in parts)


class _Flattener:
    """For a diagram whose interventions are lowered, and whose defaults are all of its values."""

    def __init__(self, diagram: Diagram, unset: set[str], pulses: Mapping[str, Pulses]) -> None:
        self.diagram, self.unset, self.pulses = diagram, unset, pulses
        self.writer = CellWriter(diagram, {}, named=True)

    def _each(self, name: str) -> Iterator[tuple[str, Cell]]:
        cells = self.writer.cells(self.writer.of_name(name))
        return ((self.writer.name(name, cell), cell) for cell in cells)

    def _flat_names(self, names: Iterable[str]) -> list[str]:
        return [flat for name in names for flat, _ in self._each(name)]

    def _written_out(self, formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        at = self.writer.at
        return {
            flat: at(x, cell) for name, x in formulas.items() for flat, cell in self._each(name)
        }

    def plain(self, initial: Mapping[str, Any]) -> Plain:
        diagram, writer = self.diagram, self.writer
        starts = flatten_values(diagram, initial, diagram.defaults)
        # Any other first value only checks that a time lies after the start.
        firsts = {name: x if x.is_Number else sympy.S.Zero for name, x in diagram.memory.items()}
        state = {name: as_expression(starts.get(name, 0)) for name in diagram.elements}
        state |= self._written_out(firsts)
        values = {k: as_expression(x) for k, x in flatten_values(diagram, diagram.defaults).items()}
        rules, factors = self._written_out(diagram.defined), self._written_out(diagram.factors)
        flows = [flat for flow in diagram.drawn for flat in writer.flows(flow)]
        changes = [*self._pulses(), *(x for event in diagram.events for x in self._events(event))]
        rules |= writer.defined
        constants: dict[str, Expr | None] = dict.fromkeys(self._flat_names(sorted(self.unset)))
        constants |= values
        # In formulas a scaled parameter means the product, but its name stays with what users set.
        labels: dict[str, str] = {}
        for name, factor in factors.items():
            constants[base := f"{name}.unscaled"] = constants.pop(name)
            rules[name] = sympy.Symbol(base) * factor
            labels |= {base: name, name: f"{name}.scaled"}
        varying = {*state, *rules}
        while later := {
            name: x
            for name, x in constants.items()
            if x is not None and (x.has(TIME) or not varying.isdisjoint(names_in(x)))
        }:
            rules, varying = rules | later, varying | later.keys()
            constants = {name: x for name, x in constants.items() if name not in later}
        settings = set(self._flat_names([*diagram.settings, *diagram.memory]))
        outputs = self._flat_names(diagram.outputs)
        return Plain(state, settings, flows, rules, constants, outputs, changes, labels)

    def _pulses(self) -> Iterator[Change]:
        """The transfers of one moment make one event."""
        if any(pulse.end - math.floor(pulse.begin) > 1 for pulse in self.pulses.values()):
            raise CompartmentsError("SBML has no rows, in each of which to move members.")
        for begin in sorted({pulse.begin for pulse in self.pulses.values()}):
            due = {sympy.Symbol(k): sympy.Integer(x.begin == begin) for k, x in self.pulses.items()}
            flows = (x.resized(substituted(x.written, due)) for x in self.diagram.transfers)
            values = self._moved([flow for flow in flows if flow.written != 0], {})
            yield Change(greater(TIME, begin), values, at_start=True, adds=True)

    def _events(self, event: Event) -> Iterator[Change]:
        writer = self.writer
        for cell in writer.cells(writer.of(event.condition)):
            condition, values = writer.at(event.condition, cell), self._moved(event.transfers, cell)
            for name, value in event.values:
                for flat, own in self._each(name):
                    values |= {flat: writer.at(value, own)} if cell.items() <= own.items() else {}
            if event.transfers and event.at_start:  # row 0 shows the state before them
                condition = both(condition, greater(TIME, 0))
            adds, is_ranked = bool(event.transfers), event.memory is not None
            yield Change(condition, values, event.at_start, adds, is_ranked)

    def _moved(self, transfers: Iterable[Flow], within: Cell) -> dict[str, Expr]:
        """The new sizes. In each transfer all strata leave before any arrive."""
        state: dict[str, Expr] = {}
        for transfer in transfers:
            before = dict(state)
            for flow in self.writer.flows(transfer, within):
                moved = flow.written
                if flow.source is not None:
                    there = before.get(flow.source, sympy.Symbol(flow.source))
                    capped = sympy.Min(moved, there, evaluate=False)
                    moved = capped if flow.rate is None else moved * there
                for end, sign in ((flow.source, -1), (flow.target, 1)):
                    if end is not None:
                        state[end] = state.get(end, sympy.Symbol(end)) + sign * moved
        return state
