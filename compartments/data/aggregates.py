"""Finds, by their numbers alone, the rows that are totals of other rows for the same time.

A total may be a nation's, a province's or an age group's, under any name. It is a row that equals
the sum of some others at many times, more exactly than chance could make any of the possible sums.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from compartments.data.table import Mask
from compartments.support.arrays import Floats, Integers

# Evidence in bits, beyond what the search itself could turn up.
LIKELY = 5
CERTAIN = 12
CERTAIN_IF_NEAR = 30  # for a sum that is not exact
_UNASSIGNED = 0.15  # the most of a total that may be in none of its parts
_TARGETS = 150  # the largest rows, which alone are tried
_SOLVED = 100  # the most rows among which any subset is sought


class Aggregate(NamedTuple):
    row: int
    exact: bool
    evidence: float


def find_aggregates(counts: Floats, groups: Sequence[Integers]) -> list[Aggregate]:
    """`counts` has a row for each label and a column for each time.

    Each of `groups` sorts the rows by a column of labels, such as a level or a parent region.

    >>> parts = np.array([[24, 29, 35, 51, 40, 33], [39, 49, 62, 58, 71, 45]])
    >>> [found.row for found in find_aggregates(np.vstack([parts.sum(axis=0), parts]), [])]
    [0]
    """
    # A time that repeats another shows nothing.
    counts = counts[:, np.sort(np.unique(counts, axis=1, return_index=True)[1])].astype(float)
    sizes = counts.sum(axis=1)
    search = _Search(counts, groups)
    parts, found = sizes > 0, []
    if counts.shape[1] < 2 or parts.sum() < 3:
        return []
    order = np.argsort(sizes, kind="stable")[-min(_TARGETS, parts.sum() - 2) :]
    levels = _levels(counts, int(order[-1]))
    for row in order.tolist():
        match = search.best(counts[row], parts & (sizes < sizes[row]))
        if match and (match.exact or match.evidence > LIKELY):
            found.append(Aggregate(row, match.exact, match.evidence))
            parts[row] = match.evidence <= LIKELY and not (match.exact and levels.exact)
    found += _second_breakdowns(search, parts)
    return _with_the_rest(counts, found, parts, levels)


class _Match(NamedTuple):
    rows: Mask
    exact: bool
    evidence: float


class _Search:
    def __init__(self, counts: Floats, groups: Sequence[Integers]) -> None:
        self.counts, self.groups = counts, groups
        # One number for each row, which adds up as the row does.
        weights = np.random.default_rng(0).uniform(1, 2, counts.shape[1])
        self.digests: Floats = counts @ weights
        self.weights = weights
        self.solving = len(counts) <= _SOLVED and not (
            len(counts) <= counts.shape[1] and _clearly_independent(counts)
        )

    def best(self, target: Floats, pool: Mask, fewest: int = 2) -> _Match | None:
        if pool.sum() < fewest:
            return None
        best = None
        for rows, choices in self._subsets(target, pool):
            if rows.sum() >= fewest:
                exact, bits = _evidence(target, self.counts[rows])
                if not exact and bits < CERTAIN_IF_NEAR:
                    bits = max(bits, _with_unassigned(target, self.counts[rows]))
                match = _Match(rows, exact, bits - math.log2(choices * len(pool)))
                if exact:
                    return match
                best = match if best is None or match.evidence > best.evidence else best
        return best

    def _subsets(self, target: Floats, pool: Mask) -> Iterator[tuple[Mask, int]]:
        """Rows that may add up to the target, and the number of such choices."""
        digest, rows = float(target @ self.weights), np.flatnonzero(pool)
        if self.digests[rows].sum() < (1 - _UNASSIGNED) * digest:
            return
        if self.digests[rows].sum() < 1.05 * digest:
            yield pool, 1
        for codes in self.groups:
            sums = np.bincount(codes[rows], self.digests[rows])
            yield pool & (codes == np.abs(sums - digest).argmin()), len(sums) * len(self.groups)
        # A subtotal's parts usually stand together in the file.
        running = np.r_[0, np.cumsum(self.digests[rows])]
        ends = np.searchsorted(running, running + digest * (1 - 1e-9)).clip(max=len(rows))
        first = int(np.abs(running[ends] - running - digest).argmin())
        yield np.isin(np.arange(len(pool)), rows[first : ends[first]]), len(rows) ** 2
        if self.solving:
            chosen = np.isin(np.arange(len(pool)), rows[_shares(self.counts[rows], target) > 0.5])
            yield chosen, len(rows) * math.comb(len(rows), int(chosen.sum()))


def _clearly_independent(counts: Floats) -> bool:
    """Whether no row is even nearly a sum of others, on the scale of Poisson noise."""
    counts = counts[counts.any(axis=1)]
    scaled = counts / np.sqrt(np.abs(counts).mean(axis=1, keepdims=True) * counts.shape[1])
    return bool(np.linalg.svd(scaled, compute_uv=False).min(initial=1) > 0.25)


def _shares(parts: Floats, target: Floats) -> Floats:
    """Least-squares weights from 0 to 1. The bounds often fix them with fewer times than rows."""
    from scipy.optimize import nnls

    size, eye = len(parts), np.abs(target).max() * np.eye(len(parts))
    # The second half of the unknowns are each weight's distance from 1.
    matrix = np.block([[parts.T, np.zeros_like(parts.T)], [eye, eye]])
    try:
        weights: Floats = nnls(matrix, np.r_[target, eye.diagonal()], maxiter=50 * size)[0][:size]
    except RuntimeError:
        return np.zeros(size)
    return weights


def _evidence(target: Floats, parts: Floats) -> tuple[bool, float]:
    """Whether the parts add up to the target exactly, and by how many bits that beats chance."""
    misses = np.abs(target - parts.sum(axis=0))
    noise = np.sqrt(np.maximum(np.abs(target), misses))
    equal = misses <= 1e-9 * np.abs(target)
    # A few times may have been revised in the total alone.
    exact = bool((~equal).sum() <= 0.15 * np.count_nonzero(target))
    # A level that hardly moves, such as that of beds in use, repeats what the last time showed.
    noise = np.minimum(noise, np.maximum(np.abs(np.diff(target, prepend=0)), misses))
    equal, misses, noise = equal[noise >= 1], misses[noise >= 1], noise[noise >= 1]
    # Two Poisson counts of mean m are equal with a probability below 1 / (3 sqrt(m)).
    odds = np.where(equal & exact, 3 * noise, noise / (1 + 2 * misses))
    bits = float(np.log2(odds).sum() - exact * math.log2(math.comb(len(equal), int(equal.sum()))))
    # Series in fixed proportions can add up by accident.
    if exact and bits > 0 and np.linalg.matrix_rank(parts) < min(*parts.shape, 3):
        return False, min(bits, CERTAIN_IF_NEAR)
    if not exact and bits > CERTAIN_IF_NEAR and _in_proportion(parts):
        return False, CERTAIN_IF_NEAR
    return exact, bits


def _in_proportion(parts: Floats) -> bool:
    """Whether their shares vary far less than those of counts would, by Pearson's statistic."""
    sizes = np.abs(parts)
    expected = np.outer(sizes.sum(axis=1), sizes.sum(axis=0)) / sizes.sum()
    return bool(((sizes - expected) ** 2 / expected.clip(min=1)).mean() < 0.2)


def _with_unassigned(target: Floats, parts: Floats) -> float:
    """The evidence for a total that also holds cases of no known place. It is never certain."""
    share = parts.sum() / target.sum()
    if not 1 - _UNASSIGNED <= share < 1 or _in_proportion(parts):
        return -math.inf
    # Four bits pay for the fitted share.
    return min(_evidence(target, parts / share)[1] - 4, CERTAIN_IF_NEAR)


def _second_breakdowns(search: _Search, parts: Mask) -> list[Aggregate]:
    """Rows by sex beside rows by age: each set adds up to the same total, which may have no row."""
    found: list[Aggregate] = []
    for ways in (4, 3, 2):
        if parts.sum() < 2 * ways:
            continue
        match = search.best(search.counts[parts].sum(axis=0) / ways, parts)
        if match and match.exact and match.evidence > LIKELY and (parts & ~match.rows).sum() > 1:
            # Of two, keep the finer.
            finer = ways > 2 or 2 * match.rows.sum() >= parts.sum()
            extra = parts & ~match.rows if finer else match.rows
            found += [Aggregate(int(row), True, match.evidence) for row in np.flatnonzero(extra)]
            parts &= ~extra
            break
    return found


def _levels(counts: Floats, largest: int) -> Aggregate:
    """Every level of a hierarchy adds up to its top row, so all the rows make a multiple of it."""
    times = round(counts.sum() / counts[largest].sum())
    if not 2 <= times <= 16 or len(np.unique(counts[counts.any(axis=1)], axis=0)) <= times:
        return Aggregate(largest, False, 0)
    exact, bits = _evidence(times * counts[largest], counts)
    return Aggregate(largest, exact and bits - 4 > CERTAIN, bits - 4)


def _with_the_rest(
    counts: Floats, found: list[Aggregate], parts: Mask, top: Aggregate
) -> list[Aggregate]:
    """Adds the totals that the search cannot reach."""
    exact, bits = _evidence(counts[top.row], counts[parts])
    if exact and not parts[top.row]:
        # What is left makes up the top row, so whatever was taken out is a total.
        bits = max(bits - math.log2(len(counts)), top.evidence * top.exact)
        found = [each if parts[each.row] else Aggregate(each.row, True, bits) for each in found]
    elif top.exact:  # it alone is the answer
        return [top._replace(row=row) for row in range(len(counts)) if row != top.row]
    certain = any(each.exact and each.evidence > CERTAIN for each in found)
    if not certain and top.evidence > LIKELY:
        found.append(top)
    if certain:  # a province of one district repeats it
        rows = np.flatnonzero(parts)
        firsts = np.unique(counts[rows], axis=0, return_index=True)[1]
        for row in np.delete(rows, firsts).tolist():
            bits = _evidence(counts[row], counts[[row]])[1] - 2 * math.log2(len(counts))
            found.append(Aggregate(row, True, bits))
    return found
