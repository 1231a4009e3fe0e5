"""How the data arise from the model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from compartments.language.continuous import Flat
from compartments.language.counts import Multinomial
from compartments.language.declarations import Declaration
from compartments.language.distribution import Distribution
from compartments.support.arrays import finite_number
from compartments.support.errors import CompartmentsError, check_known, located, shorten

SINCE_LAST = "since_last"


def _labels(stratum: Any) -> tuple[str, ...] | None:
    if stratum is None:
        return None
    return tuple(map(str, stratum if isinstance(stratum, list | tuple) else [stratum]))


@dataclass(frozen=True)
class Observe(Declaration):
    """A column of the data and the distribution that it follows.

    In the distribution's arguments, a compartment stands for its prevalence at the end of the row,
    and a named flow for its incidence over the row.

    Args:
        column: The column's name; a list of them for a `Multinomial`.
        distribution: What the values follow.
        period: The time that a value covers, in the model's unit; by default one row of the data.
            With "since_last", each covers the time since the value before it.
        stratum: The label or labels that the column covers. Several on one axis are added up.
        censored_below, censored_above: A limit of detection, as a number or the name of a column.
            A value beyond it counts only as being beyond it, as does a continuous one at it. By
            default there is none.

    >>> import compartments as cm
    >>> cases = Observe("cases", cm.NegativeBinomial(mean="rho * infection", size="k"))
    >>> suppressed = Observe("deaths", cm.Poisson("death"), censored_below=5)
    """

    column: str | Sequence[str]
    distribution: Distribution
    _: KW_ONLY
    period: float | str | None = None
    stratum: str | Sequence[str] | None = None
    censored_below: float | str | None = None
    censored_above: float | str | None = None

    def __post_init__(self) -> None:
        with located(f"observation of {shorten(self.column)}"):
            family = self.distribution
            if not isinstance(family, Distribution) or isinstance(family, Flat):
                raise CompartmentsError(
                    f'give a distribution such as Poisson(mean="I"), not {shorten(family)}.'
                )
            if isinstance(self.column, list):
                self._set(column=tuple(self.column))
            wanted = len(family.p) if isinstance(family, Multinomial) else 1
            if len(self.columns) != wanted or not all(isinstance(c, str) for c in self.columns):
                raise CompartmentsError(f"{family} needs the name of {wanted} column(s).")
            self._set(stratum=_labels(self.stratum))
            if isinstance(self.period, str):
                check_known("period", [self.period], [SINCE_LAST])
            elif self.period is not None:
                finite_number(self.period, "period", positive=True)
            for name in ("censored_below", "censored_above"):
                if (limit := getattr(self, name)) is not None and wanted > 1:
                    raise CompartmentsError(
                        "a Multinomial's columns cannot be censored one by one. Observe each as "
                        "Binomial or Poisson."
                    )
                if not isinstance(limit, str | None):
                    finite_number(limit, name)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.column if isinstance(self.column, tuple) else (str(self.column),)


@dataclass(frozen=True)
class ObserveTransitions(Declaration):
    """Columns that count named flows, with the likelihood that the diagram implies.

    Each member of a compartment at the end of one row takes one of its flows in the next, or
    stays. So one observed flow is binomial, and those that share a source are one multinomial.

    Args:
        flows: The named flow that each column counts.
        stratum: As for `Observe`.

    >>> counts = ObserveTransitions({"cases": "infection", "recovered": "recovery"})
    """

    flows: Mapping[str, str]
    _: KW_ONLY
    stratum: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        pairs = self.flows.items() if isinstance(self.flows, Mapping) else []
        if not pairs or not all(isinstance(text, str) for pair in pairs for text in pair):
            raise CompartmentsError(
                'ObserveTransitions maps columns to flows, as in {"cases": "infection"}, but got '
                f"{shorten(self.flows)}."
            )
        if len(set(self.flows.values())) < len(self.flows):
            raise CompartmentsError("ObserveTransitions names a flow twice. Observe each once.")
        self._set(flows=dict(self.flows), stratum=_labels(self.stratum))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.flows)
