"""Runs a diagram through time, by any method, for one set of values or a batch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy

from compartments.codegen.kernel import Kernel, choose_backend
from compartments.codegen.program import Shape, Variable
from compartments.diagram.diagram import Diagram
from compartments.language.calendar import Timeline, moment_text
from compartments.language.interventions import Intervention
from compartments.simulation.adaptive import AdaptiveSolver
from compartments.simulation.interventions import names_needed, over_too_soon
from compartments.simulation.rates import Setting, leaves_by_phase
from compartments.simulation.reproduction import reproduction_along
from compartments.simulation.scope import Scope
from compartments.simulation.signs import negative_rate
from compartments.simulation.steps import from_row_0, run_steps
from compartments.simulation.stochastic import Simulator
from compartments.simulation.trajectory import Trajectory
from compartments.simulation.values import as_mapping, checked_values
from compartments.support import limits
from compartments.support.arrays import Floats, finite_number, whole_number
from compartments.support.errors import CompartmentsError, check_known, shorten, warn
from compartments.support.progress import progress_bar

STOCHASTIC = ("multinomial", "gillespie")
METHODS = ("ode", "difference", "rk4", *STOCHASTIC)


@dataclass(frozen=True)
class Solving:
    method: str = "ode"
    substeps: int = 1
    tolerance: float = 1e-8
    backend: str = "numba"
    hazards: bool = False
    replicates: int | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        check_known("method", [self.method], METHODS)
        whole_number(self.substeps, "substeps")
        check_hazards(self.hazards, self.method)
        if self.seed is not None:
            whole_number(self.seed, "seed", least=0)
        if self.replicates is not None:
            whole_number(self.replicates, "replicates")
            if self.method not in STOCHASTIC:
                raise CompartmentsError(
                    f"every replicate of method {self.method!r} would be the same. Remove "
                    'replicates, or use method="multinomial" or "gillespie".'
                )
        if not 1e-13 <= finite_number(self.tolerance, "tolerance") <= 0.01:
            raise CompartmentsError(f"tolerance must be from 1e-13 to 0.01: {self.tolerance}.")
        object.__setattr__(self, "backend", choose_backend(self.backend))


def check_hazards(hazards: Any, method: str) -> None:
    if not isinstance(hazards, bool):
        raise CompartmentsError(f"hazards must be true or false, but is {shorten(hazards)}.")
    if hazards and method not in ("multinomial", "difference"):
        raise CompartmentsError(
            f'hazards belongs to the methods "multinomial" and "difference", not to {method!r}.'
        )


def simulate(
    diagram: Diagram,
    parameters: Any,
    initial: Any,
    timeline: Timeline,
    solving: Solving,
    interventions: Sequence[Intervention] = (),
) -> Trajectory:
    initial = as_mapping(initial, "initial")
    parameters = as_mapping(parameters, "parameters")
    needed = names_needed([*diagram.interventions, *interventions])
    values = checked_values(diagram, parameters, initial, also_needed=needed)
    scope = Scope(diagram, values, timeline, substeps=solving.substeps, interventions=interventions)
    state = scope.initial_state(initial)
    for name in (*scope.diagram.needs, *needed):
        scope.set_up(name)
    lengths = {len(batch) for batch in scope.batches}
    if len(lengths - {1}) > 1:
        raise CompartmentsError(
            f"arrays of values run side by side, but have lengths {sorted(lengths)}. Give them "
            "one length."
        )
    members = max(lengths, default=1)
    if members > 1 and solving.replicates not in (None, members):
        raise CompartmentsError(
            f"the arrays of values have length {members}, which makes one replicate of each, but "
            f"replicates is {solving.replicates}. Remove it, or repeat the values."
        )
    points = np.array([np.broadcast_to(batch, members) for batch in scope.batches])
    points = points.reshape(len(scope.batches), members).T
    series = solve(scope, state, points, solving)
    for idle in over_too_soon([*diagram.interventions, *interventions], timeline):
        warn(idle)
    if not diagram.strata and (doubt := negative_rate(scope, state, points)):
        warn(doubt)
    return trajectory_of(scope, points, series, batched=bool(scope.batches or solving.replicates))


def trajectory_of(
    scope: Scope, points: Floats, series: Mapping[str, Floats], *, batched: bool
) -> Trajectory:
    labels = {name: tuple(scope.labels[axis] for axis in scope.strata_of(name)) for name in series}
    reproduction = partial(reproduction_along, scope, points, series)
    diagram = scope.diagram
    totals = {
        name: [term.name for term in terms]
        for name, value in diagram.defined.items()
        for terms in [sympy.Add.make_args(diagram.expand(value))]
        if all(term.is_Symbol and term.name in diagram.compartments for term in terms)
    }
    return Trajectory(scope.timeline.index, series, labels, batched, reproduction, totals)


def solve(
    scope: Scope, initial: Mapping[str, Variable], points: Floats, solving: Solving
) -> dict[str, Any]:
    """Each compartment and named flow by member, row (from 0) and stratum, at these inputs."""
    names = [*scope.diagram.compartments, *scope.diagram.named_flows]
    shapes = [scope.build.arguments.dimensions(Shape(None, scope.strata_of(n))) for n in names]
    widths = [math.prod(shape) for shape in shapes]
    rows, members = scope.timeline.rows + 1, solving.replicates or len(points)
    limits.check_limit(
        "numbers in the result", members * rows * sum(widths), limits.RESULT_NUMBERS,
        "Run fewer replicates at a time, or use a larger step.",
    )  # fmt: skip
    start = scope.evaluate(list(initial.values()), points)
    for name, values in zip(names, start, strict=False):
        if not np.all(values >= 0):
            raise CompartmentsError(
                f"the initial value of {name!r} comes to {np.min(values):g}. It must be 0 or more."
            )
    if solving.method in STOCHASTIC:
        states, table = _setting(scope, start, points)
        exact = solving.method == "gillespie"
        process = Simulator(scope, solving.backend, hazards=solving.hazards, exact=exact)
        states = np.broadcast_to(states, (members, states.shape[1]))
        return process.run(states, table, np.random.default_rng(solving.seed))
    if solving.method == "ode":
        series = scope.by_name(_solve_adaptively(scope, start, points, solving))
    else:
        series = _take_steps(scope, initial, start, points, solving)
    _check_compartments(scope, series, solving)
    return series


def _setting(scope: Scope, start: list[Floats], points: Floats) -> Setting:
    leaves = scope.evaluate(leaves_by_phase(scope), points)
    return Setting.of(start, leaves, len(scope.phase_starts))


def _solve_adaptively(
    scope: Scope, start: list[Floats], points: Floats, solving: Solving
) -> Floats:
    setting = _setting(scope, start, points)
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
) -> dict[str, Floats]:
    history = run_steps(scope, initial, "hazards" if solving.hazards else solving.method)
    kernel = Kernel(*scope.build.finish(history.by_row()), solving.backend, wide=len(points) > 1)
    later = kernel.split(kernel(points))
    return from_row_0([*initial, *history.flows], start, later)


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
