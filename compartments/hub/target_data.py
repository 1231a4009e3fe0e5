"""Reads a hub's file of what was observed, which may hold several versions."""

from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from compartments.data.files import open_plain_table
from compartments.data.numbers import NumberReader
from compartments.data.read import read_counts
from compartments.data.table import Notes
from compartments.hub.table import TARGET_DATES, as_date
from compartments.language.calendar import When, moment_text
from compartments.support.errors import CompartmentsError, listing, located, silenced, warn
from compartments.support.files import PathLike

_VALUES = ("observation", "oracle_value", "value")
_OF_THE_VALUE = ("quantile", "sample", "mean", "median")  # an oracle's other rows are 0 or 1


class TargetData:
    """A hub's time series or oracle output, as a file or a folder of partitions.

    It has `target_end_date`, `target_date` or `date`; `location`, or else `target`; and one of
    `observation`, `oracle_value` and `value`. A column `as_of` or `reference_date` dates its
    versions, and one called `target` says which rows are of the `target`.
    """

    def __init__(self, path: PathLike, target: str | None) -> None:
        rows = _rows_of(Path(path).expanduser(), target)
        # read_counts takes the index for a column, and its time goes by the distinct cells.
        self._path, self._rows, names = path, rows.set_axis([0] * len(rows)), list(rows)
        self._dated_by = next((x for x in ("as_of", "reference_date") if x in names), None)
        by_target = not target and "target" in names and "location" not in names
        self._options: dict[str, Any] = {
            "spikes": "keep",  # a hub scores against the counts as they are
            "negatives": "keep",
            "gaps": "keep",
            "date": next((x for x in TARGET_DATES if x in names), "date"),
            "by": "target" if by_target else "location",
            "values": next(x for x in _VALUES if x in names),
            "where": {"target": target} if target and "target" in names else None,
        }
        self._versions: dict[pd.Timestamp, pd.DataFrame] = {}

    def latest(self) -> pd.DataFrame:
        """By date, with a column for each location."""
        return self._read(self._dated_by)

    def before(self, date: pd.Timestamp) -> pd.DataFrame:
        """The last version that a round could see, or the only one.

        One that has the round's own period came out later, whatever date it bears.
        """
        if self._dated_by is None:
            return self._only_version
        for day in reversed(self._days):
            if day <= date and (counts := self._version(day)).index[-1] < date:
                return counts
        raise CompartmentsError(
            f"{self._path} has no version from before {moment_text(date)}. Give a later date."
        )

    def rounds(self, since: "When | None", until: "When | None") -> list[pd.Timestamp]:
        """The reference dates for which a version had the period before."""
        first = pd.Timestamp.min if since is None else as_date(since, "since")
        last = pd.Timestamp.max if until is None else as_date(until, "until")
        found = set()
        for day in self._days:
            if day <= last and day + pd.Timedelta(days=31) >= first:
                dates = self._version(day).index
                found |= {x for x in dates[1:][-1:] + dates.diff()[-1] if max(day, first) <= x}
        if not (rounds := sorted(date for date in found if date <= last)):
            raise CompartmentsError(f"{self._path} has no round in that time. Check the dates.")
        return rounds

    @cached_property
    def _only_version(self) -> pd.DataFrame:
        return self.latest()

    @cached_property
    def _days(self) -> list[pd.Timestamp]:
        if self._dated_by is None:
            raise CompartmentsError(
                f"{self._path} has no column 'as_of' or 'reference_date'. A backtest needs the "
                "counts as they stood before each round: give a file of those versions."
            )
        cells = self._rows[self._dated_by].unique()
        with located(str(self._path)):
            return sorted(as_date(cell, f"each {self._dated_by}") for cell in cells)

    def _version(self, day: pd.Timestamp) -> pd.DataFrame:
        if day not in self._versions:
            with silenced():  # each version would repeat the same doubts
                self._versions[day] = self._read({self._dated_by: day})
        return self._versions[day]

    def _read(self, as_of: Any) -> pd.DataFrame:
        with located(str(self._path)):
            return read_counts(self._rows, as_of=as_of, **self._options)


def _rows_of(path: Path, target: str | None) -> pd.DataFrame:
    if not path.is_dir():
        rows = _file_rows(path, target)
    elif files := sorted(x for x in path.rglob("[!.]*") if x.suffix in (".csv", ".parquet")):
        parts = [_file_rows(x, target).assign(**_partition(x.relative_to(path))) for x in files]
        if len({frozenset(part) for part in parts}) > 1:
            raise CompartmentsError(
                f"the files in {path} differ in their columns. Name one file, or a folder such as "
                "target-data/time-series."
            )
        rows = pd.concat(parts, ignore_index=True)
    else:
        raise CompartmentsError(f"{path} has no file of CSV or Parquet. Check the path.")
    if "oracle_value" not in rows:
        return rows
    # An oracle repeats an observation for each way in which it is forecast.
    if "output_type" in rows:
        rows = rows[rows["output_type"].isin(_OF_THE_VALUE)]
    repeats = ["output_type", "output_type_id", "horizon"]
    return rows.drop(columns=repeats, errors="ignore").drop_duplicates(ignore_index=True)


def _partition(file: Path) -> dict[str, str]:
    """A folder called as_of=2024-01-06 stands for that column."""
    pairs = (name.split("=", 1) for name in file.parent.parts if "=" in name)
    return {name.lower(): unquote(value) for name, value in pairs}


def _file_rows(path: Path, target: str | None) -> pd.DataFrame:
    """The values as numbers, and the other cells as they were written."""
    with located(str(path)):
        table, notes = open_plain_table(path), Notes()
        names = {name.lower(): name for name in table.names}
        if target and "target" in names:  # another target's values may be categories
            targets = table.column(names["target"])
            if target in (known := list(targets.values)):
                table = table.take(np.flatnonzero(targets.codes == known.index(target)))
        columns = {key: table.column(name) for key, name in names.items()}
        if not (values := next((x for x in _VALUES if x in columns), None)):
            raise CompartmentsError(f"it has none of the columns {listing(_VALUES)}. Rename one.")
        numbers = NumberReader(table, notes).read(columns[values], table)
    if notes.doubts:
        warn("\n".join(notes.doubts))
    cells = {name: pd.Categorical.from_codes(x.codes, x.values) for name, x in columns.items()}
    return pd.DataFrame(cells | {values: numbers})
