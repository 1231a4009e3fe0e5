"""Turns the chosen rows of a table into one row for each time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from compartments.data.dates import Times
from compartments.data.periods import label
from compartments.data.rows import is_total
from compartments.data.table import Column, Notes, Table, some
from compartments.support.arrays import Floats, Integers
from compartments.support.errors import CompartmentsError, listing, shorten


def as_index(times: Times) -> pd.Index:
    if times.dtype.kind == "M":
        return pd.DatetimeIndex(times.astype("datetime64[us]"), name="date")
    whole = (times == np.rint(times)).all() and np.abs(times).max() < 1e15
    return pd.Index(times.astype(np.int64) if whole else times, name="time")


def whole_sums(
    name: str, sums: pd.Series, complete: pd.Series, *, gaps: str | None, cumulative: bool
) -> pd.Series:
    """The sums of the known parts, made missing where a part is, unless that stands for 0."""
    if gaps == "zero" and not cumulative:
        return sums
    partial = ~complete & (sums != 0)
    if gaps == "redistribute" and not cumulative and partial.any():
        raise CompartmentsError(
            f"{name}: only some of the parts to be added are known on {label(partial.idxmax())}, "
            "and redistributing the gap would lose those. Read each part as a series of its own, "
            "and add them afterwards."
        )
    return sums.where(complete)


@dataclass
class Collapse:
    """Settles what several rows for one time mean."""

    table: Table
    labels: Sequence[str]  # the columns that may tell such rows apart
    asked_for: Sequence[str]  # those in which the user has listed the values to keep
    duplicates: str | None
    notes: Notes
    hint: Callable[[], str] = str  # more advice for rows that are refused

    def __call__(
        self, name: str, index: pd.Index, values: Floats, rows: Integers, *, gaps: str | None,
        cumulative: bool,
    ) -> pd.Series:  # fmt: skip
        """The values by sorted, unique time. `rows` are their rows in the table."""
        series = pd.Series(values, index=index)
        if self.duplicates == "keep":  # by time and replicate, so that columns line up
            replicate = series.groupby(level=0).cumcount().to_numpy()
            return series.set_axis(pd.MultiIndex.from_arrays([index, replicate])).sort_index()
        if index.is_unique:
            return series.sort_index()
        if self.duplicates is None:
            self._refuse(index, rows)
        if self.duplicates in ("first", "last"):
            self.notes.add(f"Kept the {self.duplicates} of the rows for each date.")
            return series[~index.duplicated(self.duplicates)].sort_index()
        self.check_labels(values, rows)
        groups = series.groupby(level=0)
        total, sizes = groups.sum(), groups.size()
        if self.duplicates == "count":
            self.notes.add("Counted the rows for each date.")
            return total
        self._check_sums(name, total, groups.max(), sizes, cumulative)
        return whole_sums(name, total, groups.count() == sizes, gaps=gaps, cumulative=cumulative)

    def _differing(self, rows: Integers) -> list[Column]:
        these = self.table.take(rows)
        columns = [these.column(name) for name in self.labels]
        return [column for column in columns if len(column.values) > 1]

    def _refuse(self, index: pd.Index, rows: Integers) -> None:
        time = index[index.duplicated()][0]
        raise CompartmentsError(
            f"{self.conflict(rows[index == time], label(time))}, or give duplicates as "
            '"first" or "last", or as "sum" if none of them is the total of the others. If they '
            'are replicates, give "keep", and if each row is one case, "count".' + self.hint()
        )

    def conflict(self, rows: Integers, when: str) -> str:
        """The start of a message about rows that are for the same time."""
        differing = self._differing(rows[:1000])
        # Labels that are words are the likelier filter, so they come first.
        differing.sort(key=lambda column: not any(c.isalpha() for c in str(column.values[-1])))
        shown = "; ".join(f"{c.name!r} ({listing(c.values, 3)})" for c in differing[:3])
        choose = (
            f"They differ in {shown}. Choose with where= or by=" if shown else "Choose with rows="
        )
        return (
            f"there are {len(rows):,} rows for {when} ({self.table.unit}s "
            f"{some(self.table.lines[rows].tolist(), 4)}). {choose}"
        )

    def check_labels(self, values: Floats, rows: Integers) -> None:
        # A total recurs at every date, so it is among the first rows or the last.
        for column in self._differing(np.r_[rows[:2000], rows[-2000:]]):
            sizes = np.nan_to_num(np.r_[values[:2000], values[-2000:]])
            shares = np.bincount(column.codes, np.abs(sizes)) / max(np.abs(sizes).sum(), 1)
            # A total is about half of the sum, which a place called Todos Santos is not.
            codes = [at for at in np.flatnonzero(shares > 0.01) if is_total(column.values[at])]
            totals = [column.values[code] for code in codes]
            if shares[codes].sum() > 0.2 and column.name not in self.asked_for:
                named = shorten(totals if len(totals) > 1 else totals[0], 200)
                condition = f"{{{shorten(column.name)}: {named}}}"
                alone = f"where={condition} or " if len(totals) == 1 else ""
                raise CompartmentsError(
                    f"the rows to be added include {named}, which looks like the "
                    f"total of the others. Give {alone}exclude={condition}; if it "
                    "is no total, list the values to add in where."
                )

    def _check_sums(
        self, name: str, total: pd.Series, largest: pd.Series, sizes: pd.Series, cumulative: bool
    ) -> None:
        self.notes.add(f"Added up to {sizes.max():,} rows for each date.")
        telling = (sizes > 2) & (total > 10)
        halves = np.isclose(2 * largest[telling], total[telling], rtol=0.005)
        if len(halves) > 1 and halves.mean() > 0.8:
            self.notes.add(
                f"{name}: at most dates one of the rows that were added equals the sum of the "
                "others, so it is probably their total. Leave it out with exclude.",
                doubt=True,
            )
        fewer = sizes.index[sizes < (sizes.cummax() if cumulative else sizes.max())]
        if len(fewer):
            self.notes.add(
                f"There were fewer rows to add on {some([label(time) for time in fewer])}; an "
                "absent row adds nothing"
                + (", so the cumulative sum is too low there." if cumulative else "."),
                doubt=cumulative,
            )
