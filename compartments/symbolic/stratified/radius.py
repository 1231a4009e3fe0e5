"""The spectral radius of F V^-1, for a sparse F and V.

It is the largest among the blocks of elements that act on each other. Small blocks are dense, and
all of one size are solved together. For a large one, F V^-1 is never formed.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.sparse import linalg

from compartments.support.arrays import Floats, Integers
from compartments.symbolic.matrices import MOST_FLUX, never_ends, time_spent
from compartments.symbolic.perron import TOLERANCE, bounds, largest_eigenvalue
from compartments.symbolic.stratified import MustWriteOut
from compartments.symbolic.stratified.cells import Sparse, matrix_of
from compartments.symbolic.stratified.graphs import blocks_alike, groups
from compartments.symbolic.stratified.slopes import Slopes

LARGEST_DENSE = 300
_MOST_RESTARTS = 30


def sparse_radius(F: Slopes, V: Slopes, names: Sequence[str]) -> Floats:
    """By member. No place may come twice, and F has no entry below 0."""
    if np.any(V.entries[V.rows != V.columns] > 0):
        raise MustWriteOut  # the bounds need an inverse with no entry below 0
    return _radius(F.only(np.asarray(F.entries.any(1))), V, len(names), names)


def _radius(F: Slopes, V: Slopes, size: int, names: Sequence[str]) -> Floats:
    length = max(F.entries.shape[1], V.entries.shape[1])
    places = np.concatenate([F.rows, V.rows]), np.concatenate([F.columns, V.columns])
    graph = matrix_of(*places, (size, size))
    entries = np.bincount(F.rows, minlength=size) > 0
    radius = np.zeros(length)
    for blocks in blocks_alike(groups(graph, "weak"), entries):
        if blocks.shape[1] <= LARGEST_DENSE:
            height = int(entries[blocks[0]].sum())
            stays = time_spent(V.in_blocks(blocks, size), range(height), names)
            if height:
                matrices = F.in_blocks(blocks, size, height) @ stays
                radius = np.maximum(radius, largest_eigenvalue(matrices).max(1))
            continue
        for block in blocks:
            parts = (_among(x, block, size) for x in (F, V))
            cycles = groups(graph[block][:, block], "strong")
            radius = np.maximum(radius, _of_large(*parts, cycles=cycles, names=names))
    return radius


def _among(slopes: Slopes, block: Integers, size: int) -> Slopes:
    place = np.full(size, -1)
    place[block] = np.arange(len(block))
    own = slopes.only(place[slopes.rows] >= 0)
    return Slopes(place[own.rows], place[own.columns], own.entries)


def _of_large(F: Slopes, V: Slopes, *, cycles: Integers, names: Sequence[str]) -> Floats:
    size, found = len(cycles), []
    for member in range(max(F.entries.shape[1], V.entries.shape[1])):
        if member < V.entries.shape[1]:
            transitions = V.member(member, size)
            factors = _factors(transitions)
            stays = np.nan if factors is None else factors.solve(np.ones(size))
            if factors is None or not np.max(abs(transitions) @ stays) < MOST_FLUX:
                raise never_ends(names)
        if not cycles.any():
            found.append(_of_cycle(F.member(member, size), transitions, factors))
    if not cycles.any():
        return np.array(found)
    # What passes one way only, from one cycle to another, changes no eigenvalue.
    F, V = (x.only(cycles[x.rows] == cycles[x.columns]) for x in (F, V))
    return _radius(F, V, size, names)


def _factors(matrix: Sparse) -> Sparse | None:
    """Its LU factors if it is a nonsingular M-matrix, which is when every pivot is above 0."""
    try:
        factors = linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if on_diagonal and np.all(factors.U.diagonal() > 0) else None


def _of_cycle(F: Sparse, V: Sparse, factors: Sparse) -> float:
    """Arnoldi's answer counts only as far as the bounds confirm it, and bisection does the rest."""
    rows = np.flatnonzero(F.sum(1) > 0)
    if not len(rows):
        return 0.0
    births = F[rows]

    def offspring(cases: Floats) -> Floats:
        whole = np.zeros(F.shape[0])
        whole[rows] = cases
        return np.asarray(births @ factors.solve(whole))

    cases: Floats = np.ones(len(rows))
    low, high = bounds(cases, offspring(cases))
    if len(rows) > 2 and high - low > TOLERANCE * high:
        matrix = linalg.LinearOperator((len(rows),) * 2, offspring, dtype=float)
        with suppress(linalg.ArpackError):
            vectors = linalg.eigs(matrix, 1, which="LR", v0=cases, maxiter=_MOST_RESTARTS)[1]
            cases = offspring(np.abs(vectors[:, 0]))  # which mends its smallest entries
            closer = bounds(cases, offspring(cases))
            low, high = np.fmax(low, closer[0]), np.fmin(high, closer[1])
    floor = 1e-30 * high
    while high - low > TOLERANCE * high and high > floor:
        middle = (low + high) / 2  # the radius is below it just if V - F / middle is an M-matrix
        low, high = (middle, high) if _factors(V - F / middle) is None else (low, middle)
    return float((low + high) / 2) if high > floor else 0.0
