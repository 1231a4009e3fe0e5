"""What can be wrong with a fit even though its estimator converged. Each check says what to try."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compartments.density.accuracy import coarse_steps
from compartments.density.posterior import Posterior
from compartments.language.continuous import Flat, LogNormal, Normal
from compartments.language.counts import NegativeBinomial
from compartments.lowering.measurement import Measurement, read
from compartments.results.process_noise import ignored_process_noise
from compartments.simulation.interventions import over_too_soon
from compartments.spec import ProblemSpec
from compartments.support.arrays import Floats, Integers
from compartments.support.errors import listing

_PROBES = 16  # draws at which the model is run again
SUBSTEPS_NEEDED = "substeps_needed"  # the statistic of a fit whose steps were too coarse
STIFF_NEEDED = "stiff_steps_needed"  # beside it, if those steps are to be implicit
_RIDGE = 0.98
_OVERDISPERSED = 1.5


class Moments(NamedTuple):
    """The exact values of one column, and what the model expects of them by point and entry."""

    column: str
    measurement: Measurement
    values: Floats
    mean: Floats
    variance: Floats


class RegressionTerms(NamedTuple):
    """What the checks must know of a regression."""

    quasi: bool  # whether it allows for overdispersion
    freedom: float  # the degrees of freedom that it used
    intercepts: Any  # by coordinate. How well one is known depends on the others' centring.


class Findings(NamedTuple):
    warnings: list[str]
    statistics: dict[str, float]
    slips: list[str]  # those of the warnings that are about the set-up
    notes: list[str]

    def around(self, own: Iterable[str]) -> list[str]:
        """With an estimator's `own` warnings after any slips, of which they may be symptoms."""
        return list(dict.fromkeys([*self.slips, *own, *self.warnings]))


def check_fit(
    posterior: Posterior, points: Floats, *, optimum: Floats | None = None,
    regression: RegressionTerms | None = None, rivals: Iterable[Floats] = (),
) -> Findings:  # fmt: skip
    """The checks that every fit passes through. The model is run at the `optimum`, if any.

    `points` are unconstrained draws, one to a row, and `rivals` any other modes.
    """
    spec = posterior.spec
    probes = points[np.linspace(0, len(points) - 1, min(_PROBES, len(points))).astype(int)]
    probes = probes if optimum is None else optimum[None]
    found = set_up_doubts(posterior, probes)
    if steps := coarse_steps(posterior, points, optimum, rivals):
        found.insert(0, steps.warning)
    slips = found[:]
    if beyond := posterior.likelihood.beyond_population(probes[0]):
        found.append(beyond)
    if spec.process.has_density:
        moments = _moments(posterior, probes)
        found += (
            [] if regression and regression.quasi else _overdispersion(spec, moments, regression)
        )
    found += _uneven_reports(posterior, probes)
    notes: list[str] = []
    if not (regression or steps):
        chance, notes = ignored_process_noise(posterior, points, optimum)
        found += chance
    places = np.flatnonzero(
        ~(posterior.prior.latent | (regression.intercepts if regression else False))
    )
    found += [
        *_uninformed(posterior, points, places, priors=not regression),
        *_ridges(posterior, points, places),
    ]
    needed: dict[str, float] = {SUBSTEPS_NEEDED: steps.substeps} if steps else {}
    needed |= {STIFF_NEEDED: 1} if steps and steps.stiff else {}
    return Findings(found, needed, slips, notes)


def set_up_doubts(posterior: Posterior, points: Floats) -> list[str]:
    """Warnings about the problem itself, with its dynamics at these unconstrained `points`."""
    spec, scope = posterior.spec, posterior.scope
    early = over_too_soon([*spec.diagram.interventions, *spec.interventions], scope.timeline.even)
    return [*early, *spec.doubts, *spec.process.doubts(scope, points)]


def _moments(posterior: Posterior, points: Floats) -> list[Moments]:
    exact = [m for m in posterior.likelihood.measurements if m.moments and not m.panel.tail]
    return [
        Moments(column, measurement, series.values[:, place], *arrays[2 * place : 2 * place + 2])
        for series, measurement, arrays in read(exact, lambda m: chain(*m.moments), points)
        for place, column in enumerate(series.columns)
    ]


def _overdispersion(
    spec: ProblemSpec, exact: list[Moments], regression: RegressionTerms | None
) -> Iterator[str]:
    narrow: list[str] = []
    missed: list[str] = []
    counts = False
    censored = {series.columns[0]: np.count_nonzero(series.censored) for series in spec.series}
    left = 1 - regression.freedom / sum(len(x.values) for x in exact) if regression else 1.0
    for column, measurement, values, mean, variance in exact:
        used = ~np.isnan(values) & np.all(variance > 0, axis=0)
        squares = ((values - mean) ** 2)[:, used] / variance[:, used] / max(left, 0.1)
        # Censoring leaves only the extreme residuals, so the censored values count as perfect.
        size = used.sum() + censored.get(column, 0)
        # Capped, so that one stray value, or one count where none is expected, does not decide.
        capped = float(np.median(np.minimum(squares, 16).sum(axis=1)))
        if capped > _OVERDISPERSED * size and special.chdtrc(size, capped) < 1e-4:
            family = measurement.panel.family
            free = isinstance(family, NegativeBinomial | Normal | LogNormal)
            # An estimated spread is not to blame, and a handful of values cannot show one.
            found = missed if (free and measurement.arguments[1].varies) or size < 8 else narrow
            found.append(f"{column!r} {np.median(squares.mean(axis=1)):,.1f} times")
            counts |= family.counts and found is narrow
    if narrow:
        remedy = "a NegativeBinomial with an estimated size" if counts else "a wider distribution"
        remedy += ", or use quasi=True" if regression else ""
        yield (
            "The likelihood is too narrow for the data (overdispersion), so the intervals are too "
            "narrow and the estimates may be far off. The variance about the fit, as a multiple of "
            f"what it allows: {', '.join(narrow)}. Observe with {remedy}, or let a parameter vary "
            "in time."
        )
    if missed:
        yield (
            "The model misses part of a series. The variance about the fit, as a multiple of what "
            f"it allows: {', '.join(missed)}. Look at fit.plot(), and let a parameter vary in time "
            "where the two part."
        )


def _uneven_reports(posterior: Posterior, points: Floats) -> Iterator[str]:
    """By the deviance of each reporting triangle, which sparse cells only make smaller."""
    for panel, cells, expected, _ in posterior.likelihood.reports:
        if panel.truncation is None or panel.truncation.concentration is not None:
            continue
        (shares,) = posterior.scope.evaluate([expected], points)
        means = shares * np.bincount(cells.entry, cells.reports)[cells.entry]
        deviance = np.median(2 * np.log(cells.reports / means) @ cells.reports)
        freedom = np.sum(cells.freedom)
        if deviance > _OVERDISPERSED * freedom and special.chdtrc(freedom, deviance) < 1e-4:
            yield (
                f"The reports of {listing(panel.columns)} come in far less evenly than the delay "
                f"{panel.truncation.delay!r} allows (a deviance {deviance / freedom:,.1f} times "
                "its degrees of freedom), so the nowcast is too narrow. Give Observe a "
                "concentration with a prior, or try another distribution for the delay."
            )


def _uninformed(
    posterior: Posterior, points: Floats, places: Integers, *, priors: bool
) -> Iterator[str]:
    """`priors` says whether the estimator used them."""

    def middle_and_width(draws: Floats) -> tuple[Floats, Floats]:
        low, middle, high = np.quantile(draws, [0.1, 0.5, 0.9], axis=0)
        return middle, high - low

    prior = posterior.prior
    middle, width = middle_and_width(points[:, places])
    proper = np.array([not isinstance(prior.owners[i].prior, Flat) for i in places], bool)
    # With a flat prior to compare with, only a spread over many orders of magnitude tells.
    bounded = np.isnan(prior.units[places])
    unmoved = width > np.where(bounded, 7, 1e6 * (1 + np.abs(middle)))
    if priors and proper.any():
        centre, spread = middle_and_width(prior.draw(np.random.default_rng(0), 2000)[:, places])
        same = (width > 0.85 * spread) & (np.abs(middle - centre) < 0.15 * spread)
        unmoved = np.where(proper, same, unmoved)
    if names := [prior.labels[place] for place in places[unmoved]]:
        yield (
            f"The data did not inform {listing(names)}: its range is about as wide as the "
            "prior's, so it is not identifiable from them. Fix it at a value from elsewhere, or "
            "observe something that depends on it: see problem.identifiability(), or "
            "`compartments check`."
        )


def _ridges(posterior: Posterior, points: Floats, places: Integers) -> Iterator[str]:
    places = places[np.ptp(points[:, places], axis=0) > 0]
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
            "better than either, so they are hardly identifiable apart. Report that combination, "
            "or bring in outside evidence on one. problem.identifiability(), or `compartments "
            "check`, says whether even perfect data could tell them apart."
        )
