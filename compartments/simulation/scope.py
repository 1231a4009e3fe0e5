"""Gives each name of a diagram its variable in a program."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import sympy

from compartments.codegen.builder import Builder
from compartments.codegen.program import Axis, Shape, Variable
from compartments.diagram.axes import (
    Cell,
    as_array,
    check_differs,
    entries,
    is_labelled,
)
from compartments.diagram.diagram import Diagram
from compartments.diagram.flatten import check_size
from compartments.diagram.settings import sizeless
from compartments.language.calendar import Timeline
from compartments.language.distribution import Distribution
from compartments.language.expressions import as_expression
from compartments.language.functions import ACROSS, Expr, where
from compartments.language.interventions import Intervention
from compartments.language.literals import form_of, numbers_in
from compartments.language.pooled import Pooled
from compartments.language.varying import Piecewise, Varying
from compartments.simulation.curve import Curve
from compartments.simulation.environment import Environment
from compartments.simulation.events import fired_at_start
from compartments.simulation.grid import Clock, Grid, Origin
from compartments.simulation.plan import intervene
from compartments.simulation.values import as_batch, is_expression, names_used, with_levels_apart
from compartments.support.arrays import Floats, is_number
from compartments.support.errors import CompartmentsError, located, warn


@dataclass(frozen=True)
class Supplied:
    """Stands for a value that the caller of the kernel passes in."""

    strata: tuple[Axis, ...] = ()


class Scope(Grid):
    def __init__(
        self,
        diagram: Diagram,
        values: Mapping[str, Any],
        timeline: Timeline,
        *,
        substeps: int = 1,
        fitted: int | None = None,
        interventions: Iterable[Intervention] = (),
        clock: Clock = "continuous",
        build: Builder | None = None,
    ) -> None:
        step = timeline.step / substeps if clock == "discrete" else None
        diagram, values = intervene(diagram, values, timeline.even, interventions, step)
        values = with_levels_apart(diagram, values)
        super().__init__(diagram, values, timeline, substeps, fitted or timeline.rows, clock, build)
        self.batches: list[Floats] = []  # for each input that is an array-valued parameter
        self.by_position: dict[Origin, Variable] = {}  # what varies in time, along its own axis
        self.pasts: dict[str, Variable] = {}  # by flow, its incidence in each row before the start
        self.weights: dict[tuple[str, int], Variable] = {}  # by delay and number of lags
        self._lowered: dict[str, Expr] = {}
        self._by_piece: dict[str, Expr] = {}

    def parameter(self, name: str) -> Expr:
        if name not in self._lowered:
            if name not in self.values:
                return self.undeclared(name)
            with located(f"parameter {name!r}"):
                check_differs(name, self.axes.of_value(self.values[name]), self.axes.of_name(name))
                origin, strata = Origin.of(name), self.strata_of(name)
                self._lowered[name] = self.declared(origin, self.values[name], strata)
        return self._lowered[name]

    def by_piece(self, name: str) -> Expr:
        if name not in self._by_piece:
            value = self.parameter(name)
            for origin in (x for x in self.by_position if x.owner == name):
                positions, curve = self.positions[origin], self.by_position[origin]
                places = self.pieces.places(positions)
                if curve.over.lead and np.any(places != positions.of_row[self.pieces.rows]):
                    own = self.build.take(places, curve, curve.over.lead, self.piece)
                    cell = self.cells[origin]
                    value = self.build.let(where(self.mask(cell), own, value)) if cell else own
            self._by_piece[name] = value
        return self._by_piece[name]

    def set_up(self, name: str) -> None:
        """Lower every value that a name depends on, as must happen before a loop uses it."""
        for used in names_used(self.diagram.factors.get(name, 1)):
            self.set_up(used)
        if is_expression(value := self.values.get(name)):
            for used in names_used(value):
                self.set_up(used)
        elif name not in (*self.diagram.compartments, *self.diagram.definitions):
            self.by_piece(name)

    def undeclared(self, name: str) -> Expr:
        raise CompartmentsError(f"{name!r} cannot be used here: it has no value at this point.")

    def declared(self, origin: Origin, value: Any, strata: tuple[Axis, ...] = ()) -> Expr:
        if is_number(value):
            return self.build.constant(value)
        if is_expression(value):
            return Environment(self).argument(as_expression(value))
        if isinstance(value, Distribution):
            return self.unknown(origin, value, Shape(None, strata))
        if isinstance(value, Varying):
            return self._varying(origin, value, strata)
        if isinstance(value, Pooled):
            return self._pooled(origin, value, strata)
        if isinstance(value, Supplied):
            return self.build.input(Shape(None, value.strata))
        if whole := as_array(self.diagram, value):
            return self.build.constant(
                whole[1], Shape(None, tuple(map(self.strata.__getitem__, whole[0])))
            )
        if is_labelled(self.diagram, value):
            return self.labelled(
                origin, list(entries(self.diagram, value)), strata, Environment(self)
            )
        self.batches.append(self._batch(origin, value))
        return self.build.input()

    def _batch(self, origin: Origin, value: Any) -> Floats:
        if isinstance(value, pd.Series) and len(value) > 3:
            rows, index = self.timeline.index, value.index
            dated = any(x.dtype.kind in "mM" for x in getattr(index, "levels", [index]))
            if dated or index.equals(rows) or index.equals(rows[1:]):
                warn(
                    f"{origin.label!r} is a Series that seems to be by time, but here it makes a "
                    "batch of runs with one value each. A parameter varies in time if it is a "
                    'Series by date, or by an index named "time". For a batch, give an array.'
                )
        return np.asarray(as_batch(value))

    def labelled(
        self,
        origin: Origin,
        parts: list[tuple[Cell, Any]],
        strata: tuple[Axis, ...],
        env: Environment,
    ) -> Expr:
        """Numbers, tables and batches make an array each, and like expressions one term."""
        axes = self.axes.ordered({axis for cell, _ in parts for axis in cell})
        places = {label: i for axis in axes for i, label in enumerate(self.diagram.strata[axis])}
        numbers, terms = np.zeros(self.diagram.shape(axes), object), []  # a Slot stays one
        batches: dict[int, Floats] = {}
        tables: list[tuple[Any, Floats]] = []
        alike: dict[Any, list[tuple[Any, Expr]]] = {}
        flat = np.arange(numbers.size).reshape(numbers.shape)
        for cell, leaf in parts:
            at = tuple(places[cell[axis]] if axis in cell else slice(None) for axis in axes)
            if is_number(leaf):
                numbers[at] = leaf
            elif is_expression(leaf):
                # Within a sum over strata, a number cannot differ by the stratum that it is for.
                node = as_expression(leaf)
                form = node if node.has(*ACROSS) else form_of(node)
                alike.setdefault(form, []).append((at, node))
            elif (by_phase := self._by_phase(origin.at(cell), leaf)) is not None:
                tables.append((at, by_phase))
            elif isinstance(leaf, Distribution | Varying | Pooled):
                rest = tuple(axis for axis in strata if self.labels[axis].name not in cell)
                own = self.declared(origin.at(cell), leaf, rest)
                terms.append(self.mask(cell) * own)
            else:
                batches |= dict.fromkeys(np.ravel(flat[at]), self._batch(origin, leaf))
        over = Shape(None, tuple(self.strata[axis] for axis in axes))
        terms += [self._alike(group, over, env) for group in alike.values()]
        if tables:
            table = np.zeros((*numbers.shape, len(self.phase_starts)))
            for at, by_phase in tables:
                table[at] = by_phase
            along = over._replace(lead=self.phase)
            terms.append(self.build.constant(np.moveaxis(table, -1, 0), along))
        if batches:
            self.batches += [batches.get(place, np.zeros(1)) for place in range(numbers.size)]
            terms.append(self.build.input(over))
        return self.build.let(sympy.Add(self.build.constant(numbers, over), *terms))

    def _by_phase(self, origin: Origin, value: Any) -> Floats | None:
        """A table of plain numbers that changes only between rows, as a covariate does."""
        if type(value) is not Piecewise or not isinstance(value.values, tuple):
            return None
        if origin not in self.positions or any(type(x) not in (int, float) for x in value.values):
            return None
        positions = self.positions[origin]
        if np.any(self.pieces.places(positions) != positions.of_row[self.pieces.rows]):
            return None
        return np.array(value.values, dtype=float)[positions.of_row[self.phase_starts]]

    def _alike(self, group: list[tuple[Any, Expr]], over: Shape, env: Environment) -> Expr:
        """Expressions of one form, each at its own index of `over`, and 0 elsewhere."""
        first, shape = group[0][1], self.build.arguments.dimensions(over)
        # Elsewhere the first one's numbers stand in, which are known to suit the form.
        used, numbers = np.zeros(shape), np.tile(numbers_in(first), (*shape, 1))
        for at, expression in group:
            used[at], numbers[at] = 1, numbers_in(expression)
        own = None
        if not first.has(*ACROSS):
            own = [self.build.constant(x, over) for x in np.moveaxis(numbers, -1, 0)]
        return self.build.constant(used, over) * env.argument(first, own)

    def initial_state(self, initial: Mapping[str, Any]) -> dict[str, Variable]:
        """Every compartment at row 0. One that is not given starts empty. Sets `pasts` too."""
        env = _Start(self, initial, self.diagram.compartments, sympy.Integer(0))
        state = {name: env.name(name) for name in self.diagram.compartments}
        if self.diagram.events:
            state = {
                name: self.build.let(x, state[name].over) for name, x in fired_at_start(env).items()
            }
        for flow in (name for name in self.diagram.named_flows if name in initial):
            along, length = Shape(self.past), self.timeline.step
            times = -length * np.arange(self.build.arguments.sizes[self.past])
            env = _Start(self, initial, [flow], self.build.constant(times, along))
            env.known |= state
            self.pasts[flow] = self.build.let(env.name(flow) * self.build.constant(length), along)
        return state

    def at_start(self, name: str) -> Expr:
        """A parameter's value for use in the initial state."""
        return self.first_row(self.by_piece(name))

    def _pooled(self, origin: Origin, value: Pooled, strata: tuple[Axis, ...]) -> Expr:
        own = tuple(self.strata[axis] for axis in self.axes.pooled_by(value)) or strata
        if not own or not set(own) <= set(strata):
            raise CompartmentsError(
                "a Pooled value differs by stratum. Stratify the model, and if it has several axes "
                'name one, as in by="region".'
            )
        # A level that is a prior still differs along the parameter's other axes.
        others = tuple(axis for axis in strata if axis not in own)
        level = self.declared(origin.part("level"), value.level, others)
        scale = self.declared(origin.part("scale"), value.scale)
        prior, location = value.prior(level)
        arguments = [self.build.let(location), self.build.let(scale)]
        if any(argument.over.lead for argument in arguments):
            raise CompartmentsError(
                "a part of this Pooled varies in time. Multiply two parameters instead."
            )
        return self.unknown(origin, prior, Shape(None, strata), arguments=arguments)

    def _varying(self, origin: Origin, value: Varying, strata: tuple[Axis, ...]) -> Expr:
        if origin not in self.positions:
            raise CompartmentsError("a value that varies in time cannot stand here. Give a number.")
        curve = Curve(self, origin, value, strata)
        self.by_position[origin] = values = self.build.let(curve.lowered(), Shape(curve.axis))
        of_phase = self.positions[origin].of_row[self.phase_starts]
        return self.build.take(of_phase, values, curve.axis, self.phase)


class _Start(Environment):
    """Row 0, or the time before it, where each of `names` stands for its initial value."""

    scope: Scope

    def __init__(
        self, scope: Scope, initial: Mapping[str, Any], names: Sequence[str], time: Expr
    ) -> None:
        super().__init__(scope, time=time)
        self.initial, self.names = initial, names

    def leaf(self, name: str) -> Expr:
        scope = self.scope
        if name not in self.names:
            return scope.at_start(name)
        value, strata = self.initial.get(name, 0), scope.strata_of(name)
        if name in scope.diagram.memory:
            return scope.build.let(self.lower(scope.diagram.memory[name]), Shape(None, strata))
        with located(f"initial value of {name!r}"):
            if is_number(value) and value < 0 and name not in scope.diagram.signed:
                kind = "flow" if name in scope.diagram.named_flows else "compartment"
                raise CompartmentsError(f"it is {value}, but a {kind} cannot be negative.")
            axes, given = scope.axes.of_name(name), scope.axes.of_value(value)
            check_differs(name, given, axes)
            quick = given == axes and as_array(scope.diagram, value)
            is_setting = bool(axes) and name in scope.diagram.settings
            is_size = not (is_setting and name in sizeless(scope.diagram))
            parts = [] if quick else list(entries(scope.diagram, value, 0 if is_size else None))
            for cell, leaf in parts:
                if is_size and not isinstance(leaf, Distribution | Pooled):
                    check_size(leaf, axes - cell.keys() - scope.axes.of_value(leaf))
            origin = Origin.of(name).part("initial")
            if is_expression(value):
                lowered = self.argument(as_expression(value))
            elif is_labelled(scope.diagram, value) and not quick:
                lowered = scope.labelled(origin, parts, strata, self)
            else:
                lowered = scope.declared(origin, value, strata)
        return scope.build.let(lowered, Shape(None, strata))
