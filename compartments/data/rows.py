"""Chooses a table's rows: those that the user asks for, less footnotes and totals."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from compartments.data import words
from compartments.data.dates import Times
from compartments.data.numbers import is_numeric
from compartments.data.options import as_list
from compartments.data.stamps import stamp
from compartments.data.table import Cell, Column, Mask, Notes, Table, as_cell, some
from compartments.support.arrays import Integers
from compartments.support.errors import CompartmentsError, shorten, suggestion


def is_total(cell: Cell) -> bool:
    said = words.fold(cell).strip(":* ").split()
    return bool(words.TOTAL.intersection(said[:1] + said[-1:])) and len(said) <= 4


def matches(column: Column, wanted: Any) -> Mask:
    """The rows that hold the value. Case and spacing count only where they tell values apart."""
    if isinstance(wanted, bool):
        spellings = ("true", "1") if wanted else ("false", "0")
        return column.holds(words.fold(value) in spellings for value in column.values)
    cell = as_cell(wanted)
    if not isinstance(wanted, str) and is_numeric(cell):
        numbers = pd.to_numeric(pd.Series(column.values, dtype=object), errors="coerce")
        return column.holds(numbers == float(cell))
    folded = words.fold(cell)
    # The same name, written with a combining accent or a doubled space, is the same name.
    exact = [words.plain(value) == words.plain(cell) for value in column.values]
    if any(exact):
        return column.holds(exact)
    return column.holds(words.fold(value) in (folded, f"{folded}.0") for value in column.values)


def one_spelling(column: Column) -> Column:
    """Labels that look the same, and that `matches` takes to be, as one label."""
    plain = [words.plain(value) for value in column.values]
    codes, labels = pd.factorize(np.array(plain, dtype=object))
    if len(labels) == len(plain):
        return column
    spellings, present = dict(zip(plain, column.values, strict=True)), set(column.values)
    values = [label if label in present else spellings[label] for label in labels]
    return Column(column.name, codes[column.codes], values)


def members_of(column: Column) -> Callable[[str], Integers]:
    """What finds the rows that hold a label."""
    order = pd.Series(column.codes).groupby(column.codes).indices
    exact = {str(value): order[code] for code, value in enumerate(column.values)}

    def members(name: str) -> Integers:
        these: Integers = exact[name] if name in exact else np.flatnonzero(matches(column, name))
        if not len(these):
            raise CompartmentsError(
                f"no chosen row has {shorten(name)} in the column {shorten(column.name)}. "
                + suggestion(name, column.values[:5000])
            )
        return these

    return members


def chosen_rows(
    table: Table,
    notes: Notes,
    *,
    where: Mapping[str, Any],
    exclude: Mapping[str, Any],
    rows: Sequence[int] | None,
) -> Mask:
    keep = np.ones(len(table), dtype=bool)
    if rows:
        first, last = map(int, rows)
        if last > len(table):
            raise CompartmentsError(f"rows ends at {last:,}, but there are {len(table):,} rows.")
        keep[: first - 1] = keep[last:] = False
    for conditions, wanted in ((where, True), (exclude, False)):
        for name, values in conditions.items():
            column = table.column(table.find(name))
            found = np.zeros(len(table), dtype=bool)
            for value in as_list(values):
                found |= (these := matches(column, value))
                if not these.any():
                    raise CompartmentsError(
                        f"no row has {shorten(value)} in the column {shorten(column.name)}. "
                        + suggestion(value, column.values[:5000])
                    )
                if wanted:
                    _note_near_misses(column, these, notes)
            keep &= found == wanted
    if not keep.any():
        raise CompartmentsError("no row meets all of where, exclude and rows. Loosen one.")
    if not keep.all():
        notes.add(f"Kept {keep.sum():,} of {len(table):,} rows.")
    return keep


def _note_near_misses(column: Column, chosen: Mask, notes: Notes) -> None:
    taken = {column.values[code] for code in np.unique(column.codes[chosen])}
    folded = set(map(words.fold, taken))
    near = [shorten(v) for v in column.values[:5000] if v not in taken and words.fold(v) in folded]
    if near:
        notes.add(
            f"{column.name}: left out the rows spelt {some(near)}. To keep them, list each "
            "spelling in where.",
            doubt=True,
        )


def dated_rows(table: Table, times: Times, keep: Mask, names: Sequence[str], notes: Notes) -> Mask:
    """Those of `keep` that have a time. The others must be footnotes, totals or headings."""
    dated: Mask = ~pd.isna(times)
    positions = [table.names.index(name) for name in names]
    last = np.flatnonzero(dated).max(initial=-1)
    skipped = np.flatnonzero(keep & ~dated).tolist()
    # The same heading or total may recur many thousands of times.
    harmless: set[tuple[Any, ...]] = set()
    for row in skipped:
        cells = table.row(row)
        when = [cells[at] for at in positions]
        if tuple(when) in harmless:
            continue
        if any(map(is_total, when)):
            harmless.add(tuple(when))
        elif last < 0 or not _is_aside(table, row, when, dated, below=row > last):
            _refuse(table, row, names, when)
    if len(skipped):
        shown = [
            f"{table.place(row)} ({shorten(_first_cell(table, row), 30)})" for row in skipped[:5]
        ]
        more = f" and {len(skipped) - 5:,} more" if len(skipped) > 5 else ""
        notes.add(f"Skipped totals and rows of text: {', '.join(shown)}{more}.")
    if not (keep & dated).any():
        raise CompartmentsError("none of the chosen rows has a date. Check where and date.")
    return keep & dated


def _first_cell(table: Table, row: int) -> Cell:
    return next((cell for cell in table.row(row) if cell != ""), "")


def _is_aside(table: Table, row: int, when: list[Cell], dated: Mask, *, below: bool) -> bool:
    """Whether a row with no valid date is a heading, a footnote or a total, and not a slip."""
    cells = table.row(row)
    numbers = {at: cell for at, cell in enumerate(cells) if is_numeric(cell) and cell not in when}
    found = stamp(when[0]) if len(when) == 1 else None
    if not numbers:
        if not below:
            _check_not_new_header(table, row, when)
        return not found or found.kind == "month"
    if any(map(is_total, cells)) and not re.search(r"\d", str(when[0])):
        return True
    if any(when):
        # Words and a number are a footnote or a summary, but "15 Mrach 2020" is a slip.
        text = str(_first_cell(table, row))
        prose = len(re.findall(r"[^\W\d]{2,}", text)) > (3 if text[:1].isdigit() else 1)
        prose = prose or not re.search(r"\d", " ".join(map(str, [text, *when])))
        return (below or text.startswith("#")) and prose and not found
    return below and _adds_up(table.take(dated), numbers)


def _check_not_new_header(table: Table, row: int, when: list[Cell]) -> None:
    labels = [words.fold(cell) for cell in table.row(row)]
    own = [set(map(words.fold, aliases)) for aliases in table.aliases]
    known = words.DATE.union(*own)
    renamed = any(label and label not in mine for label, mine in zip(labels, own, strict=False))
    if renamed and when[0] and words.fold(when[0]) in known and sum(map(bool, labels)) > 1:
        raise CompartmentsError(
            f"{table.place(row)} starts a second table, with other columns. Choose the first with "
            "rows=, or the second with header=."
        )


def _adds_up(table: Table, totals: Mapping[int, Cell]) -> bool:
    """Whether a row with no label holds the total of one of its columns."""
    for at, total in totals.items():
        column = table.gather("", table.codes[:, at])
        numbers = pd.to_numeric(pd.Series([*column.values, total], dtype=object), errors="coerce")
        if numbers.iloc[-1] > 0 and np.isclose(numbers.iloc[column.codes].sum(), numbers.iloc[-1]):
            return True
    return False


def _refuse(table: Table, row: int, names: Sequence[str], when: list[Cell]) -> None:
    text = " ".join(map(str, when)).strip()
    problem = f"{shorten(text)} is not a date" if text else "there is no date"
    raise CompartmentsError(
        f"{table.place(row)}, column {shorten(' and '.join(names))}: {problem}. Correct it, give "
        f"its spelling as date_format, or leave such rows out with "
        f"exclude={{{shorten(names[-1])}: {shorten(str(when[-1]))}}}. If it means that the date "
        "is unknown, list it in missing=."
    )


def check_shape(table: Table, notes: Notes) -> None:
    """A stray or a lost separator moves values into the wrong columns."""
    width = len(table.names)
    beyond = table.codes[:, width:].any(axis=1)
    if beyond.any():
        raise CompartmentsError(
            f"{table.place(beyond.argmax())} has more cells than the header's {width}. Put quotes "
            f"round any value that holds {table.separator!r}, or name every column."
        )
    usual = int(np.median(table.lengths))
    long = table.lines[table.lengths > max(width, usual)]
    if len(long):
        notes.add(
            f"Some rows have a cell too many (line {some(long.tolist())}). Check that no value "
            f"there holds {table.separator!r} without quotes.",
            doubt=True,
        )
    short = table.lines[table.lengths < min(width, int(table.lengths.max()))]
    if len(short):
        notes.add(
            f"Some rows have too few cells (line {some(short.tolist())}), and their last columns "
            "were read as missing. Check that the file is whole.",
            doubt=True,
        )
