"""What can be wrong with a fit even though its estimator converged. Each check says what to try."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from compartments.inference.posterior import Posterior
from compartments.language.calendar import moment_text
from compartments.language.continuous import Beta, Flat, LogNormal, Normal
from compartments.language.counts import NegativeBinomial
from compartments.simulation.interventions import over_too_soon
from compartments.simulation.run import STOCHASTIC
from compartments.simulation.signs import negative_rate
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, listing
from compartments.symbolic.roles import roles_of

if TYPE_CHECKING:
    from compartments.inference.problem import Problem

_PROBES = 16  # draws at which the model is run again
_RIDGE = 0.98


def check_fit(problem: "Problem", points: Floats, *, optimum: Floats | None = None) -> list[str]:
    """`points` are unconstrained draws, one to a row. The model is run at the `optimum`, if any."""
    posterior = problem.posterior
    probes = points[np.linspace(0, len(points) - 1, min(_PROBES, len(points))).astype(int)]
    probes = probes if optimum is None else optimum[None]
    found = [*_uninformed(posterior, points), *_ridges(posterior, points)]
    idle = over_too_soon(
        [*problem._diagram.interventions, *problem.interventions], posterior.scope.timeline
    )
    setting = [*_nobody_to_infect(problem), *idle, *_backwards(posterior, probes)]
    if problem._method in STOCHASTIC:
        return [*setting, *found]
    moments = _moments(posterior, probes)
    narrow = _too_narrow(posterior, moments)
    return [*setting, *_coarse_steps(problem, probes, moments), *narrow, *found]


def _backwards(posterior: Posterior, points: Floats) -> Iterator[str]:
    scope = posterior.scope
    if scope.initial and (doubt := negative_rate(scope, scope.initial, points)):
        yield doubt


def _nobody_to_infect(problem: "Problem") -> Iterator[str]:
    if not problem.initial or problem._diagram.strata:
        return
    try:
        sources = {arrow.flow.source for arrow in roles_of(problem._diagram).infections} - {None}
    except CompartmentsError:  # not every diagram is of an infection
        return
    if sources and sources.isdisjoint(problem.initial):
        yield (
            f"Nobody can be infected at the start, since {listing(sorted(map(str, sources)))} is "
            "not in initial, and so starts at 0. Give it a value."
        )


def _moments(posterior: Posterior, points: Floats) -> list[tuple[Floats, Floats]]:
    """The mean and variance of each observed column, by point and entry."""
    outputs = [x for m in posterior.measurements for pair in m.moments for x in pair]
    arrays = posterior.scope.evaluate(outputs, points)
    return list(zip(arrays[::2], arrays[1::2], strict=True))


def _too_narrow(posterior: Posterior, moments: list[tuple[Floats, Floats]]) -> Iterator[str]:
    columns = [
        (column, values, m)
        for m in posterior.measurements
        for column, values in zip(m.series.columns, m.series.values.T, strict=True)
    ]
    narrow: list[str] = []
    missed: list[str] = []
    counts = False
    for (column, values, measurement), (mean, variance) in zip(columns, moments, strict=True):
        used = ~np.isnan(values) & np.all(variance > 0, axis=0)
        used &= ~((values == 0) & isinstance(measurement.series.family, Beta))  # only a bound
        squares = ((values - mean) ** 2)[:, used] / variance[:, used]
        # Capped, so that one stray value, or one count where none is expected, is not scatter.
        capped = float(np.median(np.minimum(squares, 16).sum(axis=1)))
        if capped > 1.8 * used.sum() and special.chdtrc(used.sum(), capped) < 1e-4:
            family = measurement.series.family
            free = isinstance(family, NegativeBinomial | Normal | LogNormal)
            # An estimated spread is not to blame, and a handful of values cannot show scatter.
            found = (
                missed if (free and measurement.arguments[1].varies) or used.sum() < 8 else narrow
            )
            found.append(f"{column!r} {np.median(squares.mean(axis=1)):,.1f}")
            counts |= family.counts and found is narrow
    if narrow:
        remedy = "a NegativeBinomial with an estimated size" if counts else "a wider distribution"
        yield (
            "The likelihood is too narrow for the data, so the intervals are too narrow and the "
            "estimates may be far off. The variance about the fit, as a multiple of what it "
            f"allows: {', '.join(narrow)}. Observe with {remedy}, or let a parameter vary in time."
        )
    if missed:
        yield (
            "The model misses part of a series. The variance about the fit, as a multiple of what "
            f"it allows: {', '.join(missed)}. Look at fit.plot(), and let a parameter vary in time "
            "where the two part."
        )


def _coarse_steps(
    problem: "Problem", points: Floats, moments: list[tuple[Floats, Floats]]
) -> Iterator[str]:
    if not problem.initial or problem.posterior.scope.history.axis != problem.posterior.scope.step:
        return
    substeps = problem._substeps
    if problem._method == "difference":
        yield from _negative_levels(problem.posterior, points)
        return
    finer = _moments(problem.replace(substeps=2 * substeps).posterior, points)
    with np.errstate(all="ignore"):
        squares = sum(
            np.where(variance > 0, (refined - mean) ** 2 / variance, 0.0).sum(axis=1)
            for (mean, variance), (refined, _) in zip(moments, finer, strict=True)
        )
    shift = float(np.sqrt(np.median(np.nan_to_num(squares, nan=1e12))))
    if shift > 0.1:
        enough = substeps * int(np.clip(np.ceil((shift / 0.02) ** 0.25), 2, 16))
        yield (
            f"The solver's step is too coarse for the fitted rates: halving it moves the expected "
            f"data by {shift:.2g} standard deviations. Fit again with substeps={enough}."
        )


def _negative_levels(posterior: Posterior, points: Floats) -> Iterator[str]:
    scope = posterior.scope
    levels = scope.evaluate(list(scope.history.after.values()), points)
    for name, level in zip(scope.history.after, levels, strict=True):
        if np.any(below := level < -1e-9 * np.abs(level).max()):
            row = int(np.nonzero(below)[1].min()) // scope.substeps + 1
            yield (
                f"The step is too coarse for the fitted rates: {name!r} goes below zero at "
                f'{moment_text(scope.timeline.later(row))}. Raise substeps, or use method="ode".'
            )
            return


def _uninformed(posterior: Posterior, points: Floats) -> Iterator[str]:
    def middle_and_width(draws: Floats) -> tuple[Floats, Floats]:
        low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
        return middle, high - low

    middle, width = middle_and_width(points)
    prior_middle, prior_width = middle_and_width(
        posterior.draw_prior(np.random.default_rng(0), 2000)
    )
    unmoved = (width > 0.85 * prior_width) & (np.abs(middle - prior_middle) < 0.15 * prior_width)
    for block in posterior.scope.blocks:
        if isinstance(block.prior, Flat):
            # With no prior to compare with, only a spread over many orders of magnitude tells.
            here, bounded = posterior.slices[block.name], bool(block.prior.arguments)
            unmoved[here] = width[here] > (7 if bounded else 1e6 * (1 + np.abs(middle[here])))
    if names := [posterior.labels[i] for i in np.flatnonzero(unmoved & ~posterior.latent)]:
        yield (
            f"The data did not inform {listing(names)}: its range is about as wide as the "
            "prior's. Fix it at a value from elsewhere, or observe something that depends on it."
        )


def _ridges(posterior: Posterior, points: Floats) -> Iterator[str]:
    places = np.flatnonzero(~posterior.latent & (np.ptp(points, axis=0) > 0))
    if len(places) < 2:
        return
    correlations = np.triu(np.corrcoef(points[:, places].T), 1)
    first, second = np.unravel_index(np.argmax(np.abs(correlations)), correlations.shape)
    if (pairs := int(np.sum(np.abs(correlations) > _RIDGE))) > 0:
        names = [posterior.labels[places[i]] for i in (first, second)]
        others = f", as do {pairs - 1} more pairs" if pairs > 1 else ""
        yield (
            f"{names[0]} and {names[1]} lie along a ridge (correlation "
            f"{correlations[first, second]:.3f}){others}: the data fix a combination of them far "
            "better than either. Report that combination, or bring in outside evidence on one."
        )
