"""Warm-up and rounds of NUTS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from compartments.density.centring import Centred, Centring, choose_centring
from compartments.density.starts import in_posterior
from compartments.estimation.checkpoint import State
from compartments.estimation.estimator import GRADIENT
from compartments.estimation.sampling import Sampler, on_all_cores, thinned
from compartments.optimize.newton import Mode, mode_at
from compartments.problem import Problem
from compartments.support.arrays import Floats, finite_number, whole_number
from compartments.support.errors import CompartmentsError

from .metric import Metric
from .straightening import fitted_warp, is_straight
from .trajectory import STATISTICS, TUNING, Chains, run_chains
from .warp import Warp

_WINDOWS = (40, 80, 160, 320, 640)  # draws for each update of the metric, until it settles
_SETTLED = 1.3
_SLOW = 0.1  # effective draws to a draw
_MOST_LENGTHENED = 2  # doublings
_FEWEST_FOR_WARP, _DRAWS_FOR_WARP = 500, 8  # in all, and for each unknown
_STEP_WINDOW = 80
_CAUTIOUS_TARGETS = (0.9, 0.95, 0.99)
_TOLERATED = 0.001  # the share of draws that may diverge before the run starts again
# Steps that are cut and then refused wall off a tail, with no divergence to show it.
_FEW_REFUSED, _MANY_REFUSED = 0.005, 0.01  # shares of the draws: to halve the step, and to warn
_MOST_HALVED = 2
_MOST_WARMUP = 2000  # steps, after which it no longer begins again from a better mode
_WORK_IN_A_ROUND = 5e8  # operations: about a second
_MOST_KEPT = 5000
_LEAPFROGS, _DIVERGING, _DEPTH, _IRREVERSIBLE = map(
    STATISTICS.index, ("n_steps", "diverging", "tree_depth", "irreversible")
)
_METRIC, _STEP, _SAMPLING = range(3)


@dataclass(frozen=True, kw_only=True)
class NUTS(Sampler):
    """Hamiltonian Monte Carlo, started and preconditioned from each mode, on all cores.

    Warm-up lasts until the metric settles. If steps diverge, it starts again with shorter ones.

    Args:
        chains: How many; by default 4.
        target_accept: The acceptance rate that the step size is tuned to; by default 0.8.
        max_depth: The most doublings of a trajectory; by default 10.
        max_steps: By default 20,000.
        cores: How many to use; by default all.

    >>> fit = NUTS(seed=1).fit(problem)
    >>> fit.draws["beta"].shape
    (4, 1000)
    """

    chains: int = 4
    target_accept: float = 0.8
    max_depth: int = 10
    max_steps: int = 20_000
    cores: int | None = None
    needs = (GRADIENT,)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("chains", "max_depth", "cores"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)
        if not 0 < finite_number(self.target_accept, "target_accept") < 1 or self.max_depth > 20:
            raise CompartmentsError("target_accept must be in (0, 1), and max_depth at most 20.")

    def begin(self, problem: Problem, mode: Mode) -> State:
        size = problem.posterior.dimension
        density, mode = choose_centring(problem.posterior, mode)
        state = {
            "centring": np.array(density.centring),
            "positions": mode.draw(self.rng(0, 1), self.chains),
            "draws": np.empty((self.chains, 0, size + len(STATISTICS))),
            "peak": np.array(mode.value),
            "leapfrogs": np.array(30.0),
            "least_depth": np.array(0),
            "halved": np.array(0),
            "lengthened": np.array(0),
            "warmup": np.array(0),
            "totals": np.zeros(3),
            **Warp.none(size)._asdict(),
            **Metric.of_precision(mode.bounded_precision)._asdict(),
        }
        self._open_window(state, _METRIC, _WINDOWS[0], size**-0.25, self.target_accept)
        return state

    def begin_again(self, problem: Problem, state: State) -> State:
        """What was learnt in warming up still holds."""
        return state | _no_draws(state)

    def reconsider(self, problem: Problem, state: State, efficiency: float) -> State:
        """Slow chains learn from their draws, which reach further into the tails than the warm-up.

        Quick coordinates turn a trajectory back before a slow one has gone far, so it is extended.
        """
        if efficiency > _SLOW or state["lengthened"] == _MOST_LENGTHENED:
            return state
        usual = int(np.median(state["draws"][:, :, _DEPTH - len(STATISTICS)]))
        state = state | {
            "least_depth": np.array(max(usual, int(state["least_depth"])) + 1),
            "lengthened": state["lengthened"] + 1,
        }
        self._learn_from_draws(problem, state)
        return state | _no_draws(state) | {"steps": np.array(0)}

    def _learn_from_draws(self, problem: Problem, state: State) -> None:
        """Adapts to them, which makes them part of the warm-up, and tunes the step again."""
        density = Centred(problem.posterior, Centring(*state["centring"]))
        points = self.kept(state).reshape(-1, problem.posterior.dimension)
        _adapt(density, state, density.from_posterior(points[:: 1 + len(points) // _MOST_KEPT]))
        state["warmup"], tuning = state["warmup"] + state["seen"], state["tuning"][0]
        step = tuning["step"] * 2 ** state["halved"]
        self._open_window(state, _STEP, _STEP_WINDOW, step, tuning["target"])

    def _halve_step(self, problem: Problem, state: State) -> bool:
        """If it may be halved once more."""
        if state["halved"] == _MOST_HALVED:
            return False
        self._learn_from_draws(problem, state)
        state["halved"] = state["halved"] + 1
        state["least_depth"] = state["least_depth"] + (state["least_depth"] > 0)
        return True

    def _open_window(
        self, state: State, stage: int, length: int, step: float, target: float
    ) -> None:
        state["stage"], state["length"] = np.array(stage), np.array(length)
        state["tuning"] = np.array([(step, step, target, np.log(step), 0, 0)] * self.chains, TUNING)
        state["window"] = state["draws"][:, :0]

    def _run_round(self, density: Centred, state: State, metric: Metric, steps: int) -> Floats:
        """The draws with their statistics."""
        warp = Warp(*(state[name] for name in Warp._fields))
        first_handle, lanes = density.chains_handle(self.chains)
        groups = [slice(first, first + lanes) for first in range(0, self.chains, lanes)]
        handles = [first_handle, *(density.chains_handle(self.chains)[0] for _ in groups[1:])]
        rngs = [self.round_rng(state, chain) for chain in range(self.chains)]
        state["tuning"] = tuning = state["tuning"].copy()

        def run(number: int) -> Floats:
            own, warming = groups[number], bool(state["stage"] != _SAMPLING)
            chains = Chains.starting(
                state["positions"][own], warp, tuning[own], rngs[own], steps, warming,
                int(state["least_depth"]), self.max_depth,
            )  # fmt: skip
            with np.errstate(all="ignore"):  # without numba, numpy would warn as the keys wrap
                run_chains(handles[number], lanes, metric, warp, chains)
            return chains.draws

        return np.concatenate(on_all_cores(run, len(groups), self.cores))

    def advance(self, problem: Problem, state: State, most: int) -> int:
        warming, size = bool(state["stage"] != _SAMPLING), problem.posterior.dimension
        metric = Metric(*(state[name] for name in Metric._fields))
        density = Centred(problem.posterior, Centring(*state["centring"]))
        # The length of a round must not depend on the clock, or the draws would.
        cost = state["leapfrogs"] * (problem.posterior.cost + len(metric.entries))
        wanted = int(state["length"]) - state["window"].shape[1] if warming else most
        steps = int(np.clip(_WORK_IN_A_ROUND / cost, 1, min(wanted, 1000)))
        draws = self._run_round(density, state, metric, steps)
        state.update(
            positions=draws[:, -1, :size].copy(), leapfrogs=draws[:, :, size + _LEAPFROGS].mean()
        )
        if not warming:
            saturated = np.sum(draws[:, :, size + _DEPTH] >= self.max_depth)
            failed = draws[:, :, [size + _DIVERGING, size + _IRREVERSIBLE]].sum(axis=(0, 1))
            diverged, refused, _ = state["totals"] = state["totals"] + [*failed, saturated]
            draws[:, :, :size] = density.to_posterior(draws[:, :, :size])
            thinned(state, draws, self.steps or _MOST_KEPT)
            total, step = self.chains * (state["steps"] + steps), state["tuning"]["step"][0]
            if (diverged > max(2, _TOLERATED * total) and self._grow_cautious(state, step)) or (
                refused > max(5, _FEW_REFUSED * total) and self._halve_step(problem, state)
            ):
                state.update(_no_draws(state))
                return -int(state["steps"])  # what was drawn may have missed part of the posterior
            return steps
        state["warmup"] = state["warmup"] + steps
        state["window"] = np.concatenate([state["window"], draws], axis=1)
        if steps == wanted:
            self._close_window(problem, density, state)
        return 0

    def _close_window(self, problem: Problem, density: Centred, state: State) -> None:
        size, length = len(state["order"]), int(state["length"])
        window = state["window"][:, length // 8 :]
        step = float(np.exp(np.log(state["tuning"]["average"]).mean()))
        target = state["tuning"]["target"][0]
        best = window.reshape(-1, window.shape[2])[np.argmax(window[..., size])]
        if (
            density.pooled.any()
            and best[size] > state["peak"] + 1
            and state["warmup"] < _MOST_WARMUP
        ):
            # The search missed the mode, so the centring was chosen in the wrong place.
            mode = in_posterior(mode_at(density, best[:size]))
            state.update(self.begin(problem, mode), warmup=state["warmup"])
        elif state["stage"] == _METRIC:
            settled = _adapt(density, state, window[..., :size].reshape(-1, size))
            if settled or length == _WINDOWS[-1]:
                self._open_window(state, _STEP, _STEP_WINDOW, step, target)
            else:
                self._open_window(state, _METRIC, 2 * length, step, target)
        else:
            diverged = window[:, length // 4 :, size + _DIVERGING].sum() > 1
            if not (diverged and self._grow_cautious(state, step)):
                self._open_window(state, _SAMPLING, 0, step / 2 ** state["halved"], target)

    def _grow_cautious(self, state: State, step: float) -> bool:
        """Warm up again, at length and for a higher acceptance, if there is one left to try."""
        higher = [target for target in _CAUTIOUS_TARGETS if target > state["tuning"]["target"][0]]
        if higher:
            state["halved"] = np.array(0)
            self._open_window(state, _METRIC, _WINDOWS[-2], step / 2, higher[0])
        return bool(higher)

    def findings(self, problem: Problem, state: State) -> dict[str, Any]:
        columns = np.moveaxis(state["draws"][:, :, -len(STATISTICS) :], 2, 0)
        per_draw = dict(zip(STATISTICS, columns, strict=True))
        per_draw |= {name: per_draw[name] > 0 for name in ("diverging", "irreversible")}
        divergences, refused, saturated = state["totals"]
        total = self.chains * int(state["steps"])
        faults, warnings = [], []
        diverged = (
            f"{divergences:.0f} of {total:,} draws diverged, so part of the posterior may have "
            "been missed. Raise target_accept towards 1, or tighten the priors. If the likelihood "
            "falls to zero at a sharp edge, use EnsembleMCMC."
        )
        if divergences > 0.01 * total:
            faults.append(f"NOT CONVERGED: {diverged}")
        elif divergences:
            warnings.append(diverged)
        if refused > _MANY_REFUSED * total:
            warnings.append(
                f"{refused / total:.0%} of the paths ended at a bend too sharp for their steps, so "
                "a tail of the posterior may have been missed. Raise target_accept towards 1, or "
                "tighten the priors."
            )
        if saturated > 0.2 * total:
            warnings.append(
                f"{saturated / total:.0%} of the paths were cut short by max_depth, which slows "
                "the chains. Raise it, or tighten the priors."
            )
        return {
            "faults": faults,
            "warnings": warnings,
            "notes": [f"Warm-up took {int(state['warmup']):,} steps."],
            "statistics": {
                "divergences": int(divergences),
                "step_size": float(state["tuning"]["step"][0]),
            },
            "sample_stats": per_draw,
        }


def _no_draws(state: State) -> State:
    return {"draws": state["draws"][:, :0], "totals": np.zeros(3), "stride": 1, "seen": 0}


def _adapt(density: Centred, state: State, points: Floats) -> bool:
    """Fits the warp and the metric to these draws. Says whether more would teach nothing."""
    size, gradients = points.shape[1], density.value_and_gradient(points)[1]
    usable = np.all(np.abs(np.c_[points, gradients]) < 1e100, axis=1)  # their squares are needed
    if not usable.any():
        return False
    points, gradients = points[usable], gradients[usable]
    enough = len(points) >= max(_FEWEST_FOR_WARP, _DRAWS_FOR_WARP * size)
    warp = fitted_warp(points, gradients) if enough else Warp.none(size)
    metric = Metric(*(state[name] for name in Metric._fields))
    straightened = warp.straightened(points, gradients)
    metric, change = metric.adapted(*straightened)
    state.update(metric._asdict(), **warp._asdict())
    straight = len(points) < 3 * size or is_straight(*straightened)
    return (straight or enough) if change < _SETTLED else (straight and enough)
