"""A fit that also holds the regression: its coefficients, exact bands and Wald tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from compartments.estimation.estimator import Estimator
from compartments.results.delta import Approximation, delta_method
from compartments.results.fit import Fit
from compartments.results.quantities import Quantities
from compartments.simulation.grid import Origin
from compartments.simulation.values import as_mapping
from compartments.support.arrays import Floats, finite_number, interval_ends
from compartments.support.errors import CompartmentsError, check_known

from .layout import Layout
from .regression import Regression, regress
from .solver import Solution


class WaldTest(NamedTuple):
    statistic: float
    df: float
    p_value: float


class _OnFirstUse:
    """A field that waits until it is read, since the draws cost more than the regression."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, fit: "RegressionFit", value: Any) -> None:
        vars(fit)[self.name] = value

    def __get__(self, fit: "RegressionFit | None", owner: type) -> Any:
        if fit is not None and vars(fit)[self.name] is None:
            vars(fit).update(fit.approximation()._asdict())
        return None if fit is None else vars(fit)[self.name]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(Fit):
    """The fit that `PoissonGLM` gives. A loaded one solves its regression again, at first use."""

    solved: Regression | None = None
    draws: Any = _OnFirstUse()
    estimates: Any = _OnFirstUse()
    standard_errors: Any = _OnFirstUse()

    @cached_property
    def _regression(self) -> Regression:
        return self.solved or regress(self.problem, bool(self.estimator.get("quasi")))

    @property
    def _layout(self) -> Layout:
        return self._regression.layout

    @property
    def _solution(self) -> Solution:
        return self._regression.solution

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each unpenalised coefficient, its interval at `level` (0.95), and the test against 0."""
        places, solution = self._layout.free, self._solution
        estimate, error = solution.coefficients[places], np.diag(solution.covariance)[places] ** 0.5
        reach, z = special.ndtri(interval_ends(level)[1]) * error, estimate / error
        columns = {"estimate": estimate, "se": error, "lower": estimate - reach}
        columns |= {"upper": estimate + reach, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
        labels = pd.Index([self._layout.label(place) for place in places], name="coefficient")
        return pd.DataFrame(columns, labels)

    def band(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """The estimate of `name` by time, phase or season, and its interval at `level` (0.95)."""
        layout, solution, scope = self._layout, self._solution, self.problem.posterior.scope
        curve = self._curve(name)
        point = layout.points(solution.coefficients)[None]
        estimate = scope.evaluate([scope.by_position[Origin.of(name)]], point)[0][0]
        errors = np.sqrt(np.einsum("ij,ij->i", curve @ solution.covariance, curve).clip(0))
        shifts = np.outer(errors, special.ndtri([0.5, *interval_ends(level)]))
        with np.errstate(over="ignore"):
            factor = layout.factors[name]
            values = estimate[:, None] * np.exp(shifts) if factor else estimate[:, None] + shifts
        dimension, labels, *_ = scope.positions[Origin.of(name)]
        return pd.DataFrame(values, labels.rename(dimension), ["estimate", "lower", "upper"])

    def wald(self, hypothesis: str | Mapping[str, float]) -> WaldTest:
        """The Wald test of a `hypothesis`: values of unknowns, or a name that is constant.

        For a smooth term the p-value is approximate, and errs on the large side.
        """
        layout, solution = self._layout, self._solution
        df = None
        if not isinstance(hypothesis, str):
            contrast, target = self._values(as_mapping(hypothesis, "the hypothesis"))
        elif smooth := [p.places for p in layout.penalties if p.name == hypothesis]:
            contrast, target = np.eye(len(layout.labels))[smooth[0]], np.zeros(1)
            # Choosing the smoothness from the same data costs about one more degree of freedom.
            df = 1 + float(solution.freedom[smooth[0]].sum())
        else:
            curve = self._curve(hypothesis)
            if len(curve) < 2 or not curve.any(axis=1).all():
                raise CompartmentsError(
                    f"{hypothesis!r} needs two or more parts, all estimated, to be tested for "
                    "change. Give the values to test instead."
                )
            contrast, target = np.diff(curve, axis=0), np.zeros(1)
        gaps = contrast @ solution.coefficients - target
        statistic = float(gaps @ np.linalg.solve(contrast @ solution.covariance @ contrast.T, gaps))
        df = df or float(len(gaps))
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)))

    def _values(self, values: Mapping[str, float]) -> tuple[Floats, Floats]:
        layout = self._layout
        if not values:
            raise CompartmentsError('give a value to test, as in {"alpha": 1}.')
        check_known("coefficient", values, [layout.labels[place] for place in layout.free])
        places = [layout.labels.index(name) for name in values]
        logged = layout.logged[places]
        target = np.array([
            finite_number(value, f"the value of {name!r}", positive=factor)
            for (name, value), factor in zip(values.items(), logged, strict=True)
        ])  # fmt: skip
        return np.eye(len(layout.labels))[places], np.log(target, out=target, where=logged)

    def _curve(self, name: str) -> Floats:
        varying = [origin.owner for origin in self.problem.posterior.scope.positions]
        check_known(
            "time-varying unknown", [name], [x for x in self._layout.curves if x in varying]
        )
        return self._layout.curves[name]

    def approximation(self) -> Approximation:
        """The draws, estimates and standard errors, from the normal law of the coefficients."""
        regression, centre = self._regression, self._solution.coefficients
        quantities = Quantities(self.problem.spec, self.problem.posterior.scope)
        draws = regression.draw(Estimator(seed=self.estimator["seed"]).rng(0))
        return delta_method(
            lambda coefficients: quantities.at(regression.points(coefficients)), draws, centre,
            regression.root, np.maximum(np.abs(centre), 1.0),
        )  # fmt: skip
