"""Divides a diagram's compartments along a new labelled axis."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from math import prod
from typing import Any

import pandas as pd
import sympy

from compartments.diagram.axes import Axes, entries, is_labelled, nested
from compartments.diagram.checks import check_diagram
from compartments.diagram.diagram import Diagram, Matrix
from compartments.diagram.flow import Flow
from compartments.diagram.mixing import Mixer
from compartments.diagram.reactions import in_parts
from compartments.diagram.settings import sizeless
from compartments.language.expressions import as_expression, as_text, check_name, names_in
from compartments.language.interventions import Set
from compartments.language.labels import by_label, has_labels
from compartments.support import limits
from compartments.support.arrays import finite_number, is_number
from compartments.support.errors import CompartmentsError, check_known, listing, located, shorten

_MOST_LABELS, _MOST_ELEMENTS = 10_000, 10_000_000
_RESERVED = ("time", "replicate", "chain", "draw", "phase", "season")  # the dimensions of results


@dataclass(frozen=True)
class Stratify:
    """The arguments of `Model.stratify`. Once applied, they are held as a model file holds them."""

    axis: str
    labels: Sequence[Any]
    _: KW_ONLY
    compartments: Sequence[str] | None = None
    differ: Sequence[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    mixing: Any = "even"
    movement: Any = None
    enter: Any = None
    matrices: Mapping[str, Any] = field(default_factory=dict)
    rates: Mapping[str, Any] = field(default_factory=dict)
    flows: Sequence[Flow] = ()

    def __call__(self, base: Diagram) -> Diagram:
        with located(f"stratify by {shorten(self.axis)}"):
            labels = _labels(base, self.axis, self.labels)
            diagram = replace(base, strata={**base.strata, self.axis: labels})
            plain = self._plain(diagram)
            if self.compartments is None:
                plain = plain.with_settings_that_follow(diagram)
            diagram = plain.with_flows(plain.with_axis(diagram))
            size = sum(prod(diagram.shape(diagram.axes_of(name))) for name in base.compartments)
            limits.check_limit("compartments in all strata", size, _MOST_ELEMENTS, "Use fewer.")
            check_diagram(diagram)
        return replace(diagram, made_from=(base, plain))

    def _plain(self, diagram: Diagram) -> "Stratify":
        axis, labels = self.axis, diagram.strata[self.axis]
        for key in ("parameters", "matrices", "rates"):
            if not isinstance(getattr(self, key), Mapping):
                raise CompartmentsError(f"{key} must map names to values.")
        sizes = [name for name in diagram.compartments if name not in diagram.settings]
        chosen = sizes if self.compartments is None else self.compartments
        chosen, flows = as_list(chosen, "compartments"), as_list(self.flows, "flows")
        check_known("compartment", chosen, diagram.compartments)
        check_known("flow", self.rates, diagram.named_flows)
        if not chosen or not all(isinstance(flow, Flow) for flow in flows):
            raise CompartmentsError("it needs a compartment to divide, and flows must be Flows.")
        if isinstance(self.mixing, str):
            check_known("mixing", [self.mixing], ["even", "separate"])
        parameters = {}
        for name, value in self.parameters.items():
            with located(f"parameter {check_name(name, 'parameter')!r}"):
                parameters[name] = _default(nested(diagram, value))

        def square(name: str, given: Any) -> Any:
            with located(name):
                return _square(given, axis, labels)

        return replace(
            self,
            labels=list(labels),
            compartments=chosen,
            differ=as_list(self.differ, "differ"),
            parameters=parameters,
            mixing=self.mixing if isinstance(self.mixing, str) else square("mixing", self.mixing),
            movement=None if self.movement is None else square("movement", self.movement),
            enter=None if self.enter is None else _shares(diagram, axis, self.enter),
            matrices={check_name(k, "matrix"): square(k, x) for k, x in self.matrices.items()},
            rates={name: as_text(rate) for name, rate in self.rates.items()},
            flows=flows,
        )

    def with_settings_that_follow(self, diagram: Diagram) -> "Stratify":
        """It also divides each setting that a `Set` decides from the state of one stratum.

        Unless mixing is even, so is one that starts as a population, which each stratum needs.
        """
        axes, chosen = Axes(self.with_axis(diagram)), set(self.compartments or ())
        more = {
            name
            for event in diagram.interventions
            if isinstance(event, Set)
            for name, value in event.values.items()
            for text in (value, *event.conditions.values(), *event.instants.values())
            if name in diagram.settings and self.axis in axes.of(as_expression(f"({text})"))
        }
        if self.mixing != "even":
            populations = set(diagram.settings) - sizeless(diagram)
            more |= {
                x for x in populations if self.axis in axes.of_value(diagram.initial.get(x, 0))
            }
        if more <= chosen:
            return self
        wider = replace(self, compartments=[x for x in diagram.compartments if x in chosen | more])
        return wider.with_settings_that_follow(diagram)

    def with_axis(self, diagram: Diagram) -> Diagram:
        """The axis on each compartment and parameter that has it, and the new matrices."""
        axis, labels = self.axis, diagram.strata[self.axis]
        own = {"mixing": self.mixing, "movement": self.movement}
        squares = {f"{axis}_{key}": x for key, x in own.items() if isinstance(x, Mapping)}
        shares = {} if self.enter is None else {f"{axis}_share": self.enter}
        for name in (*squares, *self.matrices, *shares):
            if name in diagram.declared or name in diagram.matrices:
                raise CompartmentsError(f"{name!r} is already in use. Rename one of the two.")
        matrices = {
            name: Matrix(axis, _rows(x, labels)) for name, x in {**squares, **self.matrices}.items()
        }
        defaults = {**diagram.defaults, **self.parameters, **shares}
        diagram = replace(diagram, matrices={**diagram.matrices, **matrices}, defaults=defaults)
        added = [*map(as_expression, self.rates.values())]
        added += [flow.written for flow in in_parts(self.flows)]
        known = {*diagram.declared, *(name for value in added for name in names_in(value))}
        taken = {*diagram.compartments, *diagram.definitions, *diagram.named_flows}
        check_known("parameter", self.differ, sorted(known - taken))
        axes = {name: set(own) for name, own in diagram.axes.items()}
        for name in (*(self.compartments or ()), *self.differ):
            axes.setdefault(name, set()).add(axis)
        while True:  # a default differs wherever what it is made of does
            ordered = {name: Axes(diagram).ordered(own) for name, own in axes.items() if own}
            diagram = replace(diagram, axes=ordered)
            for name, value in defaults.items():
                axes.setdefault(name, set()).update(Axes(diagram).of_value(value))
            if all(own == set(diagram.axes_of(name)) for name, own in axes.items()):
                return diagram

    def with_flows(self, diagram: Diagram) -> Diagram:
        axis = self.axis
        mixing = self.mixing if isinstance(self.mixing, str) else sympy.Symbol(f"{axis}_mixing")
        share = None if self.enter is None else sympy.Symbol(f"{axis}_share")
        mixer, flows = Mixer(diagram, axis, mixing, share), []
        for flow in diagram.drawn:
            if flow.name is not None and flow.name in self.rates:
                flows.append(flow.resized(self.rates[flow.name]))
                continue
            with located(flow.label):
                flows.append(mixer.divided(flow))
        if self.movement is not None:
            fixed = sizeless(diagram)
            moving = (x for x in self.compartments or () if x not in fixed)
            flows += [Flow(x, x, rate=1, across=f"{axis}_movement") for x in moving]
        initial = dict(diagram.initial)
        for name, size in initial.items():  # such as a constant that is the first N
            undivided = isinstance(size, str) and axis not in diagram.axes_of(name)
            if undivided and axis in mixer.of(start := as_expression(size)):
                initial[name] = as_text(mixer.pooled(start))
        diagram = replace(mixer.diagram, flows=(*flows, *self.flows), initial=initial)
        if share is not None and share.name not in diagram.parameters:
            raise CompartmentsError("no flow enters the divided compartments. Remove enter.")
        named = {flow.across for flow in diagram.flows}
        for value in (*(flow.written for flow in diagram.flows), *diagram.defined.values()):
            named |= {symbol.name for symbol in value.free_symbols}
        if not isinstance(mixing, str) and mixing.name not in named:
            raise CompartmentsError(
                "no infection passes between the divided compartments, so mixing would be "
                f'ignored. Write it into a rate, as in rates={{"infection": "beta * mix({mixing}, '
                'I / N)"}.'
            )
        return diagram


def as_list(given: Any, what: str) -> list[Any]:
    if isinstance(given, str | set | Mapping) or not isinstance(given, Iterable):
        raise CompartmentsError(f"{what} must be a list, but is {shorten(given)}.")
    return list(given)


def _labels(diagram: Diagram, axis: str, given: Any) -> tuple[str, ...]:
    if check_name(axis, "axis") in (*diagram.strata, *diagram.declared, *_RESERVED):
        raise CompartmentsError("that name is already in use. Choose another for the axis.")
    labels = tuple(map(str, as_list(given, "labels")))
    limits.check_limit("labels", len(labels), _MOST_LABELS, "Use fewer, or two axes.")
    if not labels or any(not label or "`" in label for label in labels):
        raise CompartmentsError("it needs labels, each with some text and no backtick.")
    if twice := [x for x, n in Counter([*labels, *diagram.axis_of_label]).items() if n > 1]:
        raise CompartmentsError(
            f"the label {listing(twice)} is used twice, on this axis or an earlier one. A label "
            'alone says which stratum is meant, so make each differ, as in "dose 1".'
        )
    return labels


def _default(value: Any) -> Any:
    if isinstance(value, dict):
        return {label: _default(item) for label, item in value.items()}
    return finite_number(value, "its value") if is_number(value) else as_text(value)


def _square(given: Any, axis: str, labels: tuple[str, ...]) -> dict[str, dict[str, float]]:
    """By row and then column. Only a mapping may leave out its zeros."""
    rows = by_label(given) if has_labels(given) else {"": None}
    if not all(map(has_labels, rows.values())):
        raise CompartmentsError(
            "a matrix must say which stratum each row and column is. Give a DataFrame, as in "
            "pd.DataFrame(matrix, index=labels, columns=labels), or a mapping of mappings."
        )
    rows = {label: by_label(row) for label, row in rows.items()}
    known = set(labels)
    for found in (rows, *rows.values()):
        if unknown := [label for label in found if label not in known]:
            check_known(f"{axis} label", sorted(unknown), labels)
        if isinstance(given, pd.DataFrame) and (missing := [x for x in labels if x not in found]):
            raise CompartmentsError(f"it lacks a row or a column for {listing(missing)}. Add it.")
    for row, cells in rows.items():
        for column, value in cells.items():
            if finite_number(value, f"the entry at {row!r}, {column!r}") < 0:
                raise CompartmentsError(f"the entry at {row!r}, {column!r} is below 0. Correct it.")
    return {i: {j: float(x) for j, x in cells.items() if x} for i, cells in rows.items()}


def _rows(
    square: Mapping[str, Mapping[str, float]], labels: tuple[str, ...]
) -> tuple[tuple[float, ...], ...]:
    """With the zeros filled in. They are most of a large matrix, so none is looked up."""
    places, rows = {label: place for place, label in enumerate(labels)}, []
    for label in labels:
        row = [0.0] * len(labels)
        for column, entry in square.get(label, {}).items():
            row[places[column]] = entry
        rows.append(tuple(row))
    return tuple(rows)


def _shares(diagram: Diagram, axis: str, given: Any) -> dict[str, float]:
    with located("enter"):
        shares = nested(diagram, given if is_labelled(diagram, given) else {str(given): 1.0}, 0.0)
        check_known(f"{axis} label", shares, diagram.strata[axis])
        sizes = [finite_number(share, "a share") for _, share in entries(diagram, shares)]
        if len(sizes) > len(shares) or min(sizes) < 0 or abs(sum(sizes) - 1) > 1e-6:
            raise CompartmentsError(f"give one label, or shares by {axis} that add up to 1.")
    return dict(zip(shares, sizes, strict=True))
