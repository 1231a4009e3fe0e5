"""What is done to a model at set times. `start` and `end` are the first and last rows governed."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from compartments.language.calendar import When, as_moment, moment_text
from compartments.language.declarations import Declaration
from compartments.language.expressions import check_name
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, located, shorten


class Intervention(Declaration):
    @property
    def amount(self) -> Any:
        """Its size, which may be anything that a parameter may be."""
        raise NotImplementedError

    @property
    def window(self) -> tuple[Any, Any]:
        """Its first and last moments. None leaves that side open."""
        raise NotImplementedError

    def _check(self, *times: str) -> None:
        with located(type(self).__name__):
            for name in times:
                if getattr(self, name) is not None:
                    self._set(**{name: as_moment(getattr(self, name), name)})
            start, end = self.window
            if None not in (start, end) and is_number(start) == is_number(end) and end < start:
                raise CompartmentsError(
                    f"it ends ({moment_text(end)}) before it starts ({moment_text(start)})."
                )
            if is_number(self.amount) and not self.amount >= 0:
                raise CompartmentsError(f"its size must be 0 or more, but is {self.amount}.")


@dataclass(frozen=True)
class Scale(Intervention):
    """Multiplies a parameter, or a contact matrix, `by` a factor from `start` to `end`.

    >>> lockdown = Scale("beta", 0.4, start="2020-03-25", end="2020-05-31")
    """

    parameter: str
    by: Any
    _: KW_ONLY
    start: "When | None" = None
    end: "When | None" = None

    def __post_init__(self) -> None:
        check_name(self.parameter, "parameter")
        self._check("start", "end")

    @property
    def amount(self) -> Any:
        return self.by

    @property
    def window(self) -> tuple[Any, Any]:
        return self.start, self.end


@dataclass(frozen=True)
class Cap(Intervention):
    """Holds a named flow, summed over its strata, to at most `supply` per unit of time.

    >>> doses = Cap("vaccination", 5000)
    """

    flow: str
    supply: Any
    _: KW_ONLY
    start: "When | None" = None
    end: "When | None" = None

    def __post_init__(self) -> None:
        check_name(self.flow, "flow")
        self._check("start", "end")

    @property
    def amount(self) -> Any:
        return self.supply

    @property
    def window(self) -> tuple[Any, Any]:
        return self.start, self.end


@dataclass(frozen=True)
class Transfer(Intervention):
    """Moves a `number` (or as many as there are) or a `share` of the source, as row `at` begins.

    Either end may be None, for the world outside. `across` names a matrix, as in a `Flow`.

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

    def __post_init__(self) -> None:
        as_moment(self.at, "Transfer's at")
        if (self.number is None) == (self.share is None):
            raise CompartmentsError("Transfer: give either number or share.")
        if self.source is None and self.number is None:
            raise CompartmentsError("Transfer: the outside has no share to give. Give a number.")
        if is_number(self.share) and self.share > 1:
            raise CompartmentsError(f"Transfer: share must be from 0 to 1, but is {self.share}.")
        self._check("at")

    @property
    def amount(self) -> Any:
        return self.share if self.number is None else self.number

    @property
    def window(self) -> tuple[Any, Any]:
        return self.at, self.at


def as_interventions(given: Any) -> tuple[Intervention, ...]:
    if not isinstance(given, list | tuple) or not all(isinstance(x, Intervention) for x in given):
        raise CompartmentsError(
            f"interventions must be a list of Scale, Transfer and Cap, but is {shorten(given)}."
        )
    return tuple(given)
