"""Reads cells as numbers, whatever their decimal and thousands marks."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from compartments.data.stamps import stamp
from compartments.data.table import Cell, Column, Notes, Table, as_cell, some
from compartments.data.words import MISSING, fold
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, shorten


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two are the Indian lakh and crore.
    mark = f"[{thousands} ']"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+|[1-9]\d?(?:{mark}\d\d)+{mark}\d{{3}}"
    return re.compile(
        rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII
    )


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", ", '"),
    ",": str.maketrans(",", ".", ". '"),
}
_SIMPLE = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_SIMPLE_WITH = {".": _SIMPLE, ",": re.compile(r"-?[0-9]+(?:,[0-9]+)?")}
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
# Statistical offices flag a value as provisional, estimated and so on, with up to four letters.
# k, l and m could be multipliers, o and l slips for digits, and "14 dez" and "3 sep" are dates.
_LETTER = "[a-jnp-z]"
_WORDS = "de[csz]|feb|sep|bn|cr|pc"
_LETTERS = rf"{_LETTER}(?:(?:, ?| ){_LETTER})*|(?!{_WORDS})[bcdefinprsuz]{{2,4}}"
_STATUS = rf"(?:{_LETTERS}|(?:prov|prel|rev|vorl|estim)[^\W\d]*|est)\.?"
_MARK = rf"[*†‡§#^%¹²³⁰⁴-⁹ᵃ-ᶻ⁽⁾]|[@|][a-z]|\(?[a-z]\)|\({_STATUS}\)|\[[\w ,]{{1,8}}\]"
_FOOTNOTE = re.compile(rf"(?<=\d)(?:\s*{_STATUS})?(?:\s*(?:{_MARK}))*(?<!\d)$", re.IGNORECASE)
_FLAGGED_BLANK = re.compile(rf"(?::|\.\.+|[-–—]) ?[(\[@|]?(?:{_STATUS}|m)[)\]]?")
# Such as the district 2A or the age "5 y", unless it stands among counts.
_CODE = re.compile(r"\d{1,3}(?:(?![epr]+$)[a-z]+| (?![bepr])[a-z])", re.IGNORECASE)
_ANY_CODE = re.compile(r"\d\d?[a-z]", re.IGNORECASE)
_MULTIPLIER = re.compile(r".*\d ?[bgt]", re.IGNORECASE)  # a status, or billions, giga, Tausend
_BOUND = re.compile(r"(?:[<≤>≥]=?)\s*\d+%?")
_SIGNS = str.maketrans("−–‐‑’٫٬", "----'.,")


def _tidy(text: str) -> str:
    # Marks go first, or a superscript 1 would become a digit.
    text = unicodedata.normalize("NFKC", _FOOTNOTE.sub("", text)).translate(_SIGNS).lstrip("'")
    return text if text.isascii() else re.sub(r"\d", lambda digit: str(int(digit[0])), text)


def is_numeric(cell: Cell) -> bool:
    if isinstance(cell, float) or _SIMPLE.fullmatch(cell):
        return True
    text = _tidy(cell[:100])
    return any(grammar.fullmatch(text) for grammar in _GRAMMAR.values())


def is_missing(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return False
    text = fold(cell)
    return text in MISSING or bool(_BOUND.fullmatch(cell) or _FLAGGED_BLANK.fullmatch(text))


def holds_numbers(column: Column) -> bool:
    """Whether most of its cells are numbers, and not codes such as 01."""
    numeric = column.holds(map(is_numeric, column.values))
    lettered = column.holds(_CODE.fullmatch(str(value)) for value in column.values)
    if lettered.any():  # beside 4b, 2e is a code too
        lettered = lettered | column.holds(_ANY_CODE.fullmatch(str(v)) for v in column.values)
    if not (numeric & ~lettered).any():
        return False
    other = ~numeric & ~column.holds(map(is_missing, column.values))
    coded = any(re.fullmatch(r"0\d+", str(value)) for value in column.values)
    return bool(numeric.sum() > other.sum()) and not coded


class Sentinels:
    """The values that the user says mean missing. They do not apply to labels."""

    def __init__(self, given: Sequence[Any]) -> None:
        cells = [as_cell(value) for value in given]
        self.texts = {str(cell) for cell in cells}
        # Text such as "1.000" could be either of two numbers, so it matches only as it is spelt.
        self.numbers = [
            float(cell) for cell in cells if isinstance(cell, float) or re.fullmatch(r"-?\d+", cell)
        ]

    def blank_dates(self, column: Column) -> Column:
        """Only what spells a day, such as 1900-01-01, since the number 99 may be a time."""
        days = {text for text in self.texts if stamp(text) or re.fullmatch(r"\d{8}", text)}
        if not days:
            return column
        return column._replace(values=["NA" if v in days else v for v in column.values])

    def blank(self, column: Column) -> Column:
        if not self.texts:
            return column
        return column._replace(values=["" if str(v) in self.texts else v for v in column.values])

    def mask(self, numbers: Floats) -> Floats:
        """Catches the other spellings of a number, such as 9,999 and 9999.00."""
        return np.where(np.isin(numbers, self.numbers), np.nan, numbers)


def _proofs(values: Iterable[Cell]) -> dict[str, str]:
    """For each decimal mark, a cell that can be read with that mark only."""
    found: dict[str, str] = {}
    for value in values:
        if isinstance(value, str) and ("." in value or "," in value):
            likely = "," if "," in value else "."
            if likely in found and _SIMPLE_WITH[likely].fullmatch(value):
                continue
            text = _tidy(value)
            fits = [mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(text)]
            if len(fits) == 1:
                found.setdefault(fits[0], value)
    return found


def _passes_a_thousand(values: list[Cell]) -> bool:
    """Whether whole numbers give way to marked ones at 1000, as in 870, 987, 1.104, 1.290."""
    texts = [_tidy(value) for value in values if isinstance(value, str)]
    bare = [int(text) for text in texts if text.isdecimal() and len(text) < 19]
    marked = [abs(int(re.sub("[.,]", "", text))) for text in texts if _EITHER.fullmatch(text)]
    return 100 <= max(bare, default=0) < 1000 and min(marked, default=10_000) < 10 * max(bare)


def _advice(text: str) -> str:
    """A number with something after it is still a value, which missing= would throw away."""
    after = re.fullmatch(r"\d[\d.,' ]*([^\d.,' ]\D*)", text)
    if after and not is_numeric(text):
        return (
            f"{shorten(after[1])} is no known mark of status, and could change the value. Write "
            "the number without it."
        )
    return f"Correct it, or if it means that there is no value, give missing=[{shorten(text)}]."


@dataclass
class NumberReader:
    """Reads columns of `table`, all of whose rows help to tell what 1,234 and 1.234 mean."""

    table: Table
    notes: Notes
    decimal: str | None = None

    def read(self, column: Column, rows: Table) -> Floats:
        """The column, which comes from `rows`, as floats; NaN where a value is missing."""
        mark = self.decimal or self._decimal_mark(column)
        grammar, simple = _GRAMMAR[mark], _SIMPLE_WITH[mark]
        numbers: list[float] = []
        absent, marked = [], []
        for value in column.values:
            if isinstance(value, float):
                number = value
            elif simple.fullmatch(value):
                number = float(value.replace(",", "."))
            elif grammar.fullmatch(text := _tidy(value)):
                number = float(text.translate(_PLAIN[mark]))
                marked += [value] if _FOOTNOTE.search(value) else []
            else:
                number = math.nan if is_missing(value) else math.inf
                absent += [value] if value else []
            if abs(number) > 1e100:  # sums of larger ones could overflow
                row = np.argmax(column.codes == len(numbers)) % len(rows)
                raise CompartmentsError(
                    f"{rows.place(row)}, column {shorten(column.name)}: {shorten(value)} is not a "
                    f"{'usable ' if is_numeric(value) else ''}number with the decimal mark "
                    f"{mark!r}. {_advice(str(value))}"
                )
            numbers.append(number)
        self._report(column.name, absent, marked)
        if any(map(_MULTIPLIER.fullmatch, marked)):
            self._doubt_multipliers(column, np.abs(numbers))
        return np.array(numbers, dtype=float)[column.codes]

    def _doubt_multipliers(self, column: Column, sizes: Floats) -> None:
        """A letter is safely a status only on a number about as large as those without it."""
        lettered = np.array([bool(_MULTIPLIER.fullmatch(str(value))) for value in column.values])
        others = sizes[~lettered & np.isfinite(sizes)]
        least = np.median(others) / 30 if len(others) else math.inf
        if least >= 10 and len(small := np.flatnonzero(lettered & (sizes < least))):
            self.notes.add(
                f"{column.name}: the letter in {some([column.values[at] for at in small], 3)} was "
                "ignored as a status, but may be a multiplier. If so, write the number in full.",
                doubt=True,
            )

    def _report(self, name: str, absent: list[str], marked: list[str]) -> None:
        if marked:
            self.notes.add(f"{name}: ignored the mark after {some(marked, 3)}.")
        if absent:
            self.notes.add(
                f"{name}: read {some([repr(text) for text in sorted(absent)])} as missing."
            )
        if bounds := sorted(text for text in absent if _BOUND.fullmatch(text)):
            self.notes.add(
                f"{name}: leaving out counts given only as {some(bounds, 3)} biases a fit to the "
                f"rest. To accept that, give missing={bounds[:3]}.",
                doubt=True,
            )

    def _decimal_mark(self, column: Column) -> str:
        if proofs := _proofs(column.values):
            return self._only(proofs, column.name)
        texts = (_tidy(v) for v in column.values if isinstance(v, str) and not v.isdigit())
        unclear = next(filter(None, map(_EITHER.fullmatch, texts)), None)
        if unclear is None:
            return "."
        whole = self.table.column(column.name) if column.name in self.table.names else column
        if proofs := _proofs(whole.values):
            return self._only(proofs, column.name)
        example, mark = unclear[0], unclear[1]
        other = "," if mark == "." else "."
        point = self.table.separator == "," or self.table.records
        choice = self._mark_elsewhere or ("." if point else None)
        if _passes_a_thousand(whole.values):
            choice = None if choice == mark else other
        if choice is None:
            raise CompartmentsError(
                f"column {shorten(column.name)}: {example!r} could be {example.replace(mark, '')} "
                f'or a fraction. Give decimal="{other}" for the first, or decimal="{mark}".'
            )
        meaning = "decimal" if choice == mark else "thousands"
        self.notes.add(f"{column.name}: read {mark!r} as a {meaning} mark; decimal= changes that.")
        return choice

    @staticmethod
    def _only(proofs: dict[str, str], name: str) -> str:
        if len(proofs) > 1:
            raise CompartmentsError(
                f"column {shorten(name)} has both a decimal point ({shorten(proofs['.'])}) and a "
                f"decimal comma ({shorten(proofs[','])}). Correct one of them."
            )
        return next(iter(proofs))

    @cached_property
    def _mark_elsewhere(self) -> str | None:
        sample = self.table.sample()
        columns = [sample.column(name) for name in sample.names[:200]]
        marks = {
            mark for column in columns if holds_numbers(column) for mark in _proofs(column.values)
        }
        return marks.pop() if len(marks) == 1 else None
