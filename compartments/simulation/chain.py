"""The multinomial chain: in each step, each member of a compartment takes one flow out, or stays.

Inflows are Poisson. A flow's probability is its rate times the step, or with `hazards` its share
of 1 - exp(-step * the sum of the rates out of its source).
"""

import math

import numpy as np

from compartments.codegen.jit import Handle, call, compiled
from compartments.simulation.edges import (
    COUNTER,
    FINE,
    LARGEST,
    OUTPUT,
    PER_MEMBER,
    SOURCE,
    TARGET,
    Edges,
    transfer,
)
from compartments.simulation.variates import Key, binomial, branch, poisson
from compartments.support.arrays import Floats, Integers


@compiled
def step(
    edges: Edges,
    rates: Handle,
    parameters: Floats,
    row: int,
    state: Floats,
    counts: Floats,
    rng: np.random.Generator,
) -> int:
    """Take `state` in place from the end of `row - 1` to the end of `row`, and add to `counts`.

    `parameters` are those of the row's phase. Returns FINE, or else the edge whose rate is negative
    or not finite, or whose source's probabilities pass 1; `state` is then of no use.
    """
    key = branch(np.uint64(rng.random() * 2.0**53), 0)
    return _keyed_step(edges, rates, parameters, row, state, counts, key)


@compiled
def _keyed_step(
    edges: Edges, rates: Handle, parameters: Floats, row: int, state: Floats, counts: Floats,
    row_key: Key,
) -> int:  # fmt: skip
    table, weights, inputs, outputs = edges.table, edges.weights, rates.inputs, rates.outputs
    length = edges.row_length / edges.substeps
    for i in range(len(parameters)):
        inputs[1 + edges.size + i] = parameters[i]
    # Substep -1 makes the transfers.
    for substep in range(-1 if len(table) > edges.flows else 0, edges.substeps):
        key = branch(row_key, substep + 1)
        inputs[0] = (row - 1) * edges.row_length + max(substep, 0) * length
        for i in range(edges.size):
            inputs[1 + i] = state[i]
        call(rates)
        if substep < 0:
            fault = transfer(edges, outputs, state, key)
            if fault != FINE:
                return fault
            continue
        last = 0
        while last < edges.flows:
            first, source = last, table[last, SOURCE]
            while last < edges.flows and table[last, SOURCE] == source:
                last += 1
            members = inputs[1 + source] if source >= 0 else 1.0
            if members == 0:
                continue
            total = 0.0
            for edge in range(first, last):
                rate = outputs[table[edge, OUTPUT]] * weights[edge]
                if not 0 <= rate < LARGEST:
                    return edge
                total += rate if table[edge, PER_MEMBER] else rate / members
            scale = length
            if source >= 0 and edges.hazards and total > 0:
                scale = -math.expm1(-total * length) / total
            elif source >= 0 and total * length > 1 + 1e-12:
                return first
            left, rest = members, 1.0
            for edge in range(first, last):
                chance = scale * outputs[table[edge, OUTPUT]] * weights[edge]
                if source < 0:
                    moved = poisson(branch(key, edge), chance)
                elif chance > 0:
                    if not table[edge, PER_MEMBER]:
                        chance /= members
                    moved = binomial(branch(key, edge), left, chance / max(rest, chance))
                    left, rest = left - moved, rest - chance
                    state[source] -= moved
                else:
                    continue
                if table[edge, TARGET] >= 0:
                    state[table[edge, TARGET]] += moved
                if table[edge, COUNTER] >= 0:
                    counts[table[edge, COUNTER]] += moved
    return FINE


@compiled
def run_chain(
    edges: Edges, rates: Handle, parameters: Floats, phase_of_row: Integers, first_row: int,
    keys: Key, results: Integers,
) -> int:  # fmt: skip
    """Fill each member's rows of `results`, given its first. Stops at the first edge at fault."""
    current = np.zeros(results.shape[2])
    state, counts = current[: edges.size], current[edges.size :]
    for member in range(len(results)):
        for i in range(edges.size):
            state[i] = results[member, 0, i]
        for done in range(1, results.shape[1]):
            row = first_row + done
            values = parameters[member if len(parameters) > 1 else 0, phase_of_row[row - 1]]
            key = branch(keys[member], row)
            fault = _keyed_step(edges, rates, values, row, state, counts, key)
            if fault != FINE:
                return fault
            for i in range(len(current)):
                results[member, done, i] = current[i]
            for i in range(len(counts)):
                counts[i] = 0.0
    return FINE
