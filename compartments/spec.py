"""The checked declaration of a problem, which every later stage reads."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from compartments.data.frames import (
    DATES_ONLY,
    TIME_OF_DAY,
    checked_frame,
    column_names,
    refuse_repeats,
)
from compartments.data.lags import with_ages
from compartments.diagram.axes import Axes
from compartments.diagram.checks import checked_delays
from compartments.diagram.diagram import Diagram
from compartments.diagram.renewal import never_started
from compartments.language.calendar import Timeline, When, as_moment, moment_text
from compartments.language.delays import names_of
from compartments.language.distribution import Distribution
from compartments.language.expressions import check_name
from compartments.language.interventions import Intervention
from compartments.language.observations import SINCE_LAST, Observe, ObserveTransitions
from compartments.language.pooled import Pooled
from compartments.language.varying import Piecewise
from compartments.lowering.arguments import with_numbers_named
from compartments.lowering.scope import FitScope
from compartments.observed.by import check_by
from compartments.observed.matching import match_series
from compartments.observed.panel import Panel, merge
from compartments.observed.placing import Needs, place
from compartments.observed.series import Series, kind_of
from compartments.observed.table import Table
from compartments.observed.truncation import triangle_columns
from compartments.process.base import ProcessModel
from compartments.process.equations import Equations
from compartments.simulation.interventions import looked_at_after, names_needed, span_of
from compartments.simulation.plan import intervene
from compartments.simulation.values import (
    checked_values,
    names_reached,
    names_used,
    own_names,
    symbols,
)
from compartments.support.errors import (
    CompartmentsError,
    listing,
    located,
)

_DIMENSIONS = ("chain", "draw", "time")


@dataclass(frozen=True, eq=False)
class ProblemSpec:
    diagram: Diagram
    process: ProcessModel
    values: Mapping[str, Any]  # of every parameter that is needed, and every derived quantity
    table: Table
    series: Sequence[Series]
    interventions: Sequence[Intervention]  # beside the diagram's own
    derived: Mapping[str, Any]
    mentioned: list[str]  # the names that are used directly, by anything but the diagram
    backend: str

    @classmethod
    def checked(
        cls, diagram: Diagram, process: ProcessModel, data: pd.DataFrame, *,
        observations: Sequence[Observe | ObserveTransitions], parameters: Mapping[str, Any],
        interventions: Sequence[Intervention], delays: Mapping[str, Any],
        derived: Mapping[str, Any], start: "When | None", end: "When | None", step: float | None,
        unit: str, backend: str,
    ) -> Self:  # fmt: skip
        """From a `Problem`'s arguments. Lowering finds the mistakes that are left."""
        observed = [column for observation in observations for column in observation.columns]
        _check_names(diagram, parameters, derived, observed)
        diagram = process.applied_to(_with_delays(diagram, delays, parameters))
        own = [x for x in observations if isinstance(x, Observe)]
        for observation in own:
            check_by(observation, diagram, data)
        mentioned = [name for family in _distinct(own) for name in family.names] + process.names
        mentioned += [x for o in own if o.concentration for x in names_used(o.concentration)]
        mentioned += names_needed([*diagram.interventions, *interventions])
        mentioned += [name for delay in diagram.delays.values() for name in names_of(delay)]
        for name, text in derived.items():
            with located(f"the expression for {name!r}"):
                mentioned += names_used(text)
        mentioned = [name for name in mentioned if name not in derived]
        incomplete = [column for x in own if x.truncation for column in x.columns]
        data = with_ages(data, incomplete)
        columns = column_names(data)
        values = checked_values(
            diagram, parameters, process.initial, also_needed=mentioned, columns=columns
        ) | dict(derived)

        roots = [*symbols([*diagram.parameters, *mentioned]), *process.initial.values()]
        used = names_reached(roots, diagram, values) - own_names(diagram, values)
        used |= names_reached(process.states.values(), diagram, {}).intersection(columns)
        limits = [limit for x in own for limit in (x.censored_below, x.censored_above)]
        used |= {limit for limit in limits if isinstance(limit, str)}
        used |= {name for column in incomplete for name in triangle_columns(column, columns)}
        first = None if start is None else as_moment(start, "start")
        if isinstance(first, pd.Timestamp) and first != first.normalize():
            data = data.copy(deep=False)
            data.attrs = {TIME_OF_DAY: True} | data.attrs
        frame = checked_frame(data, [*observed, *sorted(used)], replicates=True)
        if whole_steps := _in_whole_steps(diagram, process, observations):
            refuse_repeats(frame.index, f" With {whole_steps}, they cannot be replicates.")
        if process.states and start is None:  # they are needed at row 0 too
            start = frame.index[0]
        # The table's period is needed by an incidence that gives none of its own.
        by_row = names_reached(_distinct(x for x in own if x.period is None), diagram, values)
        counted = bool(diagram.delays) or len(own) < len(observations)
        counted |= not by_row.isdisjoint(diagram.named_flows)
        uneven = [x.columns[0] for x in own if x.period == SINCE_LAST]
        if uneven and start is None and len(times := frame[uneven[0]].dropna().index.unique()) > 1:
            gaps = (times[1:] - times[:-1]).sort_values()
            start = times[0] - gaps[(len(gaps) - 1) // 2]
        windows = {
            column: float(x.period)
            for x in own
            if x.period is not None and x.period != SINCE_LAST
            for column in x.columns
        }
        needs = Needs(counted, whole_steps, bool(process.states), windows)
        table = place(frame, start, end, step, unit, needs)
        if end is None:  # a user who cuts the data short may leave later phases in
            _check_phases(values, table.timeline.even)
        series = match_series(observations, diagram, values, table, process.initial, process.states)
        return cls(
            diagram, process, values, table, series, interventions, derived, mentioned,
            backend,
        )  # fmt: skip

    @classmethod
    def unobserved(
        cls, diagram: Diagram, process: ProcessModel, timeline: Timeline,
        parameters: Mapping[str, Any], interventions: Sequence[Intervention], backend: str,
    ) -> Self:  # fmt: skip
        """A model with priors and no data."""
        _check_names(diagram, parameters, {}, [])
        mentioned = names_needed([*diagram.interventions, *interventions])
        values = checked_values(diagram, parameters, process.initial, also_needed=mentioned)
        rows = np.arange(1, timeline.rows + 1)
        table = Table(
            pd.DataFrame(index=timeline.index[1:]), timeline, rows, rows, timeline.spacing
        )
        return cls(diagram, process, values, table, [], interventions, {}, mentioned, backend)

    def lower(
        self, *, natural: bool = False, rows: int | None = None,
        scenario: Sequence[Intervention] = (), copied: Sequence[str] = (),
    ) -> FitScope:  # fmt: skip
        """A new program of the unknowns and the dynamics, for the fitted rows or a forecast's.

        An unknown that strata share gets a copy for each label of the `copied` axes.
        """
        fitted, process = self.table.timeline.even, self.process
        for further in scenario:
            for name in further.instants.keys() - {"end"}:
                raise CompartmentsError(
                    f"a forecast's {type(further).__name__} needs a date or a number for {name}, "
                    "since an expression could lie within the data. Or give when a condition."
                )
            waits = further.instant and further.conditions
            if not waits and span_of(further, fitted)[0] < fitted.rows:
                raise CompartmentsError(
                    f"a forecast's {type(further).__name__} must begin after the data, at "
                    f"{moment_text(fitted.later(fitted.rows + 1))} or later. One that acts "
                    "within the data belongs in the Problem."
                )
        timeline = replace(self.table.timeline, rows=rows or self.table.timeline.rows)
        step = timeline.step / process.substeps if process.clock == "discrete" else None
        scenario = [looked_at_after(x, fitted, step) for x in scenario]
        # Interventions come first, since their messages list the parameters.
        diagram, values = intervene(
            self.diagram, self.values, timeline.even, [*self.interventions, *scenario], step
        )
        if (diagram.transfers or diagram.events) and process.clock == "rows":
            raise CompartmentsError(
                "a Transfer, a Set or a condition cannot be combined with noise or states. "
                "Remove it."
            )
        scope = FitScope(
            diagram, with_numbers_named(values), self.table, rows=timeline.rows, natural=natural,
            substeps=process.substeps, stepper=process.stepper, interventions=(),
            clock=process.clock, copied=copied,
        )  # fmt: skip
        scope.backend = self.backend
        scope.measured = tuple(x for panel in self.panels for x in panel.family.arguments)
        scope.history = process.lower(scope, self.mentioned)
        if scope.batches:
            raise CompartmentsError(
                "a problem takes one value for each parameter, not an array. For values that "
                "change in time, use Piecewise."
            )
        return scope

    def with_substeps(self, substeps: int) -> Self:
        return replace(self, process=replace(self.process, substeps=substeps))

    def with_stiff_steps(self, stiff: bool = True) -> Self:
        return replace(self, process=replace(self.process, stiff=stiff))

    def without_noise(self) -> Self:
        """With the equations of the mean path in place of a random process."""
        own = self.process
        if not own.is_random:
            return self
        method = "rk4" if own.stepper == "rk4" else "difference"
        return replace(self, process=Equations(method, own.substeps, own.hazards, own.initial))

    @cached_property
    def panels(self) -> list[Panel]:
        """The series, with those side by side that differ only in their stratum."""
        return merge(self.series, self.diagram)

    @cached_property
    def terms(self) -> list[Panel]:
        """The panels, split where they are censored: each part has one form of likelihood."""
        return [term for panel in self.panels for term in panel.terms()]

    @property
    def observed(self) -> dict[str, pd.Series]:
        """The values that are fitted, by column."""
        index = self.table.timeline.index
        return {
            column: pd.Series(values, index[series.last]).dropna()
            for series in self.series
            for column, values in zip(series.columns, series.values.T, strict=True)
        }

    @property
    def doubts(self) -> list[str]:
        """Warnings that the data may not mean what they are taken to."""
        doubts = [series.doubt for series in self.series if series.doubt]
        doubts += never_started(self.diagram, self.process.initial)
        informed = {x.truncation.delay for x in self.series if x.truncation and x.triangle}
        for name in sorted({x.truncation.delay for x in self.series if x.truncation} - informed):
            if self._has_prior(self.diagram.delays[name]):
                doubts.append(
                    f"No earlier versions of the counts inform the delay {name!r}, so it and the "
                    "nowcast rest on its priors. If there are some, read them with "
                    "read_counts(as_of=..., triangle=...)."
                )
        return doubts

    def _has_prior(self, delay: Any) -> bool:
        names = names_reached(symbols(names_of(delay)), self.diagram, self.values)
        return any(isinstance(self.values.get(name), Distribution | Pooled) for name in names)

    @property
    def incidences(self) -> list[Series]:
        """The series that count a flow."""

        def has_flow(series: Series) -> bool:
            reached = names_reached([series.family], self.diagram, self.values)
            return bool(series.transitions or reached & self.diagram.named_flows.keys())

        return [series for series in self.series if series.family.counts and has_flow(series)]

    @property
    def fractional_counts(self) -> list[str]:
        """A note, if values that are not whole numbers are taken for counts."""
        counts = (x for x in self.series if x.family.counts)
        if not (names := [x.columns[i] for x in counts for i in np.flatnonzero(x.has_fractions)]):
            return []
        return [
            f"Many values of {listing(names)} are not whole numbers, and are fitted as counts all "
            "the same. If they are moving averages or rates, the intervals are wrong: fit the "
            "counts that they were made from."
        ]

    @property
    def notes(self) -> list[str]:
        """What every fit should say about the way that its data were taken."""
        notes = []
        if earlier := int(np.sum(self.table.last < 0)):
            notes.append(
                f"{earlier:,} row(s) of the data lie before the start, and are not fitted."
            )
        if self.table.frame.attrs.get(DATES_ONLY):
            notes.append(
                "The data's times of day are dropped, and each row is taken at its date. To keep "
                f'them, set data.attrs["{TIME_OF_DAY}"] = True.'
            )
        if not self.table.regular:
            notes.append(
                f"The data's times are uneven, and each is taken exactly, from a start at "
                f"{moment_text(self.table.timeline.start)}."
            )
        if repeated := [x for x in self.series if np.any(np.diff(x.last) == 0)]:
            notes.append(
                f"Values of {listing(x.columns[0] for x in repeated)} that share a time are taken "
                "as independent replicates."
            )
        for series in self.series:
            sides = {"below": np.sum(series.censored < 0), "above": np.sum(series.censored > 0)}
            if said := [f"{count} {side} the limit" for side, count in sides.items() if count]:
                note = f"Of {len(series.last)} values of {listing(series.columns)}, some are "
                notes.append(f"{note}censored: {' and '.join(said)}. {series.note or ''}".strip())
        notes += self.fractional_counts
        if lowered := sum(x.triangle.lowered for x in self.series if x.triangle):
            notes.append(
                f"{lowered:,} version(s) of a count were later revised down, and are taken at the "
                "lower value. A nowcast allows only for further reports."
            )
        return notes


def _with_delays(diagram: Diagram, delays: Mapping[str, Any], values: Mapping[str, Any]) -> Diagram:
    """Their parameters differ by stratum as the `values` do."""
    if not delays:
        return diagram
    axes, joined = (
        Axes(diagram, values),
        replace(diagram, delays={**diagram.delays, **checked_delays(delays)}),
    )
    added = {name: axes.ordered(axes.of_name(name)) for name in joined.declared - diagram.declared}
    return replace(joined, axes={**diagram.axes, **{k: x for k, x in added.items() if x}})


def _in_whole_steps(
    diagram: Diagram, process: ProcessModel, observations: Sequence[Observe | ObserveTransitions]
) -> str | None:
    """What, if anything, is defined only from one whole step to the next."""
    found = {
        "delays": bool(diagram.delays),
        "states": bool(process.states),
        "DirichletNoise": process.clock == "rows",
        "ObserveTransitions": any(isinstance(x, ObserveTransitions) for x in observations),
    }
    return next((name for name, there in found.items() if there), None)


def _distinct(observations: Iterable[Observe]) -> list[Distribution]:
    return list({kind_of(x.distribution): x.distribution for x in observations}.values())


def _check_names(
    diagram: Diagram, parameters: Mapping[str, Any], derived: Mapping[str, Any], observed: list[str]
) -> None:
    taken = [*diagram.compartments, *diagram.definitions, *diagram.named_flows]
    for name in derived:
        if check_name(name, "derived quantity") in (*taken, *parameters, *diagram.parameters):
            raise CompartmentsError(f"derived: {name!r} is already in use. Choose another name.")
    dimensions = [name for name in (*taken, *derived, *observed) if name in _DIMENSIONS]
    if clash := dimensions or [name for name in parameters if name in _DIMENSIONS[:2]]:
        raise CompartmentsError(
            f"a fit's results are arranged by {clash[0]!r}, so nothing in a problem can have "
            "that name. Rename it."
        )
    if twice := [column for column, count in Counter(observed).items() if count > 1]:
        raise CompartmentsError(f"{twice[0]!r} is observed twice, which counts it double.")


def _check_phases(values: Mapping[str, Any], timeline: Timeline) -> None:
    for name, value in values.items():
        if isinstance(value, Piecewise) and isinstance(value.values, Distribution):
            with located(f"parameter {name!r}"):
                if timeline.first_row_governed(value.starts[-1]) > timeline.rows:
                    raise CompartmentsError(
                        f"a phase starts at {moment_text(value.starts[-1])}, after the data end, "
                        "so it cannot be estimated. Remove it."
                    )
