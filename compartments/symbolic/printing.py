"""Expressions and equations as text and as LaTeX."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter, tex_greek_dictionary
from sympy.printing.latex import greek_letters_set as greek_letters
from sympy.printing.str import StrPrinter

from compartments.diagram.diagram import Diagram
from compartments.language.functions import Expr
from compartments.support.errors import check_known
from compartments.symbolic.algebra import size
from compartments.symbolic.equations import net_flows
from compartments.symbolic.inputs import without_strata

_SORTED_SIZE = 500  # sympy takes far longer to sort a large formula than to print it
_ESCAPES = {"\\": r"\backslash{}", "^": r"\hat{}", "~": r"\sim{}", " ": r"\ ", "-": r"\text{-}"}


def as_plain_text(expression: Expr) -> str:
    return str(_Text(_settings(expression)).doprint(expression))


def as_latex(expression: Expr) -> str:
    return str(_Latex(_settings(expression)).doprint(expression))


def terms_of(expression: Expr) -> list[Expr]:
    """The terms of a sum, gains first."""
    short = size(expression) <= _SORTED_SIZE
    terms = expression.as_ordered_terms() if short else sympy.Add.make_args(expression)
    return sorted(terms, key=lambda term: term.could_extract_minus_sign())


def _settings(expression: Expr) -> dict[str, str]:
    return {} if size(expression) <= _SORTED_SIZE else {"order": "none"}


def latex_name(name: str) -> str:
    r"""Greek letters and subscripts as a paper sets them; any other character stays itself.

    >>> latex_name("beta_hv"), latex_name("I2"), latex_name("RU")
    ('\\beta_{hv}', 'I_{2}', '\\mathrm{RU}')
    """
    parts = re.fullmatch(r"([^\W\d_]+)(?:_?(\d\w*)|_(\w+))?(\[.*\])?", name, flags=re.DOTALL)
    if parts is None:
        return rf"\mathrm{{{_escaped(name)}}}"
    stem, number, words, labels = parts.groups()
    below = [_word(word, upright=len(word) > 2) for word in (number or words or "").split("_")]
    subscript = f"_{{{','.join(filter(None, below))}}}" if any(below) else ""
    suffix = rf"\mathrm{{{_escaped(labels)}}}" if labels else ""
    return _word(stem, upright=len(stem) > 1) + subscript + suffix


def signed_terms(terms: Sequence[Expr], show: Callable[[Expr], str]) -> list[str]:
    """The terms of a sum as text, each after the first with its sign."""
    return [show(terms[0])] + [
        f"- {show(-term)}" if term.could_extract_minus_sign() else f"+ {show(term)}"
        for term in terms[1:]
    ]


def aligned(rows: Iterable[str]) -> str:
    return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"


class Equations(dict[str, Expr]):
    """Right-hand sides by compartment. It prints as equations, and is typeset in a notebook."""

    def __init__(self, sides: Mapping[str, Expr], kind: str, where: Mapping[str, Expr]) -> None:
        super().__init__(sides)
        self._kind = kind
        self._where = where

    def __repr__(self) -> str:
        form = "d{}/dt" if self._kind == "ode" else "{}(t+1)"
        rows = [f"{form.format(name)} = {self._side(name, as_plain_text)}" for name in self]
        rows += [f"{name} = {as_plain_text(value)}" for name, value in self._where.items()]
        return "\n".join(rows)

    def latex(self) -> str:
        """An `aligned` block, which needs amsmath."""
        form = r"\frac{{d {}}}{{dt}}" if self._kind == "ode" else "{}(t+1)"
        rows = [f"{form.format(latex_name(n))} &= {self._side(n, as_latex)}" for n in self]
        rows += [f"{latex_name(name)} &= {as_latex(value)}" for name, value in self._where.items()]
        return aligned(rows)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))  # IPython would otherwise lay it out as a dict

    def _side(self, name: str, show: Callable[[Expr], str]) -> str:
        """The level first, then gains, then losses."""
        terms = sorted(terms_of(self[name]), key=lambda term: term != sympy.Symbol(name))
        return " ".join(signed_terms(terms, show))


def equations(diagram: Diagram, kind: str) -> Equations:
    """With definitions written out, so that only compartments and parameters appear."""
    diagram, _ = without_strata(diagram)
    sides = {name: diagram.expand(side) for name, side in _sides(diagram, kind).items()}
    return Equations(sides, kind, {})


def equations_text(diagram: Diagram, *, kind: str = "ode", latex: bool = False) -> str:
    """The equations as they were written, followed by the definitions.

    >>> from compartments.models import sis
    >>> print(equations_text(sis._diagram, kind="difference"))
    S(t+1) = S + I*gamma - I*S*beta/N
    I(t+1) = I + I*S*beta/N - I*gamma
    N = I + S
    """
    diagram, _ = without_strata(diagram)
    shown = Equations(_sides(diagram, kind), kind, diagram.defined)
    return shown.latex() if latex else repr(shown)


def _sides(diagram: Diagram, kind: str) -> dict[str, Expr]:
    check_known("kind of equation", [kind], ["ode", "difference"])
    changes = net_flows(diagram)
    if kind == "ode":
        return changes
    return {name: sympy.Symbol(name) + change for name, change in changes.items()}


def _word(word: str, *, upright: bool) -> str:
    if len(word) == 1 and (title := unicodedata.name(word, "")).startswith("GREEK"):
        letter = title.split()[-1].lower().replace("lamda", "lambda")
        if letter in greek_letters:
            word = letter.capitalize() if word.isupper() else letter
    if word in tex_greek_dictionary:
        return str(tex_greek_dictionary[word])
    if word in greek_letters:
        return rf"\{word}"
    return rf"\mathrm{{{_escaped(word)}}}" if upright else _escaped(word)


def _escaped(text: str) -> str:
    shown = (c if c.isprintable() else " " for c in text)
    return "".join(_ESCAPES.get(c) or (rf"\{c}" if c in "#$%&_{}" else c) for c in shown)


class _GainsFirst:
    def _as_ordered_terms(self, total: Expr, order: str | None = None) -> list[Expr]:
        return terms_of(total)


class _Text(_GainsFirst, StrPrinter):  # type: ignore[misc]
    def _print_Float(self, number: Expr) -> str:
        return f"{float(number):.15g}"

    def _print_LatticeOp(self, call: Expr) -> str:
        arguments = sorted(map(self._print, call.args))
        return f"{call.func.__name__.lower()}({', '.join(arguments)})"


class _Latex(_GainsFirst, LatexPrinter):  # type: ignore[misc]
    def _print_Symbol(self, symbol: Expr, style: str = "plain") -> str:
        return latex_name(symbol.name)
