"""Maps between a prior's support and the whole real line, where estimators work."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sympy import exp, log

from compartments.language.functions import Expr, logistic, softplus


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
