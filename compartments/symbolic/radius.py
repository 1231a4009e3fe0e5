"""The largest eigenvalue of a matrix, as a formula where it has one."""

from collections.abc import Sequence
from itertools import combinations, product
from math import gcd
from typing import Any

import networkx as nx
import numpy as np
import sympy

from compartments.language.evaluate import evaluate
from compartments.language.functions import Expr
from compartments.symbolic import algebra
from compartments.symbolic.algebra import Rows, TooHard, bounded, tidy


class spectral_radius(sympy.Function):  # type: ignore[misc]
    """That of K, or of F V^-1 if given two matrices. It becomes a number once they are numbers."""

    is_commutative = True

    @classmethod
    def eval(cls, *matrices: Any) -> Expr:
        if any(matrix.free_symbols for matrix in matrices):
            return None
        first, *rest = (np.array(matrix.tolist(), dtype=float) for matrix in matrices)
        whole = np.linalg.solve(rest[0], first) if rest else first
        return sympy.Float(np.abs(np.linalg.eigvals(whole)).max())

    def _eval_evalf(self, _: int) -> None:
        return None

    def _sympystr(self, printer: Any) -> str:
        shown = (printer.doprint(matrix.tolist()) for matrix in self.args)
        return f"spectral_radius({' * inverse('.join(shown)}{')' * len(self.args)}"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        inside = " ".join(map(printer.doprint, self.args)) + "^{-1}" * (len(self.args) - 1)
        return rf"\rho\left({inside}\right)" + (f"^{{{exp}}}" if exp else "")


def radius_formula(rows: Rows) -> Expr:
    """For a matrix with no negative entries. Parts with no closed form stay `spectral_radius`."""
    return largest([_of_block(rows, block) for block in algebra.blocks(rows)], floor=True)


def largest(values: Sequence[Expr], *, floor: bool = False) -> Expr:
    """With `floor`, the values are known not to be below zero."""
    distinct = list(dict.fromkeys(value for value in values if not floor or value != 0))
    if not distinct:
        return sympy.S.Zero
    return sympy.Max(*distinct, evaluate=all(value.is_number for value in distinct))


def larger_root(rows: Rows, pair: Sequence[str]) -> Expr:
    """The larger eigenvalue of two rows and columns."""
    (a, b), (c, d) = ([rows[i].get(j, sympy.S.Zero) for j in pair] for i in pair)
    shared = set.intersection(*({*sympy.Mul.make_args(entry)} for entry in (a, b, c, d)))
    common = sympy.Mul(*filter(algebra.is_positive, shared))
    a, b, c, d = (entry / common for entry in (a, b, c, d))
    return sympy.Mul(sympy.S.Half, common, a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c))


def _of_block(rows: Rows, block: list[str]) -> Expr:
    trace = sympy.Add(*(rows[name].get(name, 0) for name in block))
    if len(block) == 1:
        return trace
    try:
        classes = _cyclic_classes(rows, block)
        if len(classes) > 1:  # as from host to vector and back
            return radius_formula(_round_trip(rows, classes)) ** sympy.Rational(1, len(classes))
        rank = _rank(rows, block)
        if rank == 1:
            return trace
        if len(block) == 2:
            return larger_root(rows, block)
        if rank == 2 and len(block) <= 12:
            minors = (algebra.determinant(rows, pair, pair) for pair in combinations(block, 2))
            return bounded((trace + sympy.sqrt(trace**2 - 4 * sympy.Add(*minors))) / 2)
    except TooHard:
        pass
    return spectral_radius(algebra.as_matrix(rows, block))


def _cyclic_classes(rows: Rows, block: list[str]) -> list[list[str]]:
    """The groups that infection visits in strict turn, the smallest first."""
    graph = nx.DiGraph((j, i) for i in block for j in rows[i] if j in block)
    depth = nx.shortest_path_length(graph, block[0])
    period = gcd(*(depth[j] + 1 - depth[i] for j, i in graph.edges))
    classes = [[name for name in block if depth[name] % period == turn] for turn in range(period)]
    start = classes.index(min(classes, key=len))
    return classes[start:] + classes[:start]


def _round_trip(rows: Rows, classes: list[list[str]]) -> Rows:
    home = classes[0]
    if len(home) ** 2 * sum(map(len, classes)) > 500:
        raise TooHard("the product is too large")
    trip: Rows = {name: {name: sympy.S.One} for name in home}
    for group in [*classes[1:], home]:
        onward: dict[str, dict[str, Expr]] = {i: {} for i in group}
        for i, j in product(group, home):
            if (total := sympy.Add(*(rows[i].get(k, 0) * trip[k].get(j, 0) for k in trip))) != 0:
                onward[i][j] = bounded(total)
        trip = onward
    return {i: {j: x if x.is_Add else tidy(x) for j, x in row.items()} for i, row in trip.items()}


def _rank(rows: Rows, block: list[str]) -> int:
    entries = [sympy.S(rows[i].get(j, 0)) for i in block for j in block]
    point = algebra.probes(entries, 24, wide=True)
    samples = np.stack([np.broadcast_to(evaluate(entry, point), 24) for entry in entries], axis=1)
    samples = samples.reshape(-1, len(block), len(block))
    with np.errstate(all="ignore"):
        for axis in (1, 2):  # so that a small group is not mistaken for none
            samples = samples / np.abs(samples).max(axis, keepdims=True)
    samples = samples[np.isfinite(samples).all((1, 2))]
    if len(samples) < 4:
        return len(block)
    # The odd sample loses its digits to cancellation, and looks to be of full rank.
    return int(np.sort(np.linalg.matrix_rank(samples, tol=1e-11))[-len(samples) // 8])
