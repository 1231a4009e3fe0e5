"""The sympy functions that expressions and log-densities use beyond sympy's own."""

from typing import Any, TypeAlias

import sympy

Expr: TypeAlias = Any  # a sympy expression; sympy ships no usable types
Symbol: TypeAlias = Any

TIME = sympy.Symbol("t")

# Stands for log(0). Being finite, it vanishes when multiplied by a count of 0.
LOG_OF_ZERO = -1e250


def _function(name: str, *partials: Any) -> Any:
    """A function that sympy leaves unevaluated, with one derivative rule for each argument."""

    def fdiff(self: Expr, argindex: int = 1) -> Expr:
        return sympy.sympify(partials[argindex - 1](*self.args), strict=True)

    members = {"__module__": __name__, "__qualname__": name}
    return type(name, (sympy.Function,), members | ({"fdiff": fdiff} if partials else {}))


# where(c, a, b) is a if c > 0, and b otherwise.
where: Any = _function(
    "where", lambda c, a, b: 0, lambda c, a, b: where(c, 1, 0), lambda c, a, b: where(c, 0, 1)
)
# require(x) is 0 if x >= 0, and NaN otherwise: a term that marks a log-density as impossible.
require = _function("require", lambda x: 0)
log0 = _function("log0", lambda x: where(x, 1 / x, 0))
log1p = _function("log1p", lambda x: 1 / (1 + x))
logistic: Any = _function("logistic", lambda x: logistic(x) * logistic(-x))
softplus = _function("softplus", lambda x: logistic(x))
log_gamma = _function("log_gamma", lambda x: digamma(x))
digamma: Any = _function("digamma")
# log_rising(x, k) is log_gamma(x + k) - log_gamma(x), without the cancellation at large x.
log_rising = _function("log_rising", lambda x, k: digamma_gap(x, k), lambda x, k: digamma(x + k))
digamma_gap: Any = _function("digamma_gap")

# The beta distribution's mass below c is c (1 - c) / a times its density at c, times a series.
# These are the series' logarithm, cut off at BETA_SERIES_LIMIT, and its derivatives by a and b.
BETA_SERIES_LIMIT = 90.0
beta_series_by_a, beta_series_by_b = _function("beta_series_by_a"), _function("beta_series_by_b")
beta_series = _function("beta_series", None, beta_series_by_a, beta_series_by_b)

# These three reach across rows or strata, so lowering turns each into a statement of its own.
delayed = _function("delayed")  # delayed(expression, name of a delay)
sum_over = _function("sum_over")  # sum(expression, axis, ...); every axis if none is named
mix = _function("mix")  # mix(name of a matrix, expression)
