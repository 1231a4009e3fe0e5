"""Sparse matrices for a batch, whose members all have their entries in the same places."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from compartments.support.arrays import Floats, Integers
from compartments.symbolic.stratified.cells import Booleans, Sparse, matrix_of


@dataclass(frozen=True)
class Slopes:
    """`entries` is by place and member, and a batch of 1 broadcasts. A place may come twice."""

    rows: Integers
    columns: Integers
    entries: Floats

    @classmethod
    def total(cls, parts: Iterable["Slopes"]) -> "Slopes":
        present = [part for part in parts if len(part.rows)] or [NONE]
        if len(present) == 1:
            return present[0]
        length = max(part.entries.shape[1] for part in present)
        return cls(
            np.concatenate([part.rows for part in present]),
            np.concatenate([part.columns for part in present]),
            np.concatenate([np.broadcast_to(x.entries, (len(x.rows), length)) for x in present]),
        )

    def only(self, chosen: Booleans) -> "Slopes":
        if chosen.all():
            return self
        return Slopes(self.rows[chosen], self.columns[chosen], self.entries[chosen])

    def scaled(self, factor: Floats) -> "Slopes":
        """Each row times its factor. Those that become 0 are dropped, as most do without cases."""
        kept = self.only(np.asarray(factor.any(1))[self.rows])
        if not len(kept.rows):
            return NONE
        return replace(kept, entries=kept.entries * factor[kept.rows])

    def negated(self) -> "Slopes":
        return replace(self, entries=-self.entries)

    def mapped(self, matrix: Sparse) -> "Slopes":
        """The product `matrix @ self`."""
        if not len(self.rows) or not matrix.nnz:
            return NONE
        matrix = matrix.tocsc()
        fans = np.diff(matrix.indptr)
        if fans.max() > 1 and len(self.rows) < fans[self.rows].sum() // 2:
            own = self.merged()  # or each mix would multiply the places that come twice
        else:
            own = self
        counts = fans[own.rows]
        if np.all(counts == 1):
            places, columns, entries = matrix.indptr[own.rows], own.columns, own.entries
        else:
            shifts = matrix.indptr[own.rows] - (np.cumsum(counts) - counts)
            places = np.repeat(shifts, counts) + np.arange(counts.sum())
            columns, entries = np.repeat(own.columns, counts), np.repeat(own.entries, counts, 0)
        if np.any(matrix.data != 1):
            entries = entries * matrix.data[places, None]
        return Slopes(matrix.indices[places], columns, entries)

    def merged(self) -> "Slopes":
        """With each place once, in order."""
        keys = self.rows.astype(np.int64) << 32 | self.columns
        if np.all(keys[1:] > keys[:-1]):
            return self
        order = np.argsort(keys, kind="stable")
        new = np.append(True, np.diff(keys[order]) != 0)
        firsts = order[new]
        if new.all():
            return Slopes(self.rows[firsts], self.columns[firsts], self.entries[firsts])
        adding = matrix_of(np.cumsum(new) - 1, order, (len(firsts), len(order)))
        return Slopes(self.rows[firsts], self.columns[firsts], adding @ self.entries)

    def row_sums(self, count: int) -> Floats:
        size = len(self.rows)
        sums: Floats = matrix_of(self.rows, np.arange(size), (count, size)) @ self.entries
        return sums

    def member(self, place: int, size: int) -> Sparse:
        entries = self.entries[:, min(place, self.entries.shape[1] - 1)]
        return matrix_of(self.rows, self.columns, (size, size), entries)

    def in_blocks(self, blocks: Integers, size: int, height: int | None = None) -> Floats:
        """Dense, by member, block, row and column, if no place comes twice or joins two blocks.

        `blocks` has a row of indices for each. Only its first `height` rows may have entries.
        """
        count, width = blocks.shape
        height = width if height is None else height
        block, place = np.full(size, -1), np.zeros(size, int)
        block[blocks], place[blocks] = np.arange(count)[:, None], np.arange(width)
        own = self.only(block[self.rows] >= 0)
        dense = np.zeros((own.entries.shape[1], count * height * width))
        dense[:, (block * height + place)[own.rows] * width + place[own.columns]] = own.entries.T
        return dense.reshape(-1, count, height, width)


NONE = Slopes(np.zeros(0, int), np.zeros(0, int), np.zeros((0, 1)))


def aligned(first: Slopes, second: Slopes) -> tuple[Floats, Floats]:
    """Their entries at the same places."""
    if np.array_equal(first.rows, second.rows) and np.array_equal(first.columns, second.columns):
        return first.entries, second.entries
    blanks = [replace(x, entries=np.zeros((len(x.rows), 1))) for x in (first, second)]
    one, other = (Slopes.total([x, *blanks]).merged().entries for x in (first, second))
    return one, other
