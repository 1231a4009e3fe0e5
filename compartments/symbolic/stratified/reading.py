"""Which elements an expression names, and which must be empty for it to be zero, cell by cell."""

from collections.abc import Iterable
from functools import reduce
from operator import add

import numpy as np
import sympy
from scipy import sparse

from compartments.language import functions
from compartments.language.expressions import rebuild
from compartments.language.functions import Expr
from compartments.symbolic.stratified import MustWriteOut
from compartments.symbolic.stratified.cells import Booleans, Cells, Over, Sparse
from compartments.symbolic.vanishing import Names, Vanishing

_ACROSS = (functions.sum_over, functions.mix)


def pattern(matrix: Sparse) -> Sparse:
    """Ones in place of the entries, so that products of weights cannot underflow."""
    ones = matrix.tocsr(copy=True)
    ones.data[:] = 1
    return ones


class Named:
    """The elements, of those `among`, that an expression names: a row for each of its cells."""

    def __init__(self, cells: Cells, among: Booleans) -> None:
        self._cells, self._among = cells, among
        self._known: dict[Expr, Sparse] = {}

    def __call__(self, node: Expr, over: Over) -> Sparse:
        if node not in self._known:
            self._known[node] = self._find(node)
        own, found = self._cells.over(node), self._known[node]
        return found if own == over else found[self._cells.within(over, own)]

    def _find(self, node: Expr) -> Sparse:
        cells, over = self._cells, self._cells.over(node)
        if node.is_Symbol and node.name in cells.spans:
            own = cells.own(node.name)
            own.data *= self._among[cells.spans[node.name]]
            own.eliminate_zeros()
            return own
        if node.func in _ACROSS:
            operand = functions.operand(node)
            return pattern(pattern(cells.across(node)) @ self(operand, cells.over(operand)))
        parts = [self(part, over) for part in node.args if _names(part) & cells.spans.keys()]
        return reduce(add, parts) if parts else sparse.csr_array((cells.count(over), cells.size))


class Causes:
    """Finds the zero sets of expressions, with each sum and mix read as a compartment is.

    `lenient` is as for `Vanishing`. An expression may have one zero set beside its flow's source.
    """

    def __init__(self, cells: Cells, totals: Iterable[Expr], *, lenient: bool = False) -> None:
        self._cells = cells
        calls = {call for total in totals for call in total.atoms(*_ACROSS)}
        self._calls = {f"({n})": x for n, x in enumerate(sorted(calls, key=sympy.default_sort_key))}
        self._symbols = {call: sympy.Symbol(name) for name, call in self._calls.items()}
        stopping = [name for name, call in self._calls.items() if self._may_stop(call)]
        self._reader = Vanishing([*cells.spans, *stopping], lenient=lenient)
        self._patterns: dict[str, Sparse] = {}

    def __call__(self, total: Expr, source: str | None, over: Over) -> Sparse | None:
        """By cell, the elements other than the source without which the flow stops."""
        sets, own = self._reader.zero_sets(self._plain(total)), frozenset([source])
        others = [names for names in sets if names != own]
        if len(others) > 1 or frozenset() in sets or (source is not None and own not in sets):
            raise MustWriteOut
        return self._together(others[0], over) if others else None

    def _may_stop(self, call: Expr) -> bool:
        follows = bool(_names(call) & self._cells.spans.keys())
        return follows or any(
            not np.diff(self._cells.across(x).indptr).all() for x in call.atoms(functions.mix)
        )

    def _plain(self, node: Expr) -> Expr:
        if node.func in _ACROSS:
            if _names(node) & self._cells.spans.keys():
                self._pattern(self._symbols[node].name)  # it was taken to have a zero set
            return self._symbols[node]
        return rebuild(node, list(map(self._plain, node.args))) if node.has(*_ACROSS) else node

    def _together(self, names: Names, over: Over) -> Sparse:
        parts = []
        for name in names:
            own = self._cells.over(self._calls.get(name, sympy.Symbol(name)))
            found = self._pattern(name)
            parts.append(found if own == over else found[self._cells.within(over, own)])
        return reduce(add, parts)

    def _pattern(self, name: str) -> Sparse:
        if name not in self._calls:
            return self._cells.own(name)
        if name not in self._patterns:
            operand = functions.operand(self._calls[name])
            inner = self(operand, None, self._cells.over(operand))
            if inner is None:
                raise MustWriteOut  # weights that add up to 1, say, could still make a sum zero
            self._patterns[name] = pattern(pattern(self._cells.across(self._calls[name])) @ inner)
        return self._patterns[name]


def _names(node: Expr) -> set[str]:
    return {symbol.name for symbol in node.free_symbols}
