"""Places the rows of a data table on a timeline."""

from collections.abc import Container, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from compartments.data.periods import reporting_period
from compartments.language.calendar import DAY, DAYS_IN, Timeline, When, moment_text
from compartments.support.arrays import Floats, Integers, finite_number
from compartments.support.errors import CompartmentsError, check_known

_ROUNDED = 0.05  # of a row: decimal years are published with few digits


@dataclass(frozen=True)
class Table:
    """Data row i covers rows first[i] to last[i] of the timeline, which ends where the fit does.

    Rows outside the fit are kept: a delay looks back on them, and a forecast may use them.
    """

    frame: pd.DataFrame
    timeline: Timeline
    first: Integers
    last: Integers
    period: float | None  # None for calendar months

    @classmethod
    def place(
        cls,
        frame: pd.DataFrame,
        start: "When | None",
        end: "When | None",
        step: float | None,
        unit: str,
        *,
        needs_period: bool = True,
        one_step_a_row: bool = False,
    ) -> "Table":
        check_known("unit", [unit], DAYS_IN)
        dated = isinstance(frame.index, pd.DatetimeIndex)
        unit_length = DAYS_IN[unit] if dated else 1.0  # in the terms of the index
        try:
            period = reporting_period(frame)
        except CompartmentsError as error:
            if needs_period:
                raise CompartmentsError(
                    f"{error} If each value covers the time since the one before, give Observe "
                    'period="since_last".'
                ) from None
            period = (
                1.0 if step is None else unit_length * finite_number(step, "step", positive=True)
            )
        if one_step_a_row and step is None and period:
            step = period / unit_length
        ends = frame.index + pd.offsets.MonthEnd(0) if period is None else frame.index
        lengths = np.asarray(ends.day) if period is None else np.full(len(ends), period)
        if start is None:
            start = ends[0] - lengths[0].item() * (DAY if dated else 1)
        timeline = Timeline.starting(start, step, unit)
        positions = np.r_[timeline.positions(ends), lengths / timeline.spacing]
        if step is None and not _whole(positions, 1e-6):
            # Rows that fall between whole units get a grid that they do lie on.
            finer = 1 / DAYS_IN[unit] if dated else period
            timeline = replace(timeline, step=float(finer or 1))
        positions = timeline.positions(ends)
        spans = lengths / timeline.spacing
        if not (_whole(positions, _ROUNDED) and _whole(spans, _ROUNDED) and spans.min() > 0.5):
            raise CompartmentsError(
                f"the data's rows do not lie a whole number of steps ({timeline.step:g}) from the "
                f"start ({moment_text(timeline.start)}). Give a start and a step that suit them."
            )
        if one_step_a_row and spans.max() > 1.5:
            raise CompartmentsError(
                "states from the data are known only at its rows, so a step must be a whole row. "
                "Leave step out, and number the rows if they are months."
            )
        last = np.rint(positions).astype(np.int64)
        if last[-1] < 1:
            raise CompartmentsError(
                f"the data end at {moment_text(ends[-1])}, which is not after the start "
                f"({moment_text(timeline.start)}). Give an earlier start."
            )
        rows = timeline.until(timeline.later(last[-1]) if end is None else end).rows
        first = last - np.rint(spans).astype(np.int64) + 1
        return cls(frame, replace(timeline, rows=min(rows, int(last[-1]))), first, last, period)

    def values(self, column: str) -> Floats:
        return np.asarray(self.frame[column], dtype=float)

    def by_row(self, column: str, low: int, high: int) -> Floats:
        """For rows low to high, the value of the data row that covers each, or NaN."""
        return self._covering(self.values(column), low, high)

    def shares(self, low: int, high: int) -> Floats:
        """For rows low to high, the part that each makes up of the data row that covers it."""
        return filled(self._covering(1 / (self.last - self.first + 1), low, high))

    def _covering(self, values: Floats, low: int, high: int) -> Floats:
        rows = np.arange(low, high + 1)
        covering = np.minimum(np.searchsorted(self.last, rows), len(values) - 1)
        inside = (self.first[covering] <= rows) & (rows <= self.last[covering])
        return np.where(inside, values[covering], np.nan)

    def columns_among(self, names: Iterable[str], own: Container[str]) -> list[str]:
        """A name of the model's `own` stands for that, even if an observed column shares it."""
        return sorted(name for name in names if name in self.frame.columns and name not in own)

    def check_complete(self, column: str, values: Floats, low: int, use: str) -> None:
        """`values` begin at row `low`. Beyond the fit, a missing one is carried forward."""
        gaps = np.flatnonzero(np.isnan(values[: self.timeline.rows - low + 1]))
        if len(gaps):
            raise CompartmentsError(
                f"column {column!r} has no value at "
                f"{moment_text(self.timeline.later(low + gaps[0]))}, but {use}. Fill it in, or "
                "choose a start and an end that avoid the gap."
            )

    def windows(self, rows: int) -> tuple[Integers, Integers]:
        """The data's own windows within the fit, and then more of their kind, up to `rows`."""
        inside = self.last <= self.timeline.rows
        first, last = self.first[inside], self.last[inside]
        if self.period is None:
            ends = np.flatnonzero(replace(self.timeline, rows=rows).index.is_month_end)
            later = ends[ends > last[-1]]
        else:
            span = last[-1] - first[-1] + 1
            later = np.arange(last[-1] + span, rows + 1, span)
        return np.r_[first, np.r_[last[-1], later][:-1] + 1], np.r_[last, later]


def _whole(numbers: Floats, tolerance: float) -> bool:
    return bool(np.all(np.abs(numbers - np.rint(numbers)) <= tolerance))


def filled(values: Floats) -> Floats:
    """Gaps closed by the value before, or else after. The caller knows that they do not count."""
    return np.asarray(pd.Series(values).ffill().bfill(), dtype=float)
