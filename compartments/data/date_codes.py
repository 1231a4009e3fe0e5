"""Reads the numbers that stand for a date, or for a part of one."""

import datetime
import re
from collections.abc import Iterable

from compartments.data import words
from compartments.data.stamps import UNKNOWN_WEEK, Stamp
from compartments.data.table import Cell

_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)?")
_SERIAL_ZERO = datetime.date(1899, 12, 30)


def unlabelled(value: Cell) -> str:
    """The number in "Day 3", or else nothing."""
    found = re.fullmatch(r"([^\W\d]+) ?(\d+)", words.fold(value))
    return found[2] if found and found[1] in words.TIME | {"w", "d", "se", "sem", "ew"} else ""


def whole_number(text: str) -> int:
    """The number in 5, 5.0, W05 or "week 5"; 0 if there is none."""
    found = re.fullmatch(r"[^\W\d]*[ .]*(\d{1,4})(?:[.,]0+)?[^\W\d]?\**", text)
    if re.fullmatch(r"\d(?:\.\d*)?[eE]\+?0*[0-3]", text):
        return round(float(text))
    return int(found[1]) if found else 0


def as_number(value: Cell) -> float | None:
    if isinstance(value, float):
        return value
    return float(value.replace(",", ".")) if _NUMBER.fullmatch(value) else None


def coded(number: float, *, serials: bool) -> Stamp | None:
    """The date in 20200314, 202011, a spreadsheet's serial or a count of (milli)seconds."""
    if 1800_01_01 <= number <= 2200_12_31 and number.is_integer():
        return Stamp("day", int(number) // 10_000, int(number) // 100 % 100, int(number) % 100)
    if 1800_01 <= number <= 2200_99 and number % 100 in (*range(1, 54), UNKNOWN_WEEK):
        return Stamp("part", int(number) // 100, int(number) % 100)
    if serials and 10_000 <= number < 70_000:
        day = _SERIAL_ZERO + datetime.timedelta(int(number))
    elif serials and (seconds := _unix_seconds(number)):
        day = datetime.date(1970, 1, 1) + datetime.timedelta(int(seconds // 86_400))
    else:
        return None
    return Stamp("day", day.year, day.month, day.day)


def _unix_seconds(number: float) -> float | None:
    return number if 2e8 <= number < 4e9 else number / 1000 if 2e11 <= number < 4e12 else None


def may_be_local_midnights(numbers: Iterable[float]) -> bool:
    """Whether Unix times all fall at one hour after noon in UTC, give or take summer time."""
    hours = {seconds % 86_400 / 3600 for seconds in map(_unix_seconds, numbers) if seconds}
    hours = {hour or 24.0 for hour in hours}  # midnight in London's winter
    late = bool(hours) and 12 < min(hours) < 24 and max(hours) - min(hours) in (0, 1)
    return late and all((4 * hour).is_integer() for hour in hours)
