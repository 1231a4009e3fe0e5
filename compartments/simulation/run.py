"""Runs a diagram through time, by any method, for one set of values or a batch."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from compartments.codegen.kernel import Kernel, choose_backend
from compartments.codegen.program import Shape, Variable
from compartments.diagram.diagram import Diagram
from compartments.language.calendar import Timeline, moment_text
from compartments.simulation.adaptive import AdaptiveSolver
from compartments.simulation.rates import Setting, leaves_by_phase
from compartments.simulation.reproduction import reproduction_along
from compartments.simulation.scope import Scope
from compartments.simulation.steps import run_steps
from compartments.simulation.trajectory import Trajectory
from compartments.simulation.values import as_mapping, checked_values
from compartments.support import limits
from compartments.support.arrays import Floats, finite_number, whole_number
from compartments.support.errors import CompartmentsError, check_known
from compartments.support.progress import progress_bar

METHODS = ("ode", "difference", "rk4")


@dataclass(frozen=True)
class Solving:
    method: str = "ode"
    substeps: int = 1
    tolerance: float = 1e-8
    backend: str = "numba"

    def __post_init__(self) -> None:
        check_known("method", [self.method], METHODS)
        whole_number(self.substeps, "substeps")
        if not 1e-13 <= finite_number(self.tolerance, "tolerance") <= 0.01:
            raise CompartmentsError(f"tolerance must be from 1e-13 to 0.01: {self.tolerance}.")
        object.__setattr__(self, "backend", choose_backend(self.backend))


def simulate(
    diagram: Diagram, parameters: Any, initial: Any, timeline: Timeline, solving: Solving
) -> Trajectory:
    initial = as_mapping(initial, "initial")
    values = checked_values(diagram, as_mapping(parameters, "parameters"), initial)
    scope = Scope(diagram, values, timeline, substeps=solving.substeps)
    state = scope.initial_state(initial)
    for name in diagram.parameters:
        scope.set_up(name)
    lengths = {len(batch) for batch in scope.batches}
    if len(lengths - {1}) > 1:
        raise CompartmentsError(
            f"arrays of values run side by side, but have lengths {sorted(lengths)}. Give them "
            "one length."
        )
    members = max(lengths, default=1)
    points = np.array([np.broadcast_to(batch, members) for batch in scope.batches])
    points = points.reshape(len(scope.batches), members).T
    series = solve(scope, state, points, solving)
    return trajectory_of(scope, points, series, batched=bool(scope.batches))


def trajectory_of(
    scope: Scope, points: Floats, series: Mapping[str, Floats], *, batched: bool
) -> Trajectory:
    labels = {name: tuple(scope.labels[axis] for axis in scope.strata_of(name)) for name in series}
    reproduction = partial(reproduction_along, scope, points, series)
    return Trajectory(scope.timeline.index, series, labels, batched, reproduction)


def solve(
    scope: Scope, initial: Mapping[str, Variable], points: Floats, solving: Solving
) -> dict[str, Floats]:
    """Each compartment and named flow by member, row (from 0) and stratum, at these inputs."""
    names = [*scope.diagram.compartments, *scope.diagram.named_flows]
    shapes = [scope.build.arguments.dimensions(Shape(None, scope.strata_of(n))) for n in names]
    widths = [math.prod(shape) for shape in shapes]
    rows = scope.timeline.rows + 1
    limits.check_limit(
        "numbers in the result", len(points) * rows * sum(widths), limits.RESULT_NUMBERS,
        "Run fewer replicates at a time, or use a larger step.",
    )  # fmt: skip
    start = scope.evaluate(list(initial.values()), points)
    for name, values in zip(names, start, strict=False):
        if not np.all(values >= 0):
            raise CompartmentsError(
                f"the initial value of {name!r} comes to {np.min(values):g}. It must be 0 or more."
            )
    if solving.method == "ode":
        results = _solve_adaptively(scope, start, points, solving)
        parts = np.split(results, np.cumsum(widths)[:-1], axis=2)
        arrays = [x.reshape(-1, rows, *shape) for x, shape in zip(parts, shapes, strict=True)]
    else:
        arrays = _take_steps(scope, initial, start, points, solving)
    series = dict(zip(names, arrays, strict=True))
    _check_compartments(scope, series, solving)
    return series


def _solve_adaptively(
    scope: Scope, start: list[Floats], points: Floats, solving: Solving
) -> Floats:
    leaves = scope.evaluate(leaves_by_phase(scope), points)
    setting = Setting.of(start, leaves, len(scope.phase_starts))
    solver = AdaptiveSolver(scope, solving.tolerance, solving.backend)
    results = np.zeros((len(points), scope.timeline.rows + 1, solver.kernel.output_size))
    with progress_bar("Simulating", len(points), unit="run") as bar:
        for member in range(len(points)):
            solver.solve(setting.initial[member], setting.table[member], results[member])
            bar.update()
    return results


def _take_steps(
    scope: Scope,
    initial: Mapping[str, Variable],
    start: list[Floats],
    points: Floats,
    solving: Solving,
) -> list[Floats]:
    history = run_steps(scope, initial, solving.method)
    rows = np.arange(1, scope.timeline.rows + 1)
    outputs = [history.level(name, rows, scope.row) for name in initial]
    outputs += [history.count(name, rows, rows, scope.row) for name in history.flows]
    kernel = Kernel(*scope.build.finish(outputs), solving.backend, wide=len(points) > 1)
    later = kernel.split(kernel(points))
    first = start + [np.zeros_like(flow[:, 0]) for flow in later[len(start) :]]
    return [np.concatenate([x[:, None], y], axis=1) for x, y in zip(first, later, strict=True)]


def _check_compartments(scope: Scope, series: Mapping[str, Floats], solving: Solving) -> None:
    levels = {name: series[name] for name in scope.diagram.compartments}
    largest = max(1.0, *(float(values[:, 0].max()) for values in levels.values()))
    slack = largest * (10 * solving.tolerance if solving.method == "ode" else 1e-13)
    failures = []
    for name, values in levels.items():
        if not (values.min() >= -slack and values.max() < np.inf):
            bad = ~((values >= -slack) & (values < np.inf))
            failures.append((int(np.nonzero(bad)[1].min()), name))
    if failures:
        row, name = min(failures)
        advice = "Look for a negative rate or a division by zero."
        if solving.method != "ode":
            advice += ' If the rates are right, the step is too long: raise substeps, or use "ode".'
        raise CompartmentsError(
            f"{name!r} is {np.min(levels[name][:, row]):g} at "
            f"{moment_text(scope.timeline.index[row])}, which no compartment can be. {advice}"
        )
