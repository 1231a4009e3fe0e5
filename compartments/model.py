"""`Model`: a thin, immutable front over the stages that do the work."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self

from compartments.diagram import file, graphs
from compartments.diagram.checks import declare
from compartments.diagram.diagram import Diagram
from compartments.diagram.flow import Flow
from compartments.diagram.stages import Stage
from compartments.diagram.strata import Stratify
from compartments.exchange.sbml import is_sbml
from compartments.language.expressions import ExpressionLike
from compartments.language.interventions import Intervention, as_interventions
from compartments.language.plain import from_plain, to_plain
from compartments.plots.showing import shown
from compartments.support.errors import CompartmentsError
from compartments.support.files import PathLike, write_text
from compartments.symbolic.derivations import Derivations

if TYPE_CHECKING:
    from compartments.language.calendar import When
    from compartments.language.noise import GammaNoise
    from compartments.simulation.trajectory import Trajectory


class Model(Derivations):
    """A diagram of compartments and flows, from which everything else is derived.

    Args:
        compartments: Their names.
        flows: The arrows. Any name in them that is nothing else is a parameter.
        definitions: Expressions by name, such as the population's size; by default none.
        parameters: Default values, as numbers or expressions; by default none.
        name: A title for figures and files; by default none.
        delays: For each name in a flow's `delayed()`, a distribution or a list of weights by lag,
            such as a generation interval. By default none, which leaves them to the `Problem`.
        initial: The default state at the start, as numbers or expressions; by default none.
        signed: The compartments that may go below zero; by default none.
        outputs: Definitions or parameters that a run's table shows too; by default none.

    >>> sir = Model(
    ...     compartments=["S", "I", "R"],
    ...     flows=[Flow("S", "I", rate="beta * I / N"), Flow("I", "R", rate="gamma")],
    ...     definitions={"N": "S + I + R"},
    ... )
    >>> sir.parameter_names
    ('beta', 'gamma')
    """

    def __init__(
        self,
        compartments: Iterable[str],
        flows: Iterable[Flow],
        *,
        definitions: Mapping[str, ExpressionLike] | None = None,
        parameters: Mapping[str, ExpressionLike] | None = None,
        name: str | None = None,
        delays: Mapping[str, Any] | None = None,
        initial: Mapping[str, ExpressionLike] | None = None,
        signed: Iterable[str] = (),
        outputs: Iterable[str] = (),
    ) -> None:
        self._diagram = declare(
            compartments, flows, definitions, parameters, name, delays, initial=initial,
            signed=signed, outputs=outputs,
        )  # fmt: skip

    @classmethod
    def of(cls, diagram: Diagram) -> Self:
        model = cls.__new__(cls)
        vars(model)["_diagram"] = diagram
        return model

    @property
    def diagram(self) -> Diagram:
        """The checked graph, for the package's other stages."""
        return self._diagram

    @property
    def name(self) -> str | None:
        return self._diagram.name

    @property
    def compartments(self) -> tuple[str, ...]:
        return self._diagram.compartments

    @property
    def flows(self) -> tuple[Flow, ...]:
        return self._diagram.drawn

    @property
    def definitions(self) -> dict[str, str]:
        return dict(self._diagram.definitions)

    @property
    def parameters(self) -> dict[str, Any]:
        """The defaults that the model gives."""
        return deepcopy(dict(self._diagram.defaults))

    @property
    def initial(self) -> dict[str, Any]:
        """The default state at the start."""
        return deepcopy(dict(self._diagram.initial))

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Every parameter that the flows and definitions use, with or without a default."""
        return self._diagram.parameters

    @property
    def strata(self) -> dict[str, tuple[str, ...]]:
        """The labels of each axis."""
        return dict(self._diagram.strata)

    @property
    def interventions(self) -> tuple[Intervention, ...]:
        return self._diagram.interventions

    def stratify(
        self,
        axis: str,
        labels: Sequence[Any],
        *,
        compartments: Sequence[str] | None = None,
        differ: Sequence[str] = (),
        parameters: Mapping[str, Any] | None = None,
        mixing: Any = "even",
        movement: Any = None,
        enter: Any = None,
        matrices: Mapping[str, Any] | None = None,
        rates: Mapping[str, ExpressionLike] | None = None,
        flows: Sequence[Flow] = (),
    ) -> Self:
        """A new model that is divided into strata. docs/strata.md shows each option.

        Args:
            axis, labels: The new axis's name, such as "age", and those of its strata.
            compartments: Those to divide; by default all.
            differ: The parameters that differ by stratum; by default none.
            parameters: Defaults by label, for parameters that then differ too.
            mixing: "even" (the default), "separate", or a matrix of the contacts that one member
                of the row's stratum has with the column's.
            movement: A matrix of rates per unit of time, from the row's stratum to the column's.
            enter: The label, or the shares by label, at which flows from outside the axis arrive.
            matrices: Further matrices by name, for `mix()` and for flows across strata.
            rates: New expressions for named flows, in place of those derived.
            flows: Further flows.

        >>> from compartments.models import sir
        >>> contacts = {"young": {"young": 8, "old": 2}, "old": {"young": 3, "old": 4}}
        >>> ages = sir.stratify("age", ["young", "old"], mixing=contacts, differ=["gamma"])
        >>> ages.flows[0].rate
        'beta*mix(age_mixing, I/N)'
        """
        operation = Stratify(
            axis, labels, compartments=compartments, differ=differ, parameters=parameters or {},
            mixing=mixing, movement=movement, enter=enter, matrices=matrices or {},
            rates=rates or {}, flows=flows,
        )  # fmt: skip
        return self.of(operation(self._diagram))

    def stage(self, compartment: str, count: int, *, exits: Sequence[str] | None = None) -> Self:
        """A new model in which the wait in a compartment is Erlang, with the same mean.

        Args:
            compartment: The one to split. Its name then stands for the total.
            count: The number of stages.
            exits: The flows that end the wait, or their targets; by default, all that lead to
                another compartment. The rest leave from every stage.

        >>> from compartments.models import seir
        >>> seir.stage("E", 3).compartments
        ('S', 'E_1', 'E_2', 'E_3', 'I', 'R')
        """
        return self.of(Stage(compartment, count, exits=exits)(self._diagram))

    def with_interventions(self, interventions: Sequence[Intervention]) -> Self:
        """A new model with these `interventions` in every run and fit, in place of its own.

        >>> from compartments import Scale
        >>> from compartments.models import sir
        >>> sir.with_interventions([Scale("beta", 0.5, start=30)]).save("lockdown.toml")
        """
        saved = from_plain(to_plain(as_interventions(interventions)))
        return self.of(replace(self._diagram, interventions=tuple(saved)))

    def simulate(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        initial: Mapping[str, Any] | None = None,
        end: "When | None" = None,
        times: "Iterable[When] | None" = None,
        start: "When" = 0,
        method: str = "ode",
        step: float | None = None,
        unit: str = "day",
        substeps: int = 1,
        tolerance: float = 1e-8,
        interventions: Sequence[Intervention] = (),
        hazards: bool = False,
        noise: "GammaNoise | Sequence[GammaNoise] | None" = None,
        replicates: int | None = None,
        seed: int | None = None,
        backend: str = "numba",
    ) -> "Trajectory":
        """Run the model through time. Arrays of values run side by side, as one batch.

        Args:
            parameters: Values by name; by default the model's own.
            initial: The state at `start`. A compartment that is left out starts as the model says,
                or else empty. For a delayed flow, its incidence until then, which may use `t`.
            start, end: Dates or times; `start` is by default 0.
            times: In place of `end`, the only dates or times to report, which need not lie on
                steps. A flow is then what moved since the time before, or since the start.
            method: "ode" (the default, adaptive); "rk4" or "difference" (fixed steps); or
                "multinomial" (Euler-multinomial) or "gillespie", which are stochastic.
            step: The time between rows, in the model's `unit`; by default 1, or among dates a day
                if the unit is a month or a year.
            unit: That of the rates, among dates; by default "day".
            substeps: The fixed steps in a row; by default 1.
            tolerance: The relative error that "ode" allows in a step; by default 1e-8.
            interventions: Those that act beside the model's own.
            hazards: Whether the exits of a discrete step compete, so that none is too long.
            noise: For "multinomial", a `GammaNoise` or a list of them; by default none.
            replicates, seed: For a stochastic method; by default one run, which differs each time.
            backend: "numba" (the default), or "numpy", which compiles nothing.

        >>> from compartments.models import sir
        >>> values = {"beta": [0.4, 0.5], "gamma": 0.25}
        >>> run = sir.simulate(values, initial={"S": 99, "I": 1}, end=9)
        >>> run.to_frame().index.names
        FrozenList(['replicate', 'time'])
        """
        from compartments.language.calendar import Timeline
        from compartments.simulation.run import Solving, simulate
        from compartments.simulation.values import as_mapping

        if (end is None) == (times is None):
            raise CompartmentsError("give either end or times, as in end=100 or times=[0.5, 7].")
        timeline = Timeline.starting(start, step, unit)
        timeline, rows = timeline.through(times) if end is None else (timeline.until(end), None)
        solving = Solving(method, substeps, tolerance, backend, hazards, replicates, seed, noise)
        if own := self._diagram.initial:
            initial = own if initial is None else {**own, **as_mapping(initial, "initial")}
        elif initial is None:
            raise CompartmentsError('give the initial state, as in initial={"S": 999, "I": 1}.')
        return simulate(
            self._diagram,
            parameters,
            initial,
            timeline,
            solving,
            as_interventions(interventions),
            rows,
        )

    def compare(
        self,
        scenarios: Mapping[str, Sequence[Intervention]],
        parameters: Mapping[str, Any] | None = None,
        *,
        outcomes: Sequence[str] | None = None,
        level: float = 0.95,
        **options: Any,
    ) -> Any:
        """A DataFrame of what each scenario averts. All runs use the same random numbers.

        Args:
            scenarios: A list of interventions for each name.
            outcomes: Named flows, taken as totals over the run, or compartments, at its end; by
                default every named flow.
            level: The probability of the interval over the replicates; by default 0.95.
            parameters, options: As for `simulate`.

        >>> from compartments import Scale
        >>> from compartments.models import sir
        >>> table = sir.compare(
        ...     {"masks": [Scale("beta", 0.8, start=10)]}, {"beta": 0.5, "gamma": 0.25},
        ...     initial={"S": 990, "I": 10}, end=200,
        ... )
        >>> round(table.loc[("masks", "infection"), "averted"])
        128
        """
        from compartments.simulation.scenarios import compare

        return compare(
            self._diagram, self.simulate, scenarios, parameters, outcomes, level, options
        )

    def plot(self, *, labels: Literal["rates", "names", "none"] = "rates", ax: Any = None) -> Any:
        """The diagram as a matplotlib figure. Its `labels` are "rates", "names" or "none".

        `ax` is matplotlib axes to draw on; by default a new figure is made.

        >>> from compartments.models import seir
        >>> seir.plot().savefig("seir.pdf")
        """
        from compartments.plots.diagram import draw_diagram

        return shown(draw_diagram(self._diagram, labels=labels, ax=ax), ax)

    def plot_elasticities(
        self, parameters: Mapping[str, Any] | None = None, *, ax: Any = None, **choices: Any
    ) -> Any:
        """A bar for each parameter's elasticity of R0.

        `parameters` and `choices` are as for `elasticities`, and `ax` as for `plot`.

        >>> from compartments.models import sir
        >>> sir.plot_elasticities({"beta": 0.5, "gamma": 0.25}).savefig("elasticities.png")
        """
        from compartments.plots.elasticities import plot_elasticities

        found = self.elasticities(parameters or {}, **choices)
        return shown(plot_elasticities(found, title=self.name, ax=ax), ax)

    def export(self, path: PathLike) -> None:
        """Write a stand-alone numpy module at `path`, with the functions `rates` and `simulate`.

        >>> from compartments.models import sir
        >>> sir.export("sir_numpy.py")
        """
        from compartments.simulation.export import module_source

        write_text(path, module_source(self._diagram))

    @classmethod
    def from_networkx(cls, graph: Any) -> Self:
        """A model from a directed `graph` whose edges carry `rate` or `total`.

        The node "(outside)" is the source of inflows and the target of exits. The graph's own
        attributes may hold `definitions` and `parameters`.

        >>> import networkx as nx
        >>> Model.from_networkx(nx.DiGraph([("I", "R", {"rate": "gamma"})])).compartments
        ('I', 'R')
        """
        return cls.of(graphs.from_graph(graph))

    def to_networkx(self) -> Any:
        """A new `MultiDiGraph` with an edge for each flow, as `from_networkx` reads it.

        A stratified model is written out, with a node for each compartment in each stratum.

        >>> from compartments.models import sir
        >>> list(sir.to_networkx().edges(data="rate"))
        [('S', 'I', 'beta * I / N'), ('I', 'R', 'gamma')]
        """
        return graphs.to_graph(self._diagram)

    def save(
        self,
        path: PathLike,
        parameters: Mapping[str, Any] | None = None,
        *,
        initial: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the model file that `load_model` reads.

        Args:
            path: Where to. It is SBML if its name ends in .xml or .sbml, and otherwise TOML.
            parameters, initial: For SBML, values over the model's own, as for `simulate`.

        >>> from compartments.models import sir
        >>> sir.save("sir.toml")
        >>> sir.save("sir.xml", {"beta": 0.5, "gamma": 0.25}, initial={"S": 999, "I": 1})
        """
        if is_sbml(path):
            from compartments.exchange.sbml.writer import write_sbml
            from compartments.simulation.values import as_mapping, as_parameters

            values, state = as_parameters(parameters), as_mapping(initial, "initial")
            write_sbml(self._diagram, path, values, state)
        elif parameters is not None or initial is not None:
            raise CompartmentsError(
                "a TOML file holds the model as it is. Give the values to Model, or save as .xml."
            )
        else:
            file.write_diagram(self._diagram, path)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._diagram == other.diagram

    def __hash__(self) -> int:
        return hash((self.compartments, self.flows))

    def __reduce__(self) -> tuple[Any, ...]:
        # The interventions go as they are, so that a user's own class travels with them.
        table = file.to_table(self._diagram, with_interventions=False)
        return _from_table, (table, self.interventions)

    def _repr_html_(self) -> str:
        from compartments.display.model import model_html

        return model_html(self._diagram)

    def __repr__(self) -> str:
        title = f" {self.name!r}" if self.name else ""
        return f"<Model{title}: {', '.join(self.compartments)}; {len(self.flows)} flows>"


def _from_table(table: Mapping[str, Any], interventions: tuple[Intervention, ...] = ()) -> Model:
    return Model.of(file.from_table(table, interventions))


def load_model(path: PathLike, *, counted: bool | Sequence[str] = False) -> Model:
    """Read a model file.

    Args:
        path: It is SBML if its name ends in .xml or .sbml, and otherwise TOML.
        counted: The ids of the SBML reactions that become named flows, or True for all; by
            default none, which is quickest. A TOML file names its own.

    >>> from compartments.models import sir
    >>> sir.save("sir.toml")
    >>> load_model("sir.toml") == sir
    True
    """
    if is_sbml(path):
        from compartments.exchange.sbml.reader import read_sbml

        return Model.of(read_sbml(path, counted=counted).diagram)
    if not isinstance(counted, bool):
        raise CompartmentsError("counted is for SBML. In a TOML file, give the flow a name.")
    return Model.of(file.read_diagram(path))
