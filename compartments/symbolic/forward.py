"""Forward-mode differentiation, as far as it is the same for formulas and for numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, Generic, TypeVar

import sympy

from compartments.language.functions import Expr

Result = TypeVar("Result")


class ForwardMode(ABC, Generic[Result]):
    """Gives a value and its gradient at `point`, once for each part that expressions share."""

    def __init__(self, point: Mapping[str, Any]) -> None:
        self._point = point
        self._known: dict[Expr, Result] = {}

    def __call__(self, node: Expr) -> Result:
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    @abstractmethod
    def _compute(self, node: Expr) -> Result: ...


KINKS = (sympy.Abs, sympy.Max, sympy.Min)


def across_kink(
    node: Expr,
    parts: Sequence[Result],
    larger: Callable[[Result, Result], Result],
    negative: Callable[[Result], Result],
) -> Result:
    """Any of the `KINKS`, from the rules for the larger of two and for a negative."""
    if node.func is sympy.Abs:
        return larger(parts[0], negative(parts[0]))
    if node.func is sympy.Max:
        return reduce(larger, parts)
    return negative(reduce(larger, map(negative, parts)))
