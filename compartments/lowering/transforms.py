"""Maps between a prior's support and the whole real line, where estimators work."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sympy import exp, log

from compartments.language.functions import Expr, logistic, softplus, where


class Constrained(NamedTuple):
    value: Expr
    log_jacobian: Expr
    # Logarithms of the distances to the bounds, which stay exact where the distances round to 0.
    log_above_lower: Expr = None
    log_below_upper: Expr = None


def constrain(free: Expr, lower: Expr | None, upper: Expr | None) -> Constrained:
    if lower is None and upper is None:
        return Constrained(free, 0)
    if upper is None:
        return Constrained(lower + exp(free), free, free)
    if lower is None:
        return Constrained(upper - exp(free), free, None, free)
    log_width = log(upper - lower)
    log_share, log_rest = -softplus(-free), -softplus(-free) - free
    value = lower + (upper - lower) * logistic(free)
    return Constrained(
        value, log_width + log_share + log_rest, log_width + log_share, log_width + log_rest
    )


def unconstrain(value: Any, lower: Any, upper: Any) -> Any:
    with np.errstate(all="ignore"):
        if lower is None:
            return value if upper is None else np.log(upper - value)
        if upper is None:
            return np.log(value - lower)
        return special.logit((value - lower) / (upper - lower))


def stretch(free: Expr, lower_tail: Expr, upper_tail: Expr) -> tuple[Expr, Expr]:
    """A further map of the real line onto itself, and its log-Jacobian.

    On the log or logit scale, a density like x^(a-1) has a tail of length 1/a. For a small `a` no
    one step size suits both that tail and the rest, so this brings each tail's length to 1.
    """
    below, above = (1 if a == 1 else where(a - 1, 1, 1 / a) for a in (lower_tail, upper_tail))
    stretched = above * free + (above - below) * softplus(-free)
    return stretched, log(above + (below - above) * logistic(-free))


def unstretch(stretched: Any, lower_tail: Any, upper_tail: Any) -> Any:
    below, above = 1 / np.minimum(lower_tail, 1), 1 / np.minimum(upper_tail, 1)
    low, high = np.full(np.shape(stretched), -1e3), np.full(np.shape(stretched), 1e3)
    for _ in range(60):
        middle = (low + high) / 2
        over = above * middle + (above - below) * np.logaddexp(0, -middle) > stretched
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return low
