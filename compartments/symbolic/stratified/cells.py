"""Numbers the cells of the strata, so that each step across them is a sparse matrix."""

from math import prod
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from compartments.diagram.axes import Axes
from compartments.diagram.diagram import Diagram
from compartments.language import functions
from compartments.language.functions import Expr
from compartments.support.arrays import Integers

Sparse: TypeAlias = Any  # scipy ships no usable types
Booleans = NDArray[np.bool_]
Over = tuple[str, ...]  # axes, in the diagram's order


def matrix_of(rows: Any, columns: Any, shape: tuple[int, int], entries: Any = 1.0) -> Sparse:
    entries = np.broadcast_to(entries, len(rows))
    return sparse.csr_array((entries, (rows, columns)), shape=shape)


class Cells:
    """Cells are in the order of `Diagram.cells`, and elements in that of `Diagram.elements`."""

    def __init__(self, diagram: Diagram) -> None:
        self.diagram = diagram
        self.spans: dict[str, slice] = {}  # each compartment's elements
        self.size = 0
        for name in diagram.compartments:
            first, self.size = self.size, self.size + self.count(diagram.axes_of(name))
            self.spans[name] = slice(first, self.size)
        self._axes = Axes(diagram)
        self._over: dict[Expr, Over] = {}
        self._across: dict[Expr, Sparse] = {}

    def count(self, over: Over) -> int:
        return prod(self.diagram.shape(over))

    def over(self, node: Expr) -> Over:
        if node not in self._over:
            self._over[node] = self._axes.ordered(self._axes.of(node))
        return self._over[node]

    def within(self, over: Over, coarser: Over) -> Integers:
        """For each cell, the one that it lies in among those of fewer axes."""
        shape = [len(self.diagram.strata[axis]) if axis in coarser else 1 for axis in over]
        places = np.arange(prod(shape)).reshape(shape)
        return np.broadcast_to(places, self.diagram.shape(over)).ravel()

    def spread(self, coarser: Over, over: Over) -> Sparse:
        """Repeats a value along the axes that it lacks."""
        places = self.within(over, coarser)
        return matrix_of(np.arange(len(places)), places, (len(places), self.count(coarser)))

    def along(self, over: Over, axis: str, matrix: Any) -> Sparse:
        """A matrix among one axis's labels, as one among cells."""
        place = over.index(axis)
        before, after = (sparse.eye_array(self.count(x)) for x in (over[:place], over[place + 1 :]))
        inner = sparse.kron(sparse.csr_array(matrix), after, format="csr")
        return sparse.csr_array(sparse.kron(before, inner, format="csr"))

    def across(self, call: Expr) -> Sparse:
        """What a sum() or a mix() does to the cells of its operand."""
        if call not in self._across:
            inner, outer = self.over(functions.operand(call)), self.over(call)
            if call.func is functions.sum_over:
                self._across[call] = self.spread(outer, inner).T.tocsr()
            else:
                axis, rows = self.diagram.matrices[call.args[0].name]
                mixing = self.along(outer, axis, np.array(rows))
                self._across[call] = mixing @ self.spread(inner, outer)
        return self._across[call]

    def elements(self, compartment: str, over: Over) -> Integers:
        """The compartment's element in each cell."""
        first: int = self.spans[compartment].start
        return first + self.within(over, self.diagram.axes_of(compartment))

    def own(self, compartment: str) -> Sparse:
        """Picks the compartment's cells out of all the elements."""
        span = self.spans[compartment]
        return sparse.eye_array(span.stop - span.start, self.size, k=span.start, format="csr")
