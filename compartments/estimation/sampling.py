"""What all samplers share: they start at the mode, run in rounds, stop themselves, and resume.

A round's random numbers depend only on the seed and the round's number, and all else that a sampler
knows is in its state. So a run that resumes from a checkpoint ends with the same draws.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from compartments.density.fewest_steps import fewest_steps
from compartments.density.starts import in_posterior, sampler_modes
from compartments.estimation.checkpoint import Checkpoint, State
from compartments.estimation.estimator import Estimator
from compartments.optimize.newton import Mode, mode_at
from compartments.problem import Problem
from compartments.results.diagnostics import LEAST_ESS, Convergence
from compartments.results.fit import Fit
from compartments.results.storage import settings_of
from compartments.support.arrays import Floats, whole_number
from compartments.support.errors import silenced
from compartments.support.files import PathLike
from compartments.support.parallel import core_count
from compartments.support.progress import counting, progress_bar

T = TypeVar("T")
_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_FEWEST_STEPS = 10
_LIKELY = 64  # draws from around the mode, by which the solver's steps are first chosen
_RIVAL = 5.0  # a second mode within this many log units of the best may hold real mass


@dataclass(frozen=True, kw_only=True)
class Sampler(Estimator):
    """The base of the MCMC samplers, which run until their diagnostics pass.

    Args:
        ess: The effective draws wanted of each parameter; by default 1,000.
        steps: A fixed length for each chain instead, which the diagnostics only judge.
        max_steps: The most that a chain takes; by default 100,000.
        checkpoint: A file in which to keep the state, and from which to resume; by default none.
    """

    ess: int = 1000
    steps: int | None = None
    max_steps: int = 100_000
    checkpoint: PathLike | None = None
    first_check: ClassVar[int] = 1000  # steps
    starts: ClassVar[int] = 4  # of the search for the mode

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.ess, "ess")
        whole_number(self.max_steps, "max_steps")
        if self.steps is not None:
            whole_number(self.steps, "steps", least=_FEWEST_STEPS)

    def begin(self, problem: Problem, mode: Mode) -> State:
        """Arrays that hold all that `advance` needs."""
        raise NotImplementedError

    def begin_again(self, problem: Problem, state: State) -> State:
        """The state with no draws, since those were made with solver steps that were too coarse."""
        return self.begin(problem, mode_at(problem.posterior, state["first_mode"]))

    def reconsider(self, problem: Problem, state: State, efficiency: float) -> State:
        """The state to go on from, when a draw has been worth too few effective ones."""
        return state

    def advance(self, problem: Problem, state: State, most: int) -> int:
        """Take one round of at most `most` steps, updating `state`. Returns how many it took."""
        raise NotImplementedError

    def kept(self, state: State) -> Floats:
        """The draws so far, by chain, draw and coordinate."""
        return np.asarray(state["draws"])

    def findings(self, problem: Problem, state: State) -> dict[str, Any]:
        """Further arguments for `Fit.from_points`."""
        return {}

    def completed(self, fit: Fit, state: State) -> Fit:
        """The fit, with anything else that the sampler drew."""
        return fit

    def modes(self, problem: Problem) -> list[Mode]:
        return sampler_modes(problem.posterior, self.rng(0), self.starts)

    def round_rng(self, state: State, chain: int = 0) -> np.random.Generator:
        return self.rng(1 + int(state["round"]), chain)

    def run(self, problem: Problem) -> tuple[State, Convergence, float]:
        """The last state, its diagnostics, and how many times as many draws it would need."""
        store = Checkpoint(self.checkpoint, problem, settings_of(self))
        with_steps = cache(partial(_with_steps, problem))
        state = store.load() or self._first_state(problem, with_steps)
        limit, wanted = self.steps or self.max_steps, max(self.ess, LEAST_ESS)
        with progress_bar(type(self).__name__, None, show=self.progress) as bar:
            while True:
                coarse = with_steps(substeps := int(state["solver_steps"]))
                state = self._run_to_goal(coarse, state, store, bar)
                points = self.kept(state).reshape(-1, problem.posterior.dimension)
                steps = fewest_steps(
                    problem.posterior, lambda n: with_steps(n).posterior, points, substeps
                )
                state["solver_error"] = np.array(steps.error)
                if steps.substeps > substeps:
                    state = self._with_finer_steps(with_steps(steps.substeps), state)
                    continue
                convergence = Convergence.of(self.kept(state))
                # With a margin, so that what is derived from the unknowns passes as well.
                shortfall = convergence.shortfall(
                    problem.posterior.prior.latent, wanted, margin=1.25
                )
                if shortfall <= 1 or state["steps"] >= limit:
                    return state, convergence, shortfall
                reported = convergence.ess[~problem.posterior.prior.latent]
                draws = len(self.kept(state)) * int(state["steps"])
                state = self.reconsider(
                    coarse, state, np.nan_to_num(reported).min(initial=draws) / draws
                )
                goal = int(state["steps"] * np.clip(1.1 * shortfall, 1.25, 2.0)) or self.first_check
                state["goal"] = np.array(min(goal, limit))

    def estimate(self, problem: Problem) -> Fit:
        state, convergence, shortfall = self.run(problem)
        found = self.findings(problem, state) | {"_rivals": state.get("rivals", ())}
        found["notes"] = [
            self._how_it_ended(
                state, shortfall, convergence.shortfall(problem.posterior.prior.latent)
            ),
            *found.get("notes", []),
        ]
        if state["solver_steps"] < (own := problem.spec.process.substeps):
            found["notes"].append(
                f"The chains took {int(state['solver_steps'])} solver step(s) to a row. Against "
                f"{own}, the log-posterior's error has an sd of {float(state['solver_error']):.1g}."
            )
        if state["rival"] < _RIVAL:
            found["warnings"] = [
                f"The search found a second mode only {state['rival']:.1f} log units below the "
                "best, which the chains may not have visited. Compare with MaximumPosterior from "
                "more starts, and rule one out with a prior.",
                *found.get("warnings", []),
            ]
        fit = Fit.from_points(problem, self, self.kept(state), _convergence=convergence, **found)
        return self.completed(fit, state)

    def _run_to_goal(self, problem: Problem, state: State, store: Checkpoint, bar: Any) -> State:
        bar.total, saved = int(state["goal"]), time.monotonic()
        try:
            while state["steps"] < state["goal"]:
                # An interrupt must leave the last whole round, so a round works on a copy.
                copy = dict(state)
                taken = self.advance(problem, copy, int(state["goal"] - state["steps"]))
                state = copy | {"steps": state["steps"] + taken, "round": state["round"] + 1}
                warming = f"warming up: {int(state.get('warmup', 0)):,} steps" if taken <= 0 else ""
                bar.set_postfix_str(warming, refresh=False)
                bar.update(int(state["steps"]) - bar.n)
                if time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                    store.save(state)
                    saved = time.monotonic()
        finally:
            store.save(state)
        return state

    def _first_state(self, problem: Problem, with_steps: Callable[[int], Problem]) -> State:
        """The search takes the problem's own solver steps, since it visits the wildest values."""
        with counting("Searching for the mode", show=self.progress):
            best, *others = self.modes(problem)
            rivals = [mode for mode in others if best.differs_from(mode)]
            counters = self._counters()
            counters["rival"] = best.value - rivals[0].value if rivals else np.inf
            counters["rivals"] = [in_posterior(mode).point for mode in rivals[:1]]
            counters["first_mode"] = (best := in_posterior(best)).point
            counters["solver_steps"] = problem.spec.process.substeps
            if problem.spec.process.chooses_steps:
                likely = best.draw(self.rng(0, 2), _LIKELY)
                steps = fewest_steps(problem.posterior, lambda n: with_steps(n).posterior, likely)
                counters["solver_steps"] = steps.substeps
            state = self.begin(with_steps(counters["solver_steps"]), best)
        return state | {key: np.array(x) for key, x in counters.items()}

    def _counters(self) -> dict[str, Any]:
        return {"round": 0, "steps": 0, "goal": self.steps or min(self.first_check, self.max_steps)}

    def _with_finer_steps(self, problem: Problem, state: State) -> State:
        counters = {name: state[name] for name in ("rival", "rivals", "first_mode")}
        counters |= self._counters() | {
            "solver_steps": problem.spec.process.substeps,
            "round": state["round"],
        }
        fresh = self.begin_again(problem, state)
        return fresh | {key: np.array(x) for key, x in counters.items()}

    def _how_it_ended(self, state: State, shortfall: float, of_the_least: float) -> str:
        steps = f"{int(state['steps']):,} steps"
        if self.steps:
            return f"Ran for {steps}, as asked."
        if shortfall <= 1:
            return f"Stopped after {steps}, when the diagnostics passed."
        reason = "before the diagnostics passed" if of_the_least > 1 else "short of its own aim"
        return f"Stopped at the limit of {steps} (max_steps), {reason}."


def _with_steps(problem: Problem, substeps: int) -> Problem:
    if substeps == problem.spec.process.substeps:
        return problem
    with silenced():  # the problem has had its say
        return problem.replace(substeps=substeps)


def thinned(state: State, fresh: Floats, most: float) -> None:
    """Add every `stride`-th of a round's draws, and double the stride to keep at most `most`."""
    stride, seen = int(state.get("stride", 1)), int(state.get("seen", 0))
    draws = np.concatenate([state["draws"], fresh[:, -seen % stride :: stride]], axis=1)
    while draws.shape[1] > most:
        draws, stride = draws[:, ::2], 2 * stride
    state.update(draws=draws, stride=np.array(stride), seen=np.array(seen + fresh.shape[1]))


def on_all_cores(task: Callable[[int], T], count: int, cores: int | None) -> Sequence[T]:
    """task(0), ..., task(count - 1), in threads: compiled drivers release the GIL."""
    workers = min(count, cores or core_count())
    if workers == 1:
        return [task(index) for index in range(count)]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(task, range(count)))
