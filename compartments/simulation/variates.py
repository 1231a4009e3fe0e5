"""Random variates for compiled drivers, each a function of a 64-bit key.

A generator's position depends on how many numbers each earlier draw used, so two scenarios that
share one would part at their first difference. Here each draw has its own key, and rises with its
first uniform number, so that scenarios stay in step. The stream is SplitMix64 (Steele, Lea and
Flood, 2014); the samplers are inversion and Hörmann's transformed rejection (1993).
"""

import math
from typing import Any, TypeAlias

import numpy as np

from compartments.codegen.jit import compiled

Key: TypeAlias = Any  # a numpy.uint64

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_LEAST_FOR_REJECTION = 20.0  # a mean; Hörmann's bounds hold from 10, but inversion is as quick here
_RECIPROCALS = 1 / np.arange(1.0, 129.0)
_STIRLING = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - 0.5 * math.log(2 * math.pi)
        for k in range(16)
    ]
)


@compiled
def branch(key: Key, number: int) -> Key:
    """The key's child of this number, from 0. Children are independent of each other."""
    z = key + np.uint64(number + 1) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@compiled
def uniform(key: Key) -> float:
    """Strictly between 0 and 1."""
    return (float(np.int64(key >> np.uint64(12))) + 0.5) * 2.0**-52


@compiled
def _stirling(k: float) -> float:
    """What Stirling's formula at k + 1 lacks of log(k!)."""
    if k < len(_STIRLING):
        return float(_STIRLING[int(k)])
    x = 1 / (k + 1)
    return (1 / 12 - (1 / 360 - x * x / 1260) * x * x) * x


@compiled
def _inverted(u: float, mass: float, scale: float, shift: float, most: float) -> float:
    """Searches up from 0, where P(k) / P(k - 1) = scale / k - shift."""
    k = 0
    while u > mass and k < most and k < len(_RECIPROCALS):
        u -= mass
        mass *= scale * _RECIPROCALS[k] - shift
        k += 1
    return float(k)


@compiled
def _binomial_by_rejection(key: Key, u: float, n: float, p: float) -> float:
    variance = n * p * (1 - p)
    spread = math.sqrt(variance)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    attempt = 0
    while True:
        if attempt:
            u = uniform(branch(key, attempt + 1))
        v = uniform(branch(key, attempt))
        attempt += 2
        edge = 0.5 - abs(u - 0.5)
        k = np.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return float(k)
        if k < 0 or k > n:
            continue
        v *= (2.83 + 5.1 / b) * spread / (a / (edge * edge) + b)
        mode, odds = np.floor((n + 1) * p), p / (1 - p)
        gap = abs(k - mode)
        if gap <= 15:
            above = below = 1.0
            for i in range(int(min(k, mode)) + 1, int(max(k, mode)) + 1):
                above *= (n + 1 - i) * odds
                below *= i
            if v * below <= above if k > mode else v * above <= below:
                return float(k)
            continue
        v = math.log(v)
        normal = -gap * gap / (2 * variance)
        margin = gap / variance * (((gap / 3 + 0.625) * gap + 1 / 6) / variance + 0.5)
        if v > normal + margin:
            continue
        # log(P(k) / P(mode)), arranged so that no two large terms cancel when n is large.
        if v < normal - margin or v <= (
            (mode + 0.5) * math.log1p((mode - k) / (k + 1))
            + (n - mode + 0.5) * math.log1p((k - mode) / (n - k + 1))
            + (k - mode) * math.log(odds * (n - k + 1) / (k + 1))
            + (_stirling(mode) + _stirling(n - mode) - _stirling(k) - _stirling(n - k))
        ):
            return float(k)


@compiled
def binomial(key: Key, n: float, p: float) -> float:
    """`n` is a whole number. A `p` above 1 counts as 1."""
    if p >= 1:
        return n
    u, flipped = uniform(key), p > 0.5
    if flipped:
        u, p = 1 - u, 1 - p
    if u <= 1 - n * p:  # P(0) is at least this, which spares most rare events an exponential
        k = 0.0
    elif n * p < _LEAST_FOR_REJECTION:
        odds = p / (1 - p)
        k = _inverted(u, math.exp(n * math.log1p(-p)), (n + 1) * odds, odds, n)
    else:
        k = _binomial_by_rejection(key, u, n, p)
    return n - k if flipped else k


@compiled
def poisson(key: Key, mean: float) -> float:
    u = uniform(key)
    if mean < _LEAST_FOR_REJECTION:
        return _inverted(u, math.exp(-mean), mean, 0.0, np.inf)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    attempt = 0
    while True:
        if attempt:
            u = uniform(branch(key, attempt + 1))
        v = uniform(branch(key, attempt))
        attempt += 2
        edge = 0.5 - abs(u - 0.5)
        k = np.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return float(k)
        if k < 0:
            continue
        v *= (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        excess = k + 1 - mean
        log_mass = excess - k * math.log1p(excess / mean) - _stirling(k)
        if math.log(v * math.sqrt(2 * math.pi * (k + 1))) <= log_mass:
            return float(k)
