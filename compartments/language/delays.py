"""Reporting delays, as the share of events that is reported at each lag."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse, special

from compartments.language.continuous import Gamma, LogNormal
from compartments.support.arrays import Floats, finite_number
from compartments.support.errors import CompartmentsError, shorten

_NEGLIGIBLE = 1e-12


def _arguments(delay: LogNormal | Gamma) -> tuple[float, float]:
    if delay.names:
        raise CompartmentsError(f"a delay's arguments must be numbers, but it is {delay}.")
    first, second = map(float, delay.arguments)
    return first, second


def longer_than(delay: LogNormal | Gamma, times: Floats) -> Floats:
    """The share of delays that exceed each time."""
    first, second = _arguments(delay)
    if isinstance(delay, Gamma):
        return np.asarray(special.gammaincc(first, second * times))
    with np.errstate(divide="ignore"):
        return np.asarray(special.ndtr((first - np.log(times)) / second))


def _mean_excess(delay: LogNormal | Gamma, times: Floats) -> Floats:
    """The mean of max(delay - time, 0). Weighted by length, each family stays within itself."""
    first, second = _arguments(delay)
    if isinstance(delay, Gamma):
        mean, by_length = first / second, longer_than(Gamma(first + 1, second), times)
    else:
        mean = np.exp(first + second**2 / 2)
        by_length = longer_than(LogNormal(first + second**2, second), times)
    return np.asarray(mean * by_length - times * longer_than(delay, times))


def delay_weights(delay: Any, step: float, lags: int) -> Floats:
    """For lags of 0, 1, ... rows.

    An event may fall anywhere within its row, so a distribution keeps its mean at any step.
    """
    if isinstance(delay, LogNormal | Gamma):
        edges = np.arange(lags + 1) * step
        unreported = -np.diff(_mean_excess(delay, edges)) / step
        needed = np.searchsorted(-unreported, -_NEGLIGIBLE) + 1
        return np.asarray(np.maximum(-np.diff(unreported[:needed], prepend=1.0), 0.0), dtype=float)
    if isinstance(delay, str | dict) or not isinstance(delay, Iterable):
        raise CompartmentsError(
            f"a delay is a LogNormal, a Gamma or a list of weights, but is {shorten(delay)}."
        )
    weights = np.array([finite_number(weight, "a delay's weight") for weight in delay])
    if np.any(weights < 0):
        raise CompartmentsError(f"a delay's weights cannot be negative, but one is {min(weights)}.")
    if abs(weights.sum() - 1) > 0.01:
        raise CompartmentsError(
            f"the weights must be shares that add up to 1, but add up to {weights.sum():g}. "
            "Divide them by their sum, and put any fraction reported in the observation."
        )
    return weights[:lags]


def delay_matrix(weights: Floats, rows: int) -> Any:
    """Entry (i, j) is the weight of lag i - j. It is laid out by rows, as products want it."""
    weights = weights[:rows]
    lengths = np.minimum(np.arange(1, rows + 1), len(weights))
    ends = np.cumsum(lengths)
    lags = np.repeat(ends - 1, lengths) - np.arange(lengths.sum())
    entries = weights[lags], np.repeat(np.arange(rows), lengths) - lags, np.r_[0, ends]
    return sparse.csr_array(entries, shape=(rows, rows))
