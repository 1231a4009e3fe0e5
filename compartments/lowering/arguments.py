"""Keeps the numbers in a problem's expressions out of the source of its program."""

from collections.abc import Mapping
from typing import Any

from compartments.language.expressions import as_text
from compartments.language.literals import without_literals
from compartments.simulation.values import is_expression


def with_numbers_named(values: Mapping[str, Any]) -> dict[str, Any]:
    """Each number in a parameter's expression becomes a fixed parameter, and so an argument.

    A solver lowers the expression once for each of its stages, which can then share their work.
    """
    named = dict(values)
    for name, value in values.items():
        if is_expression(value):
            text, literals = without_literals(name, as_text(value))
            if literals:
                named |= dict(literals) | {name: text}
    return named
