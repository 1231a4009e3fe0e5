"""A change of coordinates that straightens a curved ridge, which no metric can.

The density's coordinates are x = skew(shear(... shear(w))), and chains move in w. A skew stretches
one tail of each coordinate. A shear moves along one direction by a cubic in a few others, which
keeps volume. It is a small transport map (Parno and Marzouk 2018), fitted in `straightening`.
"""

import math
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from compartments.codegen.jit import inner
from compartments.support.arrays import Floats, Integers

PREDICTORS = 6  # of a shear
_LEAST_SLOPE = 0.1  # of a skew, which would otherwise map the real line onto half of it


@cache
def _monomials() -> Integers:
    """The three factors of each. The place after the predictors stands for 1."""
    return np.array(list(combinations_with_replacement(range(PREDICTORS + 1), 3)))


_TERMS = _monomials()


class Warp(NamedTuple):
    middle: Floats  # of each coordinate
    width: Floats
    skew: Floats
    directions: Floats  # by shear, the outermost first
    projections: Floats  # by shear and predictor; each is blind to its shear's direction
    coefficients: Floats  # by shear and monomial

    @classmethod
    def none(cls, size: int) -> Self:
        zeros = np.zeros((0, size)), np.zeros((0, PREDICTORS, size)), np.zeros((0, len(_TERMS)))
        return cls(np.zeros(size), np.ones(size), np.zeros(size), *zeros)

    def with_shear(self, direction: Floats, projection: Floats, coefficients: Floats) -> Self:
        parts = zip(self[3:], (direction, projection, coefficients), strict=True)
        return type(self)(*self[:3], *(np.concatenate([old, [new]]) for old, new in parts))

    def straightened(self, points: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """Points and the log-density's gradients there, in the chains' coordinates."""
        if self.skew.any():
            y = unskewed((points - self.middle) / self.width, self.skew)
            slope = skew_slope(y, self.skew)
            bend = self.skew * (slope - _LEAST_SLOPE) / (slope * self.width)
            points, gradients = self.middle + self.width * y, gradients * slope + bend
        for direction, projection, coefficients in zip(*self[3:], strict=True):
            values = _with_ones((points - self.middle) @ projection.T)
            # By each factor in turn, the derivative of a monomial is the other two.
            rise = sum(
                values[:, _TERMS[:, i - 1]] * values[:, _TERMS[:, i - 2]] * coefficients
                @ np.eye(PREDICTORS + 1, PREDICTORS)[_TERMS[:, i]]
                for i in range(3)
            )  # fmt: skip
            points = points - np.outer(values[:, _TERMS].prod(axis=2) @ coefficients, direction)
            gradients = gradients + (gradients @ direction)[:, None] * rise @ projection
        return points, gradients


def unskewed(x: Floats, skew: Floats) -> Floats:
    """The y for which x = e y + (1 - e) (exp(skew y) - 1) / skew, with e the least slope."""
    odds = 1 / _LEAST_SLOPE - 1
    omega = special.wrightomega(skew * x / _LEAST_SLOPE + odds + np.log(odds))
    with np.errstate(all="ignore"):
        return np.where(skew == 0, x, np.log(omega / odds) / skew)


def skew_slope(y: Floats, skew: Floats) -> Floats:
    return np.asarray(_LEAST_SLOPE + (1 - _LEAST_SLOPE) * np.exp(skew * y))


def _with_ones(predictors: Floats) -> Floats:
    return np.asarray(np.c_[predictors, np.ones(len(predictors))])


def cubic_terms(predictors: Floats) -> Floats:
    return np.asarray(_with_ones(predictors)[:, _TERMS].prod(axis=2))


def warp_memory(warp: Warp, chains: int) -> Floats:
    """For each chain, what `bend` leaves for `pull_back`: 2 rows for the skew and each shear."""
    return np.zeros((chains, len(warp.directions) + 1, 2, max(len(warp.skew), PREDICTORS + 1)))


@inner
def bend(warp: Warp, point: Floats, memory: Floats) -> float:
    """Moves a point to the density's coordinates, and returns the log-Jacobian."""
    for shear in range(len(warp.directions) - 1, -1, -1):
        values, rise = memory[shear + 1, 0], memory[shear + 1, 1]
        for j in range(PREDICTORS):
            predictor = 0.0
            for i in range(len(point)):
                predictor += warp.projections[shear, j, i] * (point[i] - warp.middle[i])
            values[j], rise[j] = predictor, 0.0
        values[PREDICTORS], shift = 1.0, 0.0
        for term in range(len(_TERMS)):
            a, b, c = _TERMS[term, 0], _TERMS[term, 1], _TERMS[term, 2]
            x, y, z, weight = values[a], values[b], values[c], warp.coefficients[shear, term]
            shift += weight * x * y * z
            rise[a] += weight * y * z
            rise[b] += weight * x * z
            rise[c] += weight * x * y
        for i in range(len(point)):
            point[i] += shift * warp.directions[shear, i]
    jacobian = 1.0
    for i in range(len(point)):
        if warp.skew[i] != 0:
            y, skew = (point[i] - warp.middle[i]) / warp.width[i], warp.skew[i]
            steep = (1 - _LEAST_SLOPE) * math.exp(skew * y)
            slope = _LEAST_SLOPE + steep
            point[i] += warp.width[i] * (
                (steep - (1 - _LEAST_SLOPE)) / skew - (1 - _LEAST_SLOPE) * y
            )
            memory[0, 0, i], memory[0, 1, i] = slope, skew * steep / (slope * warp.width[i])
            jacobian *= slope
    return math.log(jacobian)


@inner
def pull_back(warp: Warp, gradient: Floats, memory: Floats) -> None:
    """Moves the gradient at the point that was last bent to the chains' coordinates."""
    for i in range(len(gradient)):
        if warp.skew[i] != 0:
            gradient[i] = gradient[i] * memory[0, 0, i] + memory[0, 1, i]
    for shear in range(len(warp.directions)):
        along = 0.0
        for i in range(len(gradient)):
            along += gradient[i] * warp.directions[shear, i]
        for j in range(PREDICTORS):
            weight = along * memory[shear + 1, 1, j]
            for i in range(len(gradient)):
                gradient[i] += weight * warp.projections[shear, j, i]
