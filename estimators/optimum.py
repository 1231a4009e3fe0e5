"""Point estimates, with intervals from the Hessian."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from compartments.density.posterior import Posterior
from compartments.density.profile import profile_at
from compartments.estimation.estimator import GRADIENT, Estimator, Need
from compartments.language.continuous import Flat
from compartments.optimize.newton import Mode
from compartments.problem import Problem
from compartments.results.fit import Fit
from compartments.support.arrays import Floats, whole_number
from compartments.support.errors import CompartmentsError, check_known, listing
from compartments.support.progress import counting

from .nuts import NUTS

_CLOSE = 10.0  # log units within which another optimum is a serious rival
_MOST_WORK, _MOST_UNKNOWNS = 1e6, 200  # up to which a short run of NUTS takes under a minute


def _latent(problem: Problem) -> str | None:
    names = [unknown.label for unknown in problem.posterior.prior.unknowns if unknown.latent]
    return f"{listing(names)} cannot be estimated without a distribution" if names else None


@dataclass(frozen=True, kw_only=True)
class MaximumPosterior(Estimator):
    """The most probable values, on their own scale, as the best of several starts.

    Args:
        starts: How many; by default 8.
        profile: Unknowns whose profile intervals the notes should give; by default none.

    >>> fit = MaximumPosterior(seed=1).fit(problem)
    >>> round(float(fit.estimates["beta"]), 2)
    1.72
    """

    starts: int = 8
    profile: Sequence[str] = ()
    needs: ClassVar[tuple[Need, ...]] = (GRADIENT,)
    _prior_weight: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.starts, "starts")
        if not isinstance(self.profile, list | tuple):
            raise CompartmentsError('profile must be a list of names, as in ["beta"].')

    def estimate(self, problem: Problem) -> Fit:
        posterior = problem.posterior
        check_known("parameter", self.profile, posterior.labels)
        density = posterior.weighted(prior=self._prior_weight, jacobian=0.0)
        with counting("Searching for the optimum", show=self.progress):
            best, *others = posterior.find_modes(
                self.rng(0), starts=self.starts, density=density, direct=True
            )
        rivals = [mode for mode in others if best.differs_from(mode)]
        notes = [
            f"{1 + len(others) - len(rivals)} of {1 + len(others)} starts reached this optimum."
        ]
        warnings = list(_doubts(posterior, best))
        if rivals and (len(rivals) == len(others) or best.value - rivals[0].value < _CLOSE):
            moved = np.argmax(
                np.abs(best.point - rivals[0].point) / np.linalg.norm(best.root, axis=1)
            )
            warnings.insert(
                0,
                f"The starts disagree: {len(rivals)} of {1 + len(others)} ended elsewhere, the "
                f"best of them {best.value - rivals[0].value:.3g} log units lower, differing most "
                f"in {posterior.labels[moved]}. Use more starts, or rule one out with a prior.",
            )
        elif rivals:
            notes.append(
                f"The others ended at least {best.value - rivals[0].value:.3g} log units lower."
            )
        for name in self.profile:
            lower, upper = profile_at(posterior, best, name).attrs["interval"]
            notes.append(f"The 95% profile interval of {name} is {lower:.6g} to {upper:.6g}.")
        likelihood = posterior.weighted(prior=0.0, jacobian=0.0)
        value = float(likelihood.value_and_gradient(best.point[None])[0][0])
        statistics = {"log_likelihood": value}
        if not posterior.prior.latent.any():
            statistics["aic"] = 2 * posterior.dimension - 2 * value
        stuck = (
            "NOT CONVERGED: the search was still improving when it stopped, perhaps against an "
            "edge where the likelihood falls to zero. Do not use these estimates. Tighten the "
            "priors, or use a sampler."
        )
        # Without proper priors there may be no posterior to draw from.
        flat = any(isinstance(unknown.prior, Flat) for unknown in posterior.prior.unknowns)
        sampled = bool(self._prior_weight) and not flat
        affordable = problem.backend == "numba" and posterior.dimension <= _MOST_UNKNOWNS
        affordable = affordable and posterior.cost <= _MOST_WORK
        return Fit.from_optimum(
            problem,
            replace(self, profile=list(self.profile)),
            best.point,
            best.root,
            faults=[] if best.converged else [stuck],
            warnings=warnings,
            notes=notes,
            statistics=statistics,
            _rivals=[mode.point for mode in rivals[:1]],
            _density=posterior if sampled else density,
            _sample=partial(self._sample, problem) if sampled and affordable else None,
        )

    def _sample(self, problem: Problem) -> Floats:
        sampler = NUTS(seed=self.seed, progress=self.progress, steps=250, max_depth=8)
        return sampler.kept(sampler.run(problem)[0])


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(MaximumPosterior):
    """The likeliest values. As `MaximumPosterior`, but priors give only the bounds and starts.

    >>> fit = MaximumLikelihood(seed=1).fit(problem)
    >>> round(fit.statistics["aic"])
    128
    """

    needs = (GRADIENT, Need("a problem with no latent variables", _latent))
    _prior_weight = 0.0


def _doubts(posterior: Posterior, mode: Mode) -> Iterator[str]:
    if len(flat := np.flatnonzero(mode.flat)):
        yield (
            f"The optimum does not pin down {listing(posterior.labels[i] for i in flat)}: it lies "
            "at a bound, or other values fit as well, so the sd and interval mean nothing. Fix a "
            "parameter, or use a sampler with a proper prior."
        )
    if posterior.prior.latent.any():
        yield (
            "This is the joint mode of the parameters and the latent variables, which misjudges "
            "how much those vary. Use NUTS for the estimates that you report."
        )
