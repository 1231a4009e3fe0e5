"""Expressions and names as text and as LaTeX."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import sympy
from sympy.printing.latex import LatexPrinter, tex_greek_dictionary
from sympy.printing.latex import greek_letters_set as greek_letters
from sympy.printing.str import StrPrinter

from compartments.language.functions import Expr
from compartments.symbolic.algebra import size

_SORTED_SIZE = 500  # sympy takes far longer to sort a large formula than to print it
_ESCAPES = {"\\": r"\backslash{}", "^": r"\hat{}", "~": r"\sim{}", " ": r"\ ", "-": r"\text{-}"}


def as_plain_text(expression: Expr) -> str:
    return str(_Text(_settings(expression)).doprint(expression))


def as_latex(expression: Expr) -> str:
    """Factors are set a little apart, or names of several letters would run together."""
    return str(_Latex(_settings(expression) | {"mul_symbol": r"\,"}).doprint(expression))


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


def _word(word: str, *, upright: bool) -> str:
    word = (_greek_name(word) if len(word) == 1 else None) or word
    if word in tex_greek_dictionary:
        return str(tex_greek_dictionary[word])
    if word in greek_letters:
        return rf"\{word}"
    return rf"\mathrm{{{_escaped(word)}}}" if upright else _escaped(word)


def _greek_name(character: str) -> str | None:
    title = unicodedata.name(character, "")
    letter = title.rpartition(" ")[2].lower().replace("lamda", "lambda")
    if not title.startswith("GREEK") or letter not in greek_letters:
        return None
    return letter.capitalize() if character.isupper() else letter


def _escaped(text: str) -> str:
    return "".join(_character(c if c.isprintable() else " ") for c in text)


def _character(c: str) -> str:
    if c.isascii():
        return _ESCAPES.get(c) or (rf"\{c}" if c in "#$%&_{}" else c)
    # pdfLaTeX takes a Greek letter only by name, and an accented one only as text.
    return f"{{{_word(c, upright=False)}}}" if _greek_name(c) else rf"\text{{{c}}}"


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
