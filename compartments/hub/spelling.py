"""A hub parses each cell of a CSV file as its column's type, and mends nothing."""

import csv
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from compartments.support.errors import shorten

_SPELLINGS = {
    "character": (r"(?s)\S(.*\S)?", "with no spaces around it"),
    "double": (r" *[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)? *", "as in 1234.5"),
    "integer": (r" *-?\d+ *", "as in 12, with no decimal point"),
    "Date": (r"\d{4}-\d\d-\d\d", "as in 2024-01-06"),
}


def misspelt(path: Path, types: Mapping[str, str]) -> Iterator[str]:
    """The first cell of each column that is neither of its type, nor empty, nor NA."""
    try:
        with path.expanduser().open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            header, *rows = [(reader.line_num, cells) for cells in reader if cells]
    except (UnicodeError, csv.Error):
        yield "Save it as text in UTF-8, and not compressed."
        return
    names = header[1]
    if uneven := [line for line, cells in rows if len(cells) != len(names)]:
        yield f"Give line {uneven[0]} as many cells as the header has."
        return
    for at, name in enumerate(names):
        if name != name.strip():
            yield f"Remove the spaces around the column's name {shorten(name)}."
        elif types.get(name) in _SPELLINGS:
            pattern, how = _SPELLINGS[types[name]]
            lines = {cells[at]: line for line, cells in reversed(rows)}
            wrong = [x for x in lines.keys() - {"", "NA"} if not re.fullmatch(pattern, x, re.ASCII)]
            if wrong:
                line, cell = min((lines[x], x) for x in wrong)
                yield f"Write each {name} {how}: line {line} has {shorten(cell)}."
