"""The prior of a row of the parameter table, as a distribution of the value itself."""

import math

from compartments.language.continuous import Flat, LogNormal, LogUniform, Normal, Uniform
from compartments.language.distribution import Distribution
from compartments.language.laplace import Laplace, LogLaplace
from compartments.petab.files import Row, as_number
from compartments.support.errors import CompartmentsError

# For each scale, what turns a value on it into a natural logarithm.
SCALES = {"lin": None, "log": 1.0, "log10": math.log(10)}
_KINDS = (
    "parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace", "uniform", "normal",
    "laplace", "logNormal", "logLaplace",
)  # fmt: skip


def prior_of(row: Row) -> Distribution | float:
    """Truncated at the bounds, which may leave one value. By default uniform on its scale."""
    scale = SCALES[row.choice("parameterScale", list(SCALES))]
    lower, upper = (row.number(x, finite=False) for x in ("lowerBound", "upperBound"))
    if lower == upper and math.isfinite(lower):
        return lower
    if not lower < upper:
        raise CompartmentsError(
            "lowerBound must be below upperBound. To fix it, set estimate to 0."
        )
    if scale and lower < 0:
        raise CompartmentsError("on a logarithmic scale lowerBound cannot be below 0. Raise it.")
    kind = row.choice("objectivePriorType", _KINDS)
    given = [
        as_number(x, "objectivePriorParameters") for x in row.parts("objectivePriorParameters")
    ]
    if len(given) != 2 and (given or not kind.lower().endswith("uniform")):
        raise CompartmentsError(f"a {kind} prior takes two objectivePriorParameters, as in 0;1.")
    if not kind.startswith("parameterScale"):
        scale = 1.0 if kind.startswith("log") else None
    given = [x * (scale or 1) for x in given]
    if kind.lower().endswith("uniform"):
        if given:
            low, high = (math.exp(min(x, 709)) for x in given) if scale else given
            lower, upper = max(lower, low), min(upper, high)
        return _uniform(lower, upper, logarithmic=bool(scale))
    families = (Normal, LogNormal) if kind.lower().endswith("normal") else (Laplace, LogLaplace)
    return families[bool(scale)](*given, lower=lower, upper=upper)


def _uniform(lower: float, upper: float, *, logarithmic: bool) -> Distribution:
    if logarithmic:
        if lower == 0 or upper == math.inf:
            raise CompartmentsError(
                "a uniform prior on a logarithmic scale needs finite bounds above 0. Give them."
            )
        return LogUniform(lower, upper)
    if math.isfinite(upper - lower):
        return Uniform(lower, upper)
    return Flat(*(x if math.isfinite(x) else None for x in (lower, upper)))
