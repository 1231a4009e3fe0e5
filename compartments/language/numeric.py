"""The numpy meaning of each function. Exported modules carry copies, so each stands alone."""

from typing import Any

import numpy as np
from scipy import special


def where(condition: Any, positive: Any, otherwise: Any) -> Any:
    return np.where(condition > 0, positive, otherwise)


def require(x: Any) -> Any:
    return np.where(x >= 0, 0.0, np.nan)


def log0(x: Any) -> Any:
    return np.where(x == 0, -1e250, np.log(x))


def logistic(x: Any) -> Any:
    return special.expit(x)


def softplus(x: Any) -> Any:
    return np.logaddexp(0.0, x)


def log_gamma(x: Any) -> Any:
    return np.where(x > 0, special.gammaln(x), np.nan)


def digamma(x: Any) -> Any:
    return special.digamma(x)


def log_rising(x: Any, k: Any) -> Any:
    rising = np.where(k == 0, 0.0, special.gammaln(k) - special.betaln(x, k))
    return np.where(x > 0, rising, np.nan)


def digamma_gap(x: Any, k: Any) -> Any:
    # Past a million the two digammas share most of their digits; the series does not cancel.
    series = np.log1p(k / x) + k / (2 * x * (x + k))
    return np.where(x > 1e6, series, special.digamma(x + k) - special.digamma(x))


def _beta_series(c: Any, a: Any, b: Any) -> Any:
    term = total = 1.0 + 0.0 * (c + a + b)
    by_a = by_b = slope_a = slope_b = 0.0 * term
    for i in range(100_000):
        going = (term > 1e-17 * total) & (total < 1e40)
        if not np.any(going):
            break
        term = np.where(going, term * (a + b + i) * c / (a + 1 + i), 0.0)
        slope_a, slope_b = slope_a + 1 / (a + b + i) - 1 / (a + 1 + i), slope_b + 1 / (a + b + i)
        total, by_a, by_b = total + term, by_a + term * slope_a, by_b + term * slope_b
    return np.log(total), by_a / total, by_b / total


def beta_series(c: Any, a: Any, b: Any) -> Any:
    return _beta_series(c, a, b)[0]


def beta_series_by_a(c: Any, a: Any, b: Any) -> Any:
    return _beta_series(c, a, b)[1]


def beta_series_by_b(c: Any, a: Any, b: Any) -> Any:
    return _beta_series(c, a, b)[2]


exp, log, log1p, sin, cos, tanh = np.exp, np.log, np.log1p, np.sin, np.cos, np.tanh
sqrt, square, power = np.sqrt, np.square, np.power


def apply(matrix: Any, x: Any) -> Any:
    """A matrix along the first axis."""
    return (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])


def contract(matrix: Any, x: Any, axis: int) -> Any:
    """A square matrix along any axis."""
    return np.moveaxis(np.tensordot(matrix, x, axes=(1, axis)), 0, axis)


def gather_sums(x: Any, index: Any, size: int) -> Any:
    """Add each row of x to the row of the result that `index` names."""
    sums = np.zeros((size, *x.shape[1:]))
    np.add.at(sums, index, x)
    return sums
