"""An observation matched to its rows of the data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartments.diagram.diagram import Diagram
from compartments.inference.observations import Observe, ObserveTransitions
from compartments.inference.table import Table
from compartments.language.calendar import DAYS_IN, moment_text
from compartments.language.continuous import Beta
from compartments.language.counts import Multinomial
from compartments.language.distribution import Distribution
from compartments.language.expressions import as_expression
from compartments.language.functions import Expr, delayed
from compartments.simulation.values import is_expression, names_reached, own_names
from compartments.support.arrays import Floats, Integers, is_number
from compartments.support.errors import CompartmentsError, check_known, listing, located, warn


@dataclass(frozen=True)
class Series:
    """Columns that share one distribution. Entry i covers rows first[i] to last[i]."""

    columns: tuple[str, ...]
    family: Distribution
    first: Integers
    last: Integers
    values: Floats  # entry, column; NaN where missing
    transitions: tuple[str, ...] = ()  # flows with one source, which supply the arguments
    stratum: tuple[str, ...] = ()
    own_period: bool = False  # whether its windows are not the table's

    def where(self, keep: Any) -> "Series":
        return replace(self, first=self.first[keep], last=self.last[keep], values=self.values[keep])

    def packed(self, entries: Sequence[Any]) -> Any:
        """One entry for each column, in the form that the family takes."""
        return list(entries) if isinstance(self.family, Multinomial) else entries[0]

    def unpacked(self, result: Any) -> list[Any]:
        return list(result) if isinstance(self.family, Multinomial) else [result]


def match_series(
    observations: Iterable[Observe | ObserveTransitions],
    diagram: Diagram,
    values: Mapping[str, Any],
    table: Table,
    states: Mapping[str, Any],
) -> list[Series]:
    matched = []
    for observation in observations:
        with located(f"observation of {listing(observation.columns)}"):
            for series in _split(observation, diagram, table):
                reached = names_reached([series.family, *series.transitions], diagram, values)
                own = own_names(diagram, values)
                counted = not reached.isdisjoint(diagram.named_flows)
                lagged = names_reached(_delayed(series.family, reached, values), diagram, values)
                spans = counted or bool(table.columns_among(lagged, own))
                series = _within_fit(series, table, spans=spans)
                series = _predictable(series, reached, own, counted, table, diagram, states)
                if spans and getattr(observation, "period", None) is None:
                    _check_not_sparser(series)
                _check_support(series, table)
                matched.append(series)
    return matched


def _split(
    observation: Observe | ObserveTransitions, diagram: Diagram, table: Table
) -> list[Series]:
    def series(columns: tuple[str, ...], family: Distribution, **changes: Any) -> Series:
        values = np.column_stack([table.values(column) for column in columns])
        whole = Series(columns, family, table.first, table.last, values)
        return replace(whole, stratum=tuple(observation.stratum or ()), **changes)

    if isinstance(observation, Observe):
        if observation.period is None:
            return [series(observation.columns, observation.distribution)]
        timeline = table.timeline
        span = observation.period / timeline.step
        if abs(span - round(span)) > 1e-6 or span < 0.5:
            unit = f" {timeline.unit}s" if timeline.dated and timeline.unit in DAYS_IN else ""
            raise CompartmentsError(f"period must be a multiple of {timeline.step:g}{unit}.")
        first = table.last - round(span) + 1
        return [series(observation.columns, observation.distribution, first=first, own_period=True)]

    check_known("flow", observation.flows.values(), diagram.named_flows)
    if np.any(table.last > table.first):
        raise CompartmentsError(
            "each row covers several steps, in which one person can take several flows, so the "
            "counts are not binomial. Observe each flow as Poisson or NegativeBinomial."
        )
    by_source: dict[str | None, dict[str, str]] = {}
    for column, name in observation.flows.items():
        by_source.setdefault(diagram.named_flows[name].source, {})[column] = name
    if None in by_source:
        raise CompartmentsError(
            f"{listing(by_source[None].values())} has no source. Observe it as Poisson."
        )
    return [
        series(tuple(flows), Multinomial(1, [0] * len(flows)), transitions=tuple(flows.values()))
        for flows in by_source.values()
    ]


def _delayed(family: Distribution, reached: set[str], values: Mapping[str, Any]) -> list[Expr]:
    """What stands inside each delayed() that the distribution uses, directly or by a parameter."""
    written = [as_expression(values[name]) for name in reached if is_expression(values.get(name))]
    return [call.args[0] for x in (*family.arguments, *written) for call in x.atoms(delayed)]


def _within_fit(series: Series, table: Table, *, spans: bool) -> Series:
    """`spans` says that an entry is a count over its rows, and not a level at the last."""
    present = ~np.isnan(series.values).all(axis=1)
    series = series.where(present & (series.last >= 1) & (series.last <= table.timeline.rows))
    if spans and np.any(series.first < 1):
        warn(
            f"the row of {listing(series.columns)} at "
            f"{moment_text(table.timeline.later(series.last[0]))} began before the start, so it "
            "is left out. Start at the end of a reporting period."
        )
        series = series.where(series.first >= 1)
    return series


def _predictable(
    series: Series,
    reached: set[str],
    own: set[str],
    counted: bool,
    table: Table,
    diagram: Diagram,
    states: Mapping[str, Any],
) -> Series:
    """The entries for which every column that predicts them has a value."""
    rows = table.timeline.rows
    missing = np.zeros(rows + 1, dtype=bool)
    for column in table.columns_among(reached, own):
        missing |= np.isnan(table.by_row(column, 0, rows))
    keep = ~missing[series.last]
    if states and (counted or not reached.isdisjoint(states)):
        used = names_reached(states.values(), diagram, {}).intersection(table.frame.columns)
        gaps = sum((np.isnan(table.by_row(column, 0, rows)) for column in used), missing * 0)
        before = np.r_[0, np.cumsum(gaps)]
        if counted:
            keep &= before[series.last] == before[series.first - 1]
        if not reached.isdisjoint(states):
            keep &= gaps[series.last] == 0
    if not keep.any():
        raise CompartmentsError(
            f"it has no usable value from {moment_text(table.timeline.later(1))} to "
            f"{moment_text(table.timeline.later(rows))}. Check start, end and the column."
        )
    return series.where(keep)


def _check_not_sparser(series: Series) -> None:
    """Weekly counts in a daily table look like daily counts with six days in seven missing."""
    span = int((series.last - series.first).max()) + 1
    gaps = np.diff(series.last)
    if len(gaps) >= 3 and gaps.min() >= 2 * span:
        raise CompartmentsError(
            f"it has a value at most every {gaps.min()} steps, so it is unclear what a count "
            "covers. Say so in Observe, as in period=7 for a week's count or period=1 for a day's."
        )


def _check_support(series: Series, table: Table) -> None:
    family = series.family
    lower, upper = family.support(*(float(a) if a.is_number else a for a in family.arguments))
    closed = family.counts or family.takes_bounds
    for column, values in zip(series.columns, series.values.T, strict=True):
        outside = np.isinf(values)
        if is_number(lower):
            censored = isinstance(family, Beta) and np.any(values > 0)  # see Measurement
            outside |= values < lower if closed or censored else values <= lower
        if is_number(upper):
            outside |= values > upper if closed else values >= upper
        if outside.any():
            entry = int(np.argmax(outside))
            fix = "Drop or redistribute negative counts when reading" if family.counts else (
                "Mark it as missing, or choose another distribution"
            )  # fmt: skip
            raise CompartmentsError(
                f"{column!r} is {values[entry]:g} at "
                f"{moment_text(table.timeline.later(series.last[entry]))}, which a "
                f"{type(family).__name__} cannot produce. {fix}."
            )
        if family.counts and np.any((values > 0) & (values < 1)) and not np.any(values > 1):
            warn(
                f"{column!r} lies between 0 and 1, as a proportion does, but a "
                f"{type(family).__name__} takes it for a count. Give the counts, or use Beta."
            )
