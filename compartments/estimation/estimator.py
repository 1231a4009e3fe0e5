"""What an estimator is: settings, what it needs of a problem, and one method."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from compartments.density.accuracy import finer_steps_help
from compartments.density.posterior import ImpossibleDataError
from compartments.density.stiffness import stiff_substeps
from compartments.estimation.checkpoint import Checkpoint
from compartments.problem import Problem
from compartments.process.base import STIFF, ProcessModel
from compartments.results.checks import STIFF_NEEDED, SUBSTEPS_NEEDED
from compartments.results.fit import Fit
from compartments.simulation.refinement import most_substeps
from compartments.support.arrays import whole_number
from compartments.support.errors import CompartmentsError, listing, shorten, silenced, warn
from compartments.support.plugins import installed, load_plugin


class Need(NamedTuple):
    """What an estimator needs of a problem, as a `name` that follows the word "needs".

    `obstacle(problem)` says what stands in the way, or gives None.

    >>> small = Need("few unknowns", lambda p: "it has many" if p.posterior.dimension > 9 else None)
    """

    name: str
    obstacle: Callable[[Problem], str | None]


def _no_density(problem: Problem) -> str | None:
    if problem.spec.process.method == "gillespie":
        return (
            'method="gillespie" is for simulation only. To fit a stochastic model, use StateSpace '
            'with method="multinomial" and hazards=True'
        )
    if not problem.spec.process.has_density:
        return f'with method="{problem.spec.process.method}" the likelihood can only be simulated'
    return None


def _latent(problem: Problem) -> str | None:
    names = [unknown.label for unknown in problem.posterior.prior.unknowns if unknown.latent]
    return f"{listing(names)} cannot be estimated without a distribution" if names else None


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - it brings its own BLAS, and the search happens once
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


DENSITY = Need("a likelihood that can be evaluated", _no_density)
GRADIENT = Need("a gradient", _no_density)
NO_LATENT = Need("a problem with no latent variables", _latent)


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """The base of every estimator. A new one lists its `needs` and implements `estimate`.

    Args:
        seed: Makes the fit repeatable; by default one is drawn, and recorded in the fit.
        progress: Whether long work shows a bar; by default it does.

    >>> import compartments as cm
    >>> class Prior(Estimator):
    ...     def estimate(self, problem):
    ...         points = problem.posterior.draw_prior(self.rng(), 4000)
    ...         return cm.Fit.from_points(problem, self, points.reshape(4, 1000, -1))
    """

    seed: int | None = None
    progress: bool = True
    needs: ClassVar[tuple[Need, ...]] = (DENSITY,)
    fit_class: ClassVar[type[Fit]] = Fit  # what its saved fits are loaded as

    def __post_init__(self) -> None:
        if self.seed is not None:
            whole_number(self.seed, "seed", least=0)

    def fit(self, problem: Problem) -> Fit:
        """Estimate the unknowns of `problem`. What is wrong with the fit is raised as a warning."""
        if not isinstance(problem, Problem):
            raise CompartmentsError(f"fit takes a Problem, but got {shorten(problem)}.")
        if reason := refusal(type(self), problem):
            kinds = installed("estimator")
            able = [name for name in kinds if not refusal(load_plugin("estimator", name), problem)]
            raise CompartmentsError(
                f"{type(self).__name__} needs {reason}. "
                + (f"Use {' or '.join(able)}." if able else "Change the problem.")
            )
        # The matrices are small, and the cores are better spent on chains.
        with _thread_pools().limit(limits=1, user_api="blas"):
            fit = _with_enough_steps(seeded(self), problem)
        for message in fit.warnings:
            warn(message)
        return fit

    def estimate(self, problem: Problem) -> Fit:
        """The estimator's own work on `problem`, which `fit` calls with a seed set."""
        raise NotImplementedError

    def rng(self, *stream: int) -> np.random.Generator:
        """The generator for one `stream` of whole numbers, such as (chain, round)."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))


def _with_enough_steps(estimator: Estimator, problem: Problem) -> Fit:
    """Fits again with finer or implicit steps while the checks ask, unless the user chose."""
    first = problem.spec.process
    if not first.chooses_steps:
        return estimator.estimate(problem)
    most, runner = most_substeps(problem.posterior.scope), estimator

    def with_steps(method: str | None, substeps: int) -> Problem:
        with silenced():  # the problem has had its say
            # With the usual number, a sampler is still free to take fewer.
            chosen = None if substeps == first.substeps else substeps
            return problem.replace(method=method, substeps=chosen)

    if implicit := stiff_substeps(problem.posterior):
        problem = with_steps(STIFF, implicit)
    begun = problem.spec.process.substeps
    while True:
        process, turns_stiff = problem.spec.process, False
        try:
            fit = runner.estimate(problem)
            needed = int(fit.statistics.get(SUBSTEPS_NEEDED, 0))
            turns_stiff = STIFF_NEEDED in fit.statistics
        except ImpossibleDataError:
            if not (needed := finer_steps_help(problem.posterior, estimator.rng(0)) or 0):
                raise
        else:
            # A posterior whose tail holds ever faster rates would be chased for hours.
            in_vain = process.substeps > begun and fit.estimates is None
            in_vain = in_vain and not fit.converged
            if not turns_stiff and (in_vain or not process.substeps < needed <= most):
                notes = (*fit.notes, *_steps_taken(first, process))
                # A copy reads every field, and a regression makes its draws only if they are read.
                return fit if notes == fit.notes else replace(fit, notes=notes)
        problem = with_steps(STIFF if turns_stiff else problem.method, needed)
        if checkpoint := getattr(estimator, "checkpoint", None):  # each problem has its own
            kind = STIFF if problem.spec.process.stiff else ""
            changes: dict[str, Any] = {"checkpoint": f"{checkpoint}.{kind}{needed}"}
            runner = replace(estimator, **changes)


def _steps_taken(first: ProcessModel, last: ProcessModel) -> Iterator[str]:
    if last.stiff and not first.stiff:
        yield (
            f"The equations are stiff: explicit steps were too coarse, so the solver took implicit "
            f'ones (method="{STIFF}"), {last.substeps} to a row.'
        )
    elif last.substeps != first.substeps:
        yield (
            f"The solver took {last.substeps} steps to a row, since {first.substeps} were too "
            "coarse."
        )


def seeded(estimator: Estimator) -> Estimator:
    """With a seed: its own, or else that of the run which it resumes, or else a new one."""
    seed, checkpoint = estimator.seed, getattr(estimator, "checkpoint", None)
    if seed is None and isinstance(checkpoint, str | os.PathLike):
        seed = Checkpoint.seed_in(checkpoint)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    return estimator if seed == estimator.seed else replace(estimator, seed=seed)


def refusal(kind: type[Estimator], problem: Problem) -> str | None:
    """What this kind of estimator needs and the problem lacks, if anything."""
    if not problem.posterior.dimension:
        return "something to estimate, but every parameter is fixed. Give one a prior"
    for need in kind.needs:
        if obstacle := need.obstacle(problem):
            return f"{need.name}, but {obstacle}"
    return None
