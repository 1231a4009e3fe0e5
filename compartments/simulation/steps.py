"""One fixed step of a diagram, and its repetition through time. Simulation and fitting share it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy
from scipy import sparse

from compartments.codegen.program import Axis, Shape, Variable
from compartments.language.functions import Expr
from compartments.simulation.scope import Moment, Scope
from compartments.support.arrays import Integers

Values = dict[str, Expr]


class Change(NamedTuple):
    compartments: Values
    flows: Values  # the named ones


def change(moment: Moment, duration: Expr = 1) -> Change:
    """What the rates of this moment would move in `duration`."""
    diagram, build = moment.scope.diagram, moment.scope.build
    written = {flow: duration * moment.lower(flow.written) for flow in diagram.flows}
    moved = {
        flow: value if flow.rate is None else value * moment.name(str(flow.source))
        for flow, value in written.items()
    }
    net = {}
    for name in diagram.compartments:
        leaving = diagram.flows_out_of(name)
        # Rates are added before they meet the compartment, so that their sum can leave the loop.
        rate = sympy.Add(*(written[flow] for flow in leaving if flow.rate is not None))
        net[name] = build.let(
            sympy.Add(*(moved[flow] for flow in diagram.flows_into(name)))
            - sympy.Add(*(moved[flow] for flow in leaving if flow.rate is None))
            + moment.name(name) * build.let(-rate)
        )
    return Change(net, {name: moved[flow] for name, flow in diagram.named_flows.items()})


def advance(
    scope: Scope, state: Mapping[str, Expr], time: Expr, duration: Expr, method: str
) -> Change:
    """The state one step later, and what the named flows moved in that step."""
    stages = [change(Moment(scope, state, time), duration)]
    weights: list[Expr] = [1]
    if method != "difference":
        weights = [sympy.Rational(weight, 6) for weight in (1, 2, 2, 1)]
        for share in (sympy.S.Half, sympy.S.Half, 1):
            slope = stages[-1].compartments
            trial = {name: scope.build.let(x + share * slope[name]) for name, x in state.items()}
            stages.append(change(Moment(scope, trial, time + share * duration), duration))

    def blend(parts: list[Values]) -> Values:
        return {
            name: sympy.Add(*(w * part[name] for w, part in zip(weights, parts, strict=True)))
            for name in parts[0]
        }

    net = blend([stage.compartments for stage in stages])
    flows = blend([stage.flows for stage in stages])
    return Change({name: x + net[name] for name, x in state.items()}, flows)


@dataclass(frozen=True)
class History:
    """The states around each position of `axis`, and what the named flows moved within it."""

    scope: Scope
    axis: Axis
    before: Mapping[str, Expr]
    after: Mapping[str, Expr]
    flows: Mapping[str, Expr]

    @property
    def per_row(self) -> int:
        return self.scope.substeps if self.axis == self.scope.step else 1

    def level(self, name: str, rows: Integers, target: Axis) -> Variable:
        """A compartment at the end of each of these rows."""
        index = rows * self.per_row - 1
        return self.scope.build.take(index, self.after[name], self.axis, target)

    def level_before(self, name: str, rows: Integers, target: Axis) -> Variable:
        index = (rows - 1) * self.per_row
        return self.scope.build.take(index, self.before[name], self.axis, target)

    def count(self, name: str, first: Integers, last: Integers, target: Axis) -> Variable:
        """A flow's integral over each window of rows, both ends included."""
        size = self.scope.timeline.rows * self.per_row
        matrix = windows((first - 1) * self.per_row, last * self.per_row, size)
        return self.scope.build.apply(matrix, self.flows[name], self.axis, target)


def windows(starts: Integers, stops: Integers, size: int) -> sparse.csr_array:
    """A matrix that sums each slice start:stop of a vector."""
    lengths = stops - starts
    ends = np.cumsum(lengths)
    columns = np.arange(lengths.sum()) + np.repeat(starts - (ends - lengths), lengths)
    entries = np.ones(len(columns)), columns, np.r_[0, ends]
    return sparse.csr_array(entries, shape=(len(starts), size))


def run_steps(scope: Scope, initial: Mapping[str, Variable], method: str) -> History:
    build, names = scope.build, list(initial)
    for name in scope.diagram.parameters:
        scope.set_up(name)
    length = scope.timeline.step / scope.substeps
    duration = build.constant(length)
    time = build.constant(np.arange(build.arguments.sizes[scope.step]) * length, Shape(scope.step))
    flows: Values = {}

    def step(state: list[Variable]) -> list[Expr]:
        moved = advance(scope, dict(zip(names, state, strict=True)), time, duration, method)
        flows.update({name: build.let(value) for name, value in moved.flows.items()})
        return list(moved.compartments.values())

    before, after = build.scan(scope.step, list(initial.values()), step)
    return History(
        scope,
        scope.step,
        dict(zip(names, before, strict=True)),
        dict(zip(names, after, strict=True)),
        flows,
    )
