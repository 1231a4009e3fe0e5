"""The checks that every DataFrame gets before a problem uses it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from compartments.data.dates import DateReader
from compartments.data.header import from_frame
from compartments.data.numbers import NumberReader
from compartments.data.periods import label, reporting_period
from compartments.data.series import as_index
from compartments.data.table import Notes
from compartments.data.timeline import INDEX, find_times
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, check_known, shorten

__all__ = ["checked_frame", "reporting_period"]


def checked_frame(frame: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """The named columns as floats, by a sorted and unique index of dates or numbers.

    The times are the index, or a column of dates if the index merely numbers the rows. Nothing is
    repaired and nothing warns; that is the work of `read_counts`.

    >>> table = pd.DataFrame({"date": ["2020-03-02", "2020-03-01"], "cases": ["7", "n/a"]})
    >>> checked_frame(table, ["cases"])["cases"].tolist()
    [nan, 7.0]
    """
    if not isinstance(frame, pd.DataFrame):
        raise CompartmentsError(
            f"the data must be a DataFrame, not {shorten(frame)}. Read a file with read_counts."
        )
    names = list(dict.fromkeys(columns))
    check_known("column", names, frame.columns)
    if not len(frame):
        raise CompartmentsError("the data have no rows. Check how they were filtered.")
    index = _times(frame, names)
    if index.hasnans or (index.dtype.kind == "f" and np.isinf(index).any()):
        row = int(np.argmax(index.isna())) if index.hasnans else int(np.argmax(np.isinf(index)))
        raise CompartmentsError(f"row {row + 1} of the data has no valid date. Correct or drop it.")
    if not index.is_unique:
        raise CompartmentsError(
            f"the data have several rows for {label(index[index.duplicated()][0])}. Choose or add "
            "them with read_counts(frame, where=...) or read_counts(frame, duplicates=...)."
        )
    result = pd.DataFrame({name: _floats(frame, name, index) for name in names}, index=index)
    if not index.is_monotonic_increasing:
        result = result.sort_index()
    result.attrs = dict(frame.attrs)
    return result


def _times(frame: pd.DataFrame, used: list[str]) -> pd.Index:
    index = frame.index
    if isinstance(index, pd.DatetimeIndex):
        index = index if index.tz is None else index.tz_localize(None)
        return index if index.is_normalized else index.normalize()
    others = frame.drop(columns=used) if index.name is None else frame.iloc[:, :0]
    if index.dtype.kind in "iuf" and not others.shape[1]:
        return pd.Index(
            index, dtype=float if index.dtype.kind == "f" or index.hasnans else np.int64
        )
    if index.dtype.kind == "m":
        return pd.Index(index / pd.Timedelta(days=1))
    table, notes = from_frame(others), Notes()
    dates = DateReader(notes, NumberReader(table, notes))
    try:
        names, times = find_times(table, dates)
    except CompartmentsError as error:
        raise CompartmentsError(f"{error} Options go to read_counts(frame, ...).") from None
    if pd.isna(times).any():
        return pd.Index(times)
    return as_index(times).rename(None) if names == [INDEX] else as_index(times)


def _floats(frame: pd.DataFrame, name: str, index: pd.Index) -> Floats:
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise CompartmentsError(f"several columns are called {shorten(name)}. Rename them.")
    if column.dtype.kind not in "biuf":
        table = from_frame(column.to_frame().reset_index(drop=True))
        return NumberReader(table, Notes()).read(table.column(table.names[0]), table)
    values: Floats = column.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(values).any():
        raise CompartmentsError(
            f"column {shorten(name)} is infinite at {label(index[np.isinf(values).argmax()])}. "
            "Correct it, or make it NaN."
        )
    return values
