"""The metric, as the Cholesky factor L of a precision matrix. Momenta live where it is identity.

Each row of L is stored from its first nonzero entry. Latent states couple only to their neighbours
in time, so with them the cost of a step grows with the days, and not with their square.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular

from compartments.codegen.jit import inner
from compartments.optimize.banded import banded_order, positive_factor
from compartments.support.arrays import Floats, Integers

_MOST_DENSE = 200
_DRAWS_WORTH = 5  # of trust in the metric so far


class Metric(NamedTuple):
    order: Integers  # the coordinate that each row of L stands for
    ends: Integers  # where each row's entries left of the diagonal end
    entries: Floats
    inverse_diagonal: Floats

    @classmethod
    def of_precision(cls, precision: Floats) -> Self:
        order = banded_order(precision)
        return cls.of_factor(order, positive_factor(precision[np.ix_(order, order)]))

    @classmethod
    def of_factor(cls, order: Integers, factor: Floats) -> Self:
        columns = np.arange(len(order))
        stored = (columns >= np.argmax(factor != 0, axis=1)[:, None]) & (columns < columns[:, None])
        return cls(order, np.cumsum(stored.sum(axis=1)), factor[stored], 1 / np.diag(factor))

    @property
    def factor(self) -> Floats:
        columns = np.arange(len(self.order))
        first = columns - np.diff(self.ends, prepend=0)
        factor = np.diag(1 / self.inverse_diagonal)
        factor[(columns >= first[:, None]) & (columns < columns[:, None])] = self.entries
        return factor

    def adapted(self, points: Floats, gradients: Floats) -> tuple["Metric", float]:
        """A metric that suits these draws, and the largest factor by which a scale changed.

        The new covariance is the geometric mean of the draws' own and the inverse of their
        `gradients`'. That minimises the Fisher divergence from a
        standard normal, as nutpie does, and for a normal posterior it is exact as soon as there
        are more draws than unknowns.
        """
        factor = self.factor
        places, gradients = ((x - x.mean(axis=0))[:, self.order] for x in (points, gradients))
        places, gradients = places @ factor, solve_triangular(factor, gradients.T, lower=True).T
        if len(self.order) > _MOST_DENSE:
            spread, steepness = (np.sum(x**2, axis=0) + _DRAWS_WORTH for x in (places, gradients))
            scales = (spread / steepness) ** 0.25
            return self.of_factor(self.order, factor / scales), float(
                np.exp(np.abs(np.log(scales)).max())
            )
        spread, steepness = (
            x.T @ x + _DRAWS_WORTH * np.eye(len(factor)) for x in (places, gradients)
        )
        # With steepness = R R^T, the precision P that solves P spread P = steepness is
        # R (R^T spread R)^(-1/2) R^T.
        root = np.linalg.cholesky(steepness)
        squares, directions = np.linalg.eigh(root.T @ spread @ root)
        half = root @ directions / np.maximum(squares, 1e-12) ** 0.25
        precision = half @ half.T
        change = np.exp(np.abs(np.log(np.linalg.eigvalsh(precision))).max() / 2)
        return self.of_factor(self.order, factor @ np.linalg.cholesky(precision)), float(change)


@inner
def whiten(metric: Metric, gradient: Floats, out: Floats) -> None:
    """Solve L out = gradient, by forward substitution along each row's stored entries."""
    start = 0
    for row in range(len(out)):
        length = metric.ends[row] - start
        entries, solved = metric.entries[start : start + length], out[row - length : row]
        total = 0.0
        for i in range(length):
            total += entries[i] * solved[i]
        out[row] = (gradient[metric.order[row]] - total) * metric.inverse_diagonal[row]
        start += length


@inner
def drift(metric: Metric, momentum: Floats, step: float, scratch: Floats, position: Floats) -> None:
    """Add to the position the solution of L^T x = step * momentum."""
    for row in range(len(scratch)):
        scratch[row] = step * momentum[row]
    for row in range(len(scratch) - 1, -1, -1):
        start = metric.ends[row - 1] if row else 0
        length = metric.ends[row] - start
        moved = scratch[row] * metric.inverse_diagonal[row]
        position[metric.order[row]] += moved
        entries, pending = metric.entries[start : start + length], scratch[row - length : row]
        for i in range(length):
            pending[i] -= entries[i] * moved
