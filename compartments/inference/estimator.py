"""What an estimator is: settings, what it needs of a problem, and one method."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from compartments.inference.problem import Problem
from compartments.language.declarations import to_plain
from compartments.simulation.run import STOCHASTIC
from compartments.support.arrays import whole_number
from compartments.support.errors import CompartmentsError, shorten, warn
from compartments.support.plugins import installed, load_plugin

if TYPE_CHECKING:
    from compartments.inference.fit import Fit


class Need(NamedTuple):
    """`obstacle` says what stands in the way for a problem, or gives None.

    >>> small = Need("few unknowns", lambda p: "it has many" if p.posterior.dimension > 9 else None)
    """

    name: str
    obstacle: Callable[[Problem], str | None]


def _no_density(problem: Problem) -> str | None:
    if problem._method in STOCHASTIC:
        return f'with method="{problem._method}" the likelihood can only be simulated'
    return None


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401 - it brings its own BLAS, and the search happens once
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


DENSITY = Need("a likelihood that can be evaluated", _no_density)
GRADIENT = Need("a gradient", _no_density)


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """The base of every estimator. A new one lists its `needs` and implements `estimate`.

    Without a `seed`, one is drawn, and recorded in the fit.

    >>> import compartments as cm
    >>> class Prior(Estimator):
    ...     def estimate(self, problem):
    ...         points = problem.posterior.draw_prior(self.rng(), 4000)
    ...         return cm.Fit.from_points(problem, self, points.reshape(4, 1000, -1))
    """

    seed: int | None = None
    progress: bool = True
    needs: ClassVar[tuple[Need, ...]] = (DENSITY,)

    def __post_init__(self) -> None:
        if self.seed is not None:
            whole_number(self.seed, "seed", least=0)

    def fit(self, problem: Problem) -> "Fit":
        """Estimate the problem's unknowns. What is wrong with the fit is raised as a warning."""
        if not isinstance(problem, Problem):
            raise CompartmentsError(f"fit takes a Problem, but got {shorten(problem)}.")
        if refusal := self._refusal(problem):
            able = [
                n
                for n in installed("estimator")
                if not load_plugin("estimator", n)._refusal(problem)
            ]
            raise CompartmentsError(
                f"{type(self).__name__} needs {refusal}. "
                + (f"Use {' or '.join(able)}." if able else "Change the problem.")
            )
        # The matrices are small, and the cores are better spent on chains.
        with _thread_pools().limit(limits=1, user_api="blas"):
            fit = self._seeded().estimate(problem)
        for message in fit.warnings:
            warn(message)
        return fit

    def estimate(self, problem: Problem) -> "Fit":
        raise NotImplementedError

    def rng(self, *stream: int) -> np.random.Generator:
        """The generator for one task, such as (chain, round). Each has a stream of its own."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=stream))

    def _seeded(self) -> "Estimator":
        if self.seed is not None:
            return self
        return replace(self, seed=int(np.random.default_rng().integers(2**31)))

    @classmethod
    def _refusal(cls, problem: Problem) -> str | None:
        if not problem.posterior.dimension:
            return "something to estimate, but every parameter is fixed. Give one a prior"
        for need in cls.needs:
            if obstacle := need.obstacle(problem):
                return f"{need.name}, but {obstacle}"
        return None

    @property
    def _settings(self) -> dict[str, Any]:
        """What decides the result, in the words of an analysis file."""
        skipped = ("progress", "checkpoint", "cores")
        settings = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in skipped}
        return dict(to_plain({"kind": type(self).__name__} | settings))
