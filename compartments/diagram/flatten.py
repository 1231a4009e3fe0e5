"""A stratified diagram written out, with a compartment such as `S[young]` for each stratum."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import sympy

from compartments.diagram.axes import Axes, Cell, check_differs, entries
from compartments.diagram.diagram import Diagram, element_name
from compartments.diagram.flow import Amounts, End, Flow, unchecked
from compartments.diagram.settings import sizeless
from compartments.language import functions
from compartments.language.expressions import as_expression, as_text, rebuild
from compartments.language.functions import Expr
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, located

_MOST_IN_PLACE = 20_000  # symbols and operations


class CellWriter(Axes):
    """Writes things out for one cell. With `named`, each sum and mix becomes a definition."""

    def __init__(self, diagram: Diagram, values: Mapping[str, Any], *, named: bool) -> None:
        super().__init__(diagram, values)
        self.named = named
        self.defined: dict[str, Expr] = {}
        self.sums: set[str] = set()
        self._axes: dict[Expr, tuple[str, ...]] = {}
        self._written: dict[tuple[Expr, tuple[str, ...]], Expr] = {}
        self._calls: dict[Expr, str] = {}

    def cells(self, axes: Iterable[str]) -> list[Cell]:
        ordered = self.ordered(set(axes))
        return [dict(zip(ordered, at, strict=True)) for at in self.diagram.cells(ordered)]

    def name(self, name: str, cell: Cell) -> str:
        return element_name(name, [cell[axis] for axis in self.ordered(self.of_name(name))])

    def at(self, node: Expr, cell: Cell) -> Expr:
        if node not in self._axes:
            self._axes[node] = self.ordered(self.of(node))
        labels = tuple(cell[axis] for axis in self._axes[node])
        if (node, labels) not in self._written:
            value = self._write(node, cell)
            if self.named and node.func in (functions.sum_over, functions.mix):
                if node not in self._calls:  # named as the user would write it
                    self._calls[node] = as_text(node).replace("`", "'")
                name = element_name(self._calls[node], labels)
                self.sums.add(name)
                self.defined[name], value = value, sympy.Symbol(name)
            self._written[node, labels] = value
        return self._written[node, labels]

    def _write(self, node: Expr, cell: Cell) -> Expr:
        if node.is_Atom:
            return sympy.Symbol(self.name(node.name, cell)) if node.is_Symbol else node
        if node.func is functions.sum_over:
            others = self.cells(self.summed(node))
            return sympy.Add(*(self.at(node.args[0], cell | other) for other in others))
        if node.func is functions.mix:
            axis, rows = self.diagram.matrices[node.args[0].name]
            labels = self.diagram.strata[axis]
            weights = zip(labels, rows[labels.index(cell[axis])], strict=True)
            return sympy.Add(
                *(w * self.at(node.args[1], cell | {axis: x}) for x, w in weights if w)
            )
        return rebuild(node, [self.at(argument, cell) for argument in node.args])

    def flows(self, flow: Flow, within: Cell | None = None) -> Iterable[Flow]:
        diagram = self.diagram
        routes = None if flow.across is None else diagram.routes(flow)
        for cell in self.cells(diagram.axes_of_flow(flow)):
            if within and not within.items() <= cell.items():
                continue
            written = self.at(flow.written, cell)
            if routes is None:
                yield self._flow(flow, written, cell, cell, cell.values())
                continue
            axis = diagram.matrices[str(flow.across)].axis
            labels = diagram.strata[axis]
            for label, weight in zip(labels, routes[labels.index(cell[axis])], strict=True):
                if weight:
                    route = cell | {axis: f"{cell[axis]}>{label}"}
                    value = written if weight == 1 else float(weight) * written
                    yield self._flow(flow, value, cell, cell | {axis: label}, route.values())

    def _flow(self, flow: Flow, written: Expr, start: Cell, end: Cell, at: Iterable[str]) -> Flow:
        return _changed(
            flow,
            written,
            source=self._end(flow.source, start),
            target=self._end(flow.target, end),
            name=flow.name and element_name(flow.name, at),
        )

    def _end(self, end: End, cell: Cell) -> End:
        if not isinstance(end, Amounts):
            return end and self.name(end, cell)
        return Amounts({
            self.name(name, cell): x if is_number(x) else as_text(self.at(as_expression(x), cell))
            for name, x in end.items()
        })  # fmt: skip


def _changed(flow: Flow, written: Expr, **names: Any) -> Flow:
    own = {key: getattr(flow, key) for key in ("source", "target", "name", "infection")}
    flat: Flow = unchecked(Flow, written, flow.measure, **own | names)
    return flat


class _Texts(Mapping[str, str]):
    """Definitions as text, each printed if it is read. Printing all takes as long as R0."""

    def __init__(self, defined: Mapping[str, Expr]) -> None:
        self._defined = defined

    def __getitem__(self, name: str) -> str:
        return as_text(self._defined[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._defined)

    def __len__(self) -> int:
        return len(self._defined)


def flatten(diagram: Diagram) -> Diagram:
    """The same model without strata.

    >>> from compartments.models import sir
    >>> flatten(sir.stratify("age", ["young", "old"])._diagram).compartments[:3]
    ('S[young]', 'S[old]', 'I[young]')
    """
    if not diagram.strata:
        return diagram
    if "_flat" not in vars(diagram):
        writer = CellWriter(diagram, {}, named=True)
        for name, expression in diagram.defined.items():
            for cell in writer.cells(writer.of_name(name)):
                writer.defined[writer.name(name, cell)] = writer.at(expression, cell)
        flows = tuple(flat for flow in diagram.drawn for flat in writer.flows(flow))
        outline, sums = flat_outline(diagram), frozenset(writer.sums)
        flat = replace(outline, flows=flows, definitions=_Texts(writer.defined), sums=sums)
        vars(flat)["defined"] = writer.defined  # spares parsing it all again
        vars(diagram)["_flat"] = flat
    result: Diagram = vars(diagram)["_flat"]
    return result


def flat_outline(diagram: Diagram) -> Diagram:
    """The compartments, parameters and defaults of `flatten`, without the cost of its flows.

    >>> from compartments.models import sir
    >>> flat_outline(sir.stratify("age", ["young", "old"], differ=["beta"])._diagram).parameters
    ('beta[old]', 'beta[young]', 'gamma')
    """
    if not diagram.strata:
        return diagram
    if "_outline" not in vars(diagram):
        defaults = flatten_values(diagram, diagram.defaults)
        signed = tuple(
            element_name(name, cell)
            for name in diagram.signed
            for cell in diagram.cells(diagram.axes_of(name))
        )
        outline = Diagram(tuple(diagram.elements), (), {}, defaults, diagram.name, signed=signed)
        names = (
            element_name(name, cell)
            for name in diagram.parameters
            for cell in diagram.cells(diagram.axes_of(name))
        )
        vars(outline)["parameters"] = tuple(sorted(names))
        vars(diagram)["_outline"] = outline
    result: Diagram = vars(diagram)["_outline"]
    return result


def with_sums_in_place(flat: Diagram) -> Diagram:
    """For showing a flat diagram: each sum and mix is written where it is used.

    If that would fill many pages they stay definitions, under names such as `sum(I)`.
    """
    if not flat.sums:
        return flat

    @cache
    def length(node: Expr) -> int:
        if node.is_Symbol and node.name in flat.sums:
            return length(flat.defined[node.name])
        return 1 + sum(map(length, node.args))

    own = {name: value for name, value in flat.defined.items() if name not in flat.sums}
    if sum(map(length, [*own.values(), *(flow.written for flow in flat.flows)])) > _MOST_IN_PLACE:
        return flat
    sums = Diagram((), ())
    vars(sums)["defined"] = {name: x for name, x in flat.defined.items() if name in flat.sums}
    defined = {name: sums.expand(value) for name, value in own.items()}
    flows = tuple(_changed(flow, sums.expand(flow.written)) for flow in flat.drawn)
    shown = replace(flat, flows=flows, definitions=_Texts(defined), sums=frozenset())
    vars(shown)["defined"] = defined
    return shown


def flatten_values(
    diagram: Diagram, given: Mapping[str, Any], others: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Parameters or sizes by their flat names. Expressions among them may use the `others`.

    >>> from compartments.models import sir
    >>> ages = sir.stratify("age", ["young", "old"], differ=["beta"])._diagram
    >>> flatten_values(ages, {"beta": 0.5, "I": {"old": 3}})
    {'beta[young]': 0.5, 'beta[old]': 0.5, 'I[young]': 0, 'I[old]': 3}
    """
    writer = CellWriter(diagram, {**(others or {}), **given}, named=False)
    flat, parameters = {}, sizeless(diagram) if diagram.strata else set()
    for name, value in given.items():
        with located(f"the value of {name!r}"):
            axes = writer.of_name(name)
            is_size = name in diagram.compartments and name not in parameters
            check_differs(name, writer.of_value(value), tuple(axes))
            for place, leaf in entries(diagram, value, 0 if is_size else None):
                if is_size:
                    check_size(leaf, axes - {*place} - writer.of_value(leaf))
                for rest in writer.cells(axes - {*place}):
                    cell, formula = place | rest, isinstance(leaf, str | sympy.Expr)
                    item = as_text(writer.at(as_expression(leaf), cell)) if formula else leaf
                    flat[writer.name(name, cell)] = item
    return flat


def check_size(size: Any, undivided: set[str]) -> None:
    """One size for several strata could be their total or the size of each."""
    empty = is_number(size) and size == 0
    if undivided and not (empty or (isinstance(size, np.ndarray) and not size.any())):
        raise CompartmentsError(
            f"it gives one size for every {min(undivided)}, which could be the total or the size "
            "of each. Give it by label; a label that is left out is empty."
        )
