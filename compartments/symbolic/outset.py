"""A model as it stands at its start, which is where R0 is taken if it has an initial state."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import sympy

from compartments.diagram.axes import from_entries
from compartments.diagram.diagram import Diagram, element_name
from compartments.diagram.flatten import flat_outline, flatten_values
from compartments.language.conditions import choice
from compartments.language.evaluate import evaluate
from compartments.language.expressions import (
    as_expression,
    as_text,
    dependency_order,
    names_in,
    substituted,
)
from compartments.language.functions import TIME, Expr
from compartments.language.interventions import Set
from compartments.language.parser import parse_condition
from compartments.support.arrays import is_number
from compartments.support.errors import CompartmentsError, located
from compartments.symbolic.inputs import Given, check_mappings, is_formula, parameter_values


class Outset(NamedTuple):
    diagram: Diagram
    initial: Given | None
    disease_free: Given | None


def outset(
    diagram: Diagram, initial: Given | None, disease_free: Given | None = None, *,
    holds_time: bool = True,
) -> Outset:  # fmt: skip
    """With the default state filled in, and `t` at 0 by default if there is one and `holds_time`.

    A signed compartment without flows is a parameter that events set, and so becomes one.
    """
    check_mappings(initial, disease_free)
    if not (diagram.initial or diagram.signed):
        return Outset(diagram, initial and _resolved(diagram, initial), disease_free)
    state = _resolved(diagram, {**diagram.initial, **(initial or {})})
    if diagram.strata:
        state |= dict(_settings_by_label(diagram, state))
    if diagram.initial and diagram.interventions:
        state |= _set_at_start(diagram, state)
    if disease_free is not None:
        still = diagram.constant & diagram.initial.keys()
        disease_free = {name: state[name] for name in sorted(still)} | dict(disease_free)
    levels = {name: (disease_free or state).get(name, 0.0) for name in diagram.settings}
    if holds_time and diagram.initial and _names_time(diagram):
        levels[TIME.name] = 0
    start, chosen = (
        x and {name: size for name, size in x.items() if name not in levels}
        for x in (state, disease_free)
    )
    return Outset(with_settings(diagram, levels), start or None, chosen)


def with_settings(diagram: Diagram, defaults: Given) -> Diagram:
    """With its `settings` as parameters. The last is kept, and with it all that was derived."""
    if not (defaults or diagram.settings):
        return diagram
    plain = all(is_number(x) or isinstance(x, str) for x in defaults.values())
    last = vars(diagram).get("_with_settings")
    if plain and last and last[0] == (diagram.defaults, defaults):
        found: Diagram = last[1]
        return found
    settings = set(diagram.settings)
    found = replace(
        diagram, defaults={**diagram.defaults, **defaults}, initial={},
        compartments=tuple(name for name in diagram.compartments if name not in settings),
        signed=tuple(name for name in diagram.signed if name not in settings),
    )  # fmt: skip
    if plain:
        vars(diagram)["_with_settings"] = (dict(diagram.defaults), defaults), found
    return found


def _settings_by_label(diagram: Diagram, state: Given) -> Iterator[tuple[str, Any]]:
    """Each that is a formula in stratified compartments, with their sizes put in."""
    formulas = {x: as_expression(state[x]) for x in diagram.settings if is_formula(state.get(x))}
    names = [x for x, value in formulas.items() if {*names_in(value)} & {*diagram.compartments}]
    flat = _resolved(flat_outline(diagram), flatten_values(diagram, state)) if names else {}
    for name in names:
        axes = diagram.axes_of(name)
        cells = (dict(zip(axes, labels, strict=True)) for labels in diagram.cells(axes))
        yield name, from_entries((x, flat[element_name(name, x.values())]) for x in cells)


def _set_at_start(diagram: Diagram, state: Given) -> Iterator[tuple[str, str]]:
    """What row 0 of a run shows of each `Set` whose condition holds then, at the defaults."""
    if diagram.strata or not all(is_number(x) or is_formula(x) for x in state.values()):
        return
    sizes = {sympy.Symbol(name): as_expression(state.get(name, 0)) for name in diagram.compartments}

    def at_start(value: Expr) -> Expr:
        return substituted(diagram.expand(value), sizes | {TIME: sympy.S.Zero})

    for event in diagram.interventions:
        if isinstance(event, Set) and event.when and event.at_start:
            condition = at_start(parse_condition(event.when))
            with suppress(CompartmentsError):  # a value is missing, so it is not known to hold
                if evaluate(condition, parameter_values(diagram, {TIME.name: 0})):
                    for name, value in event.values.items():
                        before = at_start(sympy.Symbol(name))
                        yield (
                            name,
                            as_text(choice(condition, at_start(as_expression(value)), before)),
                        )


def _names_time(diagram: Diagram) -> bool:
    formulas = [as_expression(x) for x in diagram.defaults.values() if isinstance(x, str)]
    formulas += [*diagram.defined.values(), *(flow.written for flow in diagram.flows)]
    return any(formula.has(TIME) for formula in formulas)


def _resolved(diagram: Diagram, state: Given) -> dict[str, Any]:
    """With sizes such as "N - I" in terms of parameters alone, as far as the others are plain."""
    formulas: dict[str, Expr] = {}
    for name, size in state.items():
        if is_formula(size):
            with located(f"initial of {name!r}"):
                formulas[name] = as_expression(size)
    # A definition such as N = S + I + R may stand for a size in its own right, as in S = "N".
    for name, formula in formulas.items():
        if name in diagram.initial and state[name] == diagram.initial[name]:
            formulas[name] = substituted(diagram.expand(formula), {TIME: sympy.S.Zero})
    needs = {name: names_in(formula) for name, formula in formulas.items()}
    known, found = {}, dict(state)
    for name in {x for names in needs.values() for x in names}.intersection(diagram.compartments):
        if is_number(size := state.get(name, 0)) and not diagram.axes_of(name):
            known[sympy.Symbol(name)] = as_expression(size)
    for name in dependency_order(needs):
        known[sympy.Symbol(name)] = value = substituted(formulas[name], known)
        found[name] = as_text(value)
    return found
