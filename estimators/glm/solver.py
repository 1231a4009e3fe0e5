"""Penalised Newton steps, alternating with updates of the smoothness and the dispersion.

Each smooth term's scale maximises the restricted likelihood (REML) of the quadratic approximation
at the present coefficients. statsmodels has no such search, and pyGAM refits along a grid.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from compartments.language.numeric import digamma_gap, log_rising
from compartments.support.arrays import Floats

from .design import Design
from .layout import Layout

_MOST_STEPS = 300
_WARM_UP = 3  # steps before the dispersion is judged, lest a poor first fit pass for noise
_LOG_SIGNALS = np.linspace(np.log(1e-4), np.log(1e12), 38)  # of variance * largest curvature


class Solution(NamedTuple):
    coefficients: Floats
    covariance: Floats
    means: Floats
    dispersions: Floats  # for each observation
    freedom: Floats  # the effective degrees of freedom of each coefficient
    at_limit: list[int]  # scales that came out as 0, and sizes that came out as infinite
    statistics: dict[str, float]
    converged: bool


class Solver:
    def __init__(self, layout: Layout, design: Design, *, quasi: bool) -> None:
        self.layout, self.design, self.quasi = layout, design, quasi
        # Orthogonal columns keep the precision that a term such as the calendar year would cost.
        orthogonal, self.triangle = np.linalg.qr(design.matrix[:, layout.free])
        smooth = [design.matrix[:, penalty.places] for penalty in layout.penalties]
        self.matrix = np.hstack([orthogonal, *smooth])
        ends = np.cumsum([len(layout.free), *(part.shape[1] for part in smooth)])
        self.blocks = list(map(slice, ends[:-1], ends[1:]))
        self.precisions = np.zeros(ends[-1])
        for block, penalty in zip(self.blocks, layout.penalties, strict=True):
            self.precisions[block] = (penalty.scale or 1.0) ** -2
        self.dispersions = np.ones(len(layout.size_places))
        self.inverse_sizes = 1 / design.sizes
        self.sized = {
            place: np.array([own == place for own in layout.size_places])[design.series]
            for place in layout.size_places
            if place is not None
        }
        for rows in self.sized.values():
            self.inverse_sizes[rows] = 0.01
        # The logarithm of each scale and size, and its variance (0 at a limit).
        self.spreads = dict.fromkeys(layout.spreads.tolist(), (0.0, 0.0))

    def solve(self) -> Solution:
        design, matrix = self.design, self.matrix
        start = design.counts + 0.1 * min(1.0, design.counts.mean())
        root = np.sqrt(start)
        self.beta = np.zeros(matrix.shape[1])
        free = matrix[:, : len(self.triangle)]
        target = root * (np.log(start) - design.offset)
        self.beta[: free.shape[1]] = np.linalg.lstsq(root[:, None] * free, target)[0]
        self.means = np.exp(design.offset + matrix @ self.beta)
        tolerance = 1e-4 if self.blocks else 1e-9
        tuned = converged = False
        for step in range(_MOST_STEPS):
            before = self._tuning()
            # A search that swings between two values is brought to rest between them.
            pace = 1.0 if step < 30 else 0.85 ** (step - 29) if self.blocks else 1.0
            if step >= _WARM_UP and not tuned:
                self._update_dispersion(pace)
            information, score = self._quadratic()
            if not tuned:
                self._update_scales(information, score, pace)
            gain = self._newton_step(information, score)
            if tuned and gain < 1e-12:
                converged = True
                break
            moved = np.abs(self._tuning() - before).max()
            tuned = tuned or (step >= _WARM_UP and moved < tolerance and gain < tolerance)
        return self._solution(converged=converged)

    def _tuning(self) -> Floats:
        return np.concatenate([np.log(self.dispersions), [x for x, _ in self.spreads.values()]])

    def _weights(self) -> Floats:
        """The expected information in each count about its log mean."""
        variances = self.dispersions[self.design.series] * (1 + self.means * self.inverse_sizes)
        return np.asarray(self.means / variances)

    def _quadratic(self) -> tuple[Floats, Floats]:
        """The curvature and the gradient of the log-likelihood, without the penalties."""
        counts, excess = self.design.counts, 1 + self.means * self.inverse_sizes
        weights = self._weights() * (1 + counts * self.inverse_sizes) / excess
        residuals = (counts - self.means) / (excess * self.dispersions[self.design.series])
        return (self.matrix.T * weights) @ self.matrix, self.matrix.T @ residuals

    def _newton_step(self, information: Floats, score: Floats) -> float:
        """Moves uphill, and gives the squared length of the full step in standard errors."""
        score = score - self.precisions * self.beta
        step = np.linalg.solve(information + np.diag(self.precisions), score)
        gain, change = float(step @ score), self.matrix @ step
        largest = np.abs(change).max()
        share = min(1.0, 5 / max(largest, 1e-300))
        if largest > 0.1:  # shorter steps lie where the quadratic holds
            now = self._objective(self.beta, self.means)
            while share > 1e-8 and not (
                self._objective(self.beta + share * step, self.means * np.exp(share * change)) < now
            ):
                share /= 2
        self.beta = self.beta + share * step
        self.means = np.exp(np.maximum(self.design.offset + self.matrix @ self.beta, -600))
        return gain

    def _objective(self, beta: Floats, means: Floats) -> float:
        deviances = self._deviances(means) / self.dispersions[self.design.series]
        return float(deviances.sum() + self.precisions @ beta**2)

    def _deviances(self, means: Floats) -> Floats:
        counts, inverse = self.design.counts, self.inverse_sizes
        gaps = (counts - means) / (1 + means * inverse)
        rest = (1 + counts * inverse) * _log1p_over(gaps, inverse)
        return np.asarray(2 * (special.rel_entr(counts, means) - rest))

    def _update_scales(self, information: Floats, score: Floats, pace: float) -> None:
        target = score + information @ self.beta
        for block, penalty in zip(self.blocks, self.layout.penalties, strict=True):
            if penalty.scale_place is None:
                continue
            # What the data say about this term once all the others have had their say.
            rest = np.delete(np.arange(len(target)), block)
            others = information[rest][:, rest] + np.diag(self.precisions[rest])
            shared = np.linalg.solve(others, information[rest, block]).T
            curvatures, axes = np.linalg.eigh(
                information[block, block] - shared @ information[rest, block]
            )
            scores = axes.T @ (target[block] - shared @ target[rest])
            seen = curvatures > 1e-12 * np.trace(information[block, block])
            best, variance = _best_scale(curvatures[seen], scores[seen] ** 2)
            best += (1 - pace) * (self.spreads[penalty.scale_place][0] - best)
            self.spreads[penalty.scale_place] = best, variance
            self.precisions[block] = np.exp(-2 * best)

    def _inverse(self) -> tuple[Floats, Floats]:
        """The covariance, and each count's leverage."""
        weights = self._weights()
        covariance = np.linalg.inv(
            (self.matrix.T * weights) @ self.matrix + np.diag(self.precisions)
        )
        return covariance, weights * np.einsum("ij,ij->i", self.matrix @ covariance, self.matrix)

    def _dispersion(self, leverages: Floats) -> Floats:
        """Pearson's statistic for each residual degree of freedom, by observation."""
        design, count = self.design, len(self.dispersions)
        variances = self.means * (1 + self.means * self.inverse_sizes)
        squares = np.bincount(design.series, (design.counts - self.means) ** 2 / variances, count)
        left = np.bincount(design.series, 1 - leverages, count)
        return np.asarray(squares / np.where(left > 1e-6, left, np.nan))

    def _update_dispersion(self, pace: float) -> None:
        if not (self.quasi or self.sized):
            return
        leverages = self._inverse()[1]
        if self.quasi:
            self.dispersions *= (np.fmax(self._dispersion(leverages), 1) / self.dispersions) ** pace
        for place, rows in self.sized.items():
            # A smooth term absorbs some of the dispersion, which the leverages give back.
            spent = leverages[rows] * bool(self.blocks)
            best, variance = _best_size(self.design.counts[rows], self.means[rows], spent)
            best += (1 - pace) * (self.spreads[place][0] - best)
            self.spreads[place] = best, variance
            self.inverse_sizes[rows] = np.exp(-best)

    def _solution(self, *, converged: bool) -> Solution:
        layout, counts, inverse = self.layout, self.design.counts, self.inverse_sizes
        covariance, leverages = self._inverse()
        places = np.concatenate([layout.free, *(penalty.places for penalty in layout.penalties)])
        back = np.zeros((len(layout.labels), len(places)))
        back[places, np.arange(len(places))] = 1
        back[layout.free, : len(layout.free)] = np.linalg.inv(self.triangle)
        coefficients, full = back @ self.beta, back @ covariance @ back.T
        for place, (value, variance) in self.spreads.items():
            coefficients[place], full[place, place] = value, variance
        freedom = np.zeros(len(coefficients))
        freedom[places] = 1 - np.diag(covariance) * self.precisions

        used = float(leverages.sum())
        statistics = {
            "deviance": float(self._deviances(self.means).sum()),
            "residual_df": len(counts) - used,
            "effective_df": used,
        }
        if not self.quasi:
            terms = special.xlogy(counts, self.means) - special.gammaln(counts + 1)
            terms -= (1 + counts * inverse) * _log1p_over(self.means, inverse)
            sized = inverse > 0
            terms[sized] += counts[sized] * np.log(inverse[sized])
            with np.errstate(all="ignore"):
                terms[sized] += log_rising(1 / inverse[sized], counts[sized])
            statistics["log_likelihood"] = total = float(terms.sum())
            statistics["aic"] = 2 * (used + len(self.sized) - total)
        dispersion = self.dispersions if self.quasi else self._dispersion(leverages)
        at_limit = [place for place, (_, variance) in self.spreads.items() if not variance]
        return Solution(
            coefficients, full, self.means, dispersion, freedom, at_limit, statistics, converged
        )


def _log1p_over(x: Floats, small: Floats) -> Floats:
    """log(1 + x * small) / small, which is x where small is 0."""
    return np.asarray(np.divide(np.log1p(x * small), small, out=x.copy(), where=small > 0))


def _best_scale(curvatures: Floats, squares: Floats) -> tuple[float, float]:
    """The log scale that best explains these independent scores, and its variance."""
    if not len(curvatures):
        return np.log(1e-6), 0.0
    variances = np.exp(_LOG_SIGNALS)[:, None] / curvatures.max()
    spreads = 1 + variances * curvatures
    best = int(np.argmax(np.sum(squares * variances / spreads - np.log(spreads), axis=1)))
    low, high = variances[max(best - 1, 0), 0], variances[min(best + 1, len(variances) - 1), 0]

    def slope(variance: float) -> float:
        shrunk = 1 / (1 + variance * curvatures)
        return float((squares * shrunk - curvatures) @ shrunk)

    variance = variances[best, 0]
    if slope(low) > 0 > slope(high):
        variance = optimize.brentq(slope, low, high, xtol=1e-7 * low)
    elif best == 0:
        return np.log(variance) / 2, 0.0
    kept = variance * curvatures / (1 + variance * curvatures)
    # Near 0 the logarithm is barely known. The cap keeps draws of the scale sane there.
    return np.log(variance) / 2, min(1.0, 1 / (2 * float(kept @ kept)))


def _best_size(counts: Floats, means: Floats, leverages: Floats) -> tuple[float, float]:
    """The log size of greatest likelihood, and its variance."""

    def slope(log_size: float) -> float:
        size = np.exp(log_size)
        terms = digamma_gap(size, counts) - np.log1p(means / size)
        terms += (means - counts - leverages * means / (2 * size)) / (size + means)
        return float(size * terms.sum())

    low, high = -15.0, float(np.log(1e3 * max(1.0, means.max())))
    if slope(high) >= 0 or slope(low) <= 0:
        return (high if slope(low) > 0 else low), 0.0
    best = optimize.brentq(slope, low, high, xtol=1e-12)
    return best, 2e-4 / max(slope(best - 1e-4) - slope(best + 1e-4), 1e-5)
