"""Reads a surveillance table into counts by date."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from compartments.data.frames import checked_frame, reporting_period
from compartments.support.files import PathLike


def read_counts(
    source: PathLike | pd.DataFrame,
    *,
    date: str | None = None,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool | Sequence[str] = False,
) -> pd.DataFrame:
    """Counts by date, from a CSV file or a DataFrame."""
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, thousands=",")
    for name, value in (where or {}).items():
        table = table[table[name] == value]
    table = table.set_index(date or table.columns[0])
    columns = columns or list(table.select_dtypes("number"))
    names = dict(columns) if isinstance(columns, Mapping) else {name: name for name in columns}
    frame = checked_frame(table, names.values()).set_axis(list(names), axis=1)
    for name in list(names) if cumulative is True else cumulative or []:
        frame[name] = frame[name].diff()
    frame.attrs = {"period": reporting_period(frame), "notes": []}
    return frame
