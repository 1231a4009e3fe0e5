"""Lays out the steps of a derivation as text, LaTeX or Markdown."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import sympy

from compartments.language.functions import Expr
from compartments.symbolic import printing
from compartments.symbolic.algebra import size

# A title, and then names (a tuple), arrows with their totals (a list), or equations (a dict).
Step = tuple[str, Any]

_WIDTH = 100
_LARGEST_GRID = 8
_LARGEST_SHOWN = 10_000
_PROSE = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", ">": "$>$", "<": "$<$"}


class Matrix(NamedTuple):
    names: Sequence[str]
    entries: Any

    def nonzero(self) -> Iterator[tuple[str, str, Expr]]:
        for (i, j), entry in sorted(self.entries.todok().items()):
            yield self.names[i], self.names[j], entry


class _Words(NamedTuple):
    text: str
    latex: str


def radius_of(letters: list[str]) -> _Words:
    """The spectral radius of K, or of F V^-1, by their letters."""
    inverse = len(letters) - 1
    return _Words(
        f"the spectral radius of {' '.join(letters)}{'^-1' * inverse}",
        rf"\rho({' '.join(letters)}{'^{-1}' * inverse})",
    )


def as_plain_text(steps: Sequence[Step], notes: Sequence[str]) -> str:
    parts = [
        f"{title}\n" + textwrap.indent("\n".join(_text_lines(body)), "  ") for title, body in steps
    ]
    return "\n\n".join(parts + [textwrap.fill(f"Note: {note}", _WIDTH) for note in notes])


def as_latex(steps: Sequence[Step], notes: Sequence[str]) -> str:
    parts = [f"{_prose(title)}:\n\\[\n{_formulas(body)}\n\\]" for title, body in steps]
    return "\n\n".join(parts + [_prose(note) for note in notes])


def as_markdown(steps: Sequence[Step], notes: Sequence[str]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[^\w\s,.]|_", lambda found: f"&#{ord(found[0])};", text)

    parts = [f"**{escaped(title)}**\n\n$${_formulas(body)}$$" for title, body in steps]
    return "\n\n".join(parts + [escaped(note) for note in notes])


def _text_lines(body: Any) -> Iterator[str]:
    show = printing.as_plain_text
    if isinstance(body, tuple):
        yield from textwrap.wrap(", ".join(body), _WIDTH)
    elif isinstance(body, list):
        for arrow, total in body:
            yield f"{arrow.source or 'outside'} -> {arrow.target}: {show(total)}"
    else:
        for name, value in _grouped(body):
            if isinstance(value, Matrix):
                yield from _text_matrix(name[0], value)
            elif isinstance(value, _Words):
                yield f"{name[0]} = {value.text}"
            else:
                yield from _text_equation(" = ".join(name), value)


def _text_equation(name: str, value: Expr) -> Iterator[str]:
    """A long sum has a line for each term."""
    show = printing.as_plain_text
    if len(line := f"{name} = {show(value)}") <= _WIDTH:
        yield line
        return
    first, *others = printing.signed_terms(printing.terms_of(value), show)
    yield f"{name} = {first}"
    yield from (f"{' ' * len(name)} {term}" for term in others)


def _text_matrix(letter: str, matrix: Matrix) -> Iterator[str]:
    """A grid if it fits, and otherwise the entries that are not zero."""
    if len(matrix.names) <= _LARGEST_GRID:
        cells = [list(map(printing.as_plain_text, row)) for row in matrix.entries.tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        if sum(widths) + 3 * len(widths) + 8 <= _WIDTH:
            for place, row in enumerate(cells):
                lead = "    " if place else f"{letter} = "
                yield f"{lead}[ {'   '.join(map(str.ljust, row, widths))} ]"
            return
    for i, j, entry in matrix.nonzero():
        yield from _text_equation(f"{letter}[{i}, {j}]", entry)


def _formulas(body: Any) -> str:
    name, show = printing.latex_name, printing.as_latex
    if isinstance(body, tuple):
        return r",\ ".join(map(name, body))
    if isinstance(body, list):
        return printing.aligned(
            rf"{name(a.source) if a.source else ''} \to {name(a.target)} &: {show(total)}"
            for a, total in body
        )
    rows = []
    for names, value in _grouped(body):
        left = " = ".join(map(name, names))
        if isinstance(value, _Words):
            rows.append(f"{left} &= {value.latex}")
        elif not isinstance(value, Matrix):
            terms = printing.terms_of(value) if len(show(value)) > 2 * _WIDTH else [value]
            rows.append(f"{left} &= " + " \\\\\n&\\quad ".join(printing.signed_terms(terms, show)))
        elif len(value.names) <= _LARGEST_GRID and sum(map(size, value.entries)) <= 200:
            rows.append(f"{left} &= {show(value.entries)}")
        else:
            rows += [f"{left}_{{{name(i)}, {name(j)}}} &= {show(x)}" for i, j, x in value.nonzero()]
    return printing.aligned(rows)


def _grouped(equations: dict[str, Any]) -> list[tuple[list[str], Any]]:
    """The zeros share one line, at the end."""
    zeros = [name for name, value in equations.items() if value is sympy.S.Zero]
    others = [([name], _abridged(value)) for name, value in equations.items() if name not in zeros]
    return others + ([(zeros, sympy.S.Zero)] if zeros else [])


def _abridged(value: Any) -> Any:
    if isinstance(value, _Words):
        return value
    parts = value.entries.values() if isinstance(value, Matrix) else [value]
    fits = sum(map(size, parts)) <= _LARGEST_SHOWN
    return value if fits else _Words("(too long to show)", r"\text{(too long to show)}")


def _prose(text: str) -> str:
    shown = (c if c.isprintable() else " " for c in text.replace("->", "to"))
    return "".join(_PROSE.get(c) or (rf"\{c}" if c in "#$%&_{}" else c) for c in shown)
