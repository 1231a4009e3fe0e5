"""Runs a diagram through time, by any method, for one set of values or a batch."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from compartments.simulation.forcing import Forcing
from compartments.simulation.interventions import names_needed, over_too_soon, tables_ending_early
from compartments.simulation.rates import Setting
from compartments.simulation.refinement import (
    COARSE,
    missed_pulse,
    path_error,
    probes_of,
    refine,
    side_by_side,
    step_limits,
)
from compartments.simulation.reproduction import reproduction_along
from compartments.simulation.scope import Scope
from compartments.simulation.signs import negative_rate
from compartments.simulation.steps import from_row_0, run_steps
from compartments.simulation.stochastic import Simulator
from compartments.simulation.trajectory import Trajectory
from compartments.simulation.values import as_mapping, as_parameters, checked_values
from compartments.support import limits
from compartments.support.arrays import Floats, Integers, finite_number, whole_number
from compartments.support.errors import CompartmentsError, check_known, shorten, warn
from compartments.support.progress import progress_bar

STOCHASTIC = ("multinomial", "gillespie")
_DISCRETE = ("difference", "multinomial")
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
    needed = names_needed([*diagram.interventions, *interventions])
    values = checked_values(diagram, as_parameters(parameters), initial, also_needed=needed)

    def lowered(substeps: int) -> tuple[Scope, dict[str, Variable]]:
        scope = Scope(
            diagram, values, timeline, substeps=substeps, interventions=interventions,
            clock="discrete" if solving.method in _DISCRETE else "continuous",
        )  # fmt: skip
        state = scope.initial_state(initial)
        for name in (*scope.diagram.needs, *needed):
            scope.set_up(name)
        return scope, state

    scope, state = lowered(solving.substeps)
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
    doubts = [*over_too_soon([*diagram.interventions, *interventions], timeline)]
    doubts += tables_ending_early(values, [*diagram.interventions, *interventions], timeline)
    if solving.method == "rk4":
        doubts += _coarse_steps(lowered, scope, state, points, series, solving)
    if solving.method in _DISCRETE and (doubt := missed_pulse(scope, state, points)):
        doubts.append(doubt)
    for message in doubts:
        warn(message)
    if not diagram.strata and (doubt := negative_rate(scope, state, points)):
        warn(doubt)
    return trajectory_of(scope, points, series, batched=bool(scope.batches or solving.replicates))


def _coarse_steps(
    lowered: Callable[[int], tuple[Scope, dict[str, Variable]]], scope: Scope,
    state: Mapping[str, Variable], points: Floats, series: Mapping[str, Floats], solving: Solving,
) -> Iterator[str]:  # fmt: skip
    chosen = probes_of(points)
    probes, given = points[chosen], side_by_side({name: x[chosen] for name, x in series.items()})

    def again(substeps: int, members: Integers) -> Floats:
        finer, start = lowered(substeps)
        levels = finer.evaluate(list(start.values()), probes[members])
        return side_by_side(
            _take_steps(finer, start, levels, probes[members], solving, len(points))
        )

    steps = step_limits(Forcing(scope), state, probes)
    found = refine(again, given, partial(path_error, tolerance=COARSE), steps)
    if found.substeps > scope.substeps or len(found.unsettled):
        yield (
            f"the steps are too coarse: finer ones change the results by over {COARSE:.0%}. Use "
            f'method="ode"{"" if len(found.unsettled) else f", or substeps={found.substeps}"}.'
        )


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
        states, table = Setting.of(scope, start, points)
        exact = solving.method == "gillespie"
        process = Simulator(scope, solving.backend, hazards=solving.hazards, exact=exact)
        states = np.broadcast_to(states, (members, states.shape[1]))
        return process.run(states, table, np.random.default_rng(solving.seed))
    if solving.method == "ode":
        series = scope.by_name(_solve_adaptively(scope, start, points, solving))
    else:
        series = _take_steps(scope, initial, start, points, solving, len(points))
    _check_compartments(scope, series, solving)
    return series


def _solve_adaptively(
    scope: Scope, start: list[Floats], points: Floats, solving: Solving
) -> Floats:
    setting = Setting.of(scope, start, points)
    solver = AdaptiveSolver(scope, solving.tolerance, solving.backend)
    results = np.zeros((len(points), scope.timeline.rows + 1, solver.kernel.output_size))
    with progress_bar("Simulating", len(points), unit="run") as bar:
        for member in range(len(points)):
            solver.solve(setting.initial[member], setting.table[member], results[member])
            bar.update()
    if solver.lost:
        warn(
            f"{solver.lost!r} falls below 1e-286, where numbers can no longer follow it, and could "
            "grow again afterwards, so any later wave is mistimed or missing. Add a small inflow, "
            "or use a stochastic method, in which it dies out."
        )
    return results


def _take_steps(
    scope: Scope,
    initial: Mapping[str, Variable],
    start: list[Floats],
    points: Floats,
    solving: Solving,
    batch: int,
) -> dict[str, Floats]:
    history = run_steps(scope, initial, "hazards" if solving.hazards else solving.method)
    kernel = Kernel(*scope.build.finish(history.by_row()), solving.backend, wide=batch > 1)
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
