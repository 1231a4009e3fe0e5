"""The estimator: derive the regression, solve it, and say what is wrong with the answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
from scipy import special

from compartments.inference.estimator import Estimator, Need
from compartments.inference.problem import Problem
from compartments.support.errors import CompartmentsError, listing, shorten

from .design import Design, check_identified, evaluate_design, informative
from .layout import Layout
from .result import RegressionFit
from .solver import Solution, Solver

_LARGEST_LOG = 340  # beyond it, a value's square overflows


def _not_log_linear(problem: Problem) -> str | None:
    try:
        Layout(problem)
    except CompartmentsError as error:
        return str(error)
    return None


@dataclass(frozen=True, kw_only=True)
class PoissonGLM(Estimator):
    """Poisson or negative-binomial regression, with the design derived from the problem.

    A prior only marks an unknown and bounds it: its density plays no part. The scale of a smooth
    term is chosen by REML unless it is a number. With `quasi`, each column's variance is a
    multiple, 1 or more, of its distribution's. docs/glm.md has the rest.

    >>> import pandas as pd, compartments as cm
    >>> data = pd.DataFrame({"cases": [100, 200, 300], "deaths": [1, 5, 6]}, index=[1, 2, 3])
    >>> problem = cm.Problem(
    ...     None, data, parameters={"ratio": cm.Flat(lower=0)},
    ...     observations=[cm.Observe("deaths", cm.Poisson("ratio * cases"))],
    ... )
    >>> round(float(PoissonGLM().fit(problem).estimates["ratio"]), 6)
    0.02
    """

    quasi: bool = False
    needs: ClassVar[tuple[Need, ...]] = (
        Need("expected counts that are log-linear in the unknowns", _not_log_linear),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.quasi, bool):
            raise CompartmentsError(f"quasi must be true or false, but is {shorten(self.quasi)}.")

    def fit(self, problem: Problem) -> RegressionFit:
        return cast(RegressionFit, super().fit(problem))

    def estimate(self, problem: Problem) -> RegressionFit:
        layout = Layout(problem)
        if self.quasi and any(place is not None for place in layout.size_places):
            raise CompartmentsError(
                "quasi and an estimated size both measure the extra scatter. Choose one of them."
            )
        whole = evaluate_design(problem, layout)
        design = informative(problem, whole)
        check_identified(layout, design)
        try:
            solution = Solver(layout, design, quasi=self.quasi).solve()
        except np.linalg.LinAlgError:
            raise CompartmentsError(
                "the counts are too few or too uneven to fit so many terms. Use fewer knots or "
                "phases, or fix the scale of a smooth term."
            ) from None
        if self.quasi and solution.statistics["residual_df"] < 0.5:
            raise CompartmentsError(
                "the terms fit every count exactly, so quasi has no scatter to measure. Use fewer."
            )
        _check_bounds(layout, solution)
        _check_means(problem, layout, whole, solution)
        columns = [series.columns[0] for series in problem._series]
        keys = ["dispersion"] if len(columns) == 1 else [f"dispersion[{c}]" for c in columns]
        dispersions = dict(zip(keys, solution.dispersions.tolist(), strict=True))
        stuck = "NOT CONVERGED: the steps did not settle. Use fewer terms, or fix a smooth's scale."
        return RegressionFit(
            problem=problem,
            estimator=self._settings,
            converged=solution.converged,
            warnings=(
                *([] if solution.converged else [stuck]),
                *([] if self.quasi else _too_narrow(columns, design, solution)),
                *_near_limits(layout, solution),
            ),
            notes=tuple(self._notes(layout, solution, len(whole.counts) - len(design.counts))),
            statistics=solution.statistics | dispersions,
            _layout=layout,
            _solution=solution,
        )

    def _notes(self, layout: Layout, solution: Solution, unused: int) -> Iterator[str]:
        yield "The priors gave only their bounds."
        if unused:
            yield f"{unused} rows in which nothing is expected or seen were left out."
        for name, places, _, scale_place in layout.penalties:
            if scale_place in solution.at_limit:
                yield f"The data show no change in {name!r}, so its band is that of a constant."
            else:
                freedom = solution.freedom[places].sum()
                yield f"The curve of {name!r} has {freedom:.1f} degrees of freedom."
        if self.quasi:
            yield "The dispersion widens the estimates' intervals, but not the predictions' noise."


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
    outputs = [m.moments[0][0] for m in posterior.measurements]
    point = layout.points(solution.coefficients)[None]
    actual = np.concatenate(posterior.scope.evaluate(outputs, point), axis=1)[0]
    fitted = np.zeros(len(actual))
    fitted[np.isfinite(whole.offset)] = solution.means
    if (wrong := ~(np.abs(actual - fitted) <= 1e-6 * fitted + 1e-100)).any():
        row = int(wrong.argmax())
        raise CompartmentsError(
            f"{whole.describe(problem, row)}, where the regression expects {fitted[row]:.6g} but "
            f"the model {actual[row]:.6g}. So the mean is not log-linear there, as with 0 to a "
            "negative power. Mark that count as missing, or use another estimator."
        )


def _too_narrow(columns: list[str], design: Design, solution: Solution) -> Iterator[str]:
    for number, (column, ratio) in enumerate(zip(columns, solution.dispersions, strict=True)):
        # Where next to nothing is expected, a single count gives a huge residual by chance.
        count = np.sum((design.series == number) & (solution.means > 1))
        if ratio > 1.5 and count and special.chdtrc(count, ratio * count) < 1e-4:
            yield (
                f"The variance of {column!r} about the fit is {ratio:,.1f} times what its "
                "distribution allows, so the intervals are too narrow. Use quasi=True, or a "
                "NegativeBinomial with an estimated size."
            )


def _near_limits(layout: Layout, solution: Solution) -> Iterator[str]:
    for place in (place for place in solution.at_limit if place in layout.size_places):
        yield (
            f"The counts do not determine the size {layout.labels[place]!r}, as when they scatter "
            "no more than Poisson counts: its value is only a limit. Observe them as Poisson."
        )
    reach = 1.96 * np.sqrt(np.diag(solution.covariance))
    within = layout.inside(solution.coefficients + np.stack([reach, -reach])).all(axis=0)
    if names := [layout.labels[place] for place in layout.free if not within[place]]:
        yield (
            f"The 95% interval of {listing(names)} reaches past a bound of its prior. The draws "
            "stop at the bound, but standard errors, bands and tests ignore it. Use a sampler."
        )
