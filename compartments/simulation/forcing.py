"""Finds where a rate that names `t` changes too quickly for a solver to notice by itself.

A solver judges its error from the points at which it looks, so it can step over a pulse. Interval
bounds cannot miss one. Halving an interval about halves a smooth function's range, so an interval
is halved again for as long as one half keeps nearly all of it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from compartments.codegen.kernel import Kernel
from compartments.language.expressions import as_expression
from compartments.language.functions import TIME
from compartments.simulation.bounds import Bounds
from compartments.simulation.rates import supplied_environment
from compartments.simulation.scope import Scope
from compartments.simulation.values import is_expression, names_reached
from compartments.support.arrays import Floats, Integers
from compartments.support.errors import CompartmentsError

_KEPT = 0.8  # of the range
_NEGLIGIBLE = 1e-10  # of a function's largest range over a row
_HALVINGS, _MOST_INTERVALS = 36, 2_000_000


def names_time(scope: Scope) -> bool:
    """Whether a flow depends on `t`, directly or by way of a definition or a parameter."""
    diagram, flows = scope.diagram, [flow.written for flow in scope.diagram.flows]
    reached = names_reached(flows, diagram, scope.values)
    sources = (diagram.definitions, diagram.factors, scope.values)
    texts = [x[name] for x in sources for name in reached if is_expression(x.get(name))]
    return any(x.has(TIME) for x in (*flows, *map(as_expression, texts)))


class Forcing:
    """Its methods take one member's initial state and table, as a `Setting` holds them."""

    def __init__(self, scope: Scope) -> None:
        self.scope, self.kernel = scope, None
        if not names_time(scope):
            return
        env = supplied_environment(scope)
        build = env.scope.build
        bounds = Bounds(env, build.input())
        for flow in scope.diagram.flows:
            bounds.of(flow.written)
        # Each function apart, so that a large smooth term does not hide a small pulse.
        spans = [x for node, x in bounds.known.items() if node.is_Function or node.is_Pow]
        if spans := [(build.let(low), build.let(high)) for low, high in spans if low != high]:
            ranges = [build.let(high - low) for low, high in spans]
            lows = [build.let(low, x.over) for (low, _), x in zip(spans, ranges, strict=True)]
            self.kernel = Kernel(*build.finish([*ranges, *lows]), "numpy")

    def stops(self, state: Floats, table: Floats) -> Floats:
        """Times, in rows, that close in on every quick change. No step should pass one."""
        ends = [x for begin, end, _ in self._narrow(state, table) for x in (begin, end)]
        return np.unique(np.concatenate([np.empty(0), *ends]))

    def least_substeps(self, state: Floats, table: Floats) -> int:
        """How many equal steps a row needs for no pulse to lie unseen within one."""
        widths = [(end - begin)[hides] for begin, end, hides in self._narrow(state, table)]
        return int(np.ceil(1 / np.concatenate([[1.0], *widths]).min()))

    def _narrow(self, state: Floats, table: Floats) -> Iterator[tuple[Floats, Floats, Any]]:
        """After each halving, the intervals that are left, and whether their ends hide a peak."""
        if (kernel := self.kernel) is None:
            return
        pieces, length = self.scope.pieces, self.scope.timeline.step

        def over(begin: Floats, end: Floats, stretch: Integers) -> list[Floats]:
            states = np.broadcast_to(state, (len(begin), len(state)))
            found = kernel(np.c_[begin * length, states, table[stretch], end * length])
            return np.split(found, 2, axis=1)

        def rise_over(begin: Floats, end: Floats, stretch: Integers) -> Floats:
            with np.errstate(invalid="ignore"):
                return np.abs(over(end, end, stretch)[1] - over(begin, begin, stretch)[1])

        begin, end, stretch = pieces.edges[:-1], pieces.edges[1:], pieces.stretch
        ranges = over(begin, end, stretch)[0]
        floor = _NEGLIGIBLE * np.where(np.isfinite(ranges), ranges, 0).max(axis=0)
        for _ in range(_HALVINGS):
            middle = (begin + end) / 2
            begin, end, stretch = np.r_[begin, middle], np.r_[middle, end], np.r_[stretch, stretch]
            whole, ranges = np.r_[ranges, ranges], over(begin, end, stretch)[0]
            quick = (ranges > floor) & (ranges >= _KEPT * whole)
            if not (left := quick.any(axis=1)).any():
                return
            begin, end, stretch, ranges = begin[left], end[left], stretch[left], ranges[left]
            rise, half = rise_over(begin, end, stretch), (end - begin) / 2
            # What is not finite even at a point depends on the state, and is the solver's matter.
            quick = quick[left] & np.isfinite(rise)
            # A peak at one end looks like a mere step, until the interval is widened.
            rise = np.fmin(rise, rise_over(begin - half, end + half, stretch))
            hides, left = np.any(quick & (rise < ranges / 2), axis=1), quick.any(axis=1)
            begin, end, stretch, ranges = begin[left], end[left], stretch[left], ranges[left]
            if len(begin) > _MOST_INTERVALS:
                raise CompartmentsError(
                    "a rate that names t swings millions of times within the run. Check its "
                    "period, or use its average."
                )
            yield begin, end, hides[left]
