"""Reads the first and last day of each row, where a file gives both, and compares their lengths."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from compartments.data import words
from compartments.data.dates import DateReader, Times
from compartments.data.grid import between
from compartments.data.periods import is_monthly, label, spacing
from compartments.data.stamps import edges_of_range
from compartments.data.table import Column, Mask, Notes, Table, some
from compartments.data.timeline import columns_of_days, ends_period, starts_period
from compartments.support.arrays import Integers
from compartments.support.errors import CompartmentsError

_DAY = np.timedelta64(1, "D")


@dataclass
class Spans:
    """Row i runs from `starts[i]` to `ends[i]`, both included."""

    starts: Times
    ends: Times

    def take(self, rows: Any) -> "Spans":
        return Spans(self.starts[rows], self.ends[rows])

    @cached_property
    def known(self) -> Mask:
        flags: Mask = ~np.isnat(self.starts) & ~np.isnat(self.ends)
        return flags

    @cached_property
    def distinct(self) -> "Spans":
        pairs = pd.DataFrame({"start": self.starts, "end": self.ends})[self.known]
        pairs = pairs.drop_duplicates().sort_values(["start", "end"])
        return Spans(*(pairs[edge].to_numpy().astype("M8[D]") for edge in pairs))

    @cached_property
    def lengths(self) -> Integers:
        """In days, or minus the number of months if a row is whole calendar months."""
        after = self.ends + _DAY
        first, last = self.starts.astype("M8[M]"), after.astype("M8[M]")
        months = (first == self.starts) & (last == after)
        lengths = np.where(months, -(last - first).astype(int), (after - self.starts).astype(int))
        return np.where(self.known, lengths, 0)

    @cached_property
    def running(self) -> bool:
        """Whether most rows share their start with the row before, as running totals do."""
        starts = self.distinct.starts
        return bool(len(starts) > 2 and (starts[1:] == starts[:-1]).mean() > 0.5)

    def share_followed(self, days: int) -> float:
        """The share of the periods that another follows, so many days after their end."""
        own = self.distinct
        followed = np.isin(own.ends + days * _DAY, own.starts) & (own.ends > own.starts)
        return float(followed.sum() / max(len(followed) - 1, 1))

    def agrees(self, other: "Spans") -> bool:
        same = (self.starts == other.starts) & (self.ends == other.ends)
        return bool(same[self.known & other.known].all())

    def usual(self) -> int:
        """The commonest length. Of several, the latest."""
        lengths = self.distinct.lengths[::-1]
        return int(pd.Series(lengths).value_counts(sort=False).idxmax())

    def restarts(self) -> Times:
        """The ends of the rows that are the first with a new start."""
        own = self.distinct
        ends: Times = own.ends[1:][own.starts[1:] != own.starts[:-1]]
        return ends


def spans_of_ranges(column: Column, ends: Times, dates: DateReader) -> Spans | None:
    """For dates such as "2020-03-08 to 2020-03-14"."""
    if not dates.by_ends or dates.system:
        return None
    edges = [edges_of_range(str(value)) or ["", ""] for value in column.values]
    first, last = (column._replace(values=[pair[at] for pair in edges]) for at in (0, 1))
    spans = _read(first, last, replace(dates, notes=Notes()))
    if not spans:
        return None
    # The year of "26 Dec - 1 Jan 2023" is its end's only.
    early = (pd.DatetimeIndex(spans.starts) - pd.DateOffset(years=1)).to_numpy().astype("M8[D]")
    return Spans(np.where(spans.starts > ends, early, spans.starts), ends)


def spans_of_lengths(table: Table, ends: Times) -> Spans | None:
    """For a table with a column that says how many days each row covers."""
    for name in table.names if ends.dtype.kind == "M" else []:
        if words.words_in(name) & words.LENGTH:
            column = table.column(name)
            days = [int(v) if re.fullmatch(r"\d{1,3}", str(v)) else "NaT" for v in column.values]
            spans = Spans(ends - np.array(days, dtype="m8[D]")[column.codes] + _DAY, ends)
            own = spans.distinct
            if len(set(own.lengths)) > 1 and (own.starts[1:] == own.ends[:-1] + _DAY).mean() > 0.8:
                return spans
    return None


def find_spans(
    table: Table, dates: DateReader, named: str | None, *, of_cases: bool
) -> tuple[list[str], Spans] | None:
    """The two columns that hold each row's first and last day. One of them must be `named`."""
    names = columns_of_days(table, named)
    if not 2 <= len(names) <= 6:
        return None
    found = []
    for start, end in permutations(names, 2):
        if named not in (None, start, end) or ends_period(start) or starts_period([end]):
            continue
        said = starts_period([start]), ends_period(end)
        if _is_event(start, reports=not said[0]) or _is_event(end, reports=not said[1]):
            continue
        notes = Notes()
        spans = _read(table.column(start), table.column(end), replace(dates, notes=notes))
        if spans and (spans := _as_periods(spans, all(said), named == end, of_cases)):
            found.append(([start, end], spans, notes))
    if not found:
        return None
    # A second column may repeat the ends, and then does not compete with them.
    pair, spans, notes = max(found, key=lambda each: each[1].known.sum())
    agreeing = {name for both, other, _ in found if spans.agrees(other) for name in both}
    rivals = {name for both, *_ in found for name in both} if named else set(names)
    if any(not _is_event(name, reports=True) for name in rivals - agreeing):
        return None
    for sentence in notes.sentences:
        dates.notes.add(sentence)
    dates.notes.add(f"Each row runs from {pair[0]!r} to {pair[1]!r}, and is labelled by its end.")
    return pair, spans


def _is_event(name: str, *, reports: bool) -> bool:
    return bool(words.words_in(name) & (words.EVENT | words.REPORT if reports else words.EVENT))


def _read(start: Column, end: Column, dates: DateReader) -> Spans | None:
    """As one column, since 31/01/2022 among the ends settles 01/02/2022 among the starts."""
    codes = np.r_[start.codes, end.codes + len(start.values)]
    with suppress(CompartmentsError):
        times = dates.read([Column(end.name, codes, start.values + end.values)])
        if times.dtype.kind == "M" and not dates.system and not dates.monthly:
            return Spans(*np.split(times, 2))
    return None


def _as_periods(spans: Spans, said: bool, by_end: bool, of_cases: bool) -> Spans | None:
    """None if they are other dates, such as those of each patient's stay."""
    own = spans.distinct
    if not (own.ends > own.starts).any() or (own.ends < own.starts).mean() > 0.1:
        return None
    if said and spans.share_followed(0) > max(0.5, spans.share_followed(1)):
        # Each period ends at the midnight with which the next starts.
        if by_end:
            return Spans(spans.starts + _DAY, spans.ends)
        return Spans(spans.starts, spans.ends - _DAY)
    alike = (own.lengths == spans.usual()).mean()
    daily = spacing(pd.DatetimeIndex(np.unique(own.ends))) == 1 and alike > 0.5
    if not said:
        return spans if spans.share_followed(1) > 0.5 and not daily and not of_cases else None
    if of_cases:
        return spans if alike == 1 and not daily else None
    apart = (own.starts[1:] > own.ends[:-1]).all() and by_end
    return spans if alike > 0.5 or apart or spans.running or spans.share_followed(1) > 0.3 else None


@dataclass
class Lengths:
    """Settles rows of different lengths, which no one period describes."""

    spans: Spans
    notes: Notes
    since: Any
    until: Any
    period: float | None  # as the user gave it
    gaps: Any  # likewise
    mixed: bool  # whether the rows may be of several regions, each with a length of its own

    def alike(self) -> Mask:
        """The rows to keep."""
        spans, own = self.spans, self.spans.distinct
        wanted = between(pd.DatetimeIndex(own.ends), self.since, self.until)
        if not wanted.any():
            return np.ones(len(spans.ends), dtype=bool)
        usual = own.take(wanted).usual()
        if self.period in own.lengths:
            usual = int(self.period or 0)
        odd = own.lengths != usual
        # A month among its own weeks, or a year among its months, repeats them.
        kept = own.take(~odd)
        after = np.minimum(np.searchsorted(kept.starts, own.starts), len(kept.starts) - 1)
        repeats = odd & (kept.starts[after] >= own.starts) & (kept.ends[after] <= own.ends)
        if repeats.any():
            self.notes.add(
                "The rows cover different periods. Left out those that contain others, as their "
                f"totals: {_listed(own.take(repeats))}.",
                doubt=self.mixed and bool((repeats & wanted).any()),
            )
        rest = own.take(~repeats & wanted)
        strays = own.take(odd & ~repeats & wanted)
        drop = repeats | (odd & ~wanted & (self.gaps != "redistribute"))
        if len(strays.ends):
            drop |= odd & self._settle(rest, strays, usual)
        else:
            self._check_overlap(rest, usual)
        pairs = pd.MultiIndex.from_arrays([spans.starts, spans.ends])
        flags: Mask = ~pairs.isin(pd.MultiIndex.from_arrays([own.starts[drop], own.ends[drop]]))
        return flags

    def _settle(self, rows: Spans, strays: Spans, usual: int) -> bool:
        """Whether to leave out the strays, which on a grid would pass for rows like the others."""
        ends = pd.DatetimeIndex(np.unique(rows.ends))
        apart = (rows.starts[1:] > rows.ends[:-1]).all()
        longer = (_days(strays) >= _days(rows.take(rows.lengths == usual)).min()).all()
        spread = self.gaps == "redistribute"
        if spread and apart and longer and rows.lengths[0] == usual and spacing(ends):
            return False
        holes = rows.ends[:-1][rows.starts[1:] > rows.ends[:-1] + _DAY] + _DAY
        chosen = self.period or self.gaps == "keep"
        drop = not apart or (not chosen and bool(is_monthly(ends) or spacing(ends)))
        fate = f"were {'left out' if drop else 'kept'}. Choose the rows with since, until or where"
        if apart and len(holes):  # the row after a hole would be taken to cover it
            fate += f"; no row covers {label(holes[0])}"
        elif apart:
            keeping = 'keep them all with gaps="keep" and ' if drop else ""
            fate += f', or {keeping}fit them with Observe(..., period="since_last")'
        self.notes.add(
            f"The rows cover different periods. Those that are not {_length(usual)} long "
            f"({_listed(strays)}) {fate}.",
            doubt=True,
        )
        return drop

    def _check_overlap(self, rows: Spans, usual: int) -> None:
        if not self.period and len(rows.ends) > 1 and (rows.starts[1:] < rows.ends[:-1]).all():
            self.notes.add(
                f"Each row is {_length(usual)} long and overlaps the next, so a sum over it counts "
                "the same events again. If the values are means or levels, give period= as the "
                "days between rows.",
                doubt=True,
            )


def period_of(spans: Spans) -> float | None:
    """The rows' one length in days, if they lie on a grid of that step."""
    own = spans.distinct
    days = set(own.lengths.tolist())
    if len(days) != 1 or (length := days.pop()) < 2:
        return None
    return None if (np.diff(own.ends).astype(int) % length).any() else float(length)


def check_frequency(columns: Sequence[Column], notes: Notes) -> None:
    """A column may say that some rows are weekly and others monthly."""
    for column in columns:
        said = [words.words_in(str(value)) - {"by", "per", "total"} for value in column.values[:6]]
        units = [each for each in said if len(each) == 1 and each <= words.FREQUENCY]
        if 1 < len(units) >= len(column.values) - 1:
            notes.add(
                f"The rows cover different periods: {column.name!r} has {some(column.values)}. "
                "Choose one with where.",
                doubt=True,
            )


def _days(spans: Spans) -> Integers:
    days: Integers = (spans.ends - spans.starts).astype(int) + 1
    return days


def _length(length: int) -> str:
    unit = "day" if length > 0 else "month"
    return f"{abs(length)} {unit}{'s' * (abs(length) != 1)}"


def _listed(spans: Spans) -> str:
    pairs = zip(spans.starts, spans.ends, strict=True)
    return some([f"{label(start)} to {label(end)}" for start, end in pairs], 4)
