"""One chain of multinomial NUTS (Hoffman and Gelman 2014; Betancourt 2017), without recursion."""

import math

import numpy as np

from compartments.codegen.jit import Handle, call, compiled, copy
from compartments.density.compiled import POSSIBLE
from compartments.support.arrays import Floats, Integers

from .metric import Metric, drift, whiten

STATISTICS = ("lp", "acceptance_rate", "n_steps", "diverging", "energy")
POSITION, MOMENTUM, GRADIENT = 0, 1, 2  # the rows of a point, whose gradient is whitened
TOTAL, FIRST, LAST = 0, 1, 2  # the rows of a stretch of trajectory: its momenta
_DIVERGENCE = 1000.0


@compiled
def _evaluate(kernel: Handle, scale_of: Integers, metric: Metric, point: Floats) -> float:
    """Sets the gradient, and returns the log-density. See `centring` for `scale_of`."""
    position, inputs, gradient = point[POSITION], kernel.inputs, kernel.outputs[1:]
    for i, scale in enumerate(scale_of):
        inputs[i] = position[i] if scale < 0 else position[i] * math.exp(-position[scale])
    call(kernel)
    value = kernel.outputs[0]
    for i, scale in enumerate(scale_of):
        if scale >= 0:
            value -= position[scale]
            gradient[scale] -= gradient[i] * inputs[i] + 1
            gradient[i] *= math.exp(-position[scale])
    whiten(metric, gradient, point[GRADIENT])
    return float(value)


@compiled
def _kick(point: Floats, step: float) -> float:
    """Half a step of the momentum. Returns the kinetic energy."""
    momentum, gradient, energy = point[MOMENTUM], point[GRADIENT], 0.0
    for i in range(len(momentum)):
        momentum[i] += 0.5 * step * gradient[i]
        energy += 0.5 * momentum[i] * momentum[i]
    return energy


@compiled
def _join(earlier: Floats, later: Floats) -> bool:
    """Extend `earlier` by `later`, and say whether the path has turned back.

    Each half is also tested with the nearest point of the other, which catches the turn that a
    near-normal posterior hides between them.
    """
    a = b = c = d = e = f = 0.0
    for i in range(earlier.shape[1]):
        whole = earlier[TOTAL, i] + later[TOTAL, i]
        left, right = earlier[TOTAL, i] + later[FIRST, i], later[TOTAL, i] + earlier[LAST, i]
        a, b = a + whole * earlier[FIRST, i], b + whole * later[LAST, i]
        c, d = c + left * earlier[FIRST, i], d + left * later[FIRST, i]
        e, f = e + right * earlier[LAST, i], f + right * later[LAST, i]
    for i in range(earlier.shape[1]):
        earlier[TOTAL, i] += later[TOTAL, i]
    copy(later[LAST], earlier[LAST])
    return min(a, b, c, d, e, f) <= 0


@compiled
def _tune(tuning: Floats, acceptance: float) -> None:
    """Dual averaging. `tuning` holds the step, its average, the target, the anchor and counters."""
    _, average, target, anchor, count, error = tuning[:6]
    count += 1
    error += (target - acceptance - error) / (count + 10)
    step = math.exp(min(anchor - math.sqrt(count) / 0.1 * error, 2.0))
    weight = count**-0.75
    tuning[0], tuning[1] = step, step**weight * average ** (1 - weight)
    tuning[4], tuning[5] = count, error


@compiled
def run_chain(
    kernel: Handle,
    scale_of: Integers,
    metric: Metric,
    rng: np.random.Generator,
    start: Floats,
    tuning: Floats,
    adapt: bool,
    most_depth: int,
    draws: Floats,
    gradients: Floats,
) -> None:
    """Fill each row of `draws` with a position and its STATISTICS, and of `gradients` likewise."""
    size = len(start)
    ends, chosen, candidate = np.zeros((2, 3, size)), np.zeros((3, size)), np.zeros((3, size))
    stack, scratch = np.zeros((most_depth + 2, 3, size)), np.zeros(size)
    copy(start, chosen[POSITION])
    value = _evaluate(kernel, scale_of, metric, chosen)
    for draw in range(len(draws)):
        for i in range(size):
            chosen[MOMENTUM, i] = rng.standard_normal()
        energy = _kick(chosen, 0.0) - value
        for row in range(3):
            copy(chosen[row], ends[0, row])
            copy(chosen[row], ends[1, row])
            copy(chosen[MOMENTUM], stack[0, row])
        weight, accepted, steps, diverged, stopped = 1.0, 0.0, 0, False, False
        for depth in range(most_depth):
            side = 1 if rng.random() < 0.5 else 0
            point, step = ends[side], tuning[0] * (2 * side - 1)
            copy(ends[1 - side, MOMENTUM], stack[0, FIRST])
            copy(point[MOMENTUM], stack[0, LAST])
            new_weight, new_value, height = 0.0, value, 1
            for leaf in range(1, 2**depth + 1):
                _kick(point, step)
                drift(metric, point[MOMENTUM], step, scratch, point[POSITION])
                reached = _evaluate(kernel, scale_of, metric, point)
                gain = energy - (_kick(point, step) - reached)
                steps += 1
                if not (gain > -_DIVERGENCE and reached < POSSIBLE):
                    diverged = stopped = True
                    break
                accepted += math.exp(min(gain, 0.0))
                share = math.exp(min(gain, 600.0))
                new_weight += share
                if rng.random() * new_weight <= share:
                    new_value = reached
                    copy(point[POSITION], candidate[POSITION])
                    copy(point[GRADIENT], candidate[GRADIENT])
                for row in range(3):
                    copy(point[MOMENTUM], stack[height, row])
                # Each trailing zero in the leaf's number completes one subtree.
                number = leaf
                while number % 2 == 0 and not stopped:
                    stopped = _join(stack[height - 1], stack[height])
                    height, number = height - 1, number // 2
                height += 1
                if stopped:
                    break
            if stopped:
                break
            if rng.random() * weight < new_weight:
                value = new_value
                copy(candidate[POSITION], chosen[POSITION])
                copy(candidate[GRADIENT], chosen[GRADIENT])
            weight += new_weight
            if _join(stack[0], stack[1]):
                break
        copy(chosen[POSITION], draws[draw, :size])
        copy(chosen[GRADIENT], gradients[draw])
        record = draws[draw, size:]
        record[0], record[1], record[2] = value, accepted / steps, steps
        record[3], record[4] = diverged, energy
        if adapt:
            _tune(tuning, accepted / steps)
