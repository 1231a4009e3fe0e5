"""Sets fits side by side, by how well each predicts values that it has not seen."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from compartments.data.frames import checked_frame
from compartments.density.compiled import finite_or_impossible
from compartments.language.labels import same_labels
from compartments.lowering.measurement import Measurement
from compartments.results.arviz import why_unsound
from compartments.results.fit import Fit
from compartments.results.projection import Projection
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, located, warn

_DRAWS = 2000
_RELIABLE = 0.7  # the largest Pareto shape at which importance sampling can ever be trusted


def compare_fits(
    fits: Mapping[Any, Fit], *, held_out: pd.DataFrame | None = None, seed: int | None = None
) -> pd.DataFrame:
    """A table of the fits, by leave-one-out cross-validation or by forecasts of `held_out` data.

    `elpd` is the log predictive density of each time's values when that time is left out, summed,
    by Pareto-smoothed importance sampling; the best fit comes first. `difference` is from the best,
    and `unreliable` counts the times at which the method fails. With `held_out`, the table holds
    the scores of `Forecast.score`, and the fits need not observe the same columns.

    Fits by `SequentialMonteCarlo` also have their `log_evidence`. If all do, the one with the most
    comes first, and each has its `log_bayes_factor` against that one, and its `probability`. If one
    is by `IteratedFiltering`, the table has each fit's `aic`, and its `difference` from the least.

    Args:
        fits: By label.
        held_out: Later data on which to score forecasts; by default none.
        seed: For those forecasts; by default each fit's own.

    >>> from compartments.estimators import MaximumPosterior
    >>> slow = MaximumPosterior(seed=1).fit(problem.replace(parameters={"gamma": 0.3}))
    >>> import pandas as pd
    >>> later = pd.DataFrame({"in_bed": [3, 1]}, pd.date_range("1978-02-05", periods=2))
    >>> compare_fits({"free": fit, "slow": slow}, held_out=later)["crps"].idxmin()
    ('free', 'in_bed')
    """
    given = list(fits.values()) if isinstance(fits, Mapping) else []
    if not given or not all(isinstance(fit, Fit) for fit in given):
        raise CompartmentsError('give the fits by label, as in {"SIR": fit, "SEIR": other}.')
    if held_out is not None:
        return _by_forecasts(fits, held_out, seed)
    for label, fit in fits.items():
        if not _same_observations(given[0], fit):
            raise CompartmentsError(
                f"{label!r} and {next(iter(fits))!r} were fitted to different values, or only one "
                "as counts or as censored, so their likelihoods cannot be compared. Give held_out "
                "data."
            )
        if not fit.converged:
            warn(f"{label}: {fit.warnings[0]}")
    if points := [label for label, fit in fits.items() if _is_point_estimate(fit)]:
        return _by_aic(fits, points[0])
    for label, fit in fits.items():
        is_optimum = fit.estimates is not None
        if reason := why_unsound(fit.sample, fit.estimator, fit.warnings, is_optimum=is_optimum):
            warn(f"the elpd of {label!r} cannot be trusted: {reason}")
    found = {label: _leave_one_out(fit) for label, fit in fits.items()}
    best = max((elpd for elpd, _, _ in found.values()), key=np.sum)
    with np.errstate(invalid="ignore"):  # an elpd may be minus infinity
        rows = {
            label: {
                "elpd": elpd.sum(),
                "difference": (elpd - best).sum(),
                "difference_se": np.sqrt(len(elpd) * np.var(elpd - best)),
                "effective_parameters": parameters.sum(),
                "unreliable": int(np.sum(~reliable)),
            }
            for label, (elpd, reliable, parameters) in found.items()
        }
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="fit", tupleize_cols=False))
    if table["unreliable"].any():
        warn(
            f"leaving one out is unreliable at {table['unreliable'].max()} of {len(best)} times "
            f"for {table['unreliable'].idxmax()!r}, where one value sways the fit. If the "
            "difference is close, compare on held_out data or by backtests."
        )
    return _with_evidence(table, given)


def _is_point_estimate(fit: Fit) -> bool:
    """With no draws to weight, and a likelihood that only a filter can estimate."""
    return not fit.problem.spec.process.has_density and fit.sample.is_one_point


def _by_aic(fits: Mapping[Any, Fit], point: Any) -> pd.DataFrame:
    if lacking := [label for label, fit in fits.items() if "aic" not in fit.statistics]:
        raise CompartmentsError(
            f"{point!r} is a point estimate, which is compared by AIC, but {lacking[0]!r} has "
            "none. Fit it by MaximumLikelihood or IteratedFiltering, or give held_out data."
        )
    table = pd.DataFrame(
        [{"log_likelihood_error": 0.0, **fit.statistics} for fit in fits.values()],
        pd.Index(list(fits), name="fit", tupleize_cols=False),
    )[["log_likelihood", "log_likelihood_error", "aic"]]
    return table.assign(difference=table["aic"] - table["aic"].min()).sort_values("aic")


def _with_evidence(table: pd.DataFrame, fits: list[Fit]) -> pd.DataFrame:
    """Sorted, with the best first."""
    evidence, errors = (
        np.array([fit.statistics.get(name, np.nan) for fit in fits])
        for name in ("log_evidence", "log_evidence_error")
    )
    if not np.isnan(evidence).all():
        table = table.assign(log_evidence=evidence, log_evidence_error=errors)
    if np.isnan(evidence).any():
        return table.sort_values("elpd", ascending=False)
    factors, best = evidence - evidence.max(), np.argmax(evidence)
    return table.assign(
        log_bayes_factor=factors,
        log_bayes_factor_error=np.hypot(errors, errors[best]) * (np.arange(len(fits)) != best),
        probability=np.exp(factors) / np.exp(factors).sum(),  # if all were equally likely before
    ).sort_values("log_evidence", ascending=False)


def _by_forecasts(
    fits: Mapping[Any, Fit], held_out: pd.DataFrame, seed: int | None
) -> pd.DataFrame:
    if len({fit.problem.spec.table.timeline.index[-1] for fit in fits.values()}) > 1:
        raise CompartmentsError("the fits end at different times. Give their problems one end.")
    end, scores = checked_frame(held_out, []).index[-1], {}
    for label, fit in fits.items():
        with located(f"fit {label!r}"):
            scores[label] = fit.forecast(end=end, seed=seed).score(held_out)
    return pd.concat(scores, names=["fit"])


def _same_observations(one: Fit, other: Fit) -> bool:
    def counted(fit: Fit) -> set[tuple[str, bool, bytes]]:
        """Each column, whether it is a count, and the limits of its censored values."""
        terms = [member.series for term in fit.problem.spec.terms for member in term.members]
        return {
            (column, x.family.counts, x.values.tobytes() if x.tail else b"")
            for x in terms
            for column in x.columns
        }

    theirs = other.problem.spec.observed
    return counted(one) == counted(other) and all(
        same_labels(values.index, theirs[column].index) and np.array_equal(values, theirs[column])
        for column, values in one.problem.spec.observed.items()
    )


def _leave_one_out(fit: Fit) -> tuple[Any, Any, Any]:
    """By time: the log predictive density, whether it is reliable, and the parameters' share."""
    count = min(_DRAWS, len(fit.sample))
    projection = Projection(fit.sample, count)
    scope, terms = projection.scope, fit.problem.spec.terms
    outputs = [Measurement(scope, projection.history, term).by_entry for term in terms]
    by_row = np.zeros((scope.timeline.rows + 1, count))
    for term, density in zip(terms, scope.evaluate(outputs, projection.points), strict=True):
        np.add.at(by_row, term.last, density.T)
    observed = np.unique(np.concatenate([term.last for term in terms]))
    with np.errstate(all="ignore"):
        densities = finite_or_impossible(by_row[observed])
        elpd, shapes, parameters = np.transpose([_left_out(x) for x in densities])
    # Fewer draws can bear less heavy a tail (Vehtari, Simpson, Gelman, Yao and Gabry 2024).
    limit = np.clip(1 - 1 / np.log10(max(count, 2)), 0, _RELIABLE)
    return elpd, shapes <= limit, parameters


def _left_out(densities: Floats) -> tuple[float, float, float]:
    """From one time's log-density at each draw: the elpd, Pareto shape and parameters' share."""
    from arviz_stats.base import array_stats

    if np.isneginf(densities).any():
        return -np.inf, np.inf, np.nan
    if np.ptp(densities) == 0:  # no unknown bears on it, as at a fixed start
        return densities[0], 0.0, 0.0
    with suppress(ValueError):  # the tail of the weights is too short to smooth, or is one value
        elpd, shape, parameters = map(float, array_stats.loo(densities[None]))
        if np.isfinite(elpd):
            return elpd, shape, parameters
    size = np.log(len(densities))
    plain = size - special.logsumexp(-densities)
    return plain, np.inf, special.logsumexp(densities) - size - plain
