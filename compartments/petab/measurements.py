"""Turns the measurement table into columns of data, each with the distribution that it follows."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import pandas as pd
import sympy

from compartments.exchange.sbml.names import Names
from compartments.language.continuous import LogNormal, Normal
from compartments.language.distribution import Distribution
from compartments.language.expressions import as_text
from compartments.language.functions import Expr
from compartments.language.laplace import Laplace, LogLaplace
from compartments.petab.files import Files, Row, as_number, checked_id, is_number, unsupported
from compartments.petab.formulas import ids_in, read_formula
from compartments.petab.priors import SCALES
from compartments.support.errors import CompartmentsError, check_known, located

_FORMULAS = {"observable": "observableFormula", "noise": "noiseFormula"}
_FAMILIES = {"normal": (Normal, LogNormal), "laplace": (Laplace, LogLaplace)}


class Group(NamedTuple):
    """The measurements of one observable in one condition, whose placeholders name the same ids."""

    observable: Row
    condition: str
    times: list[float]
    values: list[float]
    placeholders: dict[str, str | list[float]]  # an id, or a number for each measurement

    @property
    def name(self) -> str:
        return self.observable.text("observableId")

    @property
    def ids(self) -> list[str]:
        """Those of the model and of the parameter table that it may use."""
        with self.observable.blamed():
            written = [x for name in _FORMULAS.values() for x in ids_in(self.observable.text(name))]
        named = (self.placeholders.get(x, x) for x in written)
        return [x for x in named if isinstance(x, str)]


class Column(NamedTuple):
    name: str
    distribution: Distribution
    group: Group


def grouped(files: Files) -> list[Group]:
    groups: dict[tuple[object, ...], Group] = {}
    for row in files.measurements:
        with row.blamed():
            if row.text("preequilibrationConditionId"):
                raise unsupported(
                    "pre-equilibration (preequilibrationConditionId)",
                    "Give the steady state as the initial values.",
                )
            if (time := row.number("time", finite=False)) == float("inf"):
                raise unsupported("a measurement at steady state (time inf)", "Give a late time.")
            if time < 0:
                raise CompartmentsError(f"the time is {time:g}, but a simulation starts at 0.")
            name, condition = row.id("observableId"), row.id("simulationConditionId")
            check_known("observable", [name], files.observables)
            check_known("condition", [condition], files.conditions)
            observable, value = files.observables[name], row.number("measurement")
            given = dict(_placeholders(row, observable))
            key = name, condition, *(x if isinstance(x, str) else None for x in given.values())
            empty = {k: x if isinstance(x, str) else list[float]() for k, x in given.items()}
            group = groups.setdefault(key, Group(observable, condition, [], [], empty))
            group.times.append(time)
            group.values.append(value)
            for own, number in zip(group.placeholders.values(), given.values(), strict=True):
                if isinstance(own, list):
                    own.append(float(number))
    if not groups:
        raise CompartmentsError("there are no measurements. Add some to the measurement table.")
    return list(groups.values())


def _placeholders(row: Row, observable: Row) -> Iterator[tuple[str, str | float]]:
    name = observable.text("observableId")
    formulas = " ".join(map(observable.text, _FORMULAS.values()))
    for kind in _FORMULAS:
        column, prefix, suffix = f"{kind}Parameters", f"{kind}Parameter", f"_{name}"
        # From the text, since one that cancels out still takes a value.
        numbers = re.findall(rf"\b{prefix}([0-9]{{1,8}}){suffix}\b", formulas)
        count = max(map(int, numbers), default=0)
        if len(given := row.parts(column)) != count:
            raise CompartmentsError(
                f"{column} has {len(given)} value(s), but the formulas of {name!r} have {count} "
                "placeholder(s). Give one for each, with ; between them."
            )
        for number, text in enumerate(given, 1):
            value = as_number(text, column) if is_number(text) else checked_id(text, column)
            yield f"{prefix}{number}{suffix}", value


def tabulated(
    groups: list[Group], meaning: Callable[[str], Expr], names: Names
) -> tuple[pd.DataFrame, list[Column]]:
    """A placeholder whose number differs within a group gets a column of its own."""
    conditions: dict[str, set[str]] = defaultdict(set)
    for group in groups:
        conditions[group.name].add(group.condition)
    data: dict[str, pd.Series] = {}
    columns, headings = [], Names(["time", "draw", "chain", "replicate"])
    for group in groups:
        several = len(conditions[group.name]) > 1
        name = headings.new(f"{group.name}_{group.condition}" if several else group.name)
        index = pd.MultiIndex.from_arrays([group.times, list(_replicates(group.times))])
        data[name], known = pd.Series(group.values, index), {}
        for placeholder, given in group.placeholders.items():
            if isinstance(given, str):
                with located(f"{placeholder} of the measurements"):
                    known[placeholder] = meaning(given)
            elif len(set(given)) == 1:
                known[placeholder] = sympy.Float(given[0])
            else:
                known[placeholder] = sympy.Symbol(own := headings.new(names.new(placeholder)))
                data[own] = pd.Series(given, index)
        with group.observable.blamed():
            columns.append(Column(name, _distribution(group, known, meaning), group))
    frame = pd.concat(data, axis=1).sort_index().droplevel(1).rename_axis("time")
    return frame, columns


def _replicates(times: list[float]) -> Iterator[int]:
    seen: Counter[float] = Counter()
    for time in times:
        yield seen[time]
        seen[time] += 1


def _distribution(
    group: Group, known: dict[str, Expr], meaning: Callable[[str], Expr]
) -> Distribution:
    def formula(column: str) -> Expr:
        with located(column):
            return read_formula(row.text(column), lambda x: known[x] if x in known else meaning(x))

    row = group.observable
    known[group.name] = value = formula("observableFormula")  # the noise may depend on it
    noise = formula("noiseFormula")
    plain, logarithmic = _FAMILIES[row.choice("noiseDistribution", list(_FAMILIES))]
    if (scale := SCALES[row.choice("observableTransformation", list(SCALES))]) is None:
        return plain(_plain(value), _plain(noise))
    return logarithmic(f"log({as_text(value)})", _plain(noise if scale == 1 else scale * noise))


def _plain(value: Expr) -> float | str:
    return float(value) if value.is_number else as_text(value)
