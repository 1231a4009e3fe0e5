"""Takes one cell's date apart. What only the whole column can settle is left open."""

import datetime
import re
from functools import lru_cache
from typing import Literal, NamedTuple

from compartments.data import words
from compartments.data.table import Cell

UNKNOWN_WEEK = 99  # the code of statistical offices for a week, or a month, that is not known


class Stamp(NamedTuple):
    """A year and up to two numbers, whose meaning depends on the kind.

    day: month, day. either: day and month, in an unknown order. month: month.
    week and iso_week: week. part: a week or a month.
    """

    kind: Literal["day", "either", "month", "week", "iso_week", "part"]
    year: int
    first: int
    second: int = 0


_USUAL = re.compile(r"([0-9]+[-/.][0-9]+[-/.][0-9]+)(?:[T ]\d\d?:[\d:.+Z-]*(?: [AP]M)?)?")
_CLOCK = re.compile(
    r"(?:(?<=\d)t|[ ,:]+(?:at |um |a |klo )?)\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?"
    r" ?(?:[ap]\.?m\.?)? ?(?:uhr|z|utc|[a-z]{1,3}t)? ?(?:[-+]\d\d(?::?\d\d)?)?(?= \d{4}$|$)"
)
_ASIDE = re.compile(r"\([^\d()]*\)|\[[\w ]*\]|[*†‡]+$|(?<=\d) [pe]$")
_RANGE = re.compile(
    r" (?:to|bis|au|al?|ate|hasta|tot|t/m|till?|do) | ?[~〜] ?| [-–] |(?<=[-:]\d\d)/(?=\d{4}-)"
    r"|(?<=[./]\d{4})[-–](?=\d\d?[./])|(?<=\d\.)[-–]|(?<=[\da-z])[-–](?=\d\d?\.? [a-z]+\.? \d{4}$)"
)
_ERA = re.compile(r"^(令和|平成|r(?=\d+[./]))(\d+|元)")
_WEEK_WORDS = words.WEEK | words.WEEK_SHORT


def stamp(cell: Cell) -> Stamp | None:
    """None if the cell does not spell a date. A plain number does not.

    >>> stamp("1er février 2021 à 14h30")
    Stamp(kind='day', year=2021, first=2, second=1)
    """
    if not isinstance(cell, str) or not 5 <= len(cell) <= 70:
        return None
    if usual := _USUAL.fullmatch(cell):
        return _parts(usual[1])
    return end_of_range(cell) or _parts(_CLOCK.sub("", _bare(cell)))


def end_of_range(cell: str) -> Stamp | None:
    """A range, such as "2020-03-08 to 2020-03-14", is dated by its end."""
    edges = edges_of_range(cell)
    return _parts(edges[1]) if edges else None


def edges_of_range(cell: str) -> list[str]:
    """A start with no year, as in "2 Jan - 8 Jan 2023", is given the end's. A bare day is blank."""
    edges = _RANGE.split(_bare(cell))
    if len(edges) != 2:
        return []
    if _parts(edges[0]):
        return edges
    end = _parts(edges[1])
    if not end or end.kind not in ("day", "either"):
        return []
    start = f"{edges[0]} {end.year}"
    if (found := _parts(start)) and found.kind in ("day", "either"):
        return [start, edges[1]]
    return ["", edges[1]] if re.fullmatch(r"\d\d?\.?", edges[0]) else []


def _bare(cell: str) -> str:
    return _ASIDE.sub("", words.fold(cell.rstrip("¹²³⁴⁵"))).strip()


@lru_cache(maxsize=4096)
def _parts(text: str) -> Stamp | None:
    text = _ERA.sub(_western_year, text)
    digits = re.findall(r"\d+", text)
    letters = re.findall(r"[^\W\d]+", text)
    if not digits or re.search(r"[^\w\s.,/'’‐–−-]", text):
        return None
    if _WEEK_WORDS.intersection(letters):
        return _week(digits, text) if set(letters) <= _WEEK_WORDS | words.FILLERS else None
    if letters == ["m"] and len(digits) == 2 and len(digits[0]) == 4:
        return Stamp("month", int(digits[0]), int(digits[1]))
    months = [words.MONTH_NUMBER[word] for word in letters if word in words.MONTH_NUMBER]
    if any(word not in words.MONTH_NUMBER and word not in words.FILLERS for word in letters):
        return None
    # The last, since the mar of "mar. 3 nov." is Tuesday.
    named = _named(digits, months[-1]) if months else None
    # Nor is that of "mar. 03/11/2020" a month, but "2/3 Jan 2023" is no 2 March.
    inside = months and not re.search(r"\d+[-/.] ?\d+[-/.] ?\d+", text)
    return named or (None if inside else _numeric(digits, text))


def _western_year(era: re.Match[str]) -> str:
    return str((1988 if era[1] == "平成" else 2018) + int(era[2].replace("元", "1")))


def _year(digits: str) -> int:
    """Two digits mean the latest such year that is not far in the future."""
    if len(digits) != 2:
        return int(digits)
    latest = datetime.date.today().year + 10
    return latest - (latest - int(digits)) % 100


def _shape(digits: list[str]) -> str:
    """Y for each run of four digits, n for one or two, and ? for any other."""
    return "".join({1: "n", 2: "n", 4: "Y"}.get(len(run), "?") for run in digits)


def _week(digits: list[str], text: str) -> Stamp | None:
    shape, standard = _shape(digits), re.fullmatch(r"\d{4}-?(?:[wsuv]|kw)\d\d?(-\d)?", text)
    if standard and shape == "Ynn":
        try:
            day = datetime.date.fromisocalendar(*map(int, digits))
        except ValueError:
            return None
        return Stamp("day", day.year, day.month, day.day)
    if shape not in ("Yn", "nY"):
        return None
    year, week = digits if shape == "Yn" else reversed(digits)
    is_iso = standard or words.ISO & words.words_in(text)
    return Stamp("iso_week" if is_iso else "week", int(year), int(week))


def _named(digits: list[str], month: int) -> Stamp | None:
    shape = _shape(digits)
    if shape == "Y":
        return Stamp("month", int(digits[0]), month)
    if shape == "Yn":
        return Stamp("day", int(digits[0]), month, int(digits[1]))
    if shape == "nY" or (shape == "nn" and len(digits[1]) == 2):
        return Stamp("day", _year(digits[1]), month, int(digits[0]))
    return None


def _numeric(digits: list[str], text: str) -> Stamp | None:
    shape = _shape(digits)
    if re.search(r"\d,\d|^[-−]", text):
        return None
    if shape == "Ynn":
        return Stamp("day", *map(int, digits))
    if shape == "nnY" or (shape == "nnn" and len(digits[2]) == 2):
        return Stamp("either", _year(digits[2]), int(digits[0]), int(digits[1]))
    if shape in ("Yn", "nY") and not re.fullmatch(r"\d+\.\d+", text):
        year, part = map(int, digits if shape == "Yn" else reversed(digits))
        if 1500 <= year <= 2200:
            return Stamp("month" if "月" in text or "월" in text else "part", year, part)
    return None
