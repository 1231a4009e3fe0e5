"""Settles what only a whole column shows: the order of day and month, and the system of weeks."""

import calendar
import datetime

from compartments.data import words
from compartments.data.stamps import UNKNOWN_WEEK, Stamp
from compartments.data.table import Notes
from compartments.support.errors import CompartmentsError, shorten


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


def day_in(year: int, month: int, day: int | None) -> datetime.date | None:
    """With no day, the last of the month."""
    if not (1500 <= year <= 2200 and 1 <= month <= 12):
        return None
    last = calendar.monthrange(year, month)[1]
    day = last if day is None else day
    return datetime.date(year, month, day) if 1 <= day <= last else None


def is_dayfirst(stamps: list[Stamp], name: str, given: bool | None, notes: Notes) -> bool:
    unclear = [found for found in set(stamps) if found.kind == "either"]
    _check_not_year_first(unclear, name)
    if given is not None:
        return given
    day_first = sorted(found for found in unclear if found.first > 12 >= found.second)
    month_first = sorted(found for found in unclear if found.second > 12 >= found.first)
    if bool(day_first) != bool(month_first):
        notes.add(f"{name}: read dates with the {'day' if day_first else 'month'} first.")
        return bool(day_first)
    if day_first:
        raise CompartmentsError(
            f"column {shorten(name)} has dates with the day first ({_spelt(day_first[0])}) "
            f"and with the month first ({_spelt(month_first[0])}). Correct one kind."
        )
    if example := min((found for found in unclear if found.first != found.second), default=None):
        raise CompartmentsError(
            f"column {shorten(name)}: dates such as {_spelt(example)} could have the day or "
            "the month first. Give dayfirst as true or false."
        )
    return True


def parts_are_weeks(stamps: list[Stamp], name: str, weeks: str | None, notes: Notes) -> bool:
    said = words.words_in(name)
    parts = [found for found in stamps if found.kind == "part"]
    if len(parts) * 2 < len(stamps):
        return False
    if weeks or said & words.WEEK:
        return True
    if not said & words.MONTH and any(12 < s.first < UNKNOWN_WEEK for s in parts):
        return True
    # No year of weeks ends with its twelfth.
    clear = said & (words.MONTH | words.DATE) or len({found.year for found in parts}) > 1
    notes.add(
        f"{name}: read as months. For weeks give weeks=, and for months date_format=.",
        doubt=not clear,
    )
    return False


def week_system(stamps: list[Stamp], name: str, weeks: str | None, notes: Notes) -> str:
    said = words.words_in(name)
    long_years = {found.year for found in stamps if found.first == 53}
    systems = [s for s in ("iso", "mmwr") if all(week_end(y, 53, s) for y in long_years)]
    if weeks:
        systems = [weeks]
    elif said & {"iso", "isoweek", "kw", "kalenderwoche"} and not said & words.MMWR:
        systems = ["iso"]  # a table may be padded to 53 weeks in every year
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
    suggested = "mmwr" if said & words.MMWR else "iso" if said & words.ISO else systems[0]
    if not weeks and suggested != systems[0]:
        notes.add(
            f"{shorten(name)} suggests {suggested.upper()} weeks, but has a week 53 that only the "
            f"{systems[0].upper()} calendar has. Give weeks=.",
            doubt=True,
        )
    last = "Sunday" if systems[0] == "iso" else "Saturday"
    notes.add(f"Read {systems[0].upper()} weeks, each labelled by its last day, a {last}.")
    return systems[0]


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
