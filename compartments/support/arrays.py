"""Array types, and checks on the numbers that users give."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartments.support.errors import CompartmentsError, shorten

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def finite_number(value: Any, what: str, *, positive: bool = False) -> float:
    # numpy would narrow the bound to a float32, and float() would overflow on a huge integer.
    plain = float(value) if isinstance(value, np.floating) else value
    if not is_number(value) or not abs(plain) < 1e308:  # NaN fails the comparison too
        raise CompartmentsError(f"{what} must be a finite number, but is {shorten(value)}.")
    if positive and value <= 0:
        raise CompartmentsError(f"{what} must be above 0, but is {value}.")
    return float(value)


def whole_number(value: Any, what: str, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise CompartmentsError(
            f"{what} must be a whole number, {least} or more, but is {shorten(value)}."
        )
    return int(value)


def interval_ends(level: float) -> tuple[float, float]:
    if not 0 < finite_number(level, "level") < 1:
        raise CompartmentsError(f"level must lie between 0 and 1, as in 0.95, but is {level}.")
    return (1 - level) / 2, (1 + level) / 2
