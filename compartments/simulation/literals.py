"""Gives the numbers within an expression names, so that they need not be compiled into a kernel."""

from functools import lru_cache

import sympy

from compartments.language.expressions import as_expression, as_text, rebuild
from compartments.language.functions import Expr
from compartments.support.errors import CompartmentsError

_MARK = " literal "
_COMMUTING = (sympy.Add, sympy.Mul, sympy.Min, sympy.Max)


def is_literal(name: str) -> bool:
    """Whether a name was made here, and so means nothing to a user."""
    return _MARK in name


@lru_cache(maxsize=1024)
def without_literals(owner: str, text: str) -> tuple[str, tuple[tuple[str, float], ...]]:
    """A text that is the same whatever the numbers in this one, and the value of each new name."""
    found: list[tuple[str, float]] = []

    def named(node: Expr) -> Expr:
        if node.is_number:
            found.append((f"{owner}{_MARK}{len(found) + 1}", float(node)))
            return sympy.Symbol(found[-1][0])
        if _is_plain_power(node):
            return named(node.base) ** node.exp
        return rebuild(node, [named(part) for part in _in_order(node)]) if node.args else node

    general = as_text(named(as_expression(text)))
    try:
        as_expression(general)
    except CompartmentsError:  # the names have taken it past a limit on its size
        return text, ()
    return general, tuple(found)


def _is_plain_power(node: Expr) -> bool:
    """Such as a quotient or a square root, which is far cheaper than a power by any number."""
    return bool(node.is_Pow and node.exp.is_Rational and node.exp.q <= 2)


def _in_order(node: Expr) -> list[Expr]:
    """Its arguments. sympy's own order of a sum's terms depends on their numbers."""
    return sorted(node.args, key=_outline) if node.func in _COMMUTING else list(node.args)


def _outline(node: Expr) -> str:
    if node.is_Atom or node.is_number:
        return "" if node.is_number else str(node.name)
    if _is_plain_power(node):
        return f"{_outline(node.base)}^{node.exp}"
    parts = [_outline(part) for part in node.args]
    return f"{node.func.__name__}({','.join(sorted(parts) if node.func in _COMMUTING else parts)})"
