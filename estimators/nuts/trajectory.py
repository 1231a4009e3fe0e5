"""Chains of multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017), side by side.

A chain is an explicit state that moves on by one gradient at a time. So each can have a SIMD lane
of one kernel, and none waits for another's trajectory to end.

A step whose energy error is large is taken again as 8 or 64 shorter ones, as in WALNUTS
(Bou-Rabee, Carpenter, Kleppe and Liu 2025). One step size then suits a ridge's bends and a
funnel's neck too. Such a step counts only if the way back would be cut as finely.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from compartments.codegen.jit import Handle, borrowing, call, inner
from compartments.density.compiled import POSSIBLE
from compartments.simulation.variates import branch, uniform
from compartments.support.arrays import Floats

from .metric import Metric, drift, whiten
from .warp import Warp, bend, pull_back, warp_memory

STATISTICS = (
    "lp", "acceptance_rate", "n_steps", "diverging", "energy", "tree_depth", "irreversible",
)  # fmt: skip
POSITION, MOMENTUM, GRADIENT = 0, 1, 2  # the rows of a point, whose gradient is whitened
TOTAL, FIRST, LAST = 0, 1, 2  # the rows of a stretch of trajectory: its momenta
# A chain's points. The trajectory's two ends come first, and its stack of stretches last.
_CHOSEN, _CANDIDATE, _ORIGIN, _TRIAL, _SCRATCH, _STACK = range(2, 8)
_DIVERGENCE = 1000.0
_TOLERANCE = 5.0  # the range of energies that a step may span before it is cut
# Cuts are few and far apart, since near each threshold the way back often takes another.
_STRIDE = 3  # halvings
_MOST_HALVINGS = 6

TUNING = np.dtype([(x, float) for x in ("step", "average", "target", "anchor", "count", "error")])
_CHAIN = np.dtype(
    [
        ("key", np.uint64),
        *((name, np.int64) for name in (
            "random", "draw", "gradients", "steps",  # how many of each so far
            "side", "depth", "leaf", "height",  # of the subtree that is being built
            "length", "new_length",  # the leapfrogs within the trajectory, and within that subtree
            "halvings", "left",  # of the step that is being tried, and its leapfrogs to go
            "forward",  # while the way back is tried, the halvings of the way there; or else 0
        )),
        *((name, float) for name in (
            "energy", "chosen", "weight", "accepted",  # of the trajectory, and its draw's density
            "candidate", "new_weight",  # the same of the subtree
            "before", "lowest", "highest", "after", "reached",  # the step's energies, and density
            "left_energy", "right_energy",  # at the trajectory's ends
            "log_jacobian",  # the warp's, at the point that is being evaluated
        )),
    ]
)  # fmt: skip


class Chains(NamedTuple):
    """Each array has a row for each chain."""

    states: Any
    tuning: Any
    points: Floats
    draws: Floats  # a position and its STATISTICS
    momenta: Floats  # one for each draw
    memory: Floats  # the warp's
    adapt: bool
    least_depth: int  # below which a U-turn does not end a trajectory
    most_depth: int

    @classmethod
    def starting(
        cls, positions: Floats, warp: Warp, tuning: Any, rngs: list[np.random.Generator],
        steps: int, adapt: bool, least_depth: int, most_depth: int,
    ) -> "Chains":  # fmt: skip
        count, size = positions.shape
        states = np.zeros(count, _CHAIN)
        points = np.zeros((count, _STACK + most_depth + 2, 3, size))
        states["key"] = [rng.integers(2**63) for rng in rngs]
        points[:, _CHOSEN, POSITION] = warp.straightened(positions, np.zeros_like(positions))[0]
        momenta = np.array([rng.standard_normal((steps, size)) for rng in rngs])
        draws = np.empty((count, steps, size + len(STATISTICS)))
        memory = warp_memory(warp, count)
        return cls(states, tuning, points, draws, momenta, memory, adapt, least_depth, most_depth)


@inner
def _uniform(state: Any) -> float:
    state["random"] += 1
    return uniform(branch(state["key"], state["random"]))


@inner
def _copy(points: Floats, source: int, row: int, target: int, into: int) -> None:
    for i in range(points.shape[2]):
        points[target, into, i] = points[source, row, i]


@inner
def _copy_point(points: Floats, source: int, target: int) -> None:
    for row in range(3):
        _copy(points, source, row, target, row)


@inner
def _kick(point: Floats, step: float) -> float:
    """Half a step of the momentum. Returns the kinetic energy."""
    energy = 0.0
    for i in range(point.shape[1]):
        point[MOMENTUM, i] += 0.5 * step * point[GRADIENT, i]
        energy += 0.5 * point[MOMENTUM, i] * point[MOMENTUM, i]
    return energy


@inner
def _join(points: Floats, place: int) -> bool:
    """Extend the stretch at this place by the next, and say whether the path has turned back.

    Each half is also tested with the nearest point of the other, which catches the turn that a
    near-normal posterior hides between them.
    """
    earlier, later = points[place], points[place + 1]
    a = b = c = d = e = f = 0.0
    for i in range(earlier.shape[1]):
        whole = earlier[TOTAL, i] + later[TOTAL, i]
        left, right = earlier[TOTAL, i] + later[FIRST, i], later[TOTAL, i] + earlier[LAST, i]
        a, b = a + whole * earlier[FIRST, i], b + whole * later[LAST, i]
        c, d = c + left * earlier[FIRST, i], d + left * later[FIRST, i]
        e, f = e + right * earlier[LAST, i], f + right * later[LAST, i]
    for i in range(earlier.shape[1]):
        earlier[TOTAL, i] += later[TOTAL, i]
    _copy(points, place + 1, LAST, place, LAST)
    return a <= 0 or b <= 0 or c <= 0 or d <= 0 or e <= 0 or f <= 0


@inner
def _tune(tuning: Any, acceptance: float) -> None:
    """Dual averaging."""
    tuning["count"] += 1
    count = tuning["count"]
    tuning["error"] += (tuning["target"] - acceptance - tuning["error"]) / (count + 10)
    step = math.exp(min(tuning["anchor"] - math.sqrt(count) / 0.1 * tuning["error"], 2.0))
    weight = count**-0.75
    tuning["step"], tuning["average"] = step, step**weight * tuning["average"] ** (1 - weight)


@inner
def _begin_trajectory(state: Any, points: Floats, momentum: Floats) -> None:
    for i in range(len(momentum)):
        points[_CHOSEN, MOMENTUM, i] = momentum[i]
    state["energy"] = _kick(points[_CHOSEN], 0.0) - state["chosen"]
    state["left_energy"] = state["right_energy"] = state["energy"]
    for side in range(2):
        _copy_point(points, _CHOSEN, side)
    _copy(points, _CHOSEN, MOMENTUM, _STACK, TOTAL)
    state["weight"], state["accepted"] = 1.0, 0.0
    state["depth"] = state["leaf"] = state["steps"] = state["gradients"] = state["length"] = 0


@inner
def _begin_step(state: Any, points: Floats) -> None:
    """And a new subtree, if the last is complete."""
    if not state["leaf"]:
        side = state["side"] = int(_uniform(state) < 0.5)
        _copy(points, 1 - side, MOMENTUM, _STACK, FIRST)
        _copy(points, side, MOMENTUM, _STACK, LAST)
        state["new_weight"], state["height"], state["new_length"] = 0.0, 1, 0
    _copy_point(points, state["side"], _ORIGIN)
    state["before"] = state["right_energy"] if state["side"] else state["left_energy"]
    state["lowest"] = state["highest"] = state["before"]
    state["halvings"], state["forward"], state["left"] = 0, 0, 1
    state["steps"] += 1


_GOING, _TAKEN, _IRREVERSIBLE, _DIVERGED = range(4)


@inner
def _after_leapfrog(state: Any, points: Floats, energy: float, value: float) -> int:
    """What has become of the step. If it is still going, the next leapfrog is set up."""
    state["left"] -= 1
    energy = energy if abs(value) < POSSIBLE and energy < np.inf else np.inf
    state["lowest"], state["highest"] = min(state["lowest"], energy), max(state["highest"], energy)
    error, finest = state["highest"] - state["lowest"], state["halvings"] == _MOST_HALVINGS
    if finest and error > _DIVERGENCE:
        return _DIVERGED
    if not finest and error > _TOLERANCE:
        state["halvings"] += _STRIDE
    elif state["left"]:
        return _GOING
    elif state["forward"]:
        return _IRREVERSIBLE
    else:
        state["after"], state["reached"] = energy, value
        state["forward"], state["halvings"] = state["halvings"], 0
    if state["halvings"] == state["forward"]:
        return _TAKEN
    if state["forward"]:
        _copy_point(points, state["side"], _TRIAL)
    else:
        _copy_point(points, _ORIGIN, state["side"])
    state["lowest"] = state["highest"] = state["after"] if state["forward"] else state["before"]
    state["left"] = 1 << state["halvings"]
    return _GOING


@inner
def _add_leaf(state: Any, points: Floats, least_depth: int, most_depth: int) -> bool:
    """Adds the step's end to the trajectory, and says whether that goes on."""
    side, gain = state["side"], state["energy"] - state["after"]
    if side:
        state["right_energy"] = state["after"]
    else:
        state["left_energy"] = state["after"]
    share = math.exp(min(gain, 600.0))
    # For the tuning, a step that had to be cut was too long.
    state["accepted"] += 0.0 if state["forward"] else min(share, 1.0)
    state["new_weight"] += share
    if _uniform(state) * state["new_weight"] <= share:
        state["candidate"] = state["reached"]
        _copy_point(points, side, _CANDIDATE)
    for row in range(3):
        _copy(points, side, MOMENTUM, _STACK + state["height"], row)
    # Like a U-turn, too great a length must be a property of the stretch, wherever it was begun.
    state["length"] += 1 << state["forward"]
    state["new_length"] += 1 << state["forward"] if state["leaf"] else 0
    if state["new_length"] >= (1 << most_depth) - 1:
        return False
    state["leaf"] += 1
    # Each trailing zero in the leaf's number completes one subtree.
    depth = 0
    while not state["leaf"] >> depth & 1:
        depth += 1
        state["height"] -= 1
        if _join(points, _STACK + state["height"]) and depth >= least_depth:
            return False
    state["height"] += 1
    if state["leaf"] < 1 << state["depth"]:
        return True
    if _uniform(state) * state["weight"] < state["new_weight"]:
        state["chosen"] = state["candidate"]
        _copy_point(points, _CANDIDATE, _CHOSEN)
    state["weight"] += state["new_weight"]
    state["depth"], state["leaf"] = state["depth"] + 1, 0
    turned = _join(points, _STACK) and state["depth"] >= least_depth
    return not turned and state["length"] < (1 << most_depth) - 1


@inner
def _bent(warp: Warp, points: Floats, place: int, memory: Floats) -> float:
    """Puts a point's position in the density's coordinates in the scratch. See `bend`."""
    _copy(points, place, POSITION, _SCRATCH, POSITION)
    return bend(warp, points[_SCRATCH, POSITION], memory)


@inner
def _record(state: Any, position: Floats, log_jacobian: float, outcome: int, draw: Floats) -> None:
    size = len(position)
    for i in range(size):
        draw[i] = position[i]
    draw[size], draw[size + 1] = state["chosen"] - log_jacobian, state["accepted"] / state["steps"]
    draw[size + 2], draw[size + 3] = state["gradients"], outcome == _DIVERGED
    draw[size + 4], draw[size + 5] = state["energy"], state["depth"]
    draw[size + 6] = outcome == _IRREVERSIBLE


@inner
def _moving(state: Any, step: float) -> tuple[int, float]:
    """The point that the chain is moving, and the signed length of its leapfrog."""
    length = step * (2 * state["side"] - 1) / (1 << state["halvings"])
    return (_TRIAL, -length) if state["forward"] else (state["side"], length)


@borrowing
def run_chains(kernel: Handle, lanes: int, metric: Metric, warp: Warp, chains: Chains) -> None:
    """Fills in the chains' draws. There are at most as many chains as `lanes`."""
    count, steps, size = chains.momenta.shape
    for chain in range(count):
        state, points = chains.states[chain], chains.points[chain]
        state["log_jacobian"] = _bent(warp, points, _CHOSEN, chains.memory[chain])
        state["draw"], state["side"] = -1, _CHOSEN
        for lane in range(chain, lanes):  # spare lanes repeat the last
            for i in range(size):
                kernel.inputs[i * lanes + lane] = points[_SCRATCH, POSITION, i]
    running = count
    while running:
        call(kernel)
        for chain in range(count):
            state, tuning, points = chains.states[chain], chains.tuning[chain], chains.points[chain]
            memory, scratch, draw = chains.memory[chain], points[_SCRATCH, POSITION], state["draw"]
            if draw == steps:
                continue

            # The second half of a leapfrog.
            value, (moving, length) = (
                kernel.outputs[chain] + state["log_jacobian"],
                _moving(state, tuning["step"]),
            )
            for i in range(size):
                scratch[i] = kernel.outputs[(1 + i) * lanes + chain]
            pull_back(warp, scratch, memory)
            whiten(metric, scratch, points[moving, GRADIENT])
            state["gradients"] += 1
            if draw < 0:
                state["chosen"], outcome, going = value, _TAKEN, False
            else:
                energy = _kick(points[moving], length) - value
                outcome = _after_leapfrog(state, points, energy, value)
                going = outcome == _GOING
                if outcome == _TAKEN:
                    going = _add_leaf(state, points, chains.least_depth, chains.most_depth)

            if not going:
                if draw >= 0:
                    log_jacobian, row = (
                        _bent(warp, points, _CHOSEN, memory),
                        chains.draws[chain, draw],
                    )
                    _record(state, scratch, log_jacobian, outcome, row)
                    if chains.adapt:
                        _tune(tuning, state["accepted"] / state["steps"])
                state["draw"] = draw + 1
                if draw + 1 == steps:
                    running -= 1
                    continue
                _begin_trajectory(state, points, chains.momenta[chain, draw + 1])
            if outcome != _GOING:
                _begin_step(state, points)

            # The first half of the next.
            moving, length = _moving(state, tuning["step"])
            _kick(points[moving], length)
            drift(metric, points[moving, MOMENTUM], length, scratch, points[moving, POSITION])
            state["log_jacobian"] = _bent(warp, points, moving, memory)
            for i in range(size):
                kernel.inputs[i * lanes + chain] = scratch[i]
