"""Runs a diagram through time, by any method, for one set of values or a batch.

This is the work of each call. `prepared.py` has what is done once for all numbers.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from compartments.codegen.kernel import choose_backend
from compartments.diagram.diagram import Diagram
from compartments.language.calendar import Timeline, moment_text
from compartments.language.interventions import Intervention
from compartments.language.noise import on_rates
from compartments.simulation.form import Numbers
from compartments.simulation.prepared import DISCRETE, Prepared, Scheme, prepare
from compartments.simulation.rates import Setting
from compartments.simulation.refinement import (
    COARSE,
    Refined,
    limits_at,
    path_error,
    probes_of,
    pulse_missed_at,
    refine,
    side_by_side,
)
from compartments.simulation.scope import Scope
from compartments.simulation.trajectory import Trajectory
from compartments.support import limits
from compartments.support.arrays import Floats, Integers, finite_number, whole_number
from compartments.support.errors import CompartmentsError, check_known, shorten, warn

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
    noise: Any = None

    def __post_init__(self) -> None:
        check_known("method", [self.method], METHODS)
        whole_number(self.substeps, "substeps")
        object.__setattr__(self, "noise", on_rates(self.noise, self.method))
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
            f'hazards belongs to the methods "multinomial" and "difference", not to {method!r}. '
            "Give one of them as method, or remove hazards."
        )


def simulate(
    diagram: Diagram,
    parameters: Any,
    initial: Any,
    timeline: Timeline,
    solving: Solving,
    interventions: Sequence[Intervention] = (),
    rows: Integers | None = None,
) -> Trajectory:
    # The adaptive solver keeps no past, so fixed steps are halved until they are as accurate.
    halved = solving.method == "ode" and bool(diagram.delayed_flows)
    solving = replace(solving, method="rk4") if halved else solving
    scheme = Scheme(
        solving.method, solving.substeps, solving.backend, solving.hazards, solving.noise
    )
    prepared, numbers = prepare(diagram, parameters, initial, interventions, timeline, scheme)
    members = _members(numbers, solving.replicates)
    points = prepared.points(numbers, members)
    series = _solve(prepared, points, solving, halved=halved)
    doubts = list(prepared.doubts)
    if diagram.delayed_flows:
        doubts += prepared.rows_too_long(points[_probes(points)])
    if solving.method == "rk4" and not halved:
        doubts += _coarse_steps(prepared, points, series)
    if solving.method in DISCRETE and (
        doubt := pulse_missed_at(
            prepared.forcing, lambda: prepared.setting(points[_probes(points)])
        )
    ):
        doubts.append(doubt)
    for message in doubts:
        warn(message)
    if not diagram.strata and (doubt := prepared.signs.doubt(points)):
        warn(doubt)
    return prepared.trajectory(
        points, series, batched=bool(members or solving.replicates), rows=rows
    )


def _members(numbers: Numbers, replicates: int | None) -> int | None:
    """The length of the batch, if any value is an array."""
    if not (lengths := {len(x) for x in numbers if isinstance(x, np.ndarray)}):
        return None
    if len(lengths - {1}) > 1:
        raise CompartmentsError(
            f"arrays of values run side by side, but have lengths {sorted(lengths)}. Give them "
            "one length."
        )
    members = max(lengths)
    if members > 1 and replicates not in (None, members):
        raise CompartmentsError(
            f"the arrays of values have length {members}, which makes one replicate of each, but "
            f"replicates is {replicates}. Remove it, or repeat the values."
        )
    return members


def _probes(points: Floats) -> Integers:
    """Chosen by the inputs in which the members differ."""
    if len(points) == 1:
        return np.zeros(1, dtype=int)
    return probes_of(points[:, np.ptp(points, axis=0) > 0])


def _refined(
    prepared: Prepared, points: Floats, given: Floats, tolerance: float, *, wide: bool
) -> Refined:
    inputs = prepared.step_inputs(points)

    def again(substeps: int, members: Integers) -> Floats:
        finer, own = prepared.fixed_steps(substeps, wide=wide), inputs[members]
        return side_by_side(finer.run(own, prepared.by_compartment(own)))

    steps = limits_at(prepared.forcing, lambda: prepared.setting(points[_probes(points)]))
    return refine(again, given, partial(path_error, tolerance=tolerance), steps)


def _coarse_steps(
    prepared: Prepared, points: Floats, series: Mapping[str, Floats]
) -> Iterator[str]:
    chosen = _probes(points)
    given = side_by_side({name: x[chosen] for name, x in series.items()})
    found = _refined(prepared, points[chosen], given, COARSE, wide=len(points) > 1)
    if found.substeps > prepared.scheme.substeps or len(found.unsettled):
        yield (
            f"the steps are too coarse: finer ones change the results by over {COARSE:.0%}. Use "
            f'method="ode"{"" if len(found.unsettled) else f", or substeps={found.substeps}"}.'
        )


def _solve(prepared: Prepared, points: Floats, solving: Solving, *, halved: bool) -> dict[str, Any]:
    """Each compartment and named flow by member, row (from 0) and stratum, at these inputs."""
    scope, members = prepared.scope, solving.replicates or len(points)
    limits.check_limit(
        "numbers in the result", members * (scope.timeline.rows + 1) * prepared.width,
        limits.RESULT_NUMBERS, "Run fewer replicates at a time, or use a larger step.",
    )  # fmt: skip
    if solving.method in ("rk4", "difference"):
        inputs = prepared.step_inputs(points)
        _check_start(prepared, inputs[:, : prepared.size])
        steps = prepared.fixed_steps(solving.substeps, wide=len(points) > 1)
        series = steps.run(inputs, prepared.by_compartment(inputs))
        if halved:
            tolerance = 100 * solving.tolerance  # that of a step, over a whole run
            found = _refined(
                prepared, points, side_by_side(series), tolerance, wide=len(points) > 1
            )
            series = scope.by_name(found.values)
            if len(found.unsettled):
                warn("the solver cannot follow these rates accurately. Use a smaller step.")
        _check_compartments(scope, series, solving)
        return series
    setting = prepared.setting(points)
    _check_start(prepared, setting.initial)
    if solving.method in STOCHASTIC:
        states = np.broadcast_to(setting.initial, (members, prepared.size))
        simulator, rng = prepared.simulator, np.random.default_rng(solving.seed)
        drawn = simulator.run(states, setting.table, rng, delayed=prepared.delayed(points))
        return simulator.with_whole_counts(drawn)
    results = _solve_adaptively(prepared, setting, solving.tolerance)
    series = scope.by_name(results)
    if not (results.min() >= 0 and results.max() < np.inf):  # spares most runs a look at each
        _check_compartments(scope, series, solving)
    return series


def _check_start(prepared: Prepared, states: Floats) -> None:
    if states.min() >= 0:
        return
    names = prepared.scope.diagram.compartments
    for name, values in zip(names, prepared.by_compartment(states), strict=True):
        if name in prepared.scope.diagram.memory and np.isnan(values).any():
            raise CompartmentsError(
                "the time of a Transfer or a Set comes to before the start. Put its effect in "
                "initial, or start earlier."
            )
        if not np.all(values >= (-np.inf if name in prepared.scope.diagram.signed else 0)):
            raise CompartmentsError(
                f"the initial value of {name!r} comes to {np.min(values):g}. It must be 0 or more."
            )


def _solve_adaptively(prepared: Prepared, setting: Setting, tolerance: float) -> Floats:
    results = np.zeros((len(setting.initial), prepared.scope.timeline.rows + 1, prepared.width))
    lost = prepared.solver.solve_all(setting, tolerance, results)
    if lost:
        warn(
            f"{lost!r} falls below 1e-286, where numbers can no longer follow it, and could "
            "grow again afterwards, so any later wave is mistimed or missing. Add a small inflow, "
            "or use a stochastic method, in which it dies out."
        )
    return results


def _check_compartments(scope: Scope, series: Mapping[str, Floats], solving: Solving) -> None:
    levels = {name: series[name] for name in scope.diagram.compartments}
    largest = max(1.0, *(float(values[:, 0].max()) for values in levels.values()))
    slack = largest * (10 * solving.tolerance if solving.method == "ode" else 1e-13)
    failures = []
    for name, values in levels.items():
        least = -np.finfo(float).max if name in scope.diagram.signed else -slack
        if not (values.min() >= least and values.max() < np.inf):
            bad = ~((values >= least) & (values < np.inf))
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
