"""An observation matched to its rows of the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartments.language.counts import Multinomial
from compartments.language.distribution import Distribution
from compartments.observed.truncation import Triangle, Truncation
from compartments.support.arrays import Floats, Integers

TAILS = (0, -1, 1)  # exact, censored below and censored above


@dataclass(frozen=True)
class Series:
    """Columns that share one distribution. Entry i covers rows first[i] to last[i]."""

    columns: tuple[str, ...]
    family: Distribution
    first: Integers
    last: Integers
    values: Floats  # entry, column; NaN where missing
    transitions: tuple[str, ...] = ()  # flows with one source, which supply the arguments
    stratum: tuple[str, ...] = ()
    replicate: Integers | None = None  # by entry, if the table has several rows at some time
    span: float | None = None  # the steps that a report usually covers, if not the table's period
    limits: Floats | None = None  # by entry, those of censoring below and above; NaN for none
    censoring: tuple[Any, Any] = (None, None)  # those limits as declared
    tail: int = 0  # -1 if each value is only known to be at most that, and 1 if above it
    note: str | None = None  # on censoring that the user did not ask for
    doubt: str | None = None  # a warning that it may not cover the times that it is taken to
    later: Integers | None = None  # the rows of uneven reports that follow the fit's end
    truncation: Truncation | None = None
    triangle: Triangle | None = None  # of the entries that are fitted

    @property
    def is_uneven(self) -> bool:
        """Whether each value covers the time since the one before."""
        return self.later is not None

    @property
    def kind(self) -> tuple[Any, ...]:
        """The same for series whose values arise in one way, whatever their strata."""
        return kind_of(self.family), self.transitions, self.truncation

    @property
    def has_fractions(self) -> Any:
        """By column, whether a quarter of the values above 0 are not whole numbers."""
        parts = np.sum(np.abs(self.values - np.round(self.values)) > 1e-6, axis=0)
        return 4 * parts > np.sum(self.values > 0, axis=0)

    def where(self, keep: Any) -> "Series":
        limits = None if self.limits is None else self.limits[keep]
        first, last, values = self.first[keep], self.last[keep], self.values[keep]
        replicate = None if self.replicate is None else self.replicate[keep]
        return replace(
            self, first=first, last=last, values=values, limits=limits, replicate=replicate
        )

    @property
    def replicates(self) -> Integers:
        """For each entry, how many rows of the table before its own share its time."""
        return np.zeros_like(self.last) if self.replicate is None else self.replicate

    @property
    def censored(self) -> Integers:
        """By entry: -1 if it lies below its limit, 1 if above, and otherwise 0."""
        if self.limits is None:
            return np.zeros(len(self.last), dtype=int)
        below, above = ((self.values - self.limits) * [-1, 1]).T
        # A continuous value lands on a limit only by being reported as it; a count can equal it.
        beyond = np.greater if self.family.counts else np.greater_equal
        return np.asarray(1 * beyond(above, 0) - beyond(below, 0))

    def term(self, tail: int) -> "Series":
        """The exact entries if `tail` is 0, and else the limits of those censored on that side."""
        part = self.where(self.censored == tail)
        if tail and part.limits is not None:
            limit = part.limits[:, [max(tail, 0)]]
            whole = np.floor(limit) if tail > 0 else np.ceil(limit) - 1
            part = replace(part, values=whole if self.family.counts else limit)
        return replace(part, limits=None, tail=tail)


def kind_of(family: Distribution) -> tuple[Any, ...]:
    """A key for what many columns have in common. A user's own class may have no hash."""
    return type(family), repr(family), family.arguments


def packed(family: Distribution, entries: Sequence[Any]) -> Any:
    """One entry for each column, in the form that the family takes."""
    return list(entries) if isinstance(family, Multinomial) else entries[0]


def unpacked(family: Distribution, result: Any) -> list[Any]:
    return list(result) if isinstance(family, Multinomial) else [result]
