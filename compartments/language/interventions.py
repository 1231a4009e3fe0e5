"""What is done to a model at set times.

`start` and `end` are the first and last rows, or days, governed: see `Timeline.lead`.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import sympy

from compartments.language.calendar import When, as_moment, moment_text
from compartments.language.declarations import Declaration
from compartments.language.expressions import check_name
from compartments.language.functions import TINY
from compartments.language.varying import in_time
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, located, shorten


class Intervention(Declaration):
    """The base of everything that is done to a model at set times.

    A new one is a frozen dataclass with the method `lower`. It acts from its field `start` to its
    field `end`, if it has them. `amounts` names the fields that may be anything that a parameter
    may be, from 0 up.

    >>> import dataclasses, sympy
    >>> @dataclasses.dataclass(frozen=True)
    ... class Fatigue(Intervention):
    ...     start: object
    ...     days: object
    ...     amounts = ("days",)
    ...     def lower(self, plan):
    ...         plan.scale("beta", 1 - sympy.exp(-plan.elapsed / plan.amount("days")) / 2)
    """

    amounts: ClassVar[tuple[str, ...]] = ()
    instant: ClassVar[bool] = False  # whether it acts once, as its first row begins

    def __post_init__(self) -> None:
        with located(type(self).__name__):
            self._set(**{name: in_time(value) for name, value in vars(self).items()})
            for name in ("start", "end", "at"):
                if getattr(self, name, None) is not None:
                    self._set(**{name: as_moment(getattr(self, name), name)})
            start, end = self.window
            if None not in (start, end) and is_number(start) == is_number(end) and end < start:
                raise CompartmentsError(
                    f"it ends ({moment_text(end)}) before it starts ({moment_text(start)})."
                )
            for amount in self.parts:
                if is_number(amount) and not amount >= 0:
                    raise CompartmentsError(f"its size must be 0 or more, but is {amount}.")

    def lower(self, plan: Any) -> None:
        """Changes the model, by the methods of `plan`."""
        raise CompartmentsError(f"{type(self).__name__} has no method lower. Write one.")

    @property
    def parts(self) -> list[Any]:
        """The value of each of its `amounts`."""
        return [getattr(self, name) for name in self.amounts]

    @property
    def window(self) -> tuple[Any, Any]:
        """Its first and last moments. None leaves that side open."""
        return getattr(self, "start", None), getattr(self, "end", None)


@dataclass(frozen=True)
class Scale(Intervention):
    """An intervention that multiplies a parameter, or a contact matrix, by a factor.

    Args:
        parameter: Its name.
        by: The factor, which may be anything that a parameter may be.
        start, end: The first and last rows, or days, governed, as dates or times; by default all.

    >>> lockdown = Scale("beta", 0.4, start="2020-03-25", end="2020-05-31")
    """

    parameter: str
    by: Any
    _: KW_ONLY
    start: "When | None" = None
    end: "When | None" = None
    amounts = ("by",)

    def __post_init__(self) -> None:
        check_name(self.parameter, "parameter")
        super().__post_init__()

    def lower(self, plan: Any) -> None:
        plan.scale(self.parameter, plan.amount("by", fill=1))


@dataclass(frozen=True)
class Cap(Intervention):
    """An intervention that holds a named flow, summed over its strata, to a supply.

    Args:
        flow: Its name.
        supply: The most that may move in a unit of time.
        start, end: As for `Scale`.

    >>> doses = Cap("vaccination", 5000)
    """

    flow: str
    supply: Any
    _: KW_ONLY
    start: "When | None" = None
    end: "When | None" = None
    amounts = ("supply",)

    def __post_init__(self) -> None:
        check_name(self.flow, "flow")
        super().__post_init__()

    def lower(self, plan: Any) -> None:
        supply = plan.amount("supply")
        demand = plan.demand(self.flow, supply)
        plan.scale_flow(self.flow, supply / sympy.Max(demand, supply + TINY, evaluate=False))


@dataclass(frozen=True)
class Transfer(Intervention):
    """An intervention that moves members at one moment.

    Args:
        source, target: Compartments; None, the default, is the world outside.
        at: The date or time of the row, or day, at whose beginning they move.
        number: How many move, or as many as there are.
        share: Instead of `number`, the share of the source that moves.
        across: A matrix, as in a `Flow`; by default they stay in their strata.

    >>> campaign = Transfer("S", "R", at=30, share=0.4)
    >>> imported = Transfer(None, "I", at="2020-03-01", number=5)
    """

    source: str | None = None
    target: str | None = None
    _: KW_ONLY
    at: When
    number: Any = None
    share: Any = None
    across: str | None = None
    amounts = ("size",)
    instant = True

    def __post_init__(self) -> None:
        as_moment(self.at, "Transfer's at")
        if (self.number is None) == (self.share is None):
            raise CompartmentsError("Transfer: give either number or share.")
        if self.source is None and self.number is None:
            raise CompartmentsError("Transfer: the outside has no share to give. Give a number.")
        if is_number(self.share) and self.share > 1:
            raise CompartmentsError(f"Transfer: share must be from 0 to 1, but is {self.share}.")
        super().__post_init__()

    @property
    def size(self) -> Any:
        return self.share if self.number is None else self.number

    @property
    def window(self) -> tuple[Any, Any]:
        return self.at, self.at

    def lower(self, plan: Any) -> None:
        size, is_share = plan.amount("size", fill=0), self.number is None
        plan.transfer(self.source, self.target, size, is_share=is_share, across=self.across)


def as_interventions(given: Any) -> tuple[Intervention, ...]:
    if not isinstance(given, list | tuple) or not all(isinstance(x, Intervention) for x in given):
        raise CompartmentsError(
            f"interventions must be a list such as [Scale(...)], but is {shorten(given)}."
        )
    return tuple(given)
