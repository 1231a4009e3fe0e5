"""The formulas of observables and of their noise, put in the words of our own parser."""

import math
import re
from collections.abc import Callable
from functools import partial
from itertools import pairwise

from compartments.exchange.sbml.mathml import UNARY, bounded, formula
from compartments.language.functions import ACROSS, WRITTEN, Expr, Function
from compartments.language.parser import parse_expression
from compartments.support import limits
from compartments.support.errors import CompartmentsError, shorten, silenced, warn

_TOKEN = re.compile(r"\s*(`[^`]*`|[\d.]+[eE][+-]?\d+|[\w.]+|&&|\|\||\*\*|[<>=!]=|\S)")
# In backticks, pi is an id even in an angle.
_WORDS = {"true": "1", "false": "0", "pi": "`pi`", "**": "^"}
_JUNCTIONS = {"&&": "and", "||": "or"}
_COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}
_ANGULAR = re.compile(r"(ARC)?(SIN|COS|TAN|SEC|CSC|COT)H?")
_ARCSINH = "where({x} < 0, -1, 1) * log(where({x} < 0, -{x}, {x}) + sqrt({x}^2 + 1))"
_TEXTS = {name.lower(): text for name, text in UNARY.items() if _ANGULAR.fullmatch(name)} | {
    # Below 0 the usual sum would cancel.
    "arcsinh": _ARCSINH.format(x="a"), "arccsch": _ARCSINH.format(x="(1 / a)"),
    "log10": f"log(a) / {math.log(10)!r}", "log2": f"log(a) / {math.log(2)!r}",
    "sign": "(a > 0) - (a < 0)",
}  # fmt: skip


def _written_as(text: str, *arguments: Expr) -> Expr:
    return bounded(formula(text, *arguments))


def _log(value: Expr, *base: Expr) -> Expr:
    return formula("log(a) / log(b)" if base else "log(a)", value, *base)


def _piecewise(*arguments: Expr) -> Expr:
    if len(arguments) % 2 == 0:
        raise CompartmentsError(
            "piecewise lacks its last value. Write piecewise(value, condition, ..., otherwise)."
        )
    value = arguments[-1]
    for own, condition in zip(arguments[-3::-2], arguments[-2::-2], strict=True):
        value = formula("where(a, b, c)", condition, own, value)
    return value


_FUNCTIONS = {
    **{name: Function(None, build=partial(_written_as, text)) for name, text in _TEXTS.items()},
    **{name: row for name, row in WRITTEN.items() if row.head not in ACROSS},
    "log": Function(None, build=_log, arguments=(1, 2)),
    "ln": WRITTEN["log"],
    "pow": Function(None, build=partial(formula, "a^b"), arguments=(2, 2)),
    "piecewise": Function(None, build=_piecewise, arguments=(1, 2 * limits.EXPRESSION_NESTING)),
    "Abs": WRITTEN["abs"],
    "Min": WRITTEN["min"],
    "Max": WRITTEN["max"],
}


def _in_our_words(text: str) -> str:
    """Brackets that do not pair up are left for the parser to point at."""
    if len(text) > limits.EXPRESSION_CHARACTERS:
        return text
    # For each open bracket, the parts of each argument. What a bracket holds is one part.
    opened: list[list[list[str]]] = [[[]]]
    for token in _TOKEN.findall(text):
        if token == "(":
            opened.append([[]])
        elif token == "," and len(opened) > 1:
            opened[-1].append([])
        elif token == ")" and len(opened) > 1:
            inside, parts = ", ".join(map(_argument, opened.pop())), opened[-1][-1]
            is_call = parts and parts[-1].isidentifier() and parts[-1] not in ("and", "or", "not")
            parts.append(f"{parts.pop() if is_call else ''}({inside})")
        else:
            opened[-1][-1].append(_WORDS.get(token, token))
    return "(".join(", ".join(map(_argument, arguments)) for arguments in opened)


def _argument(parts: list[str]) -> str:
    """A condition may stand anywhere, ! binds as a sign does, and && no tighter than ||."""
    for first in reversed([at for at, part in enumerate(parts) if part == "!"]):
        last = first + 1
        while last < len(parts) and (parts[last] in ("+", "-") or "^" in parts[last : last + 2]):
            last += 1
        parts[first : last + 1] = [f"({' '.join(parts[first + 1 : last + 1])} == 0)"]
    text, junction = "", None
    for part in parts:
        if part in _JUNCTIONS:
            text = text if junction in (None, part) else f"({text.strip()})"
            junction = part
        text += " " + _JUNCTIONS.get(part, part)
    signs = [x for x in parts if x in {*_COMPARISONS, *_JUNCTIONS, "and", "or"}]
    if any(set(pair) <= _COMPARISONS for pair in pairwise(signs)):
        warn(
            f"In {shorten(' '.join(parts))}, comparisons in a row must all hold, whereas other "
            "programs compare the result of the first. Join them with &&, or add brackets."
        )
    return f"({text.strip()})" if signs else text.strip()


def ids_in(text: str) -> list[str]:
    with silenced():
        parsed = parse_expression(_in_our_words(text), functions=_FUNCTIONS)
    return sorted(x.name for x in parsed.free_symbols)


def read_formula(text: str, meaning: Callable[[str], Expr]) -> Expr:
    """`meaning` gives the expression for each id."""
    known = {name: meaning(name) for name in ids_in(text)}
    return parse_expression(_in_our_words(text), known, _FUNCTIONS)
