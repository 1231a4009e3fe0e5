"""Derives a problem's regression, solves it, and refuses an answer that cannot be right."""

from typing import NamedTuple

import numpy as np

from compartments.lowering.measurement import read
from compartments.problem import Problem
from compartments.results.delta import DRAWS, normal_draws
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError

from .design import Design, check_identified, evaluate_design, informative
from .layout import Layout
from .solver import Solution, Solver

_LARGEST_LOG = 340  # beyond it, a value's square overflows
_MOST_REDRAWS = 100


class Regression(NamedTuple):
    layout: Layout
    solution: Solution
    unused: int  # rows in which nothing is expected or seen

    @property
    def root(self) -> Floats:
        """Of the covariance, which is singular where a smooth term's scale came out as 0."""
        errors = np.sqrt(np.diag(self.solution.covariance))
        units = np.where(errors > 0, errors, 1.0)
        variances, axes = np.linalg.eigh(self.solution.covariance / np.outer(units, units))
        return np.asarray(errors[:, None] * axes * np.sqrt(variances.clip(0)))

    def draw(self, rng: np.random.Generator, count: int = DRAWS) -> Floats:
        """Coefficients from the normal approximation, cut off at the priors' bounds."""
        centre, root = self.solution.coefficients, self.root
        draws = normal_draws(centre, root, rng, count)
        for _ in range(_MOST_REDRAWS):
            if not (outside := ~self.layout.inside(draws).all(axis=1)).any():
                break
            draws[outside] = centre + rng.standard_normal((outside.sum(), len(centre))) @ root.T
        return draws

    def points(self, coefficients: Floats) -> Floats:
        return self.layout.points(self.layout.nearest_inside(coefficients))


def regress(problem: Problem, quasi: bool) -> Regression:
    layout = Layout(problem)
    if quasi and any(place is not None for place in layout.size_places):
        raise CompartmentsError(
            "quasi and an estimated size both measure the overdispersion. Choose one of them."
        )
    whole = evaluate_design(problem, layout)
    design = informative(problem, whole)
    check_identified(layout, design)
    try:
        solution = Solver(layout, design, quasi=quasi).solve()
    except np.linalg.LinAlgError:
        raise CompartmentsError(
            "the counts are too few or too uneven to fit so many terms. Use fewer knots or "
            "phases, or fix the scale of a smooth term."
        ) from None
    if quasi and solution.statistics["residual_df"] < 0.5:
        raise CompartmentsError(
            "the terms fit every count exactly, so quasi has no overdispersion to measure. Use "
            "fewer."
        )
    _check_bounds(layout, solution)
    _check_means(problem, layout, whole, solution)
    return Regression(layout, solution, len(whole.counts) - len(design.counts))


def _check_bounds(layout: Layout, solution: Solution) -> None:
    for place in layout.free[layout.logged[layout.free]]:
        estimate, error = solution.coefficients[place], solution.covariance[place, place] ** 0.5
        if abs(estimate) + 5 * error > _LARGEST_LOG:
            raise CompartmentsError(
                f"{layout.label(place)} is {estimate:.4g} with a standard error of {error:.3g}, "
                "too extreme for a number. Centre the other terms, as in (year - 2020)."
            )
    for place in np.flatnonzero(~layout.inside(solution.coefficients)):
        value = layout.natural(solution.coefficients)[place]
        raise CompartmentsError(
            f"the estimate of {layout.labels[place]!r} is {value:.6g}, outside the bounds of its "
            f"prior ({layout.lower[place]:g} to {layout.upper[place]:g}). Widen them, as with "
            "Flat, or use an estimator that keeps within them, such as MaximumPosterior."
        )


def _check_means(problem: Problem, layout: Layout, whole: Design, solution: Solution) -> None:
    """The problem's own program must expect what the regression does."""
    posterior = problem.posterior
    point = layout.points(solution.coefficients)[None]
    readings = read(posterior.likelihood.measurements, lambda m: m.moments[0][:1], point)
    actual = np.concatenate([reading.arrays[0][0] for reading in readings])
    fitted = np.zeros(len(actual))
    fitted[np.isfinite(whole.offset)] = solution.means
    if (wrong := ~(np.abs(actual - fitted) <= 1e-6 * fitted + 1e-100)).any():
        row = int(wrong.argmax())
        raise CompartmentsError(
            f"{whole.describe(problem, row)}, where the regression expects {fitted[row]:.6g} but "
            f"the model {actual[row]:.6g}. So the mean is not log-linear there, as with 0 to a "
            "negative power. Mark that count as missing, or use another estimator."
        )
