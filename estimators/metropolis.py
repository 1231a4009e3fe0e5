"""Metropolis sampling by a Gaussian random walk."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from compartments.codegen.jit import Handle, call_each, compiled, copy
from compartments.density.compiled import POSSIBLE
from compartments.estimation.checkpoint import State
from compartments.estimation.sampling import Sampler, thinned
from compartments.optimize.newton import Mode
from compartments.problem import Problem
from compartments.support.arrays import Floats, finite_number, whole_number

from .ensemble import FEW_UNKNOWNS

_ADAPTATIONS = 20
_MOST_KEPT = 4000


@compiled
def _walk(
    kernel: Handle, lanes: int, rng: np.random.Generator, start: Floats, moves: Floats, path: Floats
) -> int:
    """All chains step together, so that they share the kernel's SIMD lanes."""
    chains, steps, size = path.shape
    points, trials = start.copy(), start.copy()
    values, proposed = np.empty((chains, 1)), np.empty((chains, 1))
    call_each(kernel, lanes, points, values)
    accepted = 0
    for step in range(steps):
        for chain in range(chains):
            for i in range(size):
                trials[chain, i] = points[chain, i] + moves[chain, step, i]
        call_each(kernel, lanes, trials, proposed)
        for chain in range(chains):
            value = proposed[chain, 0]
            if value - values[chain, 0] > -rng.standard_exponential() and value < POSSIBLE:
                copy(trials[chain], points[chain])
                values[chain, 0] = value
                accepted += 1
            copy(points[chain], path[chain, step])
    return accepted


@dataclass(frozen=True, kw_only=True)
class Metropolis(Sampler):
    """Random-walk Metropolis on the unconstrained scale, from around the mode.

    Args:
        chains: How many; by default 8.
        burn_in: Steps that are discarded, while the proposal adapts; by default 10,000.
        thin: Keep every so many steps; by default enough to keep at most 4,000 a chain.
        proposal_sd: A fixed step size on that scale; by default the covariance is learnt.
        max_steps: By default a million.

    >>> fit = Metropolis(seed=1, burn_in=2000, steps=10_000, thin=10).fit(problem)
    >>> fit.draws["beta"].shape
    (8, 1000)
    """

    chains: int = 8
    burn_in: int = 10_000
    thin: int | None = None
    proposal_sd: float | None = None
    max_steps: int = 1_000_000
    needs = (*Sampler.needs, FEW_UNKNOWNS)
    first_check = 10_000

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.burn_in, "burn_in", least=0)
        for name in ("chains", "thin"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        if self.proposal_sd is not None:
            finite_number(self.proposal_sd, "proposal_sd", positive=True)

    def begin(self, problem: Problem, mode: Mode) -> State:
        size = problem.posterior.dimension
        return {
            "positions": mode.draw(self.rng(0, 1), self.chains),
            "root": mode.root if self.proposal_sd is None else np.eye(size),
            "scale": np.array(self.proposal_sd or 2.38 / np.sqrt(size)),
            "burnt": np.array(0),
            "accepted": np.array(0),
            "stride": np.array(self.thin or 1),
            "draws": np.empty((self.chains, 0, size)),
        }

    def advance(self, problem: Problem, state: State, most: int) -> int:
        posterior, rng = problem.posterior, self.round_rng(state)
        burning = self.burn_in - int(state["burnt"])
        longest = int(np.clip(2e8 / posterior.cost, 100, 5000))
        steps = min(longest, min(burning, max(100, self.burn_in // _ADAPTATIONS)) or most)
        shape = (self.chains, steps, posterior.dimension)
        moves, path = (
            rng.standard_normal(shape) @ (state["scale"] * state["root"]).T,
            np.empty(shape),
        )
        accepted = _walk(*posterior.value_handle(), rng, state["positions"], moves, path)
        state["positions"] = path[:, -1].copy()
        if burning:
            state["burnt"] = state["burnt"] + steps
            if self.proposal_sd is None:
                adapt_proposal(state, path, accepted / (self.chains * steps), 0.25)
            return 0
        state["accepted"] = state["accepted"] + accepted
        thinned(state, path, _MOST_KEPT if self.thin is None else np.inf)
        return steps

    def findings(self, problem: Problem, state: State) -> dict[str, Any]:
        rate = float(state["accepted"] / state["steps"] / self.chains)
        return {"statistics": {"acceptance": rate}}


def adapt_proposal(state: State, path: Floats, rate: float, target: float) -> None:
    """Blend in the covariance of a round's draws, by how many of them were independent."""
    points = path.reshape(-1, path.shape[2])
    size = points.shape[1]
    independent = rate * len(points) / size
    weight = min(0.3, independent / (independent + 20 * size))
    covariance = (1 - weight) * state["root"] @ state["root"].T + weight * np.cov(points.T)
    state["root"] = np.linalg.cholesky(covariance)
    state["scale"] = state["scale"] * np.clip(rate / target, 0.25, 4.0) ** 0.5
