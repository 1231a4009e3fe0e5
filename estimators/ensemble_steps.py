"""emcee's sampler and moves, without the work that they do in Python for each walker.

The draws are those that emcee's own classes make from the same seed.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from compartments.support.arrays import Floats, Integers
from compartments.support.imports import import_deferring

# scipy.stats takes longer to import than a small fit takes to run, and serves only the KDE move.
emcee = import_deferring("emcee", "scipy.stats", "gaussian_kde")


@lru_cache(maxsize=2)
def _pairs(count: int) -> tuple[Integers, Integers]:
    """Each of them with each other one, in emcee's order."""
    later, earlier = np.tril_indices(count, -1)
    return np.r_[later, earlier], np.r_[earlier, later]


class _Evolution(emcee.moves.DEMove):  # type: ignore[misc,name-defined]
    """In fewer calls of numpy, since for a small model they outlast the likelihood."""

    def get_proposal(self, own: Floats, rest: list[Floats], random: Any) -> tuple[Floats, float]:
        (others,) = rest
        tails, heads = _pairs(len(others))
        chosen = random.randint(len(tails), size=len(own))
        stretch = self.g0 * (1 + self.sigma * random.randn(len(own), 1))
        return own + stretch * (others.take(heads[chosen], 0) - others.take(tails[chosen], 0)), 0.0


class _HalfAtOnce:
    """Accepts or rejects a move's proposals for half of the ensemble together."""

    def __init__(self, move: Any) -> None:
        self.move = move

    def propose(self, model: Any, state: Any) -> tuple[Any, Any]:
        points, densities, random = state.coords, state.log_prob, model.random
        self.move.setup(points)
        sides = np.arange(len(points)) % 2
        random.shuffle(sides)
        halves = (sides == 0).nonzero()[0], sides.nonzero()[0]
        accepted = np.empty(len(points), dtype=bool)
        for own, others in (halves, halves[::-1]):
            trials, factors = self.move.get_proposal(
                points.take(own, 0), [points.take(others, 0)], random
            )
            found = model.log_prob_fn(trials)
            accepted[own] = taken = factors + found - densities[own] > np.log(random.rand(len(own)))
            moved = own[taken]
            points[moved], densities[moved] = trials[taken], found[taken]
        return state, accepted


class _Sampler(emcee.EnsembleSampler):  # type: ignore[misc,name-defined]
    # emcee would copy its generator's state at every step, but each round has a seed of its own.
    random_state = emcee.EnsembleSampler.random_state.getter(lambda _: None)


def walk(
    log_density: Callable[[Floats], Floats], walkers: Floats, steps: int, seed: Any
) -> tuple[Floats, float]:
    """The positions by walker, step and coordinate, and the share of proposals accepted."""
    # Differential evolution mixes about four times as fast as emcee's default stretch.
    shares = (_Evolution(), 0.9), (emcee.moves.StretchMove(), 0.1)
    moves = [(_HalfAtOnce(move), share) for move, share in shares]
    sampler = _Sampler(*walkers.shape, None, moves=moves, vectorize=True)
    # Given afterwards, since emcee's own wrapper prints every walker at an error or interrupt.
    sampler.log_prob_fn = log_density
    start = emcee.State(walkers, random_state=np.random.RandomState(seed).get_state())
    # emcee would take a narrow, correlated posterior for a degenerate ensemble.
    sampler.run_mcmc(start, steps, skip_initial_state_check=True)
    return sampler.get_chain().swapaxes(0, 1), sampler.acceptance_fraction.mean()
