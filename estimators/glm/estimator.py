"""The estimator: derive the regression, solve it, and say what is wrong with the answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from compartments.estimation.estimator import Estimator, Need
from compartments.problem import Problem
from compartments.results.checks import RegressionTerms, check_fit
from compartments.results.storage import settings_of
from compartments.support.errors import CompartmentsError, listing, shorten

from .layout import Layout
from .regression import regress
from .result import RegressionFit
from .solver import Solution

_CHECKED_DRAWS = 400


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
    term is chosen by REML unless it is a number. docs/glm.md has the rest.

    Args:
        quasi: Whether to allow for overdispersion, by taking each column's variance as a multiple,
            1 or more, of its distribution's; by default not.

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
    fit_class = RegressionFit

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.quasi, bool):
            raise CompartmentsError(f"quasi must be true or false, but is {shorten(self.quasi)}.")

    def fit(self, problem: Problem) -> RegressionFit:
        return cast(RegressionFit, super().fit(problem))

    def estimate(self, problem: Problem) -> RegressionFit:
        regression = regress(problem, self.quasi)
        layout, solution = regression.layout, regression.solution
        columns = [series.columns[0] for series in problem.spec.series]
        keys = ["dispersion"] if len(columns) == 1 else [f"dispersion[{c}]" for c in columns]
        dispersions = dict(zip(keys, solution.dispersions.tolist(), strict=True))
        stuck = "NOT CONVERGED: the iterations ran out. Use fewer terms, or fix a smooth's scale."
        terms = RegressionTerms(self.quasi, solution.statistics["effective_df"], layout.logged)
        checked = check_fit(
            problem.posterior, regression.points(regression.draw(self.rng(0), _CHECKED_DRAWS)),
            optimum=regression.points(solution.coefficients), regression=terms,
        )  # fmt: skip
        return RegressionFit(
            problem=problem,
            estimator=settings_of(self),
            converged=solution.converged,
            warnings=(
                *([] if solution.converged else [stuck]),
                *_near_limits(layout, solution),
                *checked.warnings,
            ),
            notes=(*self._notes(*regression), *problem.spec.notes),
            statistics=solution.statistics | dispersions | checked.statistics,
            solved=regression,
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


def _near_limits(layout: Layout, solution: Solution) -> Iterator[str]:
    for place in (place for place in solution.at_limit if place in layout.size_places):
        yield (
            f"The counts do not determine the size {layout.labels[place]!r}, as when they vary "
            "no more than Poisson counts: its value is only a limit. Observe them as Poisson."
        )
    reach = 1.96 * np.sqrt(np.diag(solution.covariance))
    within = layout.inside(solution.coefficients + np.stack([reach, -reach])).all(axis=0)
    if names := [layout.labels[place] for place in layout.free if not within[place]]:
        yield (
            f"The 95% interval of {listing(names)} reaches past a bound of its prior. The draws "
            "stop at the bound, but standard errors, bands and tests ignore it. Use a sampler."
        )
