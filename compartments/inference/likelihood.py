"""The log-likelihood at values on their own scale, and the reason when it is not finite."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartments.codegen.kernel import Kernel
from compartments.diagram.axes import check_differs, entries, is_labelled
from compartments.diagram.diagram import element_name
from compartments.inference.lowering import Block, Lowering
from compartments.inference.measurement import Measurement, log_likelihood, measure
from compartments.inference.posterior import finite_or_impossible
from compartments.language.calendar import moment_text
from compartments.support.arrays import Floats
from compartments.support.errors import (
    CompartmentsError,
    check_known,
    listing,
    located,
    shorten,
    warn,
)

if TYPE_CHECKING:
    from compartments.inference.problem import Problem


class Likelihood:
    def __init__(self, problem: "Problem") -> None:
        self.scope = scope = Lowering(problem, natural=True)
        self.measurements = measure(scope)
        total = scope.build.let(log_likelihood(scope, self.measurements))
        self.kernel = Kernel(*scope.build.finish([total]), problem.backend, wide=True)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        points, batched = as_points(self.scope, values)
        totals = finite_or_impossible(self.kernel(points)[:, 0])
        if batched:
            return totals
        if totals[0] == -np.inf:
            warn(f"the likelihood is 0: {why_impossible(self.scope, self.measurements, points[0])}")
        return float(totals[0])


def as_points(scope: Lowering, values: Mapping[str, Any]) -> tuple[Floats, bool]:
    """Values by name as rows of inputs, and whether they were a batch."""
    names = [block.name for block in scope.blocks]
    values = _by_block(scope, values, names)
    if fixed := [name for name in values if name in scope.values and name not in names]:
        raise CompartmentsError(
            f"{fixed[0]!r} is not estimated as it stands. Give values for {listing(names)}, or "
            "change it with problem.replace(parameters=...)."
        )
    check_known("parameter", values, names)
    parts, batched = [], False
    for block in scope.blocks:
        if block.name not in values:
            raise CompartmentsError(f"no value for {block.name!r}. Give one to {listing(names)}.")
        shape = scope.build.arguments.dimensions(block.value.over)
        try:
            array = _as_array(scope, block, values[block.name])
        except CompartmentsError:
            raise
        except (TypeError, ValueError):
            array = np.array(np.nan)
        array = np.broadcast_to(array, shape) if array.ndim == 0 else array
        if shape not in (array.shape, array.shape[1:]) or not np.isfinite(array).all():
            wanted = f"finite numbers of shape {shape}" if shape else "a finite number"
            raise CompartmentsError(
                f"{block.name!r} takes {wanted}, but is {shorten(values[block.name])}."
            )
        batched |= array.shape != shape
        parts.append(array.reshape(-1, int(np.prod(shape))))
    counts = {len(part) for part in parts} - {1} or {1}
    if len(counts) > 1:
        raise CompartmentsError(f"the batches have lengths {sorted(counts)}. Give them one length.")
    (count,) = counts
    columns = [np.broadcast_to(part, (count, part.shape[1])) for part in parts]
    return np.concatenate([np.empty((count, 0)), *columns], axis=1), batched


def _by_block(scope: Lowering, values: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """A parameter with a prior for each label is a block for each, such as rho[old]."""
    split = {name.partition("[")[0] for name in names} - {*names}
    found: dict[str, Any] = {}
    for name, value in values.items():
        if name in split and is_labelled(scope.diagram, value):
            with located(repr(name)):
                parts = entries(scope.diagram, value, np.nan)
                cells = {element_name(name, cell.values()): leaf for cell, leaf in parts}
            found |= {key: leaf for key, leaf in cells.items() if leaf is not np.nan}
        else:
            found[name] = value
    return found


def _as_array(scope: Lowering, block: Block, value: Any) -> Floats:
    """A value by label gets its strata as its last axes."""
    if not block.value.over.strata or not is_labelled(scope.diagram, value):
        return np.asarray(value, dtype=float)
    axes = [str(scope.labels[axis].name) for axis in block.value.over.strata]
    with located(repr(block.name)):
        check_differs(block.name, scope.axes.of_value(value), axes)
        parts = list(entries(scope.diagram, value))
    shape = np.broadcast_shapes(*(np.shape(leaf) for _, leaf in parts))
    array = np.empty(shape + scope.diagram.shape(axes))
    for cell, leaf in parts:
        at = [scope.diagram.strata[a].index(cell[a]) if a in cell else slice(None) for a in axes]
        array[(..., *at)] = np.asarray(leaf, float)[(..., *[None] * (len(axes) - len(cell)))]
    return array


def why_impossible(scope: Lowering, measurements: list[Measurement], point: Floats) -> str:
    """Names the first thing that the model cannot produce at this point."""
    starts = scope.evaluate(list(scope.initial.values()), point[None])
    for name, start in zip(scope.initial, starts, strict=True):
        if not np.all(start >= 0):
            return f"the initial value of {name!r} comes to {start.min():g}. It must be 0 or more."
    failures = []
    for measurement in measurements:
        series, along = measurement.series, measurement.along
        means = [mean for mean, _ in measurement.moments]
        arguments = [scope.build.let(argument, along) for argument in measurement.arguments]
        outputs = [measurement.log_density, *means, *arguments]
        density, *rest = (array[0] for array in scope.evaluate(outputs, point[None]))
        for entry in np.flatnonzero(finite_or_impossible(density) == -np.inf)[:1]:
            numbers = [f"{array[entry]:.6g}" for array in rest]
            observed = ", ".join(f"{value:.10g}" for value in series.values[entry])
            text = (
                f"{listing(series.columns)} is {observed} at "
                f"{moment_text(scope.timeline.later(series.last[entry]))}, where the model expects "
                f"{', '.join(numbers[: len(means)])}, from {type(series.family).__name__}"
                f"({', '.join(numbers[len(means) :])})."
            )
            if series.transitions and sum(x[entry] for x in rest[len(means) + 1 :]) > 1:
                text += (
                    " More leave the source within this row than it began with, so the counts "
                    "are not binomial: observe the flows as Poisson or NegativeBinomial."
                )
            failures.append((series.last[entry], text))
    if not failures:
        if scope.noise:
            return (
                "a step leaves a compartment empty or negative, which Dirichlet noise cannot. "
                "Give it a positive initial value, or raise substeps."
            )
        return "the priors rule these values out. Check their arguments."
    occupied = [name for name, start in zip(scope.initial, starts, strict=True) if start.any()]
    alone = f" At the start only {listing(occupied)} is occupied." if len(occupied) == 1 else ""
    return (
        f"{min(failures)[1]}{alone} Check that row of the data, the initial state and the fixed "
        "parameters; a negative or undefined expectation can also mean that the step is too long."
    )
