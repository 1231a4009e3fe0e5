"""Walks on graphs of elements, held as sparse matrices in which entry (i, j) leads from j to i."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from compartments.support.arrays import Integers
from compartments.symbolic.stratified.cells import Booleans, Sparse


def groups(graph: Sparse, connection: str) -> Integers:
    """A number for each node's component, which is "strong" or "weak"."""
    found: Integers = csgraph.connected_components(graph, connection=connection)[1]
    return found


def upstream(graph: Sparse, starts: Booleans) -> Booleans:
    """The starts, and all that leads to them."""
    size = len(starts)
    rooted = sparse.vstack([graph.tocsr(), sparse.csr_array(starts[None] * 1.0)], format="csr")
    rooted.resize(size + 1, size + 1)
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:-1]


def downstream(graph: Sparse, starts: Booleans) -> Booleans:
    return upstream(graph.T, starts)


def blocks_alike(group: Integers, leading: Booleans) -> Iterator[Integers]:
    """The groups' members, a row for each, in tables of one size and one count of `leading`.

    The leading members come first.
    """
    order = np.lexsort((~leading, group))
    sizes = np.bincount(group)
    kinds = sizes * (len(group) + 1) + np.bincount(group[leading], minlength=len(sizes))
    firsts = np.cumsum(sizes) - sizes
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        yield order[firsts[alike, None] + np.arange(sizes[alike[0]])]
