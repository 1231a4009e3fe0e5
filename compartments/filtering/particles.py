"""The bootstrap particle filter's compiled loop (Gordon, Salmond and Smith 1993)."""

import math
from typing import NamedTuple

import numpy as np

from compartments.codegen.jit import Handle, call_each, compiled, copy
from compartments.density.compiled import POSSIBLE
from compartments.simulation.edges import FINE, Edges
from compartments.simulation.euler_multinomial import step_together
from compartments.simulation.variates import Key, branch, uniform
from compartments.support.arrays import Floats, Integers


class Observing(NamedTuple):
    """What the observation kernel takes from a particle, and what it gives."""

    places: Integers  # in a particle's compartments and counts
    first_rows: Integers  # by input and row: where its window opens
    active: Floats  # by row and output: whether that series is observed
    lanes: int


class Particles(NamedTuple):
    """Particle j of a row descends from particle `parents[row, j]` of the row before."""

    values: Floats  # row, compartment or count, particle
    parents: Integers
    weights: Floats  # row, particle; each row adds up to 1


@compiled
def _start(initial: Floats, key: Key, values: Floats) -> None:
    """Rounds at random, keeping each compartment's mean and a total that is whole already."""
    for particle in range(values.shape[1]):
        carried = uniform(branch(key, particle))
        for place in range(len(initial)):
            whole = math.floor(initial[place] + carried)
            values[place, particle], carried = whole, initial[place] + carried - whole


@compiled
def _resample(weights: Floats, offset: float, parents: Integers) -> None:
    """Systematic resampling: evenly spaced points of the cumulative weights, from one draw."""
    count, chosen, reached = len(weights), 0, weights[0]
    for particle in range(count):
        while reached < (particle + offset) / count and chosen < count - 1:
            chosen += 1
            reached += weights[chosen]
        parents[particle] = chosen


@compiled
def _weigh(
    kernel: Handle,
    observing: Observing,
    given: Floats,
    particles: Particles,
    row: int,
    scratch: Floats,
) -> float:
    """Sets the row's weights, and returns the logarithm of their mean before scaling."""
    count, weights = len(scratch), particles.weights[row]
    for particle in range(count):
        copy(given, scratch[particle, : len(given)])
        for number, place in enumerate(observing.places):
            total, ancestor = 0.0, particle
            for earlier in range(row, observing.first_rows[number, row - 1] - 1, -1):
                total += particles.values[earlier, place, ancestor]
                ancestor = particles.parents[earlier, ancestor]
            scratch[particle, len(given) + number] = total
    densities = np.empty((count, observing.active.shape[1]))
    call_each(kernel, observing.lanes, scratch, densities)
    best = -math.inf
    for particle in range(count):
        total = 0.0
        for series in range(densities.shape[1]):
            if observing.active[row - 1, series]:
                total += densities[particle, series]
        weights[particle] = total if abs(total) < POSSIBLE else -math.inf
        best = max(best, weights[particle])
    if best == -math.inf:
        return best
    total = 0.0
    for particle in range(count):
        weights[particle] = math.exp(weights[particle] - best)
        total += weights[particle]
    for particle in range(count):
        weights[particle] /= total
    return best + math.log(total / count)


@compiled
def run_filter(
    edges: Edges, rates: Handle, kernel: Handle, observing: Observing, initial: Floats,
    parameters: Floats, given: Floats, seed: Key, particles: Particles,
) -> tuple[float, int, int]:  # fmt: skip
    """Returns the log-likelihood, the last row reached, and the edge at fault there or FINE.

    `parameters` are as for `step_together`, and `given` has a row for each row from 1.
    """
    rows, width, count = particles.values.shape
    keys, key = np.empty(count, dtype=np.uint64), seed[0]
    scratch = np.empty((count, given.shape[1] + len(observing.places)))
    _start(initial, branch(key, 0), particles.values[0])
    for particle in range(count):
        particles.weights[0, particle] = 1 / count
    total = 0.0
    for row in range(1, rows):
        row_key, parents, now = branch(key, row), particles.parents[row], particles.values[row]
        _resample(particles.weights[row - 1], uniform(branch(row_key, count)), parents)
        for particle in range(count):
            keys[particle] = branch(row_key, particle)
            for place in range(width):
                inherited = particles.values[row - 1, place, parents[particle]]
                now[place, particle] = inherited if place < edges.size else 0.0
        fault = step_together(
            edges, rates, parameters, row, now[: edges.size], now[edges.size :], keys
        )
        if fault != FINE:
            return -math.inf, row, fault
        total += _weigh(kernel, observing, given[row - 1], particles, row, scratch)
        if total == -math.inf:
            return total, row, FINE
    return total, rows - 1, FINE
