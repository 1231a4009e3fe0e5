"""The numbers of the regression: counts, offsets and the design matrix, and whether they do."""

from typing import Any, NamedTuple

import numpy as np

from compartments.language.calendar import moment_text
from compartments.language.counts import Poisson
from compartments.lowering.measurement import read
from compartments.problem import Problem
from compartments.simulation.grid import Origin
from compartments.support.arrays import Floats, Integers
from compartments.support.errors import CompartmentsError, listing

from .layout import Layout, split

_COLLINEAR = 1e-9  # a singular value, with every column of length 1


class Design(NamedTuple):
    """A row for each count, with the observed columns one after another."""

    counts: Floats
    offset: Floats
    matrix: Floats
    sizes: Floats  # infinite for a Poisson count
    series: Integers  # which observation a row belongs to
    rows: Integers  # its row of the timeline

    def where(self, keep: Any) -> "Design":
        return Design(*(array[keep] for array in self))

    def describe(self, problem: Problem, row: int) -> str:
        when = moment_text(problem.spec.table.timeline.later(self.rows[row]))
        columns = problem.spec.series[self.series[row]].columns
        return f"{listing(columns)} is {self.counts[row]:g} at {when}"


def evaluate_design(problem: Problem, layout: Layout) -> Design:
    """The offset is what is left of log(mean) when the terms are taken from it.

    The mean comes from the problem's own program, with coefficients as near 0 as priors allow.
    """
    posterior = problem.posterior
    scope, parts = posterior.scope, []
    reference = layout.nearest_inside(np.zeros(posterior.dimension))
    point = layout.points(reference)[None]
    terms = split(problem)
    readings = read(list(terms), lambda m: [*m.arguments, *terms[m].values()], point)
    for number, (series, measurement, arrays) in enumerate(readings):
        mean, *rest = (array[0] for array in arrays)
        sizes = np.full(len(mean), np.inf) if isinstance(series.family, Poisson) else rest.pop(0)
        matrix = np.zeros((len(mean), posterior.dimension))
        with np.errstate(all="ignore"):
            for (name, _), multiplier in zip(terms[measurement], rest, strict=True):
                positions = scope.positions.get(Origin.of(name))
                at = positions.of_row[np.maximum(series.last - 1, 0)] if positions else [0]
                matrix += multiplier[:, None] * layout.curves[name][at]
            # 0 to an unknown power is taken as 0. The fit checks that against its estimate.
            empty = (mean == 0) | np.any([np.isneginf(x) for x in rest], axis=0)
            matrix[empty] = 0
            offset = np.where(empty, -np.inf, np.log(mean) - matrix @ reference)
        numbers = np.full(len(mean), number)
        parts.append(Design(series.values[:, 0], offset, matrix, sizes, numbers, series.last))
    return Design(*map(np.concatenate, zip(*parts, strict=True)))


def informative(problem: Problem, design: Design) -> Design:
    """Without the rows in which nothing is expected and nothing was seen."""
    empty = np.isneginf(design.offset)
    for rows, why in (
        (empty & (design.counts > 0), "the expected count is 0 whatever the unknowns"),
        (~empty & ~np.isfinite(design.offset), "the expected count is negative or undefined"),
        (~(design.sizes > 0), "the size is not above 0"),
    ):
        if rows.any():
            others = f" (and in {rows.sum() - 1} more rows)" if rows.sum() > 1 else ""
            raise CompartmentsError(
                f"{design.describe(problem, int(rows.argmax()))}, where {why}{others}. Check the "
                "columns that it is computed from, or mark the count as missing."
            )
    if not design.counts.any():
        raise CompartmentsError(
            "every count is 0, so the best fit is an expected count of 0, which has no logarithm "
            "or standard error. Use a sampler with a proper prior to get an upper limit."
        )
    return design.where(~empty)


def check_identified(layout: Layout, design: Design) -> None:
    """Refuse terms for which the likelihood has no single, finite maximum."""
    matrix = design.matrix[:, layout.free]
    lengths = np.linalg.norm(matrix, axis=0)

    def named(weights: Floats) -> str:
        involved = np.abs(weights) > 1e-6 * np.abs(weights).max()
        return listing(layout.labels[place] for place in layout.free[involved])

    if not lengths.all():
        raise CompartmentsError(
            f"no count bears on {named(1.0 * (lengths == 0))}: its term is 0 in every usable row. "
            "Fix it at a number, or merge its phase or season with another."
        )
    matrix = matrix / lengths
    loose = _null_space(matrix[design.counts > 0])
    if not loose.size:
        return
    if (ridge := _null_space(matrix)).size:
        raise CompartmentsError(
            f"the data cannot tell {named(np.abs(ridge).max(axis=1))} apart, since their terms are "
            "collinear or outnumber the counts. Fix one of them at a number."
        )
    from scipy.optimize import linprog

    # Is there a direction that leaves every count above 0 alone, and only lowers the others?
    zeros = matrix[design.counts == 0] @ loose
    found = linprog(zeros.sum(axis=0), zeros, np.zeros(len(zeros)), bounds=(-1, 1))
    if found.success and found.fun < -1e-7:
        raise CompartmentsError(
            f"the estimate of {named(loose @ found.x)} runs off to 0 or infinity, since the "
            "counts that would hold it are all 0. Merge its phase or season with another, fix it, "
            "or use a sampler with a proper prior."
        )


def _null_space(matrix: Floats) -> Floats:
    _, values, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return np.asarray(directions[np.sum(values > _COLLINEAR) :].T)
