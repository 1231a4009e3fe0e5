"""Checks the form of formulas. libsbml guesses at what is malformed: it reads 1,5 as 1."""

import re
from dataclasses import dataclass, field

from compartments.support.errors import shorten

_WHOLE = "[+-]?[0-9]+"
_REAL = rf"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE]{_WHOLE})?|-?INF|NaN"
_NUMBERS = {"real": _REAL, "integer": _WHOLE, "rational": rf"{_WHOLE}\s*;\s*{_WHOLE}"}
_NUMBERS["e-notation"] = rf"(?:{_REAL})\s*;\s*{_WHOLE}"

_CONSTANTS = "true|false|pi|exponentiale|infinity|notanumber"
_VALUE = f"(?:(?:apply|piecewise|semantics|ci|cn|csymbol|{_CONSTANTS}) )"
# The elements that each may hold, with a space after each. The rest hold none.
_CHILDREN = {
    "math": f"{_VALUE}?|lambda ",
    "semantics": f"{_VALUE}|lambda ",
    "lambda": f"(?:bvar )*{_VALUE}?",
    "bvar": "ci ",
    "apply": rf"(?:root degree |log logbase ){_VALUE}|(?!apply|piece|cn|lambda)\w+ {_VALUE}*",
    "piecewise": "(?:piece )*(?:otherwise )?",
    "piece": f"{_VALUE}{{2}}",
    "cn": "(?:sep )?",
} | dict.fromkeys(("otherwise", "degree", "logbase"), _VALUE)


@dataclass
class Opened:
    """An element that is being read."""

    name: str
    attributes: dict[str, str]
    children: list[str] = field(default_factory=list)
    text: str = ""  # with a semicolon in the place of each child of a number


def math_fault(element: Opened) -> str | None:
    """What is wrong with a complete element of MathML, if anything."""
    name, text = element.name, element.text.strip()
    if not re.fullmatch(_CHILDREN.get(name, ""), "".join(f"{x} " for x in element.children)):
        return f"<{name}> cannot hold {shorten(element.children)}"
    if name != "cn":
        return f"<{name}> cannot hold text" if text and name not in ("ci", "csymbol") else None
    kind = element.attributes.get("type", "real")
    if element.attributes.get("base", "10") != "10" or not re.fullmatch(
        _NUMBERS.get(kind, _REAL), text
    ):
        return f"{shorten(text)} is no decimal number of the type {shorten(kind)}"
    return None


def number_fault(formula: str) -> str | None:
    """What is wrong with the numbers in a formula of level 1, which is text, if anything."""
    for text in re.findall(r"(?<![\w.])[0-9.](?:[eE][+-]|[\w.])*", formula):
        if not re.fullmatch(_REAL, text) or (text.isdigit() and float(text) >= 2**63):
            return f"{shorten(text)} is no number that level 1 can hold"
    return None
