"""Differences cumulative series; finds and repairs gaps, negative counts and backlog spikes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from compartments.data.periods import label
from compartments.data.table import Mask, Notes, some
from compartments.support.arrays import Floats, Integers
from compartments.support.errors import CompartmentsError

_REACH = 7  # rows on each side, so that a weekly rhythm is not taken for spikes


def apportion(amount: float, weights: Floats, *, whole: bool) -> Floats:
    """Shares of `amount` in proportion to `weights`, which add up to it exactly.

    >>> apportion(10, np.ones(3), whole=True).tolist()
    [3.0, 4.0, 3.0]
    """
    running = np.cumsum(weights)
    running = amount * (running / running[-1])
    shares: Floats = np.diff(np.floor(running + 0.5) if whole else running, prepend=0.0)
    return shares


def _runs(flags: Mask) -> list[tuple[int, int]]:
    """Each stretch of true values, as its first position and the one after its last."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _neighbours(values: Floats) -> tuple[Floats, Floats]:
    windows = sliding_window_view(np.pad(values, _REACH, constant_values=np.nan), 2 * _REACH + 1)
    return windows[:, :_REACH], windows[:, _REACH + 1 :]


def find_spikes(values: Floats) -> Integers:
    """Rows over three times as high as any of the seven on each side, and beyond chance."""
    before, after = _neighbours(values)
    highest = np.fmax(np.fmax.reduce(before, axis=1), np.fmax.reduce(after, axis=1)).clip(min=0)
    known = [np.isfinite(side).sum(axis=1) for side in (before, after)]
    # At either end of a series, fast growth or decline looks like a spike.
    factor = np.where(np.minimum(*known) >= 2, 3, 10)
    high = (values > factor * highest) & (values > highest + 5 * np.sqrt(highest) + 15)
    return np.flatnonzero(high & (known[0] + known[1] >= 6))


@dataclass
class Repair:
    """One column, changed in place. A choice of None keeps the values and raises a doubt."""

    name: str
    index: pd.Index
    values: Floats
    notes: Notes

    @property
    def whole(self) -> bool:
        return bool(np.all(np.nan_to_num(self.values) % 1 == 0))

    def _note(self, sentence: str, *, doubt: bool = False) -> None:
        self.notes.add(f"{self.name}: {sentence}", doubt=doubt)

    def _listed(self, rows: Sequence[int] | Integers) -> str:
        return some([f"{label(self.index[row])} ({self.values[row]:,.10g})" for row in rows], 20)

    def _stretches(self, runs: list[tuple[int, int]]) -> str:
        spans = [(label(self.index[first]), label(self.index[end - 1])) for first, end in runs[:20]]
        more = f" and in {len(runs) - 20:,} more gaps" if len(runs) > 20 else ""
        return ", ".join(a if a == b else f"{a} to {b}" for a, b in spans) + more

    def _inner_gaps(self) -> list[tuple[int, int]]:
        runs = _runs(np.isnan(self.values))
        return [(first, end) for first, end in runs if first > 0 and end < len(self.values)]

    def difference(self, gaps: str | None, restarts: Integers, *, from_zero: bool) -> None:
        """Turns running totals into counts. What came in during a gap has no known date.

        The total starts again from 0 in each of the rows `restarts`.
        """
        totals, runs, whole = self.values.copy(), self._inner_gaps(), self.whole
        known = np.flatnonzero(np.isfinite(totals))
        if not len(known):
            return
        before = np.r_[np.nan, totals[:-1]]
        before[restarts] = 0
        self.values[:] = totals - before
        # The rows of a gap before a restart belong to the old total, whose last value is lost.
        runs = [(max([a, *restarts[(restarts >= a) & (restarts <= b)]]), b) for a, b in runs]
        runs = [(first, end) for first, end in runs if first < end]
        opening = known[0]
        if from_zero or totals[opening] == 0 or opening in restarts:
            self.values[opening] = totals[opening]
            self._note("differenced the running total.")
        else:
            self._note(
                f"differenced the running total. Its first value, {totals[opening]:,.10g} on "
                f"{label(self.index[opening])}, covers an unknown time and is left out; "
                "from_zero= counts it in that row."
            )
        steps = self.values[np.isfinite(self.values)]
        if len(steps) > 5 and (steps < 0).mean() > 0.25:
            self._note("it falls so often that it may not be cumulative.", doubt=True)
        rises = [totals[end] - before[first] for first, end in runs]
        for (first, end), rise in zip(runs, rises, strict=True):
            if gaps == "redistribute":
                self._spread(rise, first, end, whole)
            elif gaps == "zero":
                self.values[first:end], self.values[end] = 0, rise
        if runs:
            fate = {
                "redistribute": "is spread evenly over them",
                "zero": "is in the row after each",
            }
            self._note(
                f"the total changed by {sum(rises):,.10g} across the gaps at "
                f"{self._stretches(runs)}, which {fate.get(str(gaps), 'is left out')}."
            )

    def spread_over_gaps(self) -> None:
        """Takes the report after each gap to cover the gap too."""
        runs, whole = self._inner_gaps(), self.whole
        for first, end in runs:
            self._spread(self.values[end], first, end, whole)
        if runs:
            self._note(f"spread the next report over the gaps at {self._stretches(runs)}.")

    def _spread(self, amount: float, first: int, last: int, whole: bool) -> None:
        self.values[first : last + 1] = apportion(amount, np.ones(last + 1 - first), whole=whole)

    def notice_deep_falls(self, totals: Floats) -> None:
        """Before a fall is redistributed. `totals` are the running totals of the same rows."""
        deep = np.flatnonzero((self.values < -10) & (totals < -self.values)).tolist()
        # A total that soon leaps back had a slip in it.
        rows = [r for r in deep if not (self.values[r : r + _REACH] >= -0.9 * self.values[r]).any()]
        if rows:
            self._note(
                f"the running total loses over half of itself on {self._listed(rows)}, and that "
                "was taken off earlier rows. If it restarts there for a new year or season, give "
                "restart_dates; if not, give restart_dates=[].",
                doubt=True,
            )

    def notice_running_total(self, stated: Mask | None, *, year_to_date: bool) -> None:
        """If the file's rows share their starts, `stated` marks those with a new one."""
        changes = np.diff(self.values[np.isfinite(self.values)])
        steps = np.diff(self.values)[~stated[1:]] if stated is not None else self.values[:0]
        if (steps > 0).sum() > 2 and not (steps < 0).any():
            self._note(
                "its rows start on the same day, and it never falls. If it is a running total, "
                "give cumulative=.",
                doubt=True,
            )
        elif year_to_date and (changes > 0).sum() > 3 * max(1, (changes < 0).sum()):
            self._note(
                "its heading says that it is a total for the year so far, but it was read as "
                "counts. If it is a running total, give cumulative=.",
                doubt=True,
            )
        elif looks_cumulative(self.values):
            self._note("it never falls. If it is a running total, give cumulative=.")

    def gaps(self, choice: str | None, *, absent: Mask, cumulative: bool) -> None:
        """`absent` marks the times for which the source had no row at all."""
        missing, whole = np.isnan(self.values), self.whole
        if not missing.any():
            return
        if choice == "zero" and not cumulative:
            self._note(f"set to 0, as asked, at {self._stretches(_runs(missing))}.")
            self.values[missing] = 0
        if runs := _runs(np.isnan(self.values)):
            self._note(f"missing at {self._stretches(runs)}.")
        least = self.values[~missing].min(initial=np.inf)
        if choice is None and not cumulative and absent.sum() > 2 and least == 1 and whole:
            self._note(
                "dates are absent and no count is 0, so the file may leave zeros out. Give "
                'gaps="zero" if it does, or gaps="keep".',
                doubt=True,
            )

    def negatives(self, choice: str | None) -> None:
        rows = np.flatnonzero(self.values < 0)
        if not len(rows):
            return
        self._report("negative counts", self._listed(rows), "negatives", choice)
        if choice == "drop":
            self.values[rows] = np.nan
        elif choice == "redistribute":
            if np.nansum(self.values) < 0:
                raise CompartmentsError(
                    f"{self.name} adds up to less than 0, so its negative counts cannot be "
                    'redistributed. Give negatives="drop" or "keep", or cut the series with until.'
                )
            whole = self.whole
            for row in rows:
                self._take_back(int(row), whole)

    def _take_back(self, row: int, whole: bool) -> None:
        """A correction comes off a spike just before it, then earlier rows, then later ones."""
        owed, self.values[row] = -self.values[row], 0
        start = max(0, row - 1 - _REACH)
        if row - 1 - start in find_spikes(self.values[start : row + _REACH]):
            taken = min(owed, self.values[row - 1] - self._usual(row - 1, whole))
            self.values[row - 1] -= taken
            owed -= taken
        for part in (self.values[:row], self.values[row + 1 :]):
            weights = np.nan_to_num(part).clip(min=0)
            if (taken := min(owed, weights.sum())) > 0:
                part -= np.minimum(apportion(taken, weights, whole=whole), weights)
                owed -= taken

    def _usual(self, row: int, whole: bool) -> float:
        near = np.r_[self.values[max(0, row - _REACH) : row], self.values[row + 1 :][:_REACH]]
        near = near[near >= 0]
        usual = float(np.median(near)) if len(near) else 0.0
        return round(usual) if whole else usual

    def spikes(self, choice: str | None, named: Integers | None) -> None:
        rows = find_spikes(self.values) if named is None else named[self.values[named] > 0]
        if not len(rows):
            return
        self._report("likely backlogs", self._listed(rows), "spikes", choice)
        if choice == "drop":
            self.values[rows] = np.nan
        elif choice == "redistribute":
            whole = self.whole
            for row in rows:
                excess = max(0, self.values[row] - self._usual(row, whole))
                earlier = self.values[:row]
                weights = np.nan_to_num(earlier).clip(min=0)
                weights = weights if weights.any() else (earlier == 0).astype(float)
                if not weights.any():
                    raise CompartmentsError(
                        f"{self.name}: the spike on {label(self.index[row])} has no earlier rows "
                        'to be spread over. Give spikes="drop", or start later with since.'
                    )
                earlier += apportion(excess, weights, whole=whole)
                self.values[row] -= excess

    def _report(self, what: str, listed: str, option: str, choice: str | None) -> None:
        fates = {
            None: f'were kept. Give {option} as "keep", "drop" or "redistribute"',
            "keep": "were kept",
            "drop": "were made missing",
            "redistribute": "were redistributed in proportion to the earlier counts",
        }
        self._note(f"{what} on {listed} {fates[choice]}.", doubt=choice is None)


def looks_cumulative(values: Floats) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) >= 10 and (np.diff(known) >= 0).all() and known[-1] > 2 * known[0])
