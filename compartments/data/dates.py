"""Reads whole columns as dates, or as plain numbers of time."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartments.data import words
from compartments.data.calendars import day_in, is_dayfirst, parts_are_weeks, week_end, week_system
from compartments.data.date_codes import (
    as_number,
    coded,
    may_be_local_midnights,
    unlabelled,
    whole_number,
)
from compartments.data.numbers import NumberReader, is_numeric
from compartments.data.stamps import UNKNOWN_WEEK, Stamp, end_of_range, stamp
from compartments.data.table import Cell, Column, Notes, combinations
from compartments.data.years import (
    bare_numbers,
    first_of_year,
    is_week,
    may_be_a_season,
    without_year,
    year_in_title,
)
from compartments.support.errors import CompartmentsError, shorten

# Days (datetime64) or floats, and NaT or NaN for a row that has neither.
Times = NDArray[Any]
_SEASON = re.compile(r"(\d{4}) ?[-–/_] ?(?:\d\d){1,2}")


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
    by_ends: bool = False  # numbered weeks and ranges are dated by their ends in any case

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
        number = as_number(cells[0])
        found = stamp(cells[0]) if number is None else coded(number, serials=False)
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
        dayfirst = any(s.kind == "either" for s in known) and is_dayfirst(
            known, column.name, self.dayfirst, self.notes
        )

        def place(found: Stamp | None) -> int:
            if not found or found.first == UNKNOWN_WEEK:
                return 0
            if found.kind == "either" and dayfirst:
                return 31 * found.second + found.first
            return 31 * found.first + found.second if found.second else found.first

        places = np.array([place(found) for found in stamps])
        rows = places[column.codes]
        weekly = all("week" in found.kind for found in known)
        length = 52 if weekly else 372 if any(found.second for found in known) else 12
        start = (weekly and self.season_start) or first_of_year(rows[rows > 0], length)
        if ((places > 0) & (places < start)).any():
            first = column.values[int(np.argmin(np.where(places > 0, places, 999)))]
            advice = "" if self.year else " The title may mean the second year. Give year=."
            self.notes.add(
                f"The rows start in {year}, and from {shorten(first)} are in {year + 1}.{advice}",
                doubt=not self.year,
            )
        elif not (weekly and self.season_start) and may_be_a_season(rows[rows > 0], length):
            self.notes.add(
                f"The rows are in no order, and at both ends of the year. All were put in {year}. "
                "If they are of one season, sort them by time, or for weeks give season_start; "
                "season_start=1 says that they are not.",
                doubt=True,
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
        values = [value if is_numeric(value) else unlabelled(value) for value in column.values]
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
            number = as_number(value)
            return stamp(value) if number is None else coded(number, serials=serials)

        # A long count of steps passes through the range of the serials, and is not taken for them.
        sample = column.values[:: 1 + len(column.values) // 1000]
        numbers = [value for value in sample if as_number(value) is not None]
        if serials:
            _check_not_six_digit_days(numbers, column.name)
        unknown = {"999999", "99999999", *(["0"] if any(map(read, numbers[:3])) else [])}
        others = sum(not read(value) and value not in unknown for value in numbers)
        if others > len(sample) / 10 and not any(map(stamp, sample)):
            return [None] * len(column.values)
        if any(read(value) and float(as_number(value) or 0) < 1e5 for value in numbers):
            self.notes.add(f"{column.name}: read numbers as spreadsheet dates, counted from 1900.")
        if serials and may_be_local_midnights(filter(None, map(as_number, numbers))):
            self.notes.add(
                f"{column.name}: read Unix times as dates in UTC. They may be midnights east of "
                "it, and so a day later. If so, convert them to local dates in a DataFrame.",
                doubt=True,
            )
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
        found = {role: whole_number(text) for role, text in parts.items()}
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
        week = np.array([whole_number(str(value)) for value in weeks.values])[weeks.codes]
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
        dayfirst = "either" in kinds and is_dayfirst(stamps, name, self.dayfirst, self.notes)
        weekly = bool(kinds & {"week", "iso_week"}) or (
            "part" in kinds and parts_are_weeks(stamps, name, self.weeks, self.notes)
        )
        system = self.system = week_system(stamps, name, self.weeks, self.notes) if weekly else ""
        self.period = 7.0 if weekly else None
        self.by_ends |= bool(weekly)
        self.monthly = not weekly and bool(kinds) and kinds <= {"month", "part"}

        def resolve(found: Stamp) -> datetime.date | None:
            kind, year, first, second = found
            if kind == "either" and dayfirst:
                return day_in(year, second, first)
            if kind in ("day", "either"):
                return day_in(year, first, second)
            if weekly and kind != "month":
                return week_end(year, first, system)
            # Among days, "March 2020" heads a section or a subtotal.
            return day_in(year, first, None) if self.monthly else None

        return resolve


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


def role_of(name: str) -> str | None:
    said = words.words_in(name)
    roles = {"week": words.WEEK, "month": words.MONTH, "day": words.DAY, "year": words.YEAR}
    return next((role for role, known in roles.items() if said & known), None)
