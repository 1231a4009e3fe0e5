"""A fit that also holds the regression: its coefficients, exact bands and Wald tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from compartments.inference.estimator import Estimator
from compartments.inference.fit import Fit
from compartments.inference.quantities import Quantities
from compartments.inference.summary import interval_ends
from compartments.simulation.values import as_mapping
from compartments.support.arrays import Floats, finite_number
from compartments.support.errors import CompartmentsError, check_known

from .layout import Layout
from .solver import Solution

_DRAWS = 4000
_MOST_REDRAWS = 100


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
            vars(fit).update(fit._datasets())
        return None if fit is None else vars(fit)[self.name]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(Fit):
    """What `PoissonGLM` gives. Once saved and loaded it is a plain `Fit`."""

    _layout: Layout
    _solution: Solution
    draws: Any = _OnFirstUse()
    estimates: Any = _OnFirstUse()
    _standard_errors: Any = _OnFirstUse()

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient without a penalty, with its interval and the test that it is 0."""
        places, solution = self._layout.free, self._solution
        estimate, error = solution.coefficients[places], np.diag(solution.covariance)[places] ** 0.5
        reach, z = special.ndtri(interval_ends(level)[1]) * error, estimate / error
        columns = {"estimate": estimate, "se": error, "lower": estimate - reach}
        columns |= {"upper": estimate + reach, "z": z, "p_value": 2 * special.ndtr(-np.abs(z))}
        labels = pd.Index([self._layout.label(place) for place in places], name="coefficient")
        return pd.DataFrame(columns, labels)

    def band(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """A parameter's estimate and pointwise interval at each of its times, phases or seasons."""
        layout, solution, scope = self._layout, self._solution, self.problem.posterior.scope
        curve = self._curve(name)
        point = layout.points(solution.coefficients)[None]
        estimate = scope.evaluate([scope.by_position[name]], point)[0][0]
        errors = np.sqrt(np.einsum("ij,ij->i", curve @ solution.covariance, curve).clip(0))
        shifts = np.outer(errors, special.ndtri([0.5, *interval_ends(level)]))
        with np.errstate(over="ignore"):
            factor = layout.factors[name]
            values = estimate[:, None] * np.exp(shifts) if factor else estimate[:, None] + shifts
        dimension, labels, _ = scope.positions[name]
        return pd.DataFrame(values, labels.rename(dimension), ["estimate", "lower", "upper"])

    def wald(self, hypothesis: str | Mapping[str, float]) -> WaldTest:
        """Test that unknowns have these values together, or that the one named is constant.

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
        varying = self.problem.posterior.scope.positions
        check_known(
            "time-varying unknown", [name], [x for x in self._layout.curves if x in varying]
        )
        return self._layout.curves[name]

    def _datasets(self) -> dict[str, xr.Dataset]:
        """Draws are normal in the coefficients, and cut off at the priors' bounds."""
        layout, centre = self._layout, self._solution.coefficients
        errors = np.sqrt(np.diag(self._solution.covariance))
        units = np.where(errors > 0, errors, 1.0)
        variances, axes = np.linalg.eigh(self._solution.covariance / np.outer(units, units))
        root = errors[:, None] * axes * np.sqrt(variances.clip(0))
        rng = Estimator(seed=self.estimator["seed"]).rng(0)
        half = rng.standard_normal((_DRAWS // 2, len(centre))) @ root.T
        draws = centre + np.concatenate([half, -half])
        for _ in range(_MOST_REDRAWS):
            if not (outside := ~layout.inside(draws).all(axis=1)).any():
                break
            draws[outside] = centre + rng.standard_normal((outside.sum(), len(centre))) @ root.T

        quantities = Quantities(self.problem.posterior.scope)

        def at(coefficients: Floats) -> xr.Dataset:
            return quantities.at(layout.points(layout.nearest_inside(coefficients)))

        width = 1e-5  # in standard errors; these follow by the delta method
        around = at(centre + width * np.stack([root.T, -root.T]))
        slopes = (around.isel(chain=0) - around.isel(chain=1)) / (2 * width)
        return {
            "draws": at(draws[None]),
            "estimates": at(centre[None, None]).isel(chain=0, draw=0, drop=True),
            "_standard_errors": (slopes**2).sum("draw") ** 0.5,
        }
