"""Makes the counts of the as-of day, and of earlier days, from the rows published by then."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from compartments.data.history import History
from compartments.data.periods import label
from compartments.data.published import Published, as_days
from compartments.data.revisions import check_cases, check_reports, check_versions
from compartments.data.series import Collapse, whole_sums
from compartments.data.table import Mask, Notes, combinations, some
from compartments.data.wanted import Wanted
from compartments.support import limits
from compartments.support.arrays import Floats, Integers
from compartments.support.errors import CompartmentsError, shorten

_MONTH = 31  # days


@dataclass
class Versions:
    """Stands in for `Collapse`. `events` and `kept` are of the rows that are to be read."""

    published: Published
    events: pd.Index
    kept: Mask
    wanted: Wanted
    notes: Notes
    histories: dict[str, list[History]] = field(default_factory=dict)  # of each series' parts
    places: Integers = field(init=False)  # in `times`, of each row of the calendar, or -1

    def __post_init__(self) -> None:
        self.duplicates = self.published.options["duplicates"]
        self.adds = self.duplicates in ("sum", "count")
        self.days = self.published.days[self.kept]
        self.times = self.events.unique().sort_values()
        self.day = self.published.as_of if self.adds else float(self.days.max())  # that is read

    def cells(self, rows: Integers) -> pd.Index:
        """A code for each pair of a time and a version."""
        codes = [pd.factorize(self.events[rows])[0], pd.factorize(self.days[rows])[0]]
        return pd.Index(combinations(codes))

    def add(self, name: str, values: Floats, rows: Integers, collapse: Collapse) -> None:
        """Takes in a series, or one of the parts that are added up in it."""
        if self.adds:
            collapse.check_labels(values, rows)
            if self.wanted.choice("gaps", name) == "zero":
                values = np.nan_to_num(values)
        elif not (cells := self.cells(rows)).is_unique:
            if not self.duplicates:
                self._refuse(rows[cells == cells[cells.duplicated()][0]], collapse)
            self.notes.add(f"Kept the {self.duplicates} of the rows for each date and version.")
            single = ~cells.duplicated(self.duplicates)
            values, rows = values[single], rows[single]
        places, days = self.times.get_indexer(self.events[rows]), self.days[rows]
        if self.duplicates == "count":
            check_cases(places, days)
        elif self.duplicates in (None, "sum"):
            check = check_reports if self.adds else check_versions
            table, labels = collapse.table.take(rows), list(collapse.labels)
            check(name, table, labels, places, days, values, self.notes)
        history = History.of(places, days, values, adds=self.adds)
        self.histories.setdefault(name, []).append(history)

    def _refuse(self, rows: Integers, collapse: Collapse) -> None:
        time, version = label(self.events[rows[0]]), self.published.shown(self.days[rows[0]])
        raise CompartmentsError(
            collapse.conflict(rows, f"{time} in the version of {version}")
            + ', or give duplicates as "first" or "last", or as "sum" if the rows are new reports '
            "and not versions."
        )

    def frame(self) -> pd.DataFrame:
        """The counts by the file's times, less any that are far too late to set the calendar."""
        near = np.flatnonzero(as_days(self.times) <= self.day + _MONTH)
        if not len(near):
            raise self._nothing_ended()
        return self._latest(near, self.times[near])

    def on_grid(
        self, index: pd.Index, to_grid: Callable[[pd.DataFrame], pd.DataFrame]
    ) -> pd.DataFrame:
        """The counts of every period that had ended. `index` is that of `frame()`."""
        calendar = to_grid(pd.DataFrame({"place": np.arange(len(index))}, index=index))
        self._check_order(calendar, of_starts=calendar.index[0] != index[0])
        labels = calendar.index
        if self.adds and "period" in calendar.attrs:
            labels = labels.append(self._later(labels, calendar.attrs["period"]))
        ended = as_days(labels) <= self.day
        if not ended.any():
            raise self._nothing_ended()
        self.places = calendar["place"].reindex(labels[ended]).fillna(-1).to_numpy(dtype=np.int64)
        self._note(labels[~ended])
        full = self._latest(self.places, labels[ended].rename(index.name))
        full.attrs = calendar.attrs
        return full

    def stood(self, name: str, places: Integers, days: Floats | float) -> Floats:
        """The counts of some times on some days, before any repair."""
        first, *others = (history.on(places, days) for history in self.histories[name])
        if others and self.wanted.choice("gaps", name) == "zero":
            parts = np.array([first, *others])
            if not self.wanted.is_cumulative(name):
                return np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
        return sum(others, first)

    def is_version(self, days: Floats) -> Mask:
        """In a table of reports, every day is one."""
        return days <= self.day if self.adds else np.isin(days, np.unique(self.days))

    def _latest(self, places: Integers, index: pd.Index) -> pd.DataFrame:
        result = {}
        for name, histories in self.histories.items():
            result[name] = self.stood(name, places, self.day)
            if len(histories) > 1 and self.wanted.choice("gaps", name) == "redistribute":
                parts = pd.DataFrame([h.on(places, self.day) for h in histories], columns=index)
                result[name] = whole_sums(
                    name, parts.sum(), parts.notna().all(), gaps="redistribute",
                    cumulative=self.wanted.is_cumulative(name),
                ).to_numpy()  # fmt: skip
        return pd.DataFrame(result, index=index)

    def _later(self, labels: pd.Index, period: float | None) -> pd.Index:
        """The periods after the last that has a report."""
        span = max(self.day - as_days(labels)[-1], 0)
        size = span / (period or 28)
        limits.check_limit("rows up to as_of", size, limits.STEPS, "Check as_of, and the period.")
        steps = np.arange(1, int(size + 1e-9) + 1)
        last = labels.to_numpy()[-1]
        if period is None:
            months = last.astype("M8[M]") + (steps + 1).astype("m8[M]")
            ends = months.astype("M8[D]") - np.timedelta64(1, "D")
            return pd.Index(ends[as_days(ends) <= self.day].astype(last.dtype))
        if self.published.of_dates:
            return pd.Index(last + (steps * period).astype("m8[D]"))
        later = last + steps * period
        return pd.Index(later.astype(last.dtype) if period == int(period) else later)

    def _check_order(self, calendar: pd.DataFrame, *, of_starts: bool) -> None:
        """A report may come before its period's last day, but not before its first."""
        times, attrs = as_days(self.events), calendar.attrs
        steps = np.diff(as_days(calendar.index))
        period = attrs["period"] or _MONTH if "period" in attrs else steps.max(initial=1)
        early = self.days < times if of_starts else self.days <= times - period
        if not early.any():
            return
        row, name = int(early.argmax()), shorten(self.published.column.name)
        example = (
            f"{self.published.table.place(np.flatnonzero(self.kept)[row])} is for "
            f"{label(self.events[row])}, but is dated {self.published.shown(self.days[row])}"
        )
        if early.sum() > max((self.days > times).sum(), 2):
            raise CompartmentsError(
                f"the dates in {name} tend to come before those of the events: {example}. Check "
                "that date names the events' column, and as_of the versions'."
            )
        self.notes.add(
            f"Some rows are dated in {name} before their events, {early.sum():,} in all: "
            f"{example}. Each counts once its period has ended. Correct them, or leave them out.",
            doubt=True,
        )

    def _nothing_ended(self) -> CompartmentsError:
        return CompartmentsError(
            f"no period had ended by {self.published.shown(self.day)}; the first row is for "
            f"{label(self.times[0])}. Give a later as_of, and check that date names the events."
        )

    def _note(self, unfinished: pd.Index) -> None:
        published, notes = self.published, self.notes
        name, day = shorten(published.column.name), published.shown(self.day)
        if len(unfinished):
            shown = some([label(time) for time in unfinished], 3)
            notes.add(f"Left out the rows for {shown}, which had not ended by {day}.")
        if not self.adds:
            notes.add(f"Read the counts as they stood in the version of {day}, by {name}.")
            return
        notes.add(f"Added up the reports to {day}, by {name}; a date with none counts 0.")
        days = np.unique(published.days[~np.isnan(published.days)])
        if self.day - days[-1] > 2 * max(np.diff(days).max(initial=0), 3):
            notes.add(
                f"Nothing was reported from {published.shown(days[-1])} to {day}. If the file was "
                "made before then, the last counts are too low: give its own day as as_of.",
                doubt=True,
            )
