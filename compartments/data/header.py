"""Finds a table's header among the title rows, and names the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from compartments.data.numbers import is_missing, is_numeric
from compartments.data.stamps import stamp
from compartments.data.table import Cell, Notes, Table, as_cell, from_columns, some
from compartments.data.timeline import INDEX
from compartments.data.years import is_week
from compartments.support.errors import CompartmentsError

UNNAMED = "unnamed"
_HEAD_CELLS = 20_000


def from_frame(frame: pd.DataFrame) -> Table:
    """A DataFrame as a table. Its index becomes the last columns."""
    index = frame.index
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    columns += [index.get_level_values(level) for level in range(index.nlevels)]
    labels = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    labels += [(INDEX if name is None or name in frame.columns else name,) for name in index.names]
    aliases = [[str(as_cell(part)) for part in label] for label in labels]
    table = from_columns(columns, np.arange(1, len(frame) + 1))
    return replace(table, names=_unique([" ".join(parts) for parts in aliases]), aliases=aliases)


def with_header(
    table: Table, header: Sequence[int] | None, notes: Notes, *, of_cases: bool
) -> Table:
    """The rows below the header, with named columns. Cells beyond the header stay, unnamed."""
    if not len(table):
        raise CompartmentsError("it is empty. Check that it is the right file.")
    if header is None:
        rows, main = _find(table)
        if of_cases:  # a case with a word for its date looks like more of the header
            rows = [row for row in rows if row <= main or "" in table.row(main)[:-1]]
    else:
        rows = np.flatnonzero(np.isin(table.lines, header)).tolist()
        if len(rows) != len(set(header) - {0}):
            raise CompartmentsError(f"header: there is nothing in {table.unit} {some(header)}.")
        main = None
    if not rows:
        return replace(table, names=[str(at + 1) for at in range(table.lengths[0])])
    if rows[0]:
        notes.add(f"The header is in {table.place(rows[0])}; skipped what is above it.")
    body = table.take(slice(rows[-1] + 1, None))
    width = min(int(table.lengths[rows].max()), table.codes.shape[1])
    labels = [[" ".join(str(cell).split()) for cell in table.row(row)[:width]] for row in rows]
    labels[0][0] = labels[0][0].removeprefix("# ")
    used = body.codes[:, :width].any(axis=0)
    names = labels[0 if main is None else rows.index(main)]
    if len(rows) > 1:
        if main is None or not _names_all(names, used):
            names = _joined(labels)
        notes.add(f"The header has {len(rows)} rows.")
    title = [" ".join(map(str, table.row(row))).strip() for row in range(min(rows[0], 50))]
    return replace(body, names=_unique(names), aliases=list(zip(*labels, strict=True)), title=title)


def dated_names(names: Sequence[Cell]) -> list[int]:
    """The positions of the names that are dates, if there are several."""
    found = [at for at, name in enumerate(names) if stamp(name)]
    if len(found) > 1:
        return found
    # Years and spreadsheet serials are told from counts by their even steps.
    found = [
        at for at, name in enumerate(names) if str(name).isdecimal() and 4 <= len(str(name)) <= 8
    ]
    # Weeks such as 202152 and 202201 step unevenly at the new year, and 202199 is an unknown one.
    coded = [at for at in found if re.fullmatch(r"(19|20)\d\d([0-4]\d|5[0-3]|99)", str(names[at]))]
    if len(coded) > 2 and np.median(np.abs(np.diff([int(names[at]) for at in coded]))) == 1:
        return coded
    steps = set(np.diff([int(names[at]) for at in found]).tolist())
    return found if len(found) > 2 and steps in ({1}, {-1}, {7}) else []


def _kind(cell: Cell) -> str:
    if is_numeric(cell):
        return "number"
    if is_missing(cell):
        return "missing" if cell else "blank"
    return "date" if stamp(cell) else "text"


def _row_of_dates(head: list[list[Cell]], kinds: Any) -> int | None:
    """The header of a table that has a column for each date."""
    for row in range(len(head) - 1):
        at = dated_names(head[row])
        above, below = kinds[:row, at], kinds[row + 1 : row + 6, at]
        if (
            (below == "number").any()
            and not (below == "date").any()
            and not (len(at) < 4 and (above == "text").all(axis=1).any())
        ):
            return row
    return None


def _find(table: Table) -> tuple[list[int], int]:
    """The header's rows, and the fullest of them."""
    size = min(len(table), 200, 20 + _HEAD_CELLS // table.codes.shape[1])
    head = [table.row(row) for row in range(size)]
    kinds = np.array([[_kind(cell) for cell in row] for row in head])
    text, dates, numbers = kinds == "text", kinds == "date", kinds == "number"
    filled = (kinds != "blank").sum(axis=1)
    if (row := _row_of_dates(head, kinds)) is not None:
        return [row], row
    typed = dates | numbers
    data = (typed.any(axis=1)) & (filled >= min(2, filled.max()))
    if not data.any():
        raise CompartmentsError(
            "it has no rows of dates and numbers. If it should, give separator= or header=."
        )
    # A label row has words where the rows of data have dates and numbers.
    columns = typed[data].sum(axis=0) > text[data].sum(axis=0)
    timed = dates | np.array(
        [[is_week(cell) for cell in row[:3]] + [False] * len(row[3:]) for row in head]
    )
    when = timed[data].sum(axis=0) * 2 > data.sum()
    wordy = text[:, columns].sum(axis=1) > typed[:, columns].sum(axis=1)
    label = wordy & ~timed[:, when].any(axis=1)
    if (data & ~label).any():
        label[int(np.median(np.flatnonzero(data & ~label))) :] = False  # footnotes
    wide_enough = filled * 2 > np.median(filled[data])
    if not (label & (wide_enough | (filled > 1))).any():
        # The names may be numbers, such as ages.
        first = int(np.argmax(wide_enough))
        if dates[first].any() or not text[first].any():
            raise CompartmentsError(
                f"{table.place(first)} holds data, and no header is above it. Add one, or give "
                "header=0 to call the columns 1, 2 and so on."
            )
        return [first], first
    main = int(np.argmax(filled * label))
    top = bottom = main
    while bottom + 1 < len(head) and label[bottom + 1] and (kinds[bottom + 1, 1:] != "blank").any():
        bottom += 1
    used = typed[data].any(axis=0)
    while (
        top
        and table.lines[top - 1] == table.lines[top] - 1
        and (kinds[top - 1, 1:] != "blank").any()
        and not _names_all(_joined([[str(c) for c in row] for row in head[top : bottom + 1]]), used)
    ):
        top -= 1
    return list(range(top, bottom + 1)), main


def _names_all(names: list[str], used: Any) -> bool:
    needed = [name for name, is_used in zip(names, used, strict=False) if is_used]
    return all(needed) and len(set(needed)) == len(needed)


def _joined(rows: list[list[str]]) -> list[str]:
    """One name for each column. A group's label reaches rightwards over the labels below it."""
    names = list(rows[-1])
    for row in reversed(rows[:-1]):
        group = ""
        for at, label in enumerate(row):
            group = label or (group if names[at] else "")
            if not names[at].startswith(group) or names[at][len(group) :][:1].strip():
                names[at] = f"{group} {names[at]}".strip()
    return names


def _unique(names: list[str]) -> list[str]:
    """Every column of a repeated name is numbered, so that none is taken by mistake."""
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or UNNAMED} ({at})"
        for at, name in enumerate(names, start=1)
    ]
