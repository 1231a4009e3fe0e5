"""What every distribution provides, whether it serves as a prior or as an observation."""

from dataclasses import fields
from functools import cached_property
from typing import Any, ClassVar

from compartments.language.declarations import Declaration
from compartments.language.expressions import as_expression, as_text, names_in
from compartments.language.functions import Expr
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, located

Bounds = tuple[Any, Any]  # None stands for no bound


class Distribution(Declaration):
    """The base of every distribution, for priors and for observations.

    A new one is a frozen dataclass with a field for each argument, and the methods `log_density`
    and `draw`. Users give each argument as a number or an expression. The methods take them in the
    order of the fields: as sympy expressions, or as arrays in `draw`.

    >>> import dataclasses, sympy
    >>> @dataclasses.dataclass(frozen=True)
    ... class Laplace(Distribution):
    ...     scale: object
    ...     def log_density(self, x, scale):
    ...         return -abs(x) / scale - sympy.log(2 * scale)
    ...     def draw(self, rng, scale):
    ...         return rng.laplace(0, scale)
    """

    counts: ClassVar[bool] = False  # whether its values are whole numbers
    positive: ClassVar[tuple[str, ...]] = ()  # the arguments that must be above 0
    takes_bounds: ClassVar[bool] = False  # whether a value may equal a bound of the support
    zero_is_censored: ClassVar[bool] = False  # below the least value above 0, if no limit is given

    def __post_init__(self) -> None:
        for name, value in self._given().items():
            with located(f"{type(self).__name__}, argument {name}"):
                as_expression(value)
                if name in self.positive and is_number(value) and value <= 0:
                    raise CompartmentsError(f"it must be above 0, but is {value}.")
                if not is_number(value):
                    self._set(**{name: as_text(value)})

    def _given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return {name: value for name, value in values.items() if value is not None}

    @cached_property
    def arguments(self) -> tuple[Expr, ...]:
        return tuple(as_expression(value) for value in self._given().values())

    @property
    def names(self) -> list[str]:
        return [name for argument in self.arguments for name in names_in(argument)]

    def support(self, *arguments: Any) -> Bounds:
        """The lower and upper bound of its values, given its `arguments`; None for no bound."""
        return (0, None) if self.counts else (None, None)

    def log_density(self, x: Expr, *arguments: Expr) -> Expr:
        """The log-density of `x` given the `arguments`, with all constants."""
        raise self._lacks("log_density", "every use")

    def draw(self, rng: Any, *arguments: Any) -> Any:
        """A value from the numpy generator `rng` for each element of the `arguments`."""
        raise self._lacks("draw", "a fit")

    def moments(self, *arguments: Any) -> tuple[Any, Any] | None:
        """The mean and variance given the `arguments`. Without them, no check of overdispersion."""
        return None

    def log_tail(self, x: Expr, above: bool, *arguments: Expr) -> Expr:
        """The logarithm of P(X > `x`) if `above`, and else of P(X <= `x`), given `arguments`."""
        raise self._lacks("log_tail", "censoring")

    def _lacks(self, method: str, use: str) -> CompartmentsError:
        return CompartmentsError(
            f"{type(self).__name__} has no method {method}, which {use} needs. Write one."
        )

    def tails(self, *arguments: Any) -> tuple[Any, Any]:
        """For each end, the a for which the density near it is like distance^(a - 1), or 1."""
        return 1, 1

    @property
    def has_long_tails(self) -> bool:
        tails = map(as_expression, self.tails(*self.arguments))
        return any(not a.is_number or a < 1 for a in tails)

    def capacities(self, x: Expr, *arguments: Expr) -> list[tuple[Expr, Expr]]:
        """Pairs of positive quantities, where x is impossible if the first exceeds the second."""
        return []

    def __str__(self) -> str:
        given = ", ".join(f"{name}={value}" for name, value in self._given().items())
        return f"{type(self).__name__}({given})"
