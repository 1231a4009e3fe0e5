"""One arrow of a diagram."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import sympy

from compartments.language.expressions import ExpressionLike, as_expression, as_text, check_name
from compartments.language.functions import Expr
from compartments.support.errors import CompartmentsError, located, shorten


@dataclass(frozen=True)
class Flow:
    """Movement from `source` to `target`; either may be None, for the world outside.

    Give `rate`, per member of the source, or `total`, the whole flow per unit of time. A flow with
    a `name` is counted, and can be observed. `infection` overrides the automatic choice of the new
    infections in R0. In a stratified model, `across` names a matrix: members go from the stratum of
    its row to that of its column, at the rate times its entry.

    >>> Flow("S", "I", rate="beta * I / N", name="infection").expression
    I*S*beta/N
    """

    source: str | None
    target: str | None
    _: KW_ONLY
    rate: "ExpressionLike | None" = None
    total: "ExpressionLike | None" = None
    name: str | None = None
    infection: bool | None = None
    across: str | None = None

    def __post_init__(self) -> None:
        with located(self.label):
            self._check()
            # Held as text, so that a flow saves and pickles as it was written.
            object.__setattr__(self, self.measure, as_text(getattr(self, self.measure)))
            self.written  # noqa: B018 - a bad expression is refused now, not at first use

    def _check(self) -> None:
        for end in (self.source, self.target):
            if end is not None:
                check_name(end, "compartment")
        if self.name is not None:
            check_name(self.name, "flow")
        if self.across is not None:
            check_name(self.across, "matrix")
            if self.source is None or self.target is None:
                raise CompartmentsError("a flow across strata needs a source and a target.")
        elif self.source == self.target:
            raise CompartmentsError("it moves nothing. Give it a source and a target that differ.")
        if (self.rate is None) == (self.total is None):
            raise CompartmentsError(
                "give either rate (per member of the source) or total (the whole flow)."
            )
        if self.source is None and self.total is None:
            raise CompartmentsError(
                "an inflow has no source for a rate to apply to. Give total instead."
            )
        if self.infection is not None and not isinstance(self.infection, bool):
            raise CompartmentsError(f"infection must be true or false: {shorten(self.infection)}.")

    @property
    def label(self) -> str:
        """How messages refer to this flow."""
        ends = f"{self.source or 'outside'} -> {self.target or 'outside'}"
        return f"flow {ends}" if self.name is None else f"flow {self.name!r} ({ends})"

    @property
    def measure(self) -> str:
        """Which of the two was given."""
        return "total" if self.rate is None else "rate"

    def resized(self, size: ExpressionLike, measure: str | None = None) -> "Flow":
        """The same flow with another rate or total; by default, whichever of them it has."""
        if (measure or self.measure) == "rate":
            return replace(self, rate=size, total=None)
        return replace(self, rate=None, total=size)

    @cached_property
    def written(self) -> Expr:
        """The rate or the total, whichever was given."""
        return as_expression(self.total if self.rate is None else self.rate)

    @cached_property
    def expression(self) -> Expr:
        """The whole flow per unit of time."""
        return self.written if self.rate is None else self.written * sympy.Symbol(self.source)

    @cached_property
    def per_member(self) -> Expr:
        """The flow per member of its source."""
        return self.written / sympy.Symbol(self.source) if self.rate is None else self.written
