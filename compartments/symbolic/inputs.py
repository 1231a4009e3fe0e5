"""What users give to an analysis, checked and brought to one form."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from compartments.diagram.diagram import Diagram, element_name, without_labels
from compartments.diagram.flatten import flat_outline, flatten, flatten_values
from compartments.language.evaluate import evaluate
from compartments.language.expressions import as_expression, as_text, dependency_order, names_in
from compartments.language.functions import Expr
from compartments.language.varying import Periodic
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, check_known, located, shorten
from compartments.symbolic.seasons import ANY_TIME, IF_PERIODIC, changes_with_time, changing
from compartments.symbolic.vanishing import Vanishing

Given = Mapping[str, Any]  # by name: numbers, arrays, or expressions of parameters
Point = dict[str, Floats]

NUMBERS_AT_ONCE = 2_000_000


def without_strata(
    diagram: Diagram, values: Given | None = None, *states: Given | None
) -> tuple[Any, ...]:
    """The diagram written out, and the values and states by the names that they then have."""
    return flatten(diagram), *by_flat_names(diagram, values, *states)


def by_flat_names(diagram: Diagram, values: Given | None, *states: Given | None) -> list[Any]:
    if not diagram.strata:
        return [values, *states]
    known = {**diagram.defaults, **(values or {})}
    return [given and flatten_values(diagram, given, known) for given in (values, *states)]


def flat_names(diagram: Diagram, names: Any) -> Any:
    """A list of compartments, each stratified one replaced by all of its strata."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return names  # to be refused, or None
    return [
        element_name(name, cell) if name in diagram.compartments else name
        for name in names
        for cell in diagram.cells(diagram.axes_of(name) if name in diagram.compartments else ())
    ]


def is_formula(value: object) -> bool:
    return isinstance(value, str) or hasattr(value, "free_symbols")


def parameter_names(diagram: Diagram, *given: Given | None) -> list[str]:
    """The diagram's parameters, and the names that its defaults and the given formulas use."""
    names = dict.fromkeys([*diagram.parameters, *diagram.defaults])
    for mapping in (diagram.defaults, *given):
        for name, value in (mapping or {}).items():
            if is_formula(value):
                with located(f"the value of {name!r}"):
                    names |= dict.fromkeys(names_in(as_expression(value)))
    compartments = set(diagram.compartments)
    return [name for name in names if name not in compartments]


def check_parameters(diagram: Diagram, values: Given | None, *states: Given | None) -> None:
    """A mistyped name would otherwise leave a default in force."""
    check_mappings(values, *states)
    names = parameter_names(diagram, values, *states)
    if diagram.strata:  # a formula may be given for one stratum
        outline, flat = flat_outline(diagram), by_flat_names(diagram, values, *states)
        own = {*outline.parameters, *outline.defaults}
        names += [name for name in parameter_names(outline, *flat) if name not in own]
    known = dict.fromkeys([*names, "t"])
    check_known("parameter", [name for name in values or {} if name not in known], known)


def check_mappings(*given: object) -> None:
    for mapping in given:
        if mapping is not None and not isinstance(mapping, Mapping):
            raise CompartmentsError(f"expected names with values, but got {shorten(mapping)}.")


def with_feedback_defined(diagram: Diagram, values: Given | None) -> tuple[Diagram, Given | None]:
    """A value that depends on the state, such as "where(I > K, a, b)", is a part of the rates."""
    given = {**diagram.defaults, **(values or {})}
    formulas = {name: x for name, x in given.items() if is_formula(x)}
    if diagram.strata or not formulas:
        return diagram, values
    needs = {name: names_in(as_expression(x)) for name, x in formulas.items()}
    own, found = {*diagram.compartments, *diagram.definitions}, {}
    for name in dependency_order(needs):
        if not own.isdisjoint(needs[name]):
            own.add(name)
            found[name] = as_text(formulas[name])
    if not found:
        return diagram, values
    defaults = {name: x for name, x in diagram.defaults.items() if name not in found}
    diagram = replace(diagram, definitions={**diagram.definitions, **found}, defaults=defaults)
    return diagram, {name: x for name, x in (values or {}).items() if name not in found}


def parameter_values(diagram: Diagram, values: Given | None) -> Point:
    """`values` and the defaults, with formulas worked out."""
    given = {**diagram.defaults, **(values or {})}
    formulas: dict[str, Expr] = {}
    point: Point = {}
    for name, value in given.items():
        with located(f"parameter {name!r}"):
            if is_formula(value):
                formulas[name] = as_expression(value)
            elif isinstance(value, Periodic):
                raise CompartmentsError(
                    f"expected finite numbers, but got {shorten(value)}. {IF_PERIODIC}"
                )
            else:
                point[name] = _numbers(value)
    needs = {name: names_in(formula) for name, formula in formulas.items()}
    order, wanted = dependency_order(needs), set(diagram.parameters)
    own = {without_labels(x) for x in (*diagram.compartments, *diagram.definitions) if formulas}
    for name in reversed(order):
        if name in wanted:
            wanted.update(needs[name])
    for name in order:
        # A default that only served a parameter which now has a value may lack values itself.
        if name in wanted or all(used in point for used in needs[name]):
            with located(f"parameter {name!r}"):
                for used in (x for x in needs[name] if x not in point):
                    if without_labels(used) in own:
                        raise CompartmentsError(
                            f"it depends on the model's {used!r}, but must be a constant here. "
                            "Give it a number, or make it one of the model's definitions."
                        )
                if "t" not in point and changes_with_time(formulas[name], point, Vanishing(())):
                    raise changing("it")
                at = point if "t" in point else point | {"t": ANY_TIME["t"][0]}
                point[name] = _numbers(evaluate(formulas[name], at))
    return point


def state_values(diagram: Diagram, state: Given, parameters: Point, what: str) -> Point:
    """A size for every compartment; those not named are empty."""
    with located(what):
        check_known("compartment", set(state) - set(diagram.compartments), diagram.compartments)
    sizes: Point = {}
    for name in diagram.compartments:
        with located(f"{what} of {name!r}"):
            value = state.get(name, 0.0)
            sizes[name] = _numbers(
                evaluate(as_expression(value), parameters) if is_formula(value) else value
            )
            if np.any(sizes[name] < 0) and name not in diagram.signed:
                raise CompartmentsError("it is below 0. Give a size of 0 or more.")
    return sizes


def batch_shape(*points: Point) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*{value.shape for point in points for value in point.values()})
    except ValueError:
        shapes = {name: v.shape for point in points for name, v in point.items() if v.shape}
        raise CompartmentsError(
            f"the arrays do not broadcast together: {shorten(shapes, 200)}. Give them one shape."
        ) from None


def chunks(width: int, *points: Point) -> Iterator[list[Point]]:
    """The batch in flat pieces that fit in memory, given the numbers that one member takes."""
    shape = batch_shape(*points)
    flat = [
        {k: (v if v.size == 1 else np.broadcast_to(v, shape)).reshape(-1) for k, v in point.items()}
        for point in points
    ]
    length = max(1, NUMBERS_AT_ONCE // width)
    for start in range(0, int(np.prod(shape)), length):
        piece = slice(start, start + length)
        yield [{k: v if v.size == 1 else v[piece] for k, v in point.items()} for point in flat]


def _numbers(value: Any) -> Floats:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise CompartmentsError(f"expected finite numbers, but got {shorten(value)}.")
    return array.astype(float, copy=False)
