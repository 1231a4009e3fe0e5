"""Linear algebra for Hessians that are banded in time, with a few dense rows for the parameters."""

import numpy as np

from compartments.support.arrays import Floats, Integers


def banded_order(matrix: Floats) -> Integers:
    """An order of the coordinates in which a Cholesky factor stays near the diagonal.

    A factor fills in only from each row's first nonzero entry on. Reverse Cuthill-McKee (George
    1971) puts neighbours in time side by side. The parameters touch every state, so they go last,
    where they lengthen only their own rows.
    """
    from scipy.sparse import csgraph, csr_array

    pattern = matrix != 0
    dense = pattern.sum(axis=1) > max(30, len(matrix) // 8)
    sparse = np.flatnonzero(~dense)
    if len(sparse):
        links = csr_array(pattern[np.ix_(sparse, sparse)])
        sparse = sparse[csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)]
    return np.concatenate([sparse, np.flatnonzero(dense)]).astype(np.int64)


def positive_factor(matrix: Floats) -> Floats:
    """The Cholesky factor, after adding as little to the diagonal as makes one exist."""
    diagonal = np.diag(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    for damping in (0.0, *10.0 ** np.arange(-8, 12)):
        try:
            return np.linalg.cholesky(matrix + damping * diagonal)
        except np.linalg.LinAlgError:
            continue
    return np.asarray(np.sqrt(diagonal))
