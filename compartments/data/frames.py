"""The checks that every DataFrame gets before a problem uses it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from compartments.data.periods import label, reporting_period
from compartments.support.errors import CompartmentsError, check_known

__all__ = ["checked_frame", "reporting_period"]


def checked_frame(frame: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """The named columns as floats, by a sorted and unique index of dates or numbers."""
    names = list(dict.fromkeys(columns))
    if isinstance(frame.index, pd.RangeIndex):
        for name in frame.columns:
            if str(name).casefold() in ("date", "time", "t", "day") and name not in names:
                frame = frame.set_index(name)
                break
    check_known("column", names, frame.columns)
    result = frame[names].astype(np.float64)
    if result.index.dtype.kind not in "Miuf":
        result.index = pd.to_datetime(result.index, format="ISO8601")
    if not result.index.is_unique:
        repeated = result.index[result.index.duplicated()][0]
        raise CompartmentsError(f"there are several rows for {label(repeated)}. Keep one.")
    return result.sort_index()
