"""Evaluates an expression once with numpy, where generating code would not pay."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy

from compartments.language.functions import Expr, elementwise
from compartments.support.errors import CompartmentsError

_OPERATORS: dict[Any, Any] = {sympy.Add: np.add, sympy.Mul: np.multiply, sympy.Pow: np.power}


def evaluate(expression: Expr, values: Mapping[str, Any]) -> Any:
    """The value at `values`: floats, arrays that broadcast, or labelled xarray arrays."""
    known: dict[Expr, Any] = {}

    def value_of(node: Expr) -> Any:
        if node not in known:
            known[node] = compute(node)
        return known[node]

    def compute(node: Expr) -> Any:
        if node.is_Symbol:
            if node.name not in values:
                raise CompartmentsError(f"{node.name!r} has no value. Give it one.")
            return np.multiply(values[node.name], 1.0)
        if node.is_Atom:
            return np.float64(node) if node.is_extended_real else np.float64("nan")
        arguments = [value_of(argument) for argument in node.args]
        if node.func in _OPERATORS:
            return reduce(_OPERATORS[node.func], arguments)
        function: Any = elementwise(node.func).numpy
        return function(*arguments)

    with np.errstate(all="ignore"):
        return value_of(expression)
