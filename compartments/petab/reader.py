"""Makes a `Problem` of a PEtab problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import sympy

from compartments.exchange.sbml.names import RESERVED, Names
from compartments.exchange.sbml.reader import read_sbml
from compartments.language.distribution import Distribution
from compartments.language.functions import TIME, Expr
from compartments.language.observations import Observe
from compartments.model import Model
from compartments.petab.files import Files, Row, checked_id, is_number, read_files, unsupported
from compartments.petab.formulas import ids_in
from compartments.petab.measurements import Column, Group, grouped, tabulated
from compartments.petab.priors import prior_of
from compartments.problem import Problem
from compartments.simulation.interventions import names_needed
from compartments.simulation.values import names_reached, symbols
from compartments.support.errors import CompartmentsError, check_known, listing, located, warn
from compartments.support.files import PathLike

_FEWEST_ROWS, _MOST_ROWS = 5, 500  # between which a step is one unit of the model's time
_BUILT_IN = {"time": TIME, "pi": sympy.Float(math.pi)}  # unless the problem has these ids


def load_petab(path: PathLike) -> Problem:
    """The problem of the PEtab YAML file at `path`. What is not supported is refused by name.

    Its unknowns have the parameter table's ids, on the linear scale, and `problem.nominal` has
    their nominal values. Several conditions become strata.

    >>> load_petab("problem.yaml")
    Traceback (most recent call last):
    compartments.support.errors.CompartmentsError: problem.yaml: there is no such file. ...
    """
    with located(str(path)):
        return _Reader(read_files(Path(path))).problem()


class _Reader:
    def __init__(self, files: Files) -> None:
        self.files, self.groups = files, grouped(files)
        self.conditions = {x.condition: files.conditions[x.condition] for x in self.groups}
        cells = [x for row in self.conditions.values() for x in _settings(row).items()]
        self.set_by_condition = dict.fromkeys(name for name, _ in cells)
        self.in_formulas = [x for group in self.groups for x in group.ids]
        ids = [*files.parameters, *self.set_by_condition, *self.in_formulas]
        self.imported = read_sbml(files.model, [*ids, *(x for _, x in cells)])
        diagram = self.imported.diagram
        self.names = Names([*RESERVED, *diagram.declared, *diagram.defaults])
        # What only the tables know, such as a scaling or the noise's sd.
        self.own = {
            x: self.names.new(x)
            for x in dict.fromkeys([*files.parameters, *self.set_by_condition])
            if x not in self.imported.names
        }

    def problem(self) -> Problem:
        for group in self.groups:
            with group.observable.blamed():
                self._check_not_ambiguous(group)
        data, columns = tabulated(self.groups, self._meaning, self.names)
        values, nominal = self._parameters()
        by_condition = self._by_condition()
        model, initial = Model.of(self.imported.diagram), {}
        if len(self.conditions) > 1:
            of_model = {k: x for k, x in by_condition.items() if k not in self.own.values()}
            model = self._stratified(model, of_model)
            values |= by_condition
            initial = {
                k: dict.fromkeys(self.conditions, x) for k, x in model.diagram.initial.items()
            }
        else:
            values |= {name: next(iter(x.values())) for name, x in by_condition.items()}
        values = self._needed(model, values, columns)
        if (last := float(data.index[-1])) == 0:
            data.loc[1.0] = math.nan  # a problem needs one step
        usual = last == 0 or _FEWEST_ROWS <= last <= _MOST_ROWS
        problem = Problem(
            model, data, observations=[self._observation(x, model, values) for x in columns],
            parameters=values, initial=initial, start=0,
            nominal={k: x for k, x in nominal.items() if k in values},
            step=1 if usual else 10.0 ** math.floor(math.log10(last / 20)),
        )  # fmt: skip
        for column, fitted in zip(columns, problem.spec.series, strict=True):
            if len(fitted.last) < len(column.group.times):
                raise _at_time_0(column, "the initial state cannot give")
        return problem

    def _check_not_ambiguous(self, group: Group) -> None:
        """In its noise, an observable's id stands for its value."""
        name, row = group.name, group.observable
        taken = name in self.imported.names or name in self.own
        if (
            taken
            and row.text("observableFormula") != name
            and name in ids_in(row.text("noiseFormula"))
        ):
            raise CompartmentsError(
                f"in noiseFormula, {name!r} could be the observable, or what else has that id. "
                "Rename the observable."
            )

    def _meaning(self, name: str) -> Expr:
        known = {**self.imported.names, **self.own}
        if name in _BUILT_IN and name not in known:
            return _BUILT_IN[name]
        if name not in known:
            raise CompartmentsError(
                f"{name!r} is not in the model, the parameter table or the condition table. Add "
                "it, or correct the id."
            )
        return sympy.Symbol(known[name])

    def _setting(self, name: str) -> str:
        """The parameter that gives an id its value, or its initial value."""
        if name in self.imported.names and name not in self.imported.settings:
            raise CompartmentsError(
                f"an assignment rule gives {name!r} its value, so no table can. Remove one."
            )
        return self.own.get(name) or self.imported.settings[name]

    def _parameters(self) -> tuple[dict[str, Any], dict[str, float]]:
        """Each one's value or prior, and the nominal values of those that are estimated."""
        values: dict[str, Any] = {}
        nominal = {}
        for name, row in self.files.parameters.items():
            with row.blamed():
                if name in self.set_by_condition:
                    raise CompartmentsError(f"the condition table sets {name!r} too. Remove one.")
                own, estimate = self._setting(name), row.number("estimate")
                if estimate not in (0, 1):
                    raise CompartmentsError(f"estimate must be 0 or 1, but is {estimate:g}.")
                values[own] = prior_of(row) if estimate else row.number("nominalValue")
                if isinstance(values[own], Distribution) and row.text("nominalValue"):
                    nominal[own] = row.number("nominalValue")
        return values, nominal

    def _by_condition(self) -> dict[str, dict[str, Any]]:
        """An empty cell leaves the model's own value."""
        found: dict[str, dict[str, Any]] = {}
        for label, row in self.conditions.items():
            for name in self.set_by_condition:
                with row.blamed():
                    own, text = self._setting(name), row.text(name)
                    if name in self.own and name not in self.in_formulas:
                        check_known("id of the model", [name], self.imported.names)
                    if is_number(text):
                        value: Any = row.number(name)
                    elif text:
                        self._meaning(checked_id(text, name))
                        value = f"`{self._setting(text)}`"
                    elif (value := self.imported.diagram.defaults.get(own)) is None:
                        raise CompartmentsError(f"{name!r} has no value here or in the model.")
                found.setdefault(own, {})[label] = value
        return found

    def _stratified(self, model: Model, values: Mapping[str, Any]) -> Model:
        """Each condition is a whole copy, with all of every inflow and of the initial state."""
        labels, whole = list(self.conditions), self.names.new("inflow_share")
        diagram, shares = model.diagram, {whole: dict.fromkeys(labels, 1)}
        flows = [
            x if x.source else x.resized(x.written * sympy.Symbol(whole)) for x in diagram.drawn
        ]
        copied = Model.of(replace(diagram, flows=tuple(flows)))
        return copied.stratify(
            self.names.new("condition"), labels, compartments=diagram.compartments,
            mixing="separate",
            parameters={**values, **(shares if whole in copied.parameter_names else {})},
        )  # fmt: skip

    def _needed(
        self, model: Model, values: dict[str, Any], columns: list[Column]
    ) -> dict[str, Any]:
        """A table may hold parameters that serve only conditions or observables without data."""
        diagram = model.diagram
        roots = [*symbols([*diagram.parameters, *names_needed(diagram.interventions)])]
        roots += [*diagram.initial.values(), *(column.distribution for column in columns)]
        needed = names_reached(roots, diagram, {**diagram.defaults, **values})
        if idle := [
            k for k, x in values.items() if k not in needed and isinstance(x, Distribution)
        ]:
            warn(f"no measurement depends on {listing(idle)}, so it is not estimated.")
        return {name: value for name, value in values.items() if name in needed}

    def _observation(self, column: Column, model: Model, values: Mapping[str, Any]) -> Observe:
        diagram = model.diagram
        reached = names_reached([column.distribution], diagram, {**diagram.defaults, **values})
        if 0 in column.group.times and reached.isdisjoint(diagram.compartments):
            raise _at_time_0(column, "no species bears on")
        differs = any(diagram.axes_of(x) or isinstance(values.get(x), dict) for x in reached)
        stratum = column.group.condition if differs else None
        return Observe(column.name, column.distribution, stratum=stratum)


def _at_time_0(column: Column, which: str) -> CompartmentsError:
    what = f"a measurement of {column.group.name!r} at time 0, which {which},"
    return unsupported(what, "Remove it, or give it a time just after 0.")


def _settings(condition: Row) -> dict[str, str]:
    with condition.blamed():
        cells = condition.cells.items()
        return {
            checked_id(k, "a column"): x
            for k, x in cells
            if k not in ("conditionId", "conditionName")
        }
