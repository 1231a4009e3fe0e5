"""Reads the header of a table that has a column for each date."""

import re
from typing import NamedTuple

import numpy as np

from compartments.data import words
from compartments.data.dates import DateReader, Times, role_of
from compartments.data.header import dated_names
from compartments.data.numbers import holds_numbers
from compartments.data.table import BLANK, Column, Mask, Notes, Table, some
from compartments.data.timeline import has_dates
from compartments.data.undated import says_unknown
from compartments.data.years import bare_numbers, is_week, without_year, year_in_title
from compartments.support.arrays import Integers
from compartments.support.errors import CompartmentsError, shorten


class Header(NamedTuple):
    """The cell under dated column j, in row i, has the time `times[places[j, i]]`."""

    columns: list[Column]  # how each of the times is spelt
    times: Times
    places: Integers
    years: str | None  # the column that gives each row's year, if there is one


def dated_columns(table: Table, dates: DateReader) -> list[int]:
    """The positions of the columns that each hold one time, if the table has that layout."""
    names = table.names
    at = dated_names(names) or _without_year(table, dates)
    if not at or (names[at[0]].isdecimal() and len(names[at[0]]) == 4):
        return [] if dates.year else at  # with year=, a column for each year is a series
    # Columns for an unknown week, or for whole years, are read so that they can be reported.
    sample, dated = table.sample(), set(at)
    for position, name in enumerate(names):
        year = name.isdecimal() and 1900 <= int(name) <= 2100
        extra = position not in dated and (year or says_unknown(name))
        if extra and holds_numbers(sample.column(name)):
            at.append(position)
    return sorted(at)


def _without_year(table: Table, dates: DateReader) -> list[int]:
    names, asked = table.names, bool(dates.year or dates.weeks)
    at = [at for at, name in enumerate(names) if (without_year if dates.year else is_week)(name)]
    if len(at) < 2 and asked:
        bare = [str(name) for name in (bare_numbers(names) if dates.year else names)]
        numbered = [at for at, name in enumerate(bare) if name.isdecimal() and len(name) < 3]
        steps = np.abs(np.diff([int(bare[at]) for at in numbered]))
        at = numbered if len(numbered) > 2 and np.median(steps) == 1 else []
    others = [name for position, name in enumerate(names) if position not in at]
    timed = [name for name in others if words.words_in(name) and words.words_in(name) <= words.TIME]
    # Beside a column of times, "week 1" and "week 2" are the names of series.
    if len(at) < 2 or has_dates(table) or any(not asked or role_of(n) != "year" for n in timed):
        return []
    return at


def rows_and_labels(
    table: Table, at: list[int], keep: Mask, notes: Notes
) -> tuple[Table, list[str]]:
    """Those of the rows `keep` that hold data, and the columns other than the dated `at`."""
    dated = set(at)
    for position, name in enumerate(table.names):
        if position not in dated and re.match(r"\d+([-/.])\d+\1\d", name):
            raise CompartmentsError(
                f"the header's {shorten(name)} is repeated or is not a date. Correct it."
            )
    labels = [
        name
        for position, name in enumerate(table.names)
        if position not in dated and table.codes[:, position].any()
    ]
    # Footnotes have nothing under the dates, and fewer labels than the rows of data.
    bare = keep & ~table.codes[:, at].any(axis=1) & ((table.codes != BLANK).sum(axis=1) <= 2)
    if bare.any():
        lines = some(table.lines[bare].tolist())
        notes.add(f"Skipped rows with nothing under the dates: {table.unit} {lines}.")
    keep = keep & ~bare
    if not keep.any():
        raise CompartmentsError("the chosen rows hold no values. Check where.")
    return table.take(keep), labels


def column_times(rows: Table, at: list[int], dates: DateReader) -> Header:
    names = [rows.names[position] for position in at]
    header, years = Column("the header", np.arange(len(at)), list(names)), None
    if not dated_names(names) and not dates.year:
        said = {name: words.words_in(name) for name in rows.names}
        years = next((name for name in said if said[name] and said[name] <= words.YEAR), None)
        if years is None and not (dates.weeks and year_in_title(rows.title)):
            example = next(name for name in names if not says_unknown(name))
            raise CompartmentsError(
                f"there is a column for each week, such as {shorten(example)}, but no year. Give "
                'year=, and weeks="iso" or weeks="mmwr".'
            )
    if years is None:
        places = np.broadcast_to(header.codes[:, None], (len(at), len(rows)))
        return Header([header], dates.read([header]), places, None)
    own = rows.column(years)
    size = len(own.values)
    columns = [
        own._replace(codes=np.tile(np.arange(size), len(at))),
        header._replace(name="week", codes=header.codes.repeat(size)),
    ]
    return Header(columns, dates.read(columns), header.codes[:, None] * size + own.codes, years)
