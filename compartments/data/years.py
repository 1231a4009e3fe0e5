"""Gives a year to the weeks, months and days of a file that leaves it out."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from compartments.data import words
from compartments.data.stamps import Stamp, stamp
from compartments.data.table import Cell
from compartments.support.arrays import Integers

_BARE = re.compile(r"(\d\d?)(?:[.,]0*)?")
_ORDINAL = re.compile(r"^第|(?<=\d)(?:st|nd|rd|th|[ao.e])(?= )|\b(?:no|nr|n°)\b|[:°#]")
_EPI = re.compile(r"\b(?:epid\w*|mmwr|iso)\b\.?")
_YEAR = re.compile(r"(?<![\d./-])(?:19|20)\d\d(?!\d|[./-]\d)")
_SEASON = re.compile(r"(?<![\d./-])(?:19|20)\d\d ?[-–/] ?\d\d(?:\d\d)?(?![\d./-])")
_CREDIT = {"source", "fonte", "fuente", "quelle", "bron", "copyright", "atualizado", "actualizado"}
_CREDIT |= {"census", "censo", "zensus", "recensement", "population", "baseline"}


def without_year(cell: Cell, bare: str | None = None) -> Stamp | None:
    """What "Week 3", "March" or "14 Mar" spells, in the year 0.

    `bare` is "week" or "month" if that is what a number on its own means.

    >>> without_year("Semana 03")
    Stamp(kind='week', year=0, first=3, second=0)
    """
    text = _EPI.sub(" ", _ORDINAL.sub(" ", words.fold(cell))).strip()
    if number := _BARE.fullmatch(text):
        if bare is None:
            return None
        return Stamp("week" if bare == "week" else "month", 0, int(number[1]))
    if not text or re.search(r"\d{3}", text):
        return None
    found = stamp(f"{text} 2000")
    return found._replace(year=0) if found and found.kind != "part" else None


def bare_numbers(cells: Sequence[Cell]) -> list[Cell]:
    """The cells, less any one wording that most put round a small number, as in "v1" and "v2"."""
    found = [re.fullmatch(r"(\D*)(\d\d?)(\D*)", str(cell)) for cell in cells]
    wordings = Counter((each[1], each[3]) for each in found if each)
    usual, uses = next(iter(wordings.most_common(1)), (None, 0))
    if uses < 2 or any(
        each and (each[1], each[3]) == usual and without_year(each[0]) for each in found
    ):
        return list(cells)
    return [
        each[2] if each and (each[1], each[3]) == usual else cell
        for each, cell in zip(found, cells, strict=True)
    ]


def is_week(cell: Cell) -> bool:
    """Whether it is a week with no year that says so, as "SE 01" does."""
    found = without_year(cell)
    return found is not None and found.kind in ("week", "iso_week")


def first_of_year(places: Integers, length: int) -> int:
    """Where a season that runs into the next year starts, or 0 if the rows lie in one year.

    `places` are each row's place in a year of that `length`, in the file's order. They may run
    forwards or backwards, and start again for each region.

    >>> first_of_year(np.array([51, 52, 1, 2]), 52), first_of_year(np.array([1, 2, 51, 52]), 52)
    (51, 0)
    """
    if len(np.unique(places)) < 2:
        return 0

    def disorder(start: int, direction: int) -> tuple[int, int]:
        steps = direction * np.diff(places + places.max() * (places < start))
        return int((steps < 0).sum()), int(np.abs(steps).sum())

    # A region that reports late in the season must not hide the others' earlier rows.
    distinct = np.unique(places)
    after_gap = int(distinct[np.diff(distinct).argmax() + 1])
    forwards = np.sign(np.diff(places)).sum() >= 0
    edge = int(places[0 if forwards else -1])
    readings = [(start, 1 if forwards else -1) for start in (0, edge, after_gap)]
    if len(distinct) == 2:
        readings += [(0, -1), (after_gap, 1), (after_gap, -1)]
    start, direction = min(readings, key=lambda reading: disorder(*reading))
    steps = direction * np.diff(places + length * (places < start))
    backs, leaps = (steps < 0).sum(), (steps > length / 6).sum()
    # Rows that are in order go back only for a new region, and seldom leap ahead.
    shuffled = backs > 0.4 * np.count_nonzero(steps) or (backs and leaps > 0.25 * (steps > 0).sum())
    misplaced = backs and start != after_gap and np.diff(distinct).max() > length / 3
    if shuffled or misplaced or start <= distinct[0]:
        return 0
    # Weeks 8, 9, 7 are only out of order: a season's break at new year is the shorter of the two.
    between_ends = start - distinct[distinct < start][-1]
    return start if _over_new_year(distinct, length) <= max(between_ends, length / 12) else 0


def _over_new_year(distinct: Integers, length: int) -> int:
    return int(distinct[0] + length - distinct[-1])


def may_be_a_season(places: Integers, length: int) -> bool:
    """Whether rows that are not sorted lie on both sides of a new year, and not in midyear."""
    distinct, steps = np.unique(places), np.diff(places)
    unsorted = min((steps > 0).sum(), (steps < 0).sum()) > 0.3 * np.count_nonzero(steps)
    return bool(
        unsorted
        and np.diff(distinct).max() > length / 3
        and _over_new_year(distinct, length) <= length / 6
    )


def year_in_title(lines: Sequence[str]) -> int | None:
    """The one year that a title names, apart from those of its credits and of whole dates."""
    years: set[str] = set()
    for line in lines:
        said = words.words_in(line)
        if _SEASON.search(line):
            return None
        dated = said & words.MONTH_NUMBER.keys() and re.search(r"(?<!\d)\d\d?(?!\d)", line)
        if not (said & _CREDIT or said & (words.EVENT - words.ONSET) or dated or "©" in line):
            years.update(_YEAR.findall(line))
    return int(years.pop()) if len(years) == 1 else None
