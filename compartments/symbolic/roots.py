"""Solves small systems of rational equations, within a fixed allowance of work."""

from collections.abc import Iterator, Sequence
from typing import Any

import sympy

from compartments.language.functions import Expr, Symbol
from compartments.symbolic.algebra import (
    TooHard,
    bounded,
    expanded_size,
    freeze,
    is_opaque,
    thaw,
    tidy,
)

Polynomial = Any
Steps = list[tuple[Symbol, Expr]]  # each unknown in terms of those after it

_MOST_TERMS, _MOST_DEGREE, _MOST_SYMBOLS = 400, 16, 28
_FACTOR_TERMS = 80
_ALLOWANCE = 6_000  # terms, summed over every polynomial on the way


def candidate_roots(
    equations: Sequence[Expr], unknowns: Sequence[Symbol], *, signed: bool = False
) -> list[dict[Any, Expr]]:
    """Isolated solutions for general positive parameters, among them all that are 0 or more.

    Denominators are cleared on the way, so the caller must check each candidate. With `signed`,
    parameters may be negative.
    """
    frozen: dict[Expr, Symbol] = {}
    plain = [freeze(bounded(equation), frozen, is_opaque) for equation in equations]
    if any(part.has(*unknowns) for part in frozen):
        raise TooHard("the equations are not polynomial")
    others = sorted(set().union(*(e.free_symbols for e in plain)) - {*unknowns}, key=str)
    if len(unknowns) + len(others) > _MOST_SYMBOLS or any(
        above > _MOST_TERMS or degree > _MOST_DEGREE
        for above, _, degree in map(expanded_size, plain)
    ):
        raise TooHard("the equations are too large")
    ring = sympy.ring([*unknowns, *others], sympy.QQ)[0]
    polynomials = [ring(sympy.together(equation).as_numer_denom()[0]) for equation in plain]
    # A hidden part, such as log(p), may be negative.
    search = _Search(ring, signs_known=not (frozen or signed))
    solutions = []
    for steps in search.solve(polynomials, frozenset(range(len(unknowns)))):
        solution: dict[Symbol, Expr] = {}
        for unknown, value in reversed(steps):
            solution[unknown] = tidy(bounded(value.xreplace(solution)))
        if not any(value.has(sympy.nan, sympy.zoo) for value in solution.values()):
            solutions.append({key: thaw(solution[key], frozen) for key in unknowns})
    return solutions


class _Search:
    """Elimination, one unknown at a time, with a branch for each factor. Unknowns are indices."""

    def __init__(self, ring: Any, *, signs_known: bool) -> None:
        self._ring = ring
        self._signs_known = signs_known
        self._allowance = _ALLOWANCE

    def solve(self, system: list[Polynomial], unknowns: frozenset[int]) -> Iterator[Steps]:
        system = [polynomial for polynomial in system if polynomial]
        self._spend(10 + sum(map(len, system)))
        if not unknowns:
            yield []
            return
        if not system or any(not _held(polynomial, unknowns) for polynomial in system):
            return  # a continuum, or a contradiction
        first = min(system, key=lambda polynomial: self._difficulty(polynomial, unknowns))
        rest = [polynomial for polynomial in system if polynomial is not first]
        for factor in self._factors(first, unknowns):
            yield from self._eliminate(factor, rest, unknowns)

    def _spend(self, terms: int) -> None:
        self._allowance -= terms
        if self._allowance < 0:
            raise TooHard("the equations are too large")

    def _difficulty(self, polynomial: Polynomial, unknowns: frozenset[int]) -> tuple[int, ...]:
        """Best is an unknown as a factor, and next one that can be had without dividing by any."""
        held = _held(polynomial, unknowns)
        if any(polynomial.tail_degree(x) for x in held):
            return 0, len(polynomial)
        return 1, *min(_rank(polynomial, x, unknowns) for x in held), len(held), len(polynomial)

    def _factors(self, polynomial: Polynomial, unknowns: frozenset[int]) -> list[Polynomial]:
        common = polynomial.tail_degrees()
        factors = [self._ring.gens[x] for x in sorted(unknowns) if common[x]]
        polynomial = polynomial.quo_term((common, sympy.QQ(1)))
        held = _held(polynomial, unknowns)
        if not held:
            return factors
        simple = any(_rank(polynomial, x, unknowns) == (1, 0) for x in held)
        if simple or len(polynomial) > _FACTOR_TERMS or max(polynomial.degrees()) > _MOST_DEGREE:
            return [*factors, polynomial]
        self._spend(10 * len(polynomial))
        parts = sympy.factor_list(polynomial.as_expr())[1]  # in the symbols that it holds only
        return factors + [p for part, _ in parts if _held(p := self._ring(part), unknowns)]

    def _eliminate(
        self, polynomial: Polynomial, rest: list[Polynomial], unknowns: frozenset[int]
    ) -> Iterator[Steps]:
        held = _held(polynomial, unknowns)
        one_sign = len({coefficient > 0 for coefficient in polynomial.values()}) == 1
        if self._signs_known and one_sign and len(polynomial) > 1:
            # A sum of terms of one sign is zero only where each term is.
            term = min(polynomial, key=lambda powers: sum(powers[x] > 0 for x in held))
            for x in (x for x in held if term[x]):
                yield from self._eliminate(self._ring.gens[x], [polynomial, *rest], unknowns)
            return
        x = min(held, key=lambda x: _rank(polynomial, x, unknowns))
        symbol, remaining = self._ring.symbols[x], unknowns - {x}
        parts = [polynomial.coeff_wrt(x, power) for power in range(polynomial.degree(x) + 1)]
        if len(parts) == 2:
            rest = [self._substitute(other, x, -parts[0], parts[1]) for other in rest]
            values = [tidy(-parts[0].as_expr()) / tidy(parts[1].as_expr())]
        elif len(parts) == 3 and len(held) == 1:
            # The root stays a symbol in the rest, which the caller's check makes safe.
            rest = [other for other in rest if _held(other, remaining)]
            sign = -1 if parts[2].LC < 0 else 1
            c, b, a = (tidy((sign * part).as_expr()) for part in parts)
            root = sympy.sqrt(b**2 - 4 * a * c)
            values = [(root - b) / (2 * a), (-root - b) / (2 * a)] if b else [sympy.sqrt(-c / a)]
        else:
            raise TooHard("the equations are of too high a degree")
        for steps in self.solve(rest, remaining):
            yield from ([(symbol, value), *steps] for value in values)

    def _substitute(self, target: Polynomial, x: int, top: Polynomial, bottom: Polynomial) -> Any:
        """The numerator of `target` at x = top / bottom."""
        degree = max(target.degree(x), 0)
        result = self._ring.zero
        for power in range(degree + 1):
            term = target.coeff_wrt(x, power)
            for factor in [top] * power + [bottom] * (degree - power):
                if len(term) * len(factor) > 10 * _MOST_TERMS:
                    raise TooHard("the equations are too large")
                term *= factor
            result += term
        if len(result) > _MOST_TERMS:
            raise TooHard("the equations are too large")
        return result


def _held(polynomial: Polynomial, unknowns: frozenset[int]) -> list[int]:
    degrees = polynomial.degrees()
    return [x for x in sorted(unknowns) if degrees[x] > 0]


def _rank(polynomial: Polynomial, x: int, unknowns: frozenset[int]) -> tuple[int, int]:
    """The degree in x, and how many unknowns its leading coefficient holds."""
    degree = polynomial.degree(x)
    return degree, len(_held(polynomial.coeff_wrt(x, degree), unknowns))
