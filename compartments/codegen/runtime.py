"""The functions that compiled kernels call, for floats and SIMD vectors alike.

They are written out because the C library's cannot be vectorised. `language.numeric` gives the same
functions by scipy, and the two are tested against each other.
"""

from collections.abc import Callable
from math import inf, nan, pi
from math import log as _float_log
from typing import Any

import numba

from compartments.codegen.lanes import (
    any_positive,
    cos,
    exp,
    exponent,
    fabs,
    first_lanes,
    load,
    mantissa,
    power,
    sin,
    splat,
    sqrt,
    store,
    total,
    where,
    where_not_negative,
    where_zero,
)
from compartments.language import numeric
from compartments.language.functions import LOG_OF_ZERO

__all__ = [
    "cos",
    "exp",
    "first_lanes",
    "inf",
    "load",
    "nan",
    "power",
    "sin",
    "splat",
    "sqrt",
    "store",
    "total",
    "where",
]

# Reordering sums, which kernels allow, would undo the care taken with rounding here.
_inline: Callable[[Any], Callable[..., Any]] = numba.njit(
    forceinline=True, fastmath={"contract"}, error_model="numpy", no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)  # fmt: skip

_LOG_2, _HALF_LOG_2PI = _float_log(2.0), 0.5 * _float_log(2 * pi)
_SHIFT = 8.0  # from here up, the series below are good to 1e-13


@_inline
def square(x: Any) -> Any:
    return x * x


@_inline
def require(x: Any) -> Any:
    return where_not_negative(x, 0.0, nan)


@_inline
def _positive_log(x: Any) -> Any:
    """By log m = 2 atanh((m - 1) / (m + 1)), for normal floats above 0."""
    m = mantissa(x)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    z2 = z * z
    low = 2 / 3 + z * (2 / 5) + z2 * (2 / 7 + z * (2 / 9))
    high = 2 / 11 + z * (2 / 13) + z2 * (2 / 15 + z * (2 / 17) + z2 * (2 / 19))
    return exponent(x) * _LOG_2 + s * (2.0 + z * (low + z2 * z2 * high))


@_inline
def log(x: Any) -> Any:
    tiny = 1e-300 - x  # subnormal floats have no exponent to read, so scale them first
    value = _positive_log(where(tiny, x * 2.0**100, x)) - where(tiny, 100 * _LOG_2, 0.0)
    return where(x, where(x - 1.79e308, x, value), where_zero(x, -inf, nan))


@_inline
def log0(x: Any) -> Any:
    return where_zero(x, LOG_OF_ZERO, log(x))


@_inline
def log1p(x: Any) -> Any:
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@_inline
def logistic(x: Any) -> Any:
    return 1.0 / (1.0 + exp(-x))


@_inline
def softplus(x: Any) -> Any:
    return where(x, x, 0.0) + log1p(exp(-fabs(x)))


@_inline
def tanh(x: Any) -> Any:
    near_zero = x * (1.0 - x * x * (1 / 3 - x * x * (2 / 15)))
    return where(fabs(x) - 0.005, 2.0 * logistic(2.0 * x) - 1.0, near_zero)


@_inline
def _stirling_tail(r: Any) -> Any:
    z = r * r
    far = 1 / 1680 - z * (1 / 1188 - z * (691 / 360360))
    return r * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * far)))


@_inline
def _digamma_tail(r: Any) -> Any:
    z = r * r
    far = 1 / 240 - z * (1 / 132 - z * (691 / 32760))
    return 0.5 * r + z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * far)))


@_inline
def _rising(x: Any) -> Any:
    """x (x + 1) ... (x + 7), by pairing the factors from both ends."""
    y = x * (x + 7.0)
    return y * (y + 6.0) * (y + 10.0) * (y + 12.0)


@_inline
def _rising_slope(x: Any) -> Any:
    """The derivative of the logarithm of `_rising`."""
    y = x * (x + 7.0)
    outer, inner = y * (y + 12.0), (y + 6.0) * (y + 10.0)
    return (2.0 * x + 7.0) * ((2.0 * y + 12.0) * inner + (2.0 * y + 16.0) * outer) / (outer * inner)


@_inline
def log_gamma(x: Any) -> Any:
    short = _SHIFT - x
    a = where(short, x + _SHIFT, x)
    value = (a - 0.5) * _positive_log(a) - a + _HALF_LOG_2PI + _stirling_tail(1.0 / a)
    if any_positive(short):
        value = value - where(short, log(_rising(x)), 0.0)
    return where(x, value, nan)


@_inline
def digamma(x: Any) -> Any:
    short = _SHIFT - x
    a = where(short, x + _SHIFT, x)
    value = _positive_log(a) - _digamma_tail(1.0 / a)
    if any_positive(short):
        value = value - where(short, _rising_slope(x), 0.0)
    return value


@_inline
def _ends(x: Any, k: Any) -> Any:
    """x and x + k moved up to where the series hold, their reciprocals, and log of their ratio."""
    a = where(_SHIFT - x, x + _SHIFT, x)
    b = a + k
    over_a, over_b = 1.0 / a, 1.0 / b
    gap = k * over_a
    ratio = 1.0 + gap
    return a, b, over_a, over_b, _positive_log(ratio) + (gap - (ratio - 1.0)) * a * over_b


@_inline
def log_rising(x: Any, k: Any) -> Any:
    a, b, over_a, over_b, log_ratio = _ends(x, k)
    value = (a - 0.5) * log_ratio + k * (_positive_log(b) - 1.0)
    value = value + (_stirling_tail(over_b) - _stirling_tail(over_a))
    if any_positive(_SHIFT - x):
        value = value + where(_SHIFT - x, _positive_log(_rising(x) / _rising(x + k)), 0.0)
    return where(x, value, nan)


@_inline
def digamma_gap(x: Any, k: Any) -> Any:
    _, _, over_a, over_b, log_ratio = _ends(x, k)
    value = log_ratio + (_digamma_tail(over_a) - _digamma_tail(over_b))
    if any_positive(_SHIFT - x):
        value = value + where(_SHIFT - x, _rising_slope(x) - _rising_slope(x + k), 0.0)
    return value


_fraction = _inline(numeric.fraction)


@_inline
def log_fraction(a: Any, u: Any, x: Any, w: Any) -> Any:
    return log(_fraction(a, u, x, w, -1.0, any_positive)[0])


@_inline
def fraction_slope(a: Any, u: Any, x: Any, w: Any, place: float) -> Any:
    value, slope = _fraction(a, u, x, w, place, any_positive)
    return slope / value
