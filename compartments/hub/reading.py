"""Gives each column of one hubverse file its type."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from compartments.data.files import open_plain_table
from compartments.data.header import from_frame
from compartments.data.numbers import NumberReader
from compartments.data.table import Column, Notes, Table
from compartments.hub.parquet import read_arrow
from compartments.hub.table import as_text, checked_table
from compartments.support.errors import CompartmentsError, located, shorten


class Submission(NamedTuple):
    table: pd.DataFrame
    is_plain: (
        bool  # Parquet, or text with commas that begins with its header; and no name was mended
    )


def read_file(path: Path) -> Submission:
    with located(str(path)):
        table = _open(path)
        numbers = NumberReader(table, Notes())
        columns = {}
        for column, labels in zip(map(table.column, table.names), _labels(table), strict=True):
            name = column.name.lower()
            if name in ("value", "horizon"):
                columns[name] = numbers.read(column, table)
            elif re.search(r"(^|[_. ])date$", name):
                columns[name] = _dates(column, table)
            elif any(column.values):  # a spreadsheet leaves empty columns behind
                columns[name] = np.array([as_text(x) or None for x in column.values])[column.codes]
            elif any(labels):  # but a hub's own is empty where it does not apply
                columns[name] = np.full(len(table), None)
        frame = checked_table(pd.DataFrame(columns))
        if "horizon" in frame and (frame["horizon"].dropna() % 1 == 0).all():
            frame["horizon"] = frame["horizon"].astype("Int64")
        ids = frame["output_type_id"].astype(object)
        if (is_level := (frame["output_type"] == "quantile").to_numpy()).any():
            rows = table.take(is_level)
            ids[is_level] = numbers.read(rows.column(rows.find("output_type_id")), rows)
        is_plain = table.records or (table.separator == "," and not table.title)
        is_plain = is_plain and list(frame) == list(table.names)
        return Submission(frame.assign(output_type_id=ids.infer_objects()), is_plain)


def _open(path: Path) -> Table:
    if path.suffix != ".arrow":
        return open_plain_table(path)
    table = from_frame(read_arrow(path))
    return replace(table.without(table.names[-1]), records=True)  # less the frame's index


def _labels(table: Table) -> Sequence[Sequence[str]]:
    return table.aliases or [[name] for name in table.names]


def _dates(column: Column, table: Table) -> Any:
    """Hubs allow one spelling, and any other could have its day and month either way round."""
    dates = []
    for code, cell in enumerate(map(as_text, column.values)):
        try:
            dates.append(datetime.datetime.fromisoformat(cell).date() if cell else None)
        except ValueError:
            raise CompartmentsError(
                f"{table.place(np.argmax(column.codes == code))}, column {shorten(column.name)}: "
                f"{shorten(cell)} is not a date as hubs write one. Write it as 2024-01-06."
            ) from None
    return np.array(dates, dtype="M8[us]")[column.codes]
