"""Gives each name of a diagram its variable in a program.

Time has three grains, each lying within the next: a solver's `step`, a `row` of the timeline, and a
`phase`, which is a run of rows over which no parameter changes.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy

from compartments.codegen.builder import Builder
from compartments.codegen.kernel import Kernel
from compartments.codegen.program import Axis, Shape, Variable, shape_of
from compartments.diagram.axes import (
    Axes,
    Cell,
    as_array,
    check_differs,
    entries,
    is_labelled,
)
from compartments.diagram.diagram import Diagram, element_name
from compartments.diagram.flow import Flow
from compartments.language.calendar import Timeline
from compartments.language.continuous import Normal
from compartments.language.distribution import Distribution
from compartments.language.expressions import as_expression
from compartments.language.functions import Expr
from compartments.language.interventions import Intervention
from compartments.language.smooth import Smooth
from compartments.language.varying import EachStep, Listed, Positions, Varying
from compartments.simulation.interventions import intervene
from compartments.simulation.moment import Moment, Start
from compartments.simulation.values import as_batch, is_expression, names_used
from compartments.support import limits
from compartments.support.arrays import Floats, is_number
from compartments.support.errors import CompartmentsError, located


@dataclass(frozen=True)
class Supplied:
    """Stands for a value that the caller of the kernel passes in."""

    strata: tuple[Axis, ...] = ()


class Scope:
    def __init__(
        self,
        diagram: Diagram,
        values: Mapping[str, Any],
        timeline: Timeline,
        *,
        substeps: int = 1,
        fitted: int | None = None,
        interventions: Iterable[Intervention] = (),
    ) -> None:
        diagram, values = intervene(diagram, values, timeline, interventions)
        self.axes = Axes(diagram, values)
        self.diagram, self.values, self.timeline = diagram, values, timeline
        self.substeps, self.fitted = substeps, fitted or timeline.rows
        self.build = build = Builder()
        self.batches: list[Floats] = []  # for each input that is an array-valued parameter
        self.labels: dict[Axis, pd.Index] = {}  # named after the dimension that results get
        self.strata = {name: build.stratum(len(labels)) for name, labels in diagram.strata.items()}
        for name, axis in self.strata.items():
            self.labels[axis] = pd.Index(diagram.strata[name], name=name)
        self.varying: dict[str, Varying] = {}  # by name, with any stratum's label
        self.by_position: dict[str, Variable] = {}  # what varies in time, along its own axis
        self._lowered: dict[str, Expr] = {}

        self.positions: dict[str, Positions] = {}
        changes = np.zeros(timeline.rows, dtype=bool)
        for name, value in values.items():
            with located(f"parameter {name!r}"):
                for cell, leaf in entries(diagram, value):
                    if isinstance(leaf, Varying):
                        positions = leaf.positions(timeline, self.fitted)
                        self.positions[element_name(name, cell.values())] = positions
                        changes[1:] |= np.diff(positions.of_row) != 0
        changes[0] = True
        self.phase_starts = np.flatnonzero(changes)
        steps = timeline.rows * substeps
        limits.check_limit("solver steps", steps, limits.STEPS, "Use fewer rows or substeps.")
        self.phase = build.axis("phase", len(self.phase_starts))
        self.row = build.axis("row", timeline.rows, self.phase, np.cumsum(changes) - 1)
        self.step = build.axis("step", steps, self.row, np.arange(steps) // substeps)
        self.labels[self.row] = timeline.index[1:]

    def strata_of(self, name: str) -> tuple[Axis, ...]:
        return tuple(self.strata[axis] for axis in self.axes.ordered(self.axes.of_name(name)))

    def strata_of_flow(self, flow: Flow) -> tuple[Axis, ...]:
        return tuple(self.strata[axis] for axis in self.diagram.axes_of_flow(flow))

    def summed(self, value: Expr, axes: Iterable[Axis]) -> Expr:
        if not (gone := tuple(sorted(axes))):
            return value
        over = shape_of(value).join(Shape(None, gone))
        kept = tuple(axis for axis in over.strata if axis not in gone)
        return self.build.sum(value, over, Shape(over.lead, kept))

    def by_name(self, results: Any) -> dict[str, Any]:
        """Splits an array whose last axis is every compartment, and then every named flow."""
        found, end = {}, 0
        for name in (*self.diagram.compartments, *self.diagram.named_flows):
            shape = self.diagram.shape(self.diagram.axes_of(name))
            part = results[..., end : (end := end + math.prod(shape))]
            found[name] = part.reshape((*results.shape[:-1], *shape))
        return found

    def parameter(self, name: str) -> Expr:
        """The variable of a name whose value is not an expression."""
        if name not in self._lowered:
            if name not in self.values:
                return self.undeclared(name)
            with located(f"parameter {name!r}"):
                check_differs(name, self.axes.of_value(self.values[name]), self.axes.of_name(name))
                self._lowered[name] = self.declared(name, self.values[name], self.strata_of(name))
        return self._lowered[name]

    def set_up(self, name: str) -> None:
        """Lower every value that a name depends on, as must happen before a loop uses it."""
        for used in names_used(self.diagram.factors.get(name, 1)):
            self.set_up(used)
        if is_expression(value := self.values.get(name)):
            for used in names_used(value):
                self.set_up(used)
        elif name not in (*self.diagram.compartments, *self.diagram.definitions):
            self.parameter(name)

    def evaluate(self, outputs: Sequence[Variable], points: Floats) -> list[Floats]:
        """Run once with numpy, where compiling would take longer than it saves."""
        kernel = Kernel(*self.build.finish(outputs), "numpy")
        return kernel.split(kernel(points)) if outputs else []

    def undeclared(self, name: str) -> Expr:
        raise CompartmentsError(f"{name!r} cannot be used here: it has no value at this point.")

    def unknown(self, name: str, prior: Distribution, over: Shape, *, latent: bool = False) -> Expr:
        raise CompartmentsError(
            f"a simulation needs numbers, but this is drawn from {prior}. Give it a value, or "
            "estimate it in a Problem."
        )

    def declared(self, name: str, value: Any, strata: tuple[Axis, ...] = ()) -> Expr:
        if is_number(value):
            return self.build.constant(value)
        if is_expression(value):
            return Moment(self).argument(as_expression(value))
        if isinstance(value, Distribution):
            return self.unknown(name, value, Shape(None, strata))
        if isinstance(value, Varying):
            return self._varying(name, value, strata)
        if isinstance(value, Supplied):
            return self.build.input(Shape(None, value.strata))
        if whole := as_array(self.diagram, value):
            return self.build.constant(
                whole[1], Shape(None, tuple(map(self.strata.__getitem__, whole[0])))
            )
        if is_labelled(self.diagram, value):
            return self.labelled(name, list(entries(self.diagram, value)), strata, Moment(self))
        self.batches.append(as_batch(value))
        return self.build.input()

    def mask(self, cell: Mapping[str, Any]) -> Expr:
        """1 in the strata that have this label, or one of these labels, on each of these axes."""
        masks = [
            self.build.constant(
                np.isin(self.diagram.strata[axis], at), Shape(None, (self.strata[axis],))
            )
            for axis, at in cell.items()
        ]
        return sympy.Mul(*masks)

    def labelled(
        self, name: str, parts: list[tuple[Cell, Any]], strata: tuple[Axis, ...], moment: "Moment"
    ) -> Expr:
        """Numbers and batches make one array. Each other part is a term of its own."""
        axes = self.axes.ordered({axis for cell, _ in parts for axis in cell})
        places = {label: i for axis in axes for i, label in enumerate(self.diagram.strata[axis])}
        numbers, terms = np.zeros(self.diagram.shape(axes)), []
        batches: dict[int, Floats] = {}
        flat = np.arange(numbers.size).reshape(numbers.shape)
        for cell, leaf in parts:
            at = tuple(places[cell[axis]] if axis in cell else slice(None) for axis in axes)
            if is_number(leaf):
                numbers[at] = leaf
            elif is_expression(leaf):
                terms.append(self.mask(cell) * moment.argument(as_expression(leaf)))
            elif isinstance(leaf, Distribution | Varying):
                rest = tuple(axis for axis in strata if self.labels[axis].name not in cell)
                own = self.declared(element_name(name, cell.values()), leaf, rest)
                terms.append(self.mask(cell) * own)
            else:
                batches |= dict.fromkeys(np.ravel(flat[at]), as_batch(leaf))
        over = Shape(None, tuple(self.strata[axis] for axis in axes))
        if batches:
            self.batches += [batches.get(place, np.zeros(1)) for place in range(numbers.size)]
            terms.append(self.build.input(over))
        return self.build.let(sympy.Add(self.build.constant(numbers, over), *terms))

    def initial_state(self, initial: Mapping[str, Any]) -> dict[str, Variable]:
        """Every compartment at row 0. One that is not given starts empty."""
        moment = Start(self, initial)
        return {name: moment.name(name) for name in self.diagram.compartments}

    def at_start(self, name: str) -> Expr:
        """A parameter's value for use in the initial state."""
        return self.first_row(self.parameter(name))

    def first_row(self, value: Expr) -> Expr:
        over = shape_of(value)
        if over.lead is None:
            return value
        first = self.build.constant(np.arange(self.timeline.rows) == 0, Shape(self.row))
        return self.build.sum(first * value, Shape(self.row, over.strata), Shape(None, over.strata))

    def _varying(self, name: str, value: Varying, strata: tuple[Axis, ...]) -> Expr:
        if name not in self.positions:
            raise CompartmentsError("a value that varies in time cannot stand here. Give a number.")
        self.varying[name] = value
        dimension, labels, of_row = self.positions[name]
        axis = self.row if isinstance(value, EachStep) else self.build.axis("part", len(labels))
        self.labels[axis] = labels.rename(dimension)
        if isinstance(value, Smooth):
            values = self._smooth(name, value, Shape(axis, strata))
        else:
            assert isinstance(value, Listed)
            values = self._listed(name, value, Shape(axis, strata))
        self.by_position[name] = self.build.let(values, Shape(axis))
        return self.build.take(of_row[self.phase_starts], values, axis, self.phase)

    def _listed(self, name: str, value: Listed, over: Shape) -> Expr:
        if isinstance(value.values, Distribution):
            return self.unknown(name, value.values, over, latent=isinstance(value, EachStep))
        along = Shape(over.lead)
        terms = [self.build.constant([x if is_number(x) else 0 for x in value.values], along)]
        for place, entry in enumerate(value.values):
            if not is_number(entry):
                here = self.build.constant(np.arange(len(value.values)) == place, along)
                terms.append(here * self._steady(f"{name}.{place + 1}", entry, over.strata))
        return sympy.Add(*terms)

    def _smooth(self, name: str, value: Smooth, over: Shape) -> Expr:
        assert over.lead is not None
        level = self._steady(f"{name}.level", value.level, over.strata)
        scale = self._steady(f"{name}.scale", value.scale, ())
        basis = value.basis(len(self.labels[over.lead]))
        terms = self.build.axis("term", basis.shape[1])
        self.labels[terms] = pd.RangeIndex(basis.shape[1], name=f"{name}.term")
        normals = self.unknown(
            f"{name}.normals", Normal(0, 1), Shape(terms, over.strata), latent=True
        )
        shift = self.build.apply(basis, normals, terms, over.lead)
        if value.cumulative:
            zero = self.build.let(0, Shape(None, over.strata))
            _, (shift,) = self.build.scan(over.lead, [zero], lambda so_far: [so_far[0] + shift])
        return value.shifted(level, scale * shift)

    def _steady(self, name: str, value: Any, strata: tuple[Axis, ...]) -> Expr:
        lowered = self.declared(name, value, strata)
        if shape_of(lowered).lead is not None:
            raise CompartmentsError(
                f"its part {value} varies in time itself. Multiply two parameters instead."
            )
        return lowered
