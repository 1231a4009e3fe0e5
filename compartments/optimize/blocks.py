"""Hessians in which the strata touch each other only through a few shared coordinates.

`blocks` has a row of coordinates for each stratum. Every stratum can then be nudged at once
(Curtis, Powell and Reid 1974), so a Hessian takes as many gradients for 500 regions as for one.
"""

from collections.abc import Callable

import numpy as np

from compartments.support.arrays import Floats, Integers


def _shared(blocks: Integers, size: int) -> Integers:
    return np.setdiff1d(np.arange(size), blocks)


def block_differences(
    changes: Callable[[Floats], Floats], widths: Floats, blocks: Integers
) -> Floats | None:
    """The change in the gradient for each coordinate's width; None if the strata do touch.

    `changes` gives that for each row of nudges.
    """
    size, (count, inner) = len(widths), blocks.shape
    shared = _shared(blocks, size)
    nudges = np.zeros((inner + len(shared) + 1, size))
    nudges[np.arange(inner), blocks] = widths[blocks]
    nudges[inner + np.arange(len(shared)), shared] = widths[shared]
    weights = np.asarray(np.random.default_rng(0).uniform(-1, 1, count))  # to test the guess
    nudges[-1, blocks] = weights[:, None] * widths[blocks]
    found = changes(nudges)
    own = found[:inner, blocks].transpose(1, 0, 2)  # by stratum, nudge and coordinate
    missed = found[-1, blocks] - weights[:, None] * own.sum(axis=1)
    if not np.all(np.abs(missed) <= 1e-3 * np.abs(own).sum(axis=1) + 1e-6 * np.abs(own).max()):
        return None
    matrix = np.zeros((size, size))
    matrix[shared] = found[inner:-1]
    matrix[:, shared] = (found[inner:-1] / widths[shared, None]).T * widths[:, None]
    matrix[blocks[:, :, None], blocks[:, None, :]] = own
    return matrix


def diagonalised(matrix: Floats, blocks: Integers | None) -> tuple[Floats, Floats]:
    """The curvature along each of some unit directions, in which the matrix has no cross terms.

    They are its eigenvectors, unless it falls into blocks: then they are those of each block, and
    of the Schur complement of them all.
    """
    if blocks is not None:
        shared, within = _shared(blocks, len(matrix)), (blocks[:, :, None], blocks[:, None, :])
        border = matrix[:, shared][blocks]
        inside = np.count_nonzero(matrix[within]) + 2 * np.count_nonzero(border)
        corner = matrix[np.ix_(shared, shared)]
        curvatures, directions = np.zeros(len(matrix)), np.zeros_like(matrix)
        curvatures[blocks], directions[within] = np.linalg.eigh(matrix[within])
        apart = inside + np.count_nonzero(corner) == np.count_nonzero(matrix)
        if apart and np.abs(curvatures[blocks]).min() > 1e-12:
            solved = np.linalg.solve(matrix[within], border)
            complement = corner - np.einsum("bis,bit->st", border, solved)
            curvatures[shared], own = np.linalg.eigh(complement)
            directions[np.ix_(shared, shared)] = own
            directions[blocks[:, :, None], shared] = -solved @ own
            lengths = np.linalg.norm(directions, axis=0)
            return curvatures / lengths**2, directions / lengths
    return np.linalg.eigh(matrix)
