"""The parameters as functions of time: numbers, `Periodic` values, and formulas of those and t."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

from compartments.diagram.axes import entries, nested
from compartments.diagram.diagram import Diagram, without_labels
from compartments.diagram.flatten import flat_outline
from compartments.language.distribution import Distribution
from compartments.language.evaluate import evaluate
from compartments.language.expressions import as_expression, dependency_order, names_in, substituted
from compartments.language.functions import TIME, Expr
from compartments.language.varying import Periodic, Varying
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, located, shorten
from compartments.symbolic import inputs
from compartments.symbolic.inputs import Given, Point


class Seasons(NamedTuple):
    """A `Periodic`, whose first season begins at t = 0."""

    length: float  # of one season
    levels: tuple[str, ...]  # the name of each season's value among the constants


@dataclass(frozen=True)
class Forcing:
    """By flat names. The `formulas` use only t, the `constants` and the `seasons`."""

    constants: Point
    seasons: Mapping[str, Seasons]
    formulas: Mapping[str, Expr]

    def members(self, state: Point) -> Iterator[tuple["Forcing", Point]]:
        """One member of the batch at a time, which is what the other methods take."""
        for constants, sizes in inputs.chunks(inputs.NUMBERS_AT_ONCE, self.constants, state):
            yield replace(self, constants=constants), sizes

    @cached_property
    def levels(self) -> Point:
        """The value in each season."""
        return {
            name: np.concatenate([self.constants[level] for level in seasons.levels])
            for name, seasons in self.seasons.items()
        }

    def at(self, times: Floats, within: Floats | None = None) -> Point:
        """The seasons are those at `within`, which decides at the moment that one changes."""
        point = self.constants | {TIME.name: times}
        for name, levels in self.levels.items():
            places = (times if within is None else within) // self.seasons[name].length
            point[name] = levels[places.astype(int) % len(levels)]
        for name, formula in self.formulas.items():
            with located(f"parameter {name!r}"):
                point[name] = np.atleast_1d(evaluate(formula, point))
        return point

    def written_out(self, expression: Expr) -> Expr:
        return substituted(expression, {sympy.Symbol(k): x for k, x in self.formulas.items()})

    def seasons_in(self, expressions: Iterable[Expr]) -> list[str]:
        """Those that the expressions, written out, use, and whose values are not all the same."""
        if not self.seasons:
            return []
        used = {name for expression in expressions for name in names_in(expression)}
        return [name for name, levels in self.levels.items() if name in used and np.ptp(levels)]


def forcing_of(diagram: Diagram, values: Given, *states: Given | None) -> Forcing:
    """Checks the names in `values`, which formulas among the `states` may use too."""
    inputs.check_mappings(values, *states)
    by_season = _by_season(diagram, values)
    inputs.check_parameters(diagram, values, *states, *by_season)
    if TIME.name in values:
        raise CompartmentsError(
            "'t' among the parameters holds the rates at one time, but a period follows them "
            "through all times. Leave out one of the two."
        )
    outline = flat_outline(diagram)
    flat, *flat_seasons = inputs.by_flat_names(diagram, values, *by_season)
    given, seasons = {**outline.defaults, **flat}, {}
    for name, value in flat.items():
        if isinstance(value, Periodic):
            levels = tuple(f"{name}, season {place + 1}" for place in range(len(value.values)))
            seasons[name] = Seasons(value.period / len(levels), levels)
            for level, season in zip(levels, flat_seasons, strict=False):
                given[level] = season.get(name, season.get(without_labels(name)))
    formulas = _in_time(given, seasons)
    for name, own in seasons.items():
        if not formulas.keys().isdisjoint(own.levels):
            raise CompartmentsError(
                f"a season of {name!r} varies in time itself. Multiply two parameters instead."
            )
    varying = dict.fromkeys([*seasons, *formulas], 0.0)  # so that no default takes their place
    point = inputs.parameter_values(outline, given | varying)
    for level in (level for own in seasons.values() for level in own.levels):
        if level not in point:  # it lacks a value, which this names
            with located(f"parameter {level!r}"):
                evaluate(as_expression(given[level]), point)
    constants = {name: value for name, value in point.items() if name not in varying}
    # A default that only served a parameter which now has a value may lack values itself.
    known = set(point)
    wanted = {
        name: formula
        for name, formula in formulas.items()
        if name in outline.parameters or known.issuperset(names_in(formula))
    }
    return Forcing(constants, seasons, wanted)


def _by_season(diagram: Diagram, values: Given) -> list[dict[str, Any]]:
    """The values that hold a `Periodic`, with its first season in its place, its second, ..."""
    count, seasonal = 0, {}
    for name, value in values.items():
        with located(f"parameter {name!r}"):
            for _, leaf in entries(diagram, value):
                if isinstance(leaf, Varying):
                    count, seasonal[name] = max(count, _count_seasons(leaf)), nested(diagram, value)

    def season(value: Any, place: int) -> Any:
        if isinstance(value, Mapping):
            return {label: season(part, place) for label, part in value.items()}
        return value.values[place % len(value.values)] if isinstance(value, Periodic) else value

    return [season(seasonal, place) for place in range(count)]


def _count_seasons(value: Varying) -> int:
    if not isinstance(value, Periodic):
        raise CompartmentsError(
            f"a {type(value).__name__} is not worked out with a period. Give a Periodic, or a "
            "formula in t that repeats."
        )
    if any(isinstance(part, Distribution | Varying) for part in value.parts):
        raise CompartmentsError(f"{shorten(value)} needs a number for each season. Give a list.")
    return len(value.values)


def _in_time(given: Given, seasons: Iterable[str]) -> dict[str, Expr]:
    """The formulas that vary in time, each with the others written out in it."""
    formulas = {}
    for name, value in given.items():
        if inputs.is_formula(value):
            with located(f"parameter {name!r}"):
                formulas[name] = as_expression(value)
    needs = {name: names_in(formula) for name, formula in formulas.items()}
    varying = set(seasons)
    found: dict[Expr, Expr] = {}
    for name in dependency_order(needs):
        if formulas[name].has(TIME) or not varying.isdisjoint(needs[name]):
            varying.add(name)
            found[sympy.Symbol(name)] = substituted(formulas[name], found)
    return {symbol.name: formula for symbol, formula in found.items()}
