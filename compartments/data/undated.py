"""Finds the rows that cannot be placed in time, for a reason that is no slip."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from compartments.data import words
from compartments.data.calendars import week_end
from compartments.data.dates import DateReader, Times, role_of
from compartments.data.grid import between
from compartments.data.numbers import is_missing, is_numeric
from compartments.data.rows import is_total
from compartments.data.stamps import UNKNOWN_WEEK, Stamp
from compartments.data.table import BLANK, Cell, Column, Mask, Notes, Table, combinations, some
from compartments.language.calendar import DAY
from compartments.support.arrays import Floats, Integers
from compartments.support.errors import shorten

_YEAR = r"(?:19|20)\d\d"
_QUARTER = r"(?:[qtk] ?[1-4]|[1-4](?:\.|o|er|e)? ?(?:quartal|trimestre|q|t))"
_LONGER = re.compile(rf"(?:{_QUARTER}[ /-]*)?({_YEAR})(?:[ /-]*{_QUARTER}|年)?")
_DAYS_0 = [
    "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01",
    "1904-01-01", "1959-12-31", "1960-01-01", "1969-12-31", "1970-01-01",
]  # fmt: skip
_PLACEHOLDER = re.compile(r"[09]{2,4}([-/.]?)[09]{2}\1[09]{2,4}|9999-12-31|31.12.9999|12/31/9999")

_CODE = re.compile(r"0|-\d+|9{2,}|00:00(?::00)?")  # in place of a case's date
_PARTIAL = re.compile(r"(?i)\?|(?<![a-z])(?:xx|un|uk|unk|nk)(?![a-z])|(?<![\d:])(?:00|99)(?![\d:])")


class Reason(NamedTuple):
    """Why rows are left out. If it is a `doubt`, it is one only where they hold something."""

    what: str
    doubt: bool = False
    advice: str = ""


_UNKNOWN = Reason("undated")
_WORDS = Reason("undated", True, " If these mean that there is no date, list them in missing=.")

_IN_PART = Reason("dated only in part", True, " To accept that, list them in missing=.")


def without_placeholders(times: Times) -> Times:
    """A database gives a case with no date the first day of its calendar."""
    if times.dtype.kind != "M":
        return times
    first = np.isin(times, np.array(_DAYS_0, dtype="M8[D]"))
    real = times[~first & ~np.isnat(times)]
    far = first & (times < real.min() - np.timedelta64(3650, "D")) if len(real) else first & False
    return np.where(far, np.datetime64("NaT", "D"), times)


def says_unknown(cell: Cell) -> bool:
    said = words.words_in(str(cell))
    return bool(said & words.UNKNOWN) and len(said) <= 4


@dataclass
class Undated:
    """Sorts the rows that have no time. Those that it does not take may be slips or footnotes."""

    dates: DateReader
    missing: set[str]
    of_cases: bool
    since: Any
    until: Any

    def find(self, columns: Sequence[Column], times: Times, among: Mask) -> dict[Reason, Integers]:
        rows = np.flatnonzero(among & pd.isna(times))
        if not len(rows) or pd.isna(times).all():
            return {}
        years = set(pd.DatetimeIndex(np.unique(times)).year) if times.dtype.kind == "M" else set()
        found: dict[Reason, list[Integers]] = {}
        keys = combinations([column.codes[rows] for column in columns])
        for these in pd.Series(keys).groupby(keys).indices.values():
            cells = [column.cell(rows[these[0]]) for column in columns]
            if reason := self._reason(columns, cells, years):
                found.setdefault(reason, []).append(rows[these])
        return {reason: np.sort(np.concatenate(parts)) for reason, parts in found.items()}

    def _reason(
        self, columns: Sequence[Column], cells: list[Cell], years: set[int]
    ) -> Reason | None:
        texts = [str(cell) for cell in cells]
        headings = [
            words.fold(c.name) == words.fold(t) for c, t in zip(columns, texts, strict=True)
        ]
        if any(headings) or any(map(is_total, texts)):
            return None
        if any(map(self._means_unknown, texts)):
            return _UNKNOWN
        supplied = self.dates.supplied.get(texts[0])
        if supplied and supplied.first == UNKNOWN_WEEK:
            return _UNKNOWN
        if years and (reason := self._out_of_calendar(columns, texts, years)):
            return reason
        if self.of_cases and not all(re.search(r"\d", text) for text in texts):
            return _WORDS
        if self.of_cases and years and len(texts) == 1:
            if _CODE.fullmatch(texts[0]):
                return _UNKNOWN
            if _PARTIAL.search(texts[0]):
                return _IN_PART
        return None

    def _means_unknown(self, text: str) -> bool:
        # Outside a list of cases, a blank may stand for the date above it.
        listed = words.fold(text) in map(words.fold, self.missing)
        if listed or not text:
            return self.of_cases or listed
        return is_missing(text) or says_unknown(text) or bool(_PLACEHOLDER.fullmatch(text))

    def _out_of_calendar(
        self, columns: Sequence[Column], texts: list[str], years: set[int]
    ) -> Reason | None:
        dates, found = self.dates, self.dates.parts_of(texts)
        if found and self.of_cases and found.kind in ("day", "either") and found.year <= 1970:
            spelt = {
                "{}-{:02}-{:02}".format(found.year, *pair) for pair in (found[2:], found[:1:-1])
            }
            return _UNKNOWN if spelt.intersection(_DAYS_0) else None
        numbered = bool(dates.system or dates.monthly)
        if found and numbered and found.kind not in ("day", "either"):
            if found.first == UNKNOWN_WEEK:
                return _UNKNOWN
            if dates.system and found.first == 53 and 1500 <= found.year <= 2200:
                return self._week_53(found)
            if dates.system and found.first == 0 and re.search(r"(?<!\d)00?$", " ".join(texts)):
                advice = " If week 1 starts on the year's first Sunday or Monday, check the dates."
                return Reason("in a week 0, which is neither an ISO nor an MMWR week", True, advice)
        whole = [text for c, text in zip(columns, texts, strict=True) if role_of(c.name) == "year"]
        rest = [text for text in texts if text not in whole]
        annual = len(rest) == 1 and (
            rest[0] == ""
            or words.words_in(rest[0]) & words.ANNUAL
            or (dates.monthly and words.fold(rest[0]) in ("0", "00", "13", "m13"))
        )
        year = _LONGER.fullmatch(words.fold(whole[0] if whole and annual else " ".join(texts)))
        if year and numbered and all(texts) and int(year[1]) in years and not self.of_cases:
            return Reason("totals of years or quarters")
        if year or (found and found.kind in ("month", "part") and not dates.monthly):
            if found and found.kind == "part" and dates.system:
                return None
            number = int(year[1]) if year else found.year if found else 0
            inside = 1500 <= number <= 2200 and self._inside(f"{number}-01-01", f"{number}-12-31")
            what = "dated by a year, a quarter or a month, so the rows cover different periods"
            return Reason(what, inside, " To accept that, leave them out with exclude or since.")
        return None

    def _week_53(self, found: Stamp) -> Reason:
        system, year = self.dates.system, found.year
        other = "iso" if system == "mmwr" else "mmwr"
        last = pd.Timestamp(week_end(year, 52, system))
        inside = self._inside(last, last) and self._inside(*[last + 7 * DAY] * 2)
        advice = (
            f' It has 53 {other.upper()} weeks: should it be weeks="{other}"?'
            if week_end(year, 53, other)
            else " The agency numbers its weeks in another way, so check the dates around it."
        )
        what = f"in week 53 of {year}, a year that has 52 {system.upper()} weeks"
        return Reason(what, inside, advice * inside)

    def _inside(self, first: Any, last: Any) -> bool:
        edges = pd.DatetimeIndex(np.array([first, last], dtype="M8[us]"))
        return bool(between(edges, self.since, None)[1] and between(edges, None, self.until)[0])


def rows_of_data(table: Table, names: Sequence[str], among: Mask, *, of_cases: bool) -> Mask:
    """Those of `among` that are no headings, footnotes or totals, whatever their dates say."""
    rows = np.flatnonzero(among)
    these, flags = table.take(rows), np.zeros(len(table), dtype=bool)
    filled = these.codes != BLANK
    if of_cases:
        first = these.gather("", these.codes[np.arange(len(rows)), filled.argmax(axis=1)])
        prose = first.holds(len(str(cell).split()) > 1 for cell in first.values)
        alone = (filled.sum(axis=1) == 1) & prose & (len(table.names) > 1)
        flags[rows] = ~alone & ~first.holds(map(is_total, first.values))
        return flags
    for name in table.names:
        column = these.column(name)
        # A year and a week are numbers too, so an empty week 53 is taken.
        weekly = name in names and len(names) == 1
        test = _has_week if weekly else is_numeric
        flags[rows] |= column.holds(map(test, column.values))
    return flags


def _has_week(cell: Cell) -> bool:
    return bool(re.search(r"(?:53|99)$|^\D*(?:53|99)\D", str(cell)))


def report(
    reason: Reason, spellings: Sequence[str], amounts: dict[str, Floats] | None, notes: Notes
) -> None:
    """`spellings` are the rows' dates as written. Cases in a list have no `amounts`."""
    counted = pd.Series(spellings, dtype=object).value_counts()
    shown = [shorten(text, 30) if text else "blank" for text in counted.index]
    if amounts is None:
        shown = [f"{text} ({number:,})" for text, number in zip(shown, counted, strict=True)]
        what, held = f"{len(spellings):,} {'case' if len(spellings) == 1 else 'cases'}", True
    else:
        sums = {name: np.nansum(values) for name, values in amounts.items()}
        listed = some([f"{total:,.10g} of {name}" for name, total in sums.items()], 4)
        what, held = listed or "rows", any(sums.values())
    doubt = reason.doubt and held
    notes.add(
        f"Left out {what} as {reason.what}: {some(shown)}.{reason.advice * doubt}", doubt=doubt
    )
