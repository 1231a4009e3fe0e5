"""Takes the numbers out of an expression, so that a program can have them as arguments.

A whole or half exponent stays, since it chooses a cheaper operation, and so does a minus sign. So
does whatever stands in `delayed()`, which may be worked out from the data alone.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import sympy

from compartments.language.expressions import as_expression, as_text, rebuild
from compartments.language.functions import Expr, delayed
from compartments.support.errors import CompartmentsError

_MARK = " literal "
_COMMUTATIVE = (sympy.Add, sympy.Mul, sympy.Min, sympy.Max)


@lru_cache(maxsize=4096)
def _parts(node: Expr) -> tuple[tuple[Expr, bool], ...]:
    """Its operands, and whether each stays as it is. Their order does not depend on the numbers."""
    if node.is_Pow:
        return (node.base, False), (node.exp, node.exp.is_Rational and node.exp.q <= 2)
    if node.func not in _COMMUTATIVE:
        return tuple((x, node.func is delayed) for x in node.args)
    numbers, others = sympy.sift(node.args, lambda x: bool(x.is_number), binary=True)
    parts = [(x, False) for x in sorted(others, key=form_of)]
    if numbers:
        number = node.func(*numbers)
        parts.append((number, node.is_Mul and number is sympy.S.NegativeOne))
    return tuple(parts)


@lru_cache(maxsize=4096)
def form_of(node: Expr) -> str:
    """A text that is the same for expressions that differ only in their numbers."""
    if node.is_number:
        return "#"
    if node.is_Symbol:
        return repr(node.name)
    parts = (sympy.srepr(x) if stays else form_of(x) for x, stays in _parts(node))
    return f"{node.func.__name__}({', '.join(parts)})"


def numbers_in(node: Expr) -> list[float]:
    """In an order that depends only on the form."""
    if node.is_number:
        return [float(node)]
    return [number for x, stays in _parts(node) if not stays for number in numbers_in(x)]


def with_numbers(expression: Expr, replacements: Iterable[Any]) -> Expr:
    """With these in place of its `numbers_in`."""

    def walk(node: Expr, pending: Iterator[Any]) -> Expr:
        if node.is_number:
            return next(pending)
        if node.is_Symbol:
            return node
        return rebuild(node, [x if stays else walk(x, pending) for x, stays in _parts(node)])

    return walk(expression, iter(replacements))


@lru_cache(maxsize=1024)
def without_literals(owner: str, text: str) -> tuple[str, tuple[tuple[str, float], ...]]:
    """A text that is the same whatever the numbers in this one, and the value of each new name."""
    expression = as_expression(text)
    named = {f"{owner}{_MARK}{place}": x for place, x in enumerate(numbers_in(expression), 1)}
    general = as_text(with_numbers(expression, map(sympy.Symbol, named)))
    try:
        as_expression(general)
    except CompartmentsError:  # the names have taken it past a limit on its size
        return text, ()
    return general, tuple(named.items())


def is_literal(name: str) -> bool:
    """Whether `without_literals` made this name, which then means nothing to a user."""
    return _MARK in name
