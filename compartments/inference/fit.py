"""The result of any estimator."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from compartments.inference import figures, storage
from compartments.inference.checks import check_fit
from compartments.inference.diagnostics import Mixing
from compartments.inference.forecast import Forecast, make_forecast
from compartments.inference.mode import find_modes
from compartments.inference.problem import Problem
from compartments.inference.profile import profile_at
from compartments.inference.projection import Projection
from compartments.inference.quantities import Quantities
from compartments.inference.summary import interval_ends, reported_names, scalars, summarise
from compartments.simulation.run import STOCHASTIC
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, check_known, warn
from compartments.support.files import PathLike

if TYPE_CHECKING:
    from compartments.inference.estimator import Estimator
    from compartments.language.calendar import When
    from compartments.language.interventions import Intervention

_APPROXIMATE_DRAWS, _PATH_DRAWS = 4000, 2000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """Draws of the unknowns, with everything needed to check, extend and repeat them.

    `draws` is an xarray Dataset by chain and draw, which holds "R0" where the diagram has one.
    `warnings` says in plain words what is wrong, and `notes` how the estimator ran. An optimiser
    also gives `estimates`, and its draws come from the normal approximation around them.

    >>> fit.converged
    True
    >>> fit.draws["R0"].dims
    ('chain', 'draw')
    """

    problem: Problem
    estimator: Mapping[str, Any]
    draws: xr.Dataset
    converged: bool
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    statistics: Mapping[str, float] = field(default_factory=dict)
    estimates: xr.Dataset | None = None
    _standard_errors: xr.Dataset | None = None
    _sample_stats: xr.Dataset | None = None

    @classmethod
    def from_points(
        cls,
        problem: Problem,
        estimator: "Estimator",
        points: Floats,
        *,
        faults: Iterable[str] = (),
        warnings: Iterable[str] = (),
        notes: Iterable[str] = (),
        statistics: Mapping[str, float] | None = None,
        sample_stats: Mapping[str, Any] | None = None,
        _mixing: Mixing | None = None,  # spares a sampler that has measured it a second pass
    ) -> Self:
        """For a sampler: `points` is chain by draw by coordinate of `problem.posterior`.

        The fit checks itself. `faults` are the sampler's own reasons to call it unconverged.
        """
        posterior = problem.posterior
        complaint = (_mixing or Mixing.of(points)).complaint(posterior.labels, posterior.latent)
        faults = [*([complaint] if complaint else []), *faults]
        quantities = Quantities(posterior.scope)
        per_draw = {name: (("chain", "draw"), x) for name, x in (sample_stats or {}).items()}
        return cls(
            problem=problem,
            estimator=estimator._settings,
            draws=quantities.at(points),
            converged=not faults,
            warnings=(*faults, *warnings, *check_fit(problem, points.reshape(-1, points.shape[2]))),
            notes=(*notes, *quantities.notes),
            statistics=dict(statistics or {}),
            _sample_stats=xr.Dataset(per_draw) if per_draw else None,
        )

    @classmethod
    def from_optimum(
        cls,
        problem: Problem,
        estimator: "Estimator",
        point: Floats,
        root: Floats,
        *,
        faults: Iterable[str] = (),
        warnings: Iterable[str] = (),
        notes: Iterable[str] = (),
        statistics: Mapping[str, float] | None = None,
    ) -> Self:
        """For an optimiser: the covariance at `point` is `root @ root.T`.

        Standard errors are by the delta method.
        """
        half = estimator.rng(0, 1).standard_normal((_APPROXIMATE_DRAWS // 2, root.shape[1]))
        points = point + np.concatenate([half, -half]) @ root.T
        quantities = Quantities(problem.posterior.scope)
        reach = np.linalg.norm(root / problem.posterior.scales(point)[:, None], axis=0)
        widths = 1e-4 / np.maximum(1.0, reach)
        nudges = (root * widths).T
        # In one batch, since each call to find R0 costs as much as thousands of draws.
        found = quantities.at(np.vstack([points, point, point + nudges, point - nudges])[None])
        extra = found.isel(chain=0, drop=True).drop_vars("draw")

        def standard_error(values: xr.DataArray) -> xr.DataArray:
            ahead, behind = np.split(values.to_numpy()[len(points) + 1 :], 2)
            slopes = np.moveaxis(ahead - behind, 0, -1) / (2 * widths)
            return values[0].copy(data=np.linalg.norm(slopes, axis=-1))

        faults = list(faults)
        checked = check_fit(problem, points, optimum=point)
        return cls(
            problem=problem,
            estimator=estimator._settings,
            estimates=extra.isel(draw=len(points)),
            _standard_errors=extra.map(standard_error),
            draws=found.isel(draw=slice(len(points))),
            converged=not faults,
            warnings=(*faults, *warnings, *checked),
            notes=(*notes, *quantities.notes),
            statistics=dict(statistics or {}),
        )

    def summary(self, *names: str, level: float = 0.95, at: "When | None" = None) -> pd.DataFrame:
        """Mean, sd, central interval, effective sample size and R-hat, for these or all names.

        For an optimiser, `mean` is its estimate and `sd` the standard error. What has a value for
        each time is listed only if it is named. A name from `trajectories` is taken `at` one time,
        by default the last that was fitted.

        >>> list(fit.summary().index)
        ['beta', 'gamma', 'k', 'R0']
        >>> list(fit.summary("R0", "I", at="1978-01-27").index)
        ['R0', 'I[1978-01-27]']
        """
        if not self.converged:
            warn(self.warnings[0])
        return self._table(names, level, at)

    def _table(
        self, names: tuple[str, ...] = (), level: float = 0.95, at: "When | None" = None
    ) -> pd.DataFrame:
        if at is None and all(name in self.draws for name in names):
            return self._of_draws(names, level)
        if not names:
            raise CompartmentsError("at applies to named series. Name them, as in summary('I').")
        timeline, paths = self.problem._table.timeline, self.trajectories(draws=_PATH_DRAWS)
        check_known("quantity", names, map(str, [*self.draws, *paths]))
        row = timeline.rows if at is None else timeline.until(at).rows
        if row > timeline.rows:
            raise CompartmentsError(f"at is {at}, after the fit's end. Use a forecast.")
        then = paths.isel(time=[row - 1]).expand_dims("chain")
        tables = [
            summarise(then, [name], level, chains=False)
            if name in paths and (at is not None or name not in self.draws)
            else self._of_draws((name,), level)
            for name in names
        ]
        return pd.concat(tables)

    def _of_draws(self, names: tuple[str, ...], level: float) -> pd.DataFrame:
        chosen = reported_names(self.draws, names)
        table = summarise(self.draws, chosen, level, chains=self.estimates is None)
        for column, source in (("mean", self.estimates), ("sd", self._standard_errors)):
            if source is not None:
                values = [
                    np.ravel(source[n]) if n in source else table[column][[n]] for n in chosen
                ]
                table[column] = np.concatenate(values)
        return table

    def trajectories(self, *, draws: int = 500) -> xr.Dataset:
        """Compartments, flows, derived quantities and what varies in time, by draw and time.

        >>> fit.trajectories()["I"].dims
        ('draw', 'time')
        """
        return Projection(self, draws).trajectories()

    def reproduction_number(self, *, draws: int = 500) -> xr.DataArray:
        """The effective reproduction number by draw and time.

        >>> bool(fit.reproduction_number().median("draw")[-1] < 1)
        True
        """
        return Projection(self, draws).reproduction_number()

    def predict(self, *, draws: int = 1000, seed: int | None = None) -> xr.Dataset:
        """Each observed column as the fitted model would produce it again, by draw and time.

        >>> fit.predict()["in_bed"].shape
        (1000, 14)
        """
        return Projection(self, draws, seed).observations()

    def forecast(
        self,
        *,
        days: float | None = None,
        end: "When | None" = None,
        interventions: "Sequence[Intervention]" = (),
        process: bool | None = None,
        draws: int = 1000,
        seed: int | None = None,
    ) -> Forecast:
        """Carry each draw on for `days`, or up to `end`, with the last phase carried forward.

        Where time is in plain numbers, `days` is in their unit. The default is 14 days, or four
        reporting periods if that is longer. Compartments that count individuals move on as the
        multinomial chain, unless `process` is false. `interventions` make a scenario. The `seed`
        is by default the fit's own, so that two scenarios share their random numbers.

        >>> fit.forecast(days=7)
        <Forecast of in_bed after 1978-02-04, to 1978-02-11; 1000 draws>
        """
        return make_forecast(
            self,
            days=days,
            end=end,
            interventions=interventions,
            process=process,
            draws=draws,
            seed=seed,
        )

    def profile(self, name: str, *, level: float = 0.95, prior: bool = False) -> pd.DataFrame:
        """The best log-likelihood at each value of one unknown; with `prior`, the log-posterior.

        `attrs["interval"]` is the profile interval, with NaN at an end that the data do not close.

        >>> [round(end, 2) for end in fit.profile("beta").attrs["interval"]]
        [1.64, 1.82]
        """
        posterior = self.problem.posterior
        if posterior.latent.any() or self.problem._method in STOCHASTIC:
            raise CompartmentsError("with latent variables there is no profile. Use the draws.")
        if self.estimator.get("quasi"):
            raise CompartmentsError(
                "a profile would ignore the extra scatter that quasi allows for, and be too "
                "narrow. Use the summary, or a NegativeBinomial with an estimated size."
            )
        density = posterior.weighted(prior=float(prior), jacobian=0.0)
        rng, starts = np.random.default_rng(self.estimator["seed"]), self.estimator.get("starts", 8)
        best = find_modes(posterior, rng, starts=starts, density=density, bold=True)[0]
        return profile_at(posterior, best, name, level)

    def predictive_check(self, *, level: float = 0.95, seed: int | None = None) -> pd.DataFrame:
        """For each column, the share of values below, inside and above the predictive interval.

        >>> bool(fit.predictive_check().loc["in_bed", "inside"] > 0.8)
        True
        """
        predicted, rows = self.predict(seed=seed), {}
        for column, values in self._observed().items():
            draws = predicted[column].sel(time=values.index).to_numpy()
            lower, upper = np.quantile(draws, interval_ends(level), axis=0)
            below, above = float(np.mean(values < lower)), float(np.mean(values > upper))
            rows[column] = (len(values), below, 1 - below - above, above)
        return pd.DataFrame.from_dict(rows, "index", columns=["values", "below", "inside", "above"])

    def _observed(self) -> dict[str, pd.Series]:
        index = self.problem._table.timeline.index
        return {
            column: pd.Series(values, index[series.last]).dropna()
            for series in self.problem._series
            for column, values in zip(series.columns, series.values.T, strict=True)
        }

    def _scalars(self, names: tuple[str, ...]) -> dict[str, Floats]:
        labels, values = scalars(self.draws, reported_names(self.draws, names))
        return dict(zip(labels, np.moveaxis(values, 2, 0), strict=True))

    def plot(self, *names: str, kind: str = "fit") -> Any:
        """A matplotlib figure of these names, or of all.

        `kind` is "fit", "trajectories", "reproduction", "traces" or "pairs".

        >>> fit.plot().savefig("fit.png")
        >>> fit.plot("I", "R", kind="trajectories").savefig("states.png")
        """
        check_known("kind of figure", [kind], figures.KINDS)
        return figures.marked(figures.KINDS[kind](self, names), self.converged)

    def to_arviz(self) -> Any:
        """The draws, predictions and data as a DataTree; for ArviZ before 1.0, `InferenceData`.

        >>> "beta" in fit.to_arviz()["posterior"]
        True
        """
        return storage.arviz_tree(self)

    def save(self, path: PathLike) -> None:
        """Write one NetCDF file, which holds the problem and its data too.

        >>> fit.save("fit.nc")
        """
        storage.write_fit(self, path)

    def __repr__(self) -> str:
        lines = [f"Warning: {message}" for message in self.warnings]
        state = "converged" if self.converged else "not converged"
        lines += [
            f"{self.estimator['kind']}, seed {self.estimator.get('seed')}: {state}.",
            *self.notes,
        ]
        table = self._table().dropna(axis="columns", how="all")
        formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format}
        text = table.to_string(float_format="{:.4g}".format, formatters=formats, index_names=False)
        return "\n".join([*lines, text, *(f"{k}: {v:.8g}" for k, v in self.statistics.items())])


def load_fit(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote.

    >>> fit.save("fit.nc")
    >>> load_fit("fit.nc").draws.equals(fit.draws)
    True
    """
    return Fit(**storage.read_fit(path))
