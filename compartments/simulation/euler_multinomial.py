"""Euler-multinomial steps: in each, every member of a compartment takes one flow out, or stays.

Inflows are Poisson. A flow's probability is its rate times the step, or with `hazards` its share
of 1 - exp(-step * the sum of the rates out of its source).
"""

import math

import numpy as np

from compartments.codegen.jit import Handle, borrowing, call, compiled, exact_inner
from compartments.simulation.edges import (
    COUNTER,
    FINE,
    LARGEST,
    OUTPUT,
    PER_MEMBER,
    SOURCE,
    TARGET,
    WHOLE,
    Edges,
    piece_key,
    transfer,
)
from compartments.simulation.pieces import SLIVER
from compartments.simulation.variates import Key, binomials, branch, poisson
from compartments.support.arrays import Floats, Integers

_SCRATCH_ROWS = 11  # besides one for each place of the state and each rate


@exact_inner
def _evaluate(rates: Handle, time: float, states: Floats, parameters: Floats, member: int) -> None:
    inputs, size = rates.inputs, len(states)
    inputs[0] = time
    for i in range(size):
        inputs[1 + i] = states[i, member]
    for i in range(parameters.shape[1]):
        inputs[1 + size + i] = parameters[min(member, len(parameters) - 1), i]
    call(rates)


@exact_inner
def _per_member(edges: Edges, edge: int, sizes: Floats, members: Floats, out: Floats) -> None:
    size, weight = sizes[edges.table[edge, OUTPUT]], edges.weights[edge]
    if edges.table[edge, PER_MEMBER]:
        for m in range(len(out)):
            out[m] = size[m] * weight if members[m] > 0 else 0.0
    else:
        for m in range(len(out)):
            out[m] = size[m] * weight / members[m] if members[m] > 0 else 0.0


@exact_inner
def _first_outside(values: Floats, most: float) -> int:
    """The first place whose value is not from 0 to `most`, or -1."""
    inside = 0
    for m in range(len(values)):
        inside += (values[m] >= 0) & (values[m] <= most)
    if inside < len(values):
        for m in range(len(values)):
            if not 0 <= values[m] <= most:
                return m
    return -1


@compiled
def step_together(
    edges: Edges, rates: Handle, parameters: Floats, row: int, states: Floats, counts: Floats,
    row_keys: Key,
) -> int:  # fmt: skip
    """Take `states` in place from the end of `row - 1` to the end of `row`, and add to `counts`.

    Returns FINE, or else the edge whose rate is negative or not finite, or whose source's
    probabilities pass 1; `states` is then of no use. Each member has a key of its own.
    `states` and `counts` have a column for each member. `parameters` is by stretch, member (or one
    for all) and parameter.
    """
    memory = np.empty((_SCRATCH_ROWS + edges.size + len(rates.outputs), len(row_keys)))
    keys = np.empty((2, len(row_keys)), dtype=np.uint64)
    return _step_row(edges, rates, parameters, row, states, counts, row_keys, memory, keys, True)


@exact_inner
def _step_row(
    edges: Edges, rates: Handle, parameters: Floats, row: int, states: Floats, counts: Floats,
    row_keys: Key, memory: Floats, keys: Key, transfers: bool | None,
) -> int:  # fmt: skip
    """If `transfers` is None the diagram has none, and numba does not compile their code."""
    first, piece_keys = edges.pieces.first_of_row[row - 1], keys[0]
    for piece in range(first, edges.pieces.first_of_row[row]):
        for m in range(len(piece_keys)):
            piece_keys[m] = piece_key(row_keys[m], piece - first)
        values = parameters[edges.pieces.stretch[piece]]
        if transfers is not None and len(edges.table) > edges.flows:
            fault = _transfer_each(edges, rates, values, piece, states, piece_keys)
            if fault != FINE:
                return fault
        fault = _step_through(
            edges, rates, values, piece, states, counts, piece_keys, memory, keys[1]
        )
        if fault != FINE:
            return fault
    return FINE


@exact_inner
def _span(edges: Edges, piece: int) -> tuple[float, float, float, float]:
    """When the piece's row begins, a step's length, and the piece's ends in steps since then."""
    whole_rows = math.floor(edges.pieces.edges[piece])
    begin = (edges.pieces.edges[piece] - whole_rows) * edges.substeps
    end = (edges.pieces.edges[piece + 1] - whole_rows) * edges.substeps
    return whole_rows * edges.row_length, edges.row_length / edges.substeps, begin, end


@exact_inner
def _transfer_each(
    edges: Edges, rates: Handle, parameters: Floats, piece: int, states: Floats, piece_keys: Key
) -> int:
    start, step, begin, _ = _span(edges, piece)
    for m in range(len(piece_keys)):
        _evaluate(rates, start + begin * step, states, parameters, m)
        fault = transfer(edges, rates.outputs, rates.inputs[1:], branch(piece_keys[m], 0))
        if fault != FINE:
            return fault
        for i in range(edges.size):
            states[i, m] = rates.inputs[1 + i]
    return FINE


@exact_inner
def _step_through(
    edges: Edges, rates: Handle, parameters: Floats, piece: int, states: Floats, counts: Floats,
    piece_keys: Key, memory: Floats, keys: Key,
) -> int:  # fmt: skip
    table, inputs, outputs, width = edges.table, rates.inputs, rates.outputs, len(piece_keys)
    start, step, begin, end = _span(edges, piece)
    left, rest, scale, share, moved = memory[0], memory[1], memory[2], memory[3], memory[4]
    work, before = memory[5:10], memory[10 : _SCRATCH_ROWS + edges.size]
    sizes = memory[_SCRATCH_ROWS + edges.size :]
    for m in range(width):
        before[edges.size, m] = 1.0  # the outside, as if one member made each inflow
    sliver = SLIVER * edges.substeps
    for substep in range(math.floor(begin + sliver), math.ceil(end - sliver)):
        time = start + max(substep, begin) * step
        length = (min(substep + 1, end) - max(substep, begin)) * step
        for m in range(width):
            if m == 0 or len(parameters) > 1:
                _evaluate(rates, time, states, parameters, m)
            else:
                for i in range(edges.size):
                    inputs[1 + i] = states[i, m]
                call(rates)
            for i in range(len(outputs)):
                sizes[i, m] = outputs[i]
        for i in range(edges.size):
            for m in range(width):
                before[i, m] = states[i, m]
        last = 0
        while last < edges.flows:
            first, source = last, table[last, SOURCE]
            while last < edges.flows and table[last, SOURCE] == source:
                last += 1
            members = before[source]
            for m in range(width):
                left[m], rest[m], scale[m] = members[m], 1.0, 0.0
            for edge in range(first, last):
                _per_member(edges, edge, sizes, left, share)
                for m in range(width):
                    scale[m] += share[m] * length
                if not table[edge, WHOLE]:  # it may be a net rate, of either sign
                    continue
                member = _first_outside(share, LARGEST)
                if member < 0 and source >= 0 and not (edges.hazards or edges.capped):
                    member = _first_outside(scale, 1 + 1e-12)
                if member >= 0:
                    _evaluate(rates, time, before[:-1], parameters, member)
                    return edge
            if edges.hazards:
                for m in range(width):
                    total = scale[m] if scale[m] else 1e-300
                    scale[m] = -math.expm1(-total) * length / total
            else:
                for m in range(width):
                    scale[m] = length / max(scale[m], 1.0)

            for edge in range(first, last):
                _per_member(edges, edge, sizes, members, share)
                for m in range(width):
                    keys[m] = branch(piece_keys[m], 1 + substep * edges.flows + edge)
                if not table[edge, WHOLE]:
                    for m in range(width):
                        taken = scale[m] if source >= 0 and edges.hazards else length
                        moved[m] = share[m] * members[m] * taken
                elif source < 0:
                    for m in range(width):
                        moved[m] = poisson(keys[m], share[m] * length)
                else:
                    for m in range(width):  # the probability, given that no earlier flow was taken
                        own = share[m] * scale[m]
                        share[m] = own / max(rest[m], own, 1e-300)
                        rest[m] -= own
                    binomials(keys, left, share, moved, work)
                    for m in range(width):
                        left[m] -= moved[m]
                _add(states, source, -1.0, moved)
                _add(states, table[edge, TARGET], 1.0, moved)
                _add(counts, table[edge, COUNTER], 1.0, moved)
    return FINE


@exact_inner
def _add(totals: Floats, place: int, sign: float, moved: Floats) -> None:
    if place >= 0:
        for m in range(len(moved)):
            totals[place, m] += sign * moved[m]


def run_multinomial(
    edges: Edges, rates: Handle, parameters: Floats, first_row: int, keys: Key, results: Integers
) -> int:  # fmt: skip
    """Fill the rows of `results` (member, row, place), given the first. Stops at a fault."""
    current = np.zeros((results.shape[2], len(keys)))
    current[: edges.size] = results[:, 0, : edges.size].T
    memory = np.empty((_SCRATCH_ROWS + edges.size + len(rates.outputs), len(keys)))
    spare_keys = np.empty((3, len(keys)), dtype=np.uint64)
    transfers = len(edges.table) > edges.flows or None
    return _run(
        edges, rates, parameters, first_row, keys, results, current, memory, spare_keys, transfers
    )


@borrowing
def _run(
    edges: Edges, rates: Handle, parameters: Floats, first_row: int, keys: Key, results: Integers,
    current: Floats, memory: Floats, spare_keys: Key, transfers: bool | None,
) -> int:  # fmt: skip
    width, row_keys = len(keys), spare_keys[2]
    states, counts = current[: edges.size], current[edges.size :]
    for done in range(1, results.shape[1]):
        row = first_row + done
        for m in range(width):
            row_keys[m] = branch(keys[m], row)
        fault = _step_row(
            edges, rates, parameters, row, states, counts, row_keys, memory, spare_keys, transfers
        )
        if fault != FINE:
            return fault
        for m in range(width):
            for i in range(len(current)):
                results[m, done, i] = current[i, m]
        for i in range(len(counts)):
            for m in range(width):
                counts[i, m] = 0.0
    return FINE
