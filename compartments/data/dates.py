"""Reads whole columns as dates, or as plain numbers of time."""

import calendar
import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartments.data import words
from compartments.data.numbers import NumberReader, is_numeric
from compartments.data.stamps import Stamp, end_of_range, stamp
from compartments.data.table import Cell, Column, Notes, combinations
from compartments.data.years import (
    bare_numbers,
    first_of_year,
    is_week,
    without_year,
    year_in_title,
)
from compartments.support.errors import CompartmentsError, shorten

# Days (datetime64) or floats, and NaT or NaN for a row that has neither.
Times = NDArray[Any]
_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)?")
_SERIAL_ZERO = datetime.date(1899, 12, 30)
UNKNOWN_WEEK = 99  # the code of statistical offices for a week, or a month, that is not known


def week_end(year: int, week: int, system: str) -> datetime.date | None:
    """The last day of an ISO week (a Sunday) or an MMWR week (a Saturday), if the year has it.

    >>> week_end(2014, 53, "mmwr"), week_end(2014, 53, "iso")
    (datetime.date(2015, 1, 3), None)
    """
    if not (1500 <= year <= 2200 and 1 <= week <= 53):
        return None
    # In both systems, a week belongs to the year that holds its fourth day.
    fourth = datetime.date(year, 1, 4)
    last_weekday = calendar.SUNDAY if system == "iso" else calendar.SATURDAY
    end = fourth + datetime.timedelta((last_weekday - fourth.weekday()) % 7 + 7 * (week - 1))
    return end if (end - datetime.timedelta(3)).year == year else None


def _day(year: int, month: int, day: int | None) -> datetime.date | None:
    """With no day, the last of the month."""
    if not (1500 <= year <= 2200 and 1 <= month <= 12):
        return None
    last = calendar.monthrange(year, month)[1]
    day = last if day is None else day
    return datetime.date(year, month, day) if 1 <= day <= last else None


def _mostly(column: Column, flags: Sequence[object]) -> bool:
    """Whether the flag holds for half the rows, or more, in which there is a digit."""
    if all(flags) or not any(flags):
        return any(flags)
    digits = column.holds(re.search(r"\d", str(value)) for value in column.values)
    return bool(column.holds(flags).sum() * 2 >= max(digits.sum(), 1))


@dataclass
class DateReader:
    """Reads dates, settling from the whole column whatever the user has left open."""

    notes: Notes
    numbers: NumberReader
    dayfirst: bool | None = None
    weeks: str | None = None
    season_start: int | None = None
    date_format: str | None = None
    year: int | None = None
    title: Sequence[str] = ()
    system: str = ""  # "iso" or "mmwr", once week numbers have been read
    roles: list[str] = field(default_factory=list)  # of several columns: "year", "week" and so on
    supplied: dict[Cell, Stamp | None] = field(default_factory=dict)  # dates that were given a year
    period: float | None = None  # 7, once week numbers have been read
    monthly: bool = False
    by_ends: bool = (
        False  # numbered weeks and ranges are dated by their ends, whatever else is said
    )

    def __post_init__(self) -> None:
        if self.date_format:
            _check_format(self.date_format)

    def read(self, columns: Sequence[Column]) -> Times:
        """Each row's time, from one column, or from a year with a week, a month or both."""
        column, name = columns[0], " and ".join(column.name for column in columns)
        if len(columns) > 1:
            codes, stamps = self._combined(columns)
            self._check_no_year(name)
        elif year := self._year_for(column):
            codes, stamps = column.codes, self._in_year(column, year)
        elif self.date_format:
            codes, stamps = column.codes, [self._formatted(value) for value in column.values]
        else:
            codes, stamps = column.codes, self._stamps(column)
            if not _mostly(column, stamps):
                return self._plain(column)
            first = next(cell for cell, found in zip(column.values, stamps, strict=True) if found)
            self.by_ends |= isinstance(first, str) and bool(end_of_range(first))
        places = {found: at for at, found in enumerate(dict.fromkeys(stamps))}
        resolve = self._resolver([found for found in places if found], name)
        days = np.array([found and resolve(found) for found in places], dtype="M8[D]")
        times: Times = days[[places[found] for found in stamps]][codes]
        return times

    def parts_of(self, cells: Sequence[str]) -> Stamp | None:
        """What a row of the columns that were read spells, even if the calendar lacks it."""
        if len(cells) > 1:
            return self._from_parts(dict(zip(self.roles, cells, strict=True)))
        number = _number(cells[0])
        found = stamp(cells[0]) if number is None else _coded(number, serials=False)
        return self.supplied.get(cells[0]) or found

    def _check_no_year(self, name: str) -> None:
        if self.year:
            raise CompartmentsError(
                f"year is for weeks, months or days that have none, such as 'Week 3', but "
                f"{shorten(name)} does not hold those. Leave year out, or give weeks= if they are "
                "the numbers of weeks. since and until choose among years."
            )

    def _yearless(self, column: Column) -> list[Stamp | None]:
        role = role_of(column.name)
        if self.weeks or role == "week" or words.words_in(column.name) & {"se", "sem", "ew"}:
            return [without_year(cell, "week") for cell in bare_numbers(column.values)]
        return [without_year(cell, role if role == "month" else None) for cell in column.values]

    def _year_for(self, column: Column) -> int | None:
        """The year of a column that has none. A title's is used only if weeks are asked for."""
        if not self.year and (not self.weeks or len(column.values) > 200):
            return None
        if len(column.values) > 1000 or not _mostly(column, self._yearless(column)):
            self._check_no_year(column.name)
            return None
        if not self.year and (year := year_in_title(self.title)):
            self.notes.add(f"Took the year {year} from the title; year= names another.")
            return year
        return self.year and int(self.year)

    def _in_year(self, column: Column, year: int) -> list[Stamp | None]:
        stamps = self._yearless(column)
        known = [found._replace(year=year) for found in stamps if found]
        dayfirst = any(s.kind == "either" for s in known) and self._is_dayfirst(known, column.name)

        def place(found: Stamp | None) -> int:
            if not found or found.first == UNKNOWN_WEEK:
                return 0
            if found.kind == "either" and dayfirst:
                return 31 * found.second + found.first
            return 31 * found.first + found.second if found.second else found.first

        places = np.array([place(found) for found in stamps])
        rows = places[column.codes]
        weekly = all("week" in found.kind for found in known)
        start = (weekly and self.season_start) or first_of_year(rows[rows > 0])
        if ((places > 0) & (places < start)).any():
            first = column.values[int(np.argmin(np.where(places > 0, places, 999)))]
            self.notes.add(
                f"The rows start in {year}, and from {shorten(first)} are in {year + 1}."
            )
        stamps = [
            found and found._replace(year=year + int(0 < at < start))
            for found, at in zip(stamps, places, strict=True)
        ]
        self.supplied = dict(zip(column.values, stamps, strict=True))
        return stamps

    def _formatted(self, value: Cell) -> Stamp | None:
        try:
            moment = datetime.datetime.strptime(str(value), str(self.date_format))
        except (ValueError, re.error):
            return None
        if not re.search("%[djwuaAxc]", str(self.date_format)):
            return Stamp("month", moment.year, moment.month)
        return Stamp("day", moment.year, moment.month, moment.day)

    def _plain(self, column: Column) -> Times:
        values = [value if is_numeric(value) else _unlabelled(value) for value in column.values]
        times = self.numbers.read(column._replace(values=values), self.numbers.table)
        steps = np.abs(np.diff(times))
        wraps_once = np.isin(steps, (51, 52)).sum() == 1
        weekly = role_of(column.name) == "week" or any(map(is_week, column.values[:5]))
        if weekly and wraps_once and np.median(steps) == 1:
            raise CompartmentsError(
                f"the weeks in {shorten(column.name)} run into a new year. Give the first week's "
                'year as year=, or name a column of years too, as in date=["year", "week"].'
            )
        if weekly and len(column.values) < 60:
            self.notes.add(
                f"The weeks in {shorten(column.name)} have no year, so the times are their "
                "numbers. For dates, give year=.",
                doubt=bool(self.weeks),
            )
            if not (times[times != UNKNOWN_WEEK] > 53).any():
                times = np.where(times == UNKNOWN_WEEK, np.nan, times)
                self.supplied = {cell: without_year(cell, "week") for cell in column.values}
        return times

    def _stamps(self, column: Column) -> list[Stamp | None]:
        said = words.words_in(column.name)
        serials = not said or not said <= words.TIME or bool(said & words.DATE)

        def read(value: Cell) -> Stamp | None:
            number = _number(value)
            return stamp(value) if number is None else _coded(number, serials=serials)

        # A long count of steps passes through the range of the serials, and is not taken for them.
        sample = column.values[:: 1 + len(column.values) // 1000]
        numbers = [value for value in sample if _number(value) is not None]
        if serials:
            _check_not_six_digit_days(numbers, column.name)
        others = sum(not read(value) and value not in ("999999", "99999999") for value in numbers)
        if others > len(sample) / 10 and not any(map(stamp, sample)):
            return [None] * len(column.values)
        if any(read(value) and float(_number(value) or 0) < 1e5 for value in numbers):
            self.notes.add(f"{column.name}: read numbers as spreadsheet dates, counted from 1900.")
        return [read(value) for value in column.values]

    def _combined(self, columns: Sequence[Column]) -> tuple[Any, list[Stamp | None]]:
        roles = {role_of(column.name): column for column in columns}
        if len(roles) < len(columns) or "year" not in roles or None in roles:
            order = ["year", "week"] if len(columns) == 2 else ["year", "month", "day"]
            known = [role_of(column.name) for column in columns]
            if len(columns) == 2 and known[1] != "week" and not self.weeks:
                order = ["year", known[1] or "part"]
            roles = dict(zip(order, columns, strict=True))
        self.roles = [str(role) for role in roles]
        key = combinations([column.codes for column in columns])
        firsts = np.unique(key, return_index=True)[1]
        stamps = [
            self._from_parts({str(role): str(c.values[c.codes[row]]) for role, c in roles.items()})
            for row in firsts
        ]
        if "week" in roles and any(_SEASON.fullmatch(str(v)) for v in roles["year"].values):
            self._check_season(roles["year"], roles["week"])
        return key, stamps

    def _from_parts(self, parts: dict[str, str]) -> Stamp | None:
        season = _SEASON.fullmatch(parts["year"])
        found = {role: _whole(text) for role, text in parts.items()}
        year = int(season[1]) if season else found["year"]
        if "month" in parts:
            name = words.fold(parts["month"]).rstrip(".")
            found["month"] = words.MONTH_NUMBER.get(name, found["month"])
        if not year or (season and "week" not in parts):
            return None
        if "week" in parts:
            week = found["week"]
            return Stamp("week", year + bool(season and week < (self.season_start or 40)), week)
        if "day" in parts:
            return Stamp("day", year, found.get("month", 0), found["day"])
        if "month" in parts:
            return Stamp("month", year, found["month"])
        return Stamp("part", year, found["part"])

    def _check_season(self, seasons: Column, weeks: Column) -> None:
        if self.season_start:
            return
        week = np.array([_whole(str(value)) for value in weeks.values])[weeks.codes]
        together = seasons.codes[1:] == seasons.codes[:-1]
        wraps = together & (np.abs(np.diff(week)) >= 51)
        crosses = together & (week[1:] + week[:-1] == 39 + 40) & (np.abs(np.diff(week)) == 1)
        if (
            wraps.any()
            and crosses.sum() * 2 >= wraps.sum()
            and np.median(np.abs(np.diff(week))) <= 1
        ):
            raise CompartmentsError(
                f"the seasons in {shorten(seasons.name)} seem not to start in week 40. Give the "
                "week in which they do as season_start."
            )
        self.notes.add("Took each season to start in week 40; season_start= names another.")

    def _resolver(self, stamps: list[Stamp], name: str) -> Callable[[Stamp], datetime.date | None]:
        kinds = {found.kind for found in stamps}
        dayfirst = "either" in kinds and self._is_dayfirst(stamps, name)
        weekly = bool(kinds & {"week", "iso_week"}) or (
            "part" in kinds and self._parts_are_weeks(stamps, name)
        )
        system = self.system = self._week_system(stamps, name) if weekly else ""
        self.period = 7.0 if weekly else None
        self.by_ends |= bool(weekly)
        self.monthly = not weekly and bool(kinds) and kinds <= {"month", "part"}

        def resolve(found: Stamp) -> datetime.date | None:
            kind, year, first, second = found
            if kind == "either" and dayfirst:
                return _day(year, second, first)
            if kind in ("day", "either"):
                return _day(year, first, second)
            if weekly and kind != "month":
                return week_end(year, first, system)
            # Among days, "March 2020" heads a section or a subtotal.
            return _day(year, first, None) if self.monthly else None

        return resolve

    def _is_dayfirst(self, stamps: list[Stamp], name: str) -> bool:
        unclear = [found for found in set(stamps) if found.kind == "either"]
        _check_not_year_first(unclear, name)
        if self.dayfirst is not None:
            return self.dayfirst
        day_first = sorted(found for found in unclear if found.first > 12 >= found.second)
        month_first = sorted(found for found in unclear if found.second > 12 >= found.first)
        if bool(day_first) != bool(month_first):
            self.notes.add(f"{name}: read dates with the {'day' if day_first else 'month'} first.")
            return bool(day_first)
        if day_first:
            raise CompartmentsError(
                f"column {shorten(name)} has dates with the day first ({_spelt(day_first[0])}) "
                f"and with the month first ({_spelt(month_first[0])}). Correct one kind."
            )
        if example := min(
            (found for found in unclear if found.first != found.second), default=None
        ):
            raise CompartmentsError(
                f"column {shorten(name)}: dates such as {_spelt(example)} could have the day or "
                "the month first. Give dayfirst as true or false."
            )
        return True

    def _parts_are_weeks(self, stamps: list[Stamp], name: str) -> bool:
        said = words.words_in(name)
        parts = [found for found in stamps if found.kind == "part"]
        if len(parts) * 2 < len(stamps):
            return False
        if self.weeks or said & words.WEEK:
            return True
        if not said & words.MONTH and any(12 < s.first < UNKNOWN_WEEK for s in parts):
            return True
        # No year of weeks ends with its twelfth.
        clear = said & (words.MONTH | words.DATE) or len({found.year for found in parts}) > 1
        self.notes.add(
            f"{name}: read as months. For weeks give weeks=, and for months date_format=.",
            doubt=not clear,
        )
        return False

    def _week_system(self, stamps: list[Stamp], name: str) -> str:
        said = words.words_in(name)
        long_years = {found.year for found in stamps if found.first == 53}
        systems = [s for s in ("iso", "mmwr") if all(week_end(y, 53, s) for y in long_years)]
        if self.weeks:
            systems = [self.weeks]
        elif len(systems) != 1 and said & words.MMWR:
            systems = ["mmwr"]
        elif len(systems) != 1 and (said & words.ISO or any(s.kind == "iso_week" for s in stamps)):
            systems = ["iso"]
        if len(systems) != 1:
            raise CompartmentsError(
                f"the weeks in {shorten(name)} could be ISO weeks (Monday to Sunday, as in Europe) "
                'or MMWR weeks (Sunday to Saturday, as in the Americas). Give weeks="iso" or '
                'weeks="mmwr".'
            )
        if not self.weeks and systems == ["iso"] and said & words.MMWR:
            self.notes.add(
                f"{shorten(name)} suggests MMWR weeks, but has a week 53 that only the ISO "
                "calendar has. Give weeks=.",
                doubt=True,
            )
        last = "Sunday" if systems[0] == "iso" else "Saturday"
        self.notes.add(f"Read {systems[0].upper()} weeks, each labelled by its last day, a {last}.")
        return systems[0]


_SEASON = re.compile(r"(\d{4}) ?[-–/_] ?(?:\d\d){1,2}")


def _spelt(found: Stamp) -> str:
    return f"{found.first:02}/{found.second:02}/{found.year}"


def _check_not_year_first(stamps: list[Stamp], name: str) -> None:
    """Read as day/month/year, 20/03/01 and 20/03/02 would be a year apart."""
    years = {found.year for found in stamps}
    if len(years) > 2 * len({found.first for found in stamps}) and len(years) > 2:
        recent = all(2001 <= year <= 2031 for year in years)
        if recent and not all(found.first in (1, 31) for found in stamps):
            raise CompartmentsError(
                f"column {shorten(name)} may have the year first, in two digits. Spell out the "
                'order, as in date_format="%y-%m-%d".'
            )


def _check_format(spelling: str) -> None:
    """strptime takes what a format leaves out to be January, or 1900."""
    codes = set(re.findall("%(.)", spelling))
    in_year = codes & set("mbBj") or (codes & set("UWV") and codes & set("wuaA"))
    if not (codes & set("xc") or (codes & set("YyG") and in_year)):
        raise CompartmentsError(
            f"date_format must give a year, and a month or a day in it, but is {shorten(spelling)}."
            " Plain years and numbered weeks need no date_format."
        )


def _check_not_six_digit_days(numbers: list[Cell], name: str) -> None:
    """210310 would pass for October 2103, and 220310 for a count of steps."""
    day = re.compile(r"(2[1-9]|3\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
    if numbers and all(day.fullmatch(str(number)) for number in numbers):
        raise CompartmentsError(
            f"column {shorten(name)} seems to hold dates in six digits, such as {numbers[0]}. "
            'Spell out the order, as in date_format="%y%m%d".'
        )


def _unlabelled(value: Cell) -> str:
    """The number in "Day 3", or else nothing."""
    found = re.fullmatch(r"([^\W\d]+) ?(\d+)", words.fold(value))
    return found[2] if found and found[1] in words.TIME | {"w", "d", "se", "sem", "ew"} else ""


def _whole(text: str) -> int:
    """The number in 5, 5.0, W05 or "week 5"; 0 if there is none."""
    found = re.fullmatch(r"[^\W\d]*[ .]*(\d{1,4})(?:[.,]0+)?[^\W\d]?\**", text)
    if re.fullmatch(r"\d\.\d*[eE]\+?0*[0-3]", text):
        return round(float(text))
    return int(found[1]) if found else 0


def _number(value: Cell) -> float | None:
    if isinstance(value, float):
        return value
    return float(value.replace(",", ".")) if _NUMBER.fullmatch(value) else None


def _coded(number: float, *, serials: bool) -> Stamp | None:
    """The date in 20200314, 202011, a spreadsheet's serial or a count of (milli)seconds."""
    if 1800_01_01 <= number <= 2200_12_31 and number.is_integer():
        return Stamp("day", int(number) // 10_000, int(number) // 100 % 100, int(number) % 100)
    if 1800_01 <= number <= 2200_99 and number % 100 in (*range(1, 54), UNKNOWN_WEEK):
        return Stamp("part", int(number) // 100, int(number) % 100)
    if serials and 10_000 <= number < 70_000:
        day = _SERIAL_ZERO + datetime.timedelta(int(number))
    elif serials and (2e8 <= number < 4e9 or 2e11 <= number < 4e12):
        seconds = number if number < 4e9 else number / 1000
        day = datetime.date(1970, 1, 1) + datetime.timedelta(int(seconds // 86_400))
    else:
        return None
    return Stamp("day", day.year, day.month, day.day)


def role_of(name: str) -> str | None:
    said = words.words_in(name)
    roles = {"week": words.WEEK, "month": words.MONTH, "day": words.DAY, "year": words.YEAR}
    return next((role for role, known in roles.items() if said & known), None)
