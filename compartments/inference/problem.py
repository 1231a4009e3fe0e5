"""A model, its data and its priors: everything that an estimator needs."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from compartments.codegen.kernel import choose_backend
from compartments.data.frames import checked_frame
from compartments.diagram.diagram import Diagram
from compartments.inference.observations import Observe, ObserveTransitions
from compartments.inference.series import Series, match_series
from compartments.inference.table import Table
from compartments.language.calendar import When, moment_text
from compartments.language.delays import delay_weights
from compartments.language.distribution import Distribution
from compartments.language.expressions import ExpressionLike, as_text, check_name
from compartments.language.interventions import Intervention, as_interventions
from compartments.language.labels import by_label, has_labels
from compartments.language.noise import DirichletNoise
from compartments.language.varying import Piecewise
from compartments.model import Model
from compartments.simulation.interventions import names_needed
from compartments.simulation.run import METHODS, STOCHASTIC, check_hazards
from compartments.simulation.values import (
    as_mapping,
    checked_values,
    names_reached,
    names_used,
    own_names,
    symbols,
)
from compartments.support.arrays import whole_number
from compartments.support.errors import CompartmentsError, check_known, located, shorten

if TYPE_CHECKING:
    from compartments.inference.particles import Filtering, ParticleFilter
    from compartments.inference.posterior import Posterior

_ODE_SUBSTEPS = 8
_DIMENSIONS = ("chain", "draw", "time")


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """What to estimate, and from what. It is checked in full as it is made.

    Each of `parameters` and `initial` is a number, a prior, an expression, or (for a parameter) a
    value that varies in time. The rows after `start` are fitted, up to `end`. `derived` names
    further expressions to report. docs/fitting.md describes every option.

    >>> import pandas as pd, compartments as cm
    >>> from compartments.models import sir
    >>> data = pd.DataFrame({"ill": [3, 8, 26, 76]}, index=[1, 2, 3, 4])
    >>> problem = Problem(
    ...     sir, data, parameters={"beta": cm.LogNormal(0, 1), "gamma": 0.5},
    ...     initial={"S": 762, "I": 1}, observations=[cm.Observe("ill", cm.Poisson("I"))],
    ... )
    >>> round(problem.log_likelihood({"beta": 1.6}), 2)
    -9.79
    """

    model: Model | None
    data: pd.DataFrame
    _: KW_ONLY
    observations: Sequence[Observe | ObserveTransitions]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    initial: Mapping[str, Any] = field(default_factory=dict)
    start: "When | None" = None
    end: "When | None" = None
    method: str | None = None
    step: float | None = None
    unit: str = "day"
    substeps: int | None = None
    hazards: bool = False
    interventions: Sequence[Intervention] = ()
    noise: DirichletNoise | None = None
    states: Mapping[str, Any] = field(default_factory=dict)
    delays: Mapping[str, Any] = field(default_factory=dict)
    derived: Mapping[str, ExpressionLike] = field(default_factory=dict)
    backend: str = "numba"

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model | None):
            raise CompartmentsError(f"model must be a Model or None: {shorten(self.model)}.")
        if not isinstance(self.data, pd.DataFrame):
            raise CompartmentsError("data must be a DataFrame, such as read_counts gives.")
        given = self.observations if isinstance(self.observations, list | tuple) else []
        if not given or not all(isinstance(o, Observe | ObserveTransitions) for o in given):
            raise CompartmentsError(
                'observations must be a list such as [Observe("cases", Poisson("infection"))].'
            )
        copies: dict[str, Any] = {
            key: as_mapping(getattr(self, key), key)
            for key in ("parameters", "initial", "states", "delays", "derived")
        }
        for key, text in (("states", _texts_by_label), ("derived", as_text)):
            with located(key):
                copies[key] = {name: text(value) for name, value in copies[key].items()}
        copies |= {"observations": tuple(given), "data": self.data.copy()}
        copies["interventions"] = as_interventions(self.interventions)
        for key, value in (copies | {"backend": choose_backend(self.backend)}).items():
            object.__setattr__(self, key, value)
        self._check_options()
        self._check_phases()
        self.posterior  # noqa: B018 - lowering finds the remaining mistakes

    def replace(self, **changes: Any) -> Self:
        """A new problem. Changes to `parameters` and `initial` are merged into the present ones.

        >>> fixed = problem.replace(parameters={"gamma": 0.4}, end=10)
        """
        check_known("option", changes, [option.name for option in fields(self)])
        for key in changes.keys() & {"parameters", "initial"}:
            changes[key] = {**getattr(self, key), **as_mapping(changes[key], key)}
        return replace(self, **changes)

    def log_likelihood(self, values: Mapping[str, Any]) -> Any:
        """At a value for each unknown, with all constants included.

        A `Piecewise` takes a value for each phase. An extra first axis is a batch. Where the data
        are impossible it is minus infinity, and a warning says why.
        """
        if self._method in STOCHASTIC or self.noise:
            raise CompartmentsError(
                "with process noise, the likelihood is a sum over all paths. For "
                'method="multinomial", problem.filter(values) estimates it.'
            )
        return self._likelihood(as_mapping(values, "values"))

    def filter(
        self, values: Mapping[str, Any], *, particles: int = 1000, seed: int | None = None
    ) -> "Filtering":
        """The likelihood and the filtered and smoothed states of a whole-number model.

        >>> chain = problem.replace(method="multinomial", hazards=True)
        >>> chain.filter({"beta": 2.2, "gamma": 0.7, "k": 20}).smoothed["I"].shape
        (1000, 14)
        """
        from compartments.inference.particles import ParticleFilter, filter_at

        return filter_at(
            ParticleFilter(self, natural=True), as_mapping(values, "values"), particles, seed
        )

    @cached_property
    def _particle_filter(self) -> "ParticleFilter":
        from compartments.inference.particles import ParticleFilter

        return ParticleFilter(self)

    @cached_property
    def posterior(self) -> "Posterior":
        """The log-posterior and its gradient on an unconstrained space, for estimators."""
        from compartments.inference.posterior import Posterior

        return Posterior(self)

    @cached_property
    def _likelihood(self) -> Any:
        from compartments.inference.likelihood import Likelihood

        return Likelihood(self)

    @property
    def _diagram(self) -> Diagram:
        return Diagram((), ()) if self.model is None else self.model._diagram

    @property
    def _method(self) -> str:
        return self.method or ("difference" if self.states else "rk4" if self.noise else "ode")

    @property
    def _substeps(self) -> int:
        return self.substeps or (_ODE_SUBSTEPS if self._method == "ode" else 1)

    @cached_property
    def _mentioned(self) -> list[str]:
        """The names that observations, states and derived quantities use directly."""
        families = [o.distribution for o in self.observations if isinstance(o, Observe)]
        names = [name for family in families for name in family.names]
        names += names_used(self.noise.concentration) if self.noise else []
        names += names_needed([*self._diagram.interventions, *self.interventions])
        for name, text in (*self.states.items(), *self.derived.items()):
            with located(f"the expression for {name!r}"):
                names += names_used(text)
        return [name for name in names if name not in self.derived]

    @cached_property
    def _values(self) -> dict[str, Any]:
        columns = [name for name in self.data.columns if isinstance(name, str)]
        values = checked_values(
            self._diagram,
            self.parameters,
            self.initial,
            also_needed=self._mentioned,
            columns=columns,
        )
        return values | dict(self.derived)

    @cached_property
    def _table(self) -> Table:
        diagram = self._diagram
        roots = [*symbols(diagram.parameters), *symbols(self._mentioned), *self.initial.values()]
        used = names_reached(roots, diagram, self._values) - own_names(diagram, self._values)
        used |= names_reached(self.states.values(), diagram, {}).intersection(self.data.columns)
        observed = [column for o in self.observations for column in o.columns]
        frame = checked_frame(self.data, [*observed, *sorted(used)])
        # States from the data are needed at row 0 too.
        start = frame.index[0] if self.states and self.start is None else self.start
        counted = any(map(self._covers_a_row, self.observations))
        return Table.place(
            frame,
            start,
            self.end,
            self.step,
            self.unit,
            needs_period=counted,
            one_step_a_row=bool(self.states),
        )

    def _covers_a_row(self, observation: Observe | ObserveTransitions) -> bool:
        """Whether it needs the table's period: a level does not, nor a count that gives its own."""
        if not isinstance(observation, Observe) or self.delays:
            return True
        reached = names_reached([observation.distribution], self._diagram, self._values)
        return observation.period is None and not reached.isdisjoint(self._diagram.named_flows)

    @cached_property
    def _series(self) -> list[Series]:
        return match_series(
            self.observations, self._diagram, self._values, self._table, self.states
        )

    def _check_options(self) -> None:
        diagram = self._diagram
        check_known("method", [self._method], METHODS)
        check_hazards(self.hazards, self._method)
        if self.noise is not None and not isinstance(self.noise, DirichletNoise):
            raise CompartmentsError(f"noise must be a DirichletNoise: {shorten(self.noise)}.")
        if self.noise and self._method in STOCHASTIC:
            raise CompartmentsError(f'method="{self._method}" has noise of its own. Remove noise.')
        if self.substeps is not None:
            whole_number(self.substeps, "substeps")
        with located("states"):
            check_known("compartment", self.states, diagram.compartments)
        if self.states and self.initial:
            raise CompartmentsError("states come from the data, so nothing starts. Remove initial.")
        if self.model and not (self.states or self.initial):
            raise CompartmentsError('give the initial state, as in initial={"S": 999, "I": 1}.')
        for name, delay in self.delays.items():
            with located(f"delay {name!r}"):
                delay_weights(delay, 1.0, 1)
        taken = [*diagram.compartments, *diagram.definitions, *diagram.named_flows]
        for name in self.derived:
            if check_name(name, "derived quantity") in (
                *taken,
                *self.parameters,
                *diagram.parameters,
            ):
                raise CompartmentsError(
                    f"derived: {name!r} is already in use. Choose another name."
                )
        observed = [column for o in self.observations for column in o.columns]
        dimensions = [name for name in (*taken, *self.derived, *observed) if name in _DIMENSIONS]
        if clash := dimensions or [name for name in self.parameters if name in _DIMENSIONS[:2]]:
            raise CompartmentsError(
                f"a fit's results are arranged by {clash[0]!r}, so nothing in a problem can have "
                "that name. Rename it."
            )
        if twice := [column for column in observed if observed.count(column) > 1]:
            raise CompartmentsError(f"{twice[0]!r} is observed twice, which counts it double.")

    def _check_phases(self) -> None:
        """A phase beyond the data is a slip, unless the user cut the data short with `end`."""
        timeline = self._table.timeline
        for name, value in self._values.items():
            if isinstance(value, Piecewise) and isinstance(value.values, Distribution):
                with located(f"parameter {name!r}"):
                    beyond = timeline.first_row_governed(value.starts[-1]) > timeline.rows
                    if beyond and self.end is None:
                        raise CompartmentsError(
                            f"a phase starts at {moment_text(value.starts[-1])}, after the data "
                            "end, so it cannot be estimated. Remove it."
                        )

    def __getstate__(self) -> dict[str, Any]:
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def __repr__(self) -> str:
        columns = ", ".join(column for series in self._series for column in series.columns)
        return f"<Problem: {self.posterior.dimension} unknowns; observes {columns}>"


def _texts_by_label(value: Any) -> Any:
    if has_labels(value):
        return {label: _texts_by_label(part) for label, part in by_label(value).items()}
    return as_text(value)
