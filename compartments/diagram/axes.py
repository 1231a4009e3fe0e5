"""Which axes an expression or a value has. A label belongs to one axis, and so names it."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd
import sympy

from compartments.diagram.diagram import Diagram
from compartments.language import functions
from compartments.language.delays import names_of
from compartments.language.expressions import as_expression
from compartments.language.functions import Expr
from compartments.language.labels import by_label, has_labels, is_data_array
from compartments.language.pooled import Pooled
from compartments.language.varying import Varying
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, check_known, listing, shorten

Cell = dict[str, str]  # a label for each of some axes


def is_labelled(diagram: Diagram, value: Any) -> bool:
    """Without strata, a Series or a DataArray is a batch like any other array."""
    if type(value) in (float, int):
        return False
    if is_data_array(value):
        return any(_is_axis(diagram, value, dimension) for dimension in value.dims)
    return isinstance(value, Mapping) or (bool(diagram.strata) and has_labels(value))


def _is_axis(diagram: Diagram, array: Any, dimension: str) -> bool:
    labels = array.indexes.get(dimension, ()) if diagram.strata else ()
    return dimension in diagram.strata or any(isinstance(label, str) for label in labels)


def axis_of(diagram: Diagram, label: str) -> str:
    if not diagram.strata:
        raise CompartmentsError(
            f"it is given by label ({shorten(label)}), but the model has no strata. Stratify the "
            "model, or give one value."
        )
    if label not in diagram.axis_of_label:
        check_known("label", [label], diagram.axis_of_label)
    return diagram.axis_of_label[label]


def entries(
    diagram: Diagram, value: Any, fill: Any = None, within: Cell | None = None
) -> Iterator[tuple[Cell, Any]]:
    """Each innermost value and where it holds. A missing label gets `fill`, or is refused."""
    within = within or {}
    if not is_labelled(diagram, value):
        yield within, value
        return
    if is_data_array(value):
        value = value.transpose(*(d for d in value.dims if _is_axis(diagram, value, d)), ...)
    items = by_label(value)
    axes = {axis_of(diagram, label) for label in items}
    if len(axes) != 1 or not axes.isdisjoint(within):
        raise CompartmentsError(
            f"each level of a value by label takes the labels of one axis, not used before, but "
            f"one has {listing(items) or 'none'}. Nest one axis within another."
        )
    (axis,) = axes
    if fill is None and (missing := [x for x in diagram.strata[axis] if x not in items]):
        raise CompartmentsError(
            f"it has no value for the {axis} {listing(missing)}. Give each one."
        )
    for label in diagram.strata[axis]:
        yield from entries(diagram, items.get(label, fill), fill, within | {axis: label})


def as_array(diagram: Diagram, value: Any) -> tuple[tuple[str, ...], Floats] | None:
    """A quick way with a large DataFrame that has a number for every label: its axes and array."""
    if (
        not isinstance(value, pd.DataFrame)
        or value.empty
        or value.to_numpy().dtype.kind not in "fiu"
    ):
        return None
    array, axes = value.to_numpy(float), []
    for side, index in enumerate(value.axes):
        places = {str(label): place for place, label in enumerate(index.tolist())}
        axes.append(diagram.axis_of_label.get(next(iter(places)), ""))
        labels = diagram.strata.get(axes[-1], ())
        if len(index) != len(labels) or places.keys() != set(labels) or len(set(axes)) <= side:
            return None
        array = array.take([places[label] for label in labels], side)
    ordered = tuple(axis for axis in diagram.strata if axis in axes)
    return ordered, array if ordered == tuple(axes) else array.T


def nested(diagram: Diagram, value: Any, fill: Any = None) -> Any:
    """A value by label as plain, complete mappings. Any other value is left as it is."""
    return from_entries(entries(diagram, value, fill))


def from_entries(parts: Iterable[tuple[Cell, Any]]) -> Any:
    """The reverse of `entries`: nested mappings, or the value itself if it has no labels."""
    top: dict[str, Any] = {}
    for cell, leaf in parts:
        *outer, last = ["", *cell.values()]
        level = top
        for label in outer:
            level = level.setdefault(label, {})
        level[last] = leaf
    return top[""]


def check_differs(name: str, axes: set[str], declared: Iterable[str]) -> None:
    for axis in sorted(axes.difference(declared)):
        raise CompartmentsError(
            f"it is given by {axis}, but the model does not let {name!r} differ by {axis}. Say so "
            f"in stratify({axis!r}, ...), under differ or compartments."
        )


class Axes:
    """A name that the diagram does not know has the axes that its value in `values` has."""

    def __init__(self, diagram: Diagram, values: Mapping[str, Any] | None = None) -> None:
        self.diagram, self.values = diagram, values or {}
        self._known: dict[str, frozenset[str]] = {}

    def ordered(self, axes: set[str]) -> tuple[str, ...]:
        return tuple(axis for axis in self.diagram.strata if axis in axes)

    def of_name(self, name: str) -> set[str]:
        diagram = self.diagram
        if name not in self._known:
            self._known[name] = frozenset()  # a circle is refused elsewhere, by name
            if name in diagram.defined:
                axes = self.of(diagram.defined[name])
            elif name in diagram.declared:
                axes = set(diagram.axes_of(name))
            else:
                axes = self.of_value(self.values.get(name))
            self._known[name] = frozenset(axes)
        return set(self._known[name])

    def of_value(self, value: Any) -> set[str]:
        if whole := as_array(self.diagram, value):
            return set(whole[0])
        axes: set[str] = set()
        for cell, leaf in entries(self.diagram, value, 0):
            axes.update(cell)
            if isinstance(leaf, str | sympy.Expr):
                axes |= self.of(as_expression(leaf))
            elif isinstance(leaf, Varying | Pooled):
                axes.update(*map(self.of_value, leaf.parts))
                axes.update(self.pooled_by(leaf) if isinstance(leaf, Pooled) else ())
        return axes

    def pooled_by(self, value: Pooled) -> list[str]:
        """The axis that it names, or the only one. Otherwise there is none yet."""
        if value.by is not None:
            check_known("axis", [value.by], self.diagram.strata)
            return [value.by]
        return list(self.diagram.strata) if len(self.diagram.strata) == 1 else []

    def of(self, node: Expr) -> set[str]:
        if node.is_Symbol:
            return self.of_name(node.name)
        if node.func is functions.sum_over:
            return self.of(node.args[0]) - self.summed(node)
        if node.func is functions.mix:
            check_known("matrix", [node.args[0].name], self.diagram.matrices)
            return self.of(node.args[1]) | {self.diagram.matrices[node.args[0].name].axis}
        if node.func is functions.delayed:
            names = names_of(self.diagram.delays.get(node.args[1].name))
            return self.of(node.args[0]).union(*map(self.of_name, names))
        return set().union(*map(self.of, node.args))

    def summed(self, call: Expr) -> set[str]:
        """The axes that a call of sum() adds along."""
        named, inner = [axis.name for axis in call.args[1:]], self.of(call.args[0])
        check_known("axis", named, self.diagram.strata)
        for axis in sorted(set(named) - inner):
            raise CompartmentsError(f"sum() adds along {axis}, but nothing in it differs by that.")
        return set(named) or inner
