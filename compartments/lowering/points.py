"""Turns the values that a user gives to the unknowns into a program's inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from compartments.diagram.axes import check_differs, entries, is_labelled
from compartments.diagram.diagram import element_name
from compartments.lowering.scope import FitScope, Unknown
from compartments.simulation.grid import Origin
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, check_known, listing, located, shorten


def as_points(scope: FitScope, values: Mapping[str, Any]) -> tuple[Floats, bool]:
    """Values by name as rows of inputs, and whether they were a batch."""
    names = [unknown.label for unknown in scope.unknowns]
    values = _by_unknown(scope, values)
    if fixed := [name for name in values if name in scope.values and name not in names]:
        raise CompartmentsError(
            f"{fixed[0]!r} is not estimated as it stands. Give values for {listing(names)}, or "
            "change it with problem.replace(parameters=...)."
        )
    check_known("parameter", values, names)
    parts, batched = [], False
    for unknown in scope.unknowns:
        if unknown.label not in values:
            raise CompartmentsError(
                f"no value for {unknown.label!r}. Give one to {listing(names)}."
            )
        shape = scope.build.arguments.dimensions(unknown.value.over)
        try:
            array = _as_array(scope, unknown, values[unknown.label])
        except CompartmentsError:
            raise
        except (TypeError, ValueError):
            array = np.array(np.nan)
        array = np.broadcast_to(array, shape) if array.ndim == 0 else array
        if shape not in (array.shape, array.shape[1:]) or not np.isfinite(array).all():
            wanted = f"finite numbers of shape {shape}" if shape else "a finite number"
            raise CompartmentsError(
                f"{unknown.label!r} takes {wanted}, but is {shorten(values[unknown.label])}."
            )
        batched |= array.shape != shape
        parts.append(array.reshape(-1, int(np.prod(shape))))
    counts = {len(part) for part in parts} - {1} or {1}
    if len(counts) > 1:
        raise CompartmentsError(f"the batches have lengths {sorted(counts)}. Give them one length.")
    (count,) = counts
    columns = [np.broadcast_to(part, (count, part.shape[1])) for part in parts]
    return np.concatenate([np.empty((count, 0)), *columns], axis=1), batched


def _by_unknown(scope: FitScope, values: Mapping[str, Any]) -> dict[str, Any]:
    """A parameter with a prior for each label is an unknown for each, such as rho[old]."""
    split = {(origin.owner, origin.role) for origin, *_ in scope.unknowns if origin.cell}
    split_labels = {Origin.of(owner).part(role).label if role else owner for owner, role in split}
    found: dict[str, Any] = {}
    for name, value in values.items():
        if name in split_labels and is_labelled(scope.diagram, value):
            with located(repr(name)):
                parts = entries(scope.diagram, value, np.nan)
                cells = {element_name(name, cell.values()): leaf for cell, leaf in parts}
            found |= {key: leaf for key, leaf in cells.items() if leaf is not np.nan}
        else:
            found[name] = value
    return found


def _as_array(scope: FitScope, unknown: Unknown, value: Any) -> Floats:
    """A value by label gets its strata as its last axes."""
    if not unknown.value.over.strata or not is_labelled(scope.diagram, value):
        return np.asarray(value, dtype=float)
    axes = [str(scope.labels[axis].name) for axis in unknown.value.over.strata]
    with located(repr(unknown.label)):
        check_differs(unknown.label, scope.axes.of_value(value), axes)
        parts = list(entries(scope.diagram, value))
    shape = np.broadcast_shapes(*(np.shape(leaf) for _, leaf in parts))
    array = np.empty(shape + scope.diagram.shape(axes))
    for cell, leaf in parts:
        at = [scope.diagram.strata[a].index(cell[a]) if a in cell else slice(None) for a in axes]
        array[(..., *at)] = np.asarray(leaf, float)[(..., *[None] * (len(axes) - len(cell)))]
    return array
