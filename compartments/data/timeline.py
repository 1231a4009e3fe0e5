"""Finds the columns that say when each row is."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from compartments.data import words
from compartments.data.dates import DateReader, Times, role_of
from compartments.data.numbers import is_missing, is_numeric
from compartments.data.stamps import stamp
from compartments.data.table import Column, Table
from compartments.support.errors import CompartmentsError, listing

# The name that a DataFrame's index takes as a column, if it has none of its own.
INDEX = "(index)"
_QUALIFIERS = words.ISO | words.MMWR | {"epi", "number", "no", "nr", "num", "of", "calendar"}


def find_times(table: Table, dates: DateReader) -> tuple[list[str], Times]:
    """The columns that hold the dates, and each row's time."""
    sample = table.sample()
    columns = [sample.column(name) for name in table.names]
    spelt = [column.name for column in columns if _spells_dates(column)]
    if not spelt:
        names = _by_name(columns)
        return names, dates.read([table.column(name) for name in names])
    # A column that is the same in every row gives the day of publication.
    spelt = [name for name in spelt if len(table.column(name).values) > 1] or spelt
    in_days = [name for name in spelt if _spells_dates(sample.column(name), ("day", "either"))]
    first, *others = in_days or spelt
    times = dates.read([table.column(first)])
    for name in others:
        again = dates.read([table.column(name)])
        if not np.array_equal(times, again, equal_nan=True):
            raise CompartmentsError(
                f"{listing([first, *others])} each hold dates. Choose one with date=."
            )
    return [first], times


def starts_period(names: Sequence[object]) -> bool:
    """Whether the times are one column whose name, such as "Week commencing", says first days."""
    if len(names) != 1:
        return False
    said = words.words_in(name := str(names[0]))
    return bool(said & words.START or re.search("start|^week of$|^w/c$", words.fold(name)))


def _spells_dates(column: Column, kinds: tuple[str, ...] = ()) -> bool:
    stamps = [stamp(value) for value in column.values]
    if words.words_in(column.name) <= words.YEAR and column.name[:1].isalpha():
        stamps = [found if found and found.kind != "part" else None for found in stamps]  # seasons
    dated = column.holds(found and (not kinds or found.kind in kinds) for found in stamps)
    present = ~column.holds(map(is_missing, column.values))
    numeric = column.holds(map(is_numeric, column.values))
    return bool(
        dated.any() and dated.sum() * 2 >= present.sum() - 5 and dated.sum() >= numeric.sum()
    )


def _by_name(columns: list[Column]) -> list[str]:
    said = {column.name: words.words_in(column.name) - _QUALIFIERS for column in columns}
    numeric = [column.name for column in columns if any(map(is_numeric, column.values))]
    dated = [name for name in numeric if said[name] & words.DATE]
    if len(dated) == 1:
        return dated
    timed = [
        name for name in said if said[name] <= words.TIME and words.words_in(name) & words.TIME
    ]
    roles = {role_of(name): name for name in timed}
    if not dated and len(roles) == len(timed):
        for parts in (["year", "month", "day"], ["year", "week"], ["year", "month"]):
            if all(part in roles for part in parts):
                return [roles[part] for part in parts]
        if len(timed) == 1:
            return timed
    # Reading a column that is called "date" will show what is wrong with its cells.
    if not dated and not timed and (named := [name for name in said if said[name] & words.DATE]):
        return named[:1]
    if not dated and not timed and INDEX in said:
        return [INDEX]
    if not dated and not timed and _counts_steps(columns[0]):
        return [columns[0].name]
    raise CompartmentsError(
        f"it is not clear which of {listing(dated or timed or said)} holds the dates. Name it with "
        'date=, or a year and a week with date=["year", "week"].'
    )


def _counts_steps(column: Column) -> bool:
    numbers = pd.to_numeric(pd.Series(column.values), errors="coerce").dropna()
    steps = np.diff(numbers)
    return bool(len(numbers) == len(column.codes) >= 5 and np.ptp(steps) == 0)
