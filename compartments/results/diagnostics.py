"""Whether chains have converged, by rank-normalised R-hat and bulk effective sample size.

Both are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). They are computed for
many quantities at once, since ArviZ's loop over them can take longer than the sampling.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compartments.support.arrays import Floats

R_HAT_LIMIT = 1.01
# Among hundreds of latent states, some pass 1.01 by chance alone.
LATENT_R_HAT_LIMIT = 1.05
LEAST_ESS, LEAST_LATENT_ESS = 400, 100
_AT_ONCE = 200_000  # numbers, so that the work stays in the processor's cache


class Convergence(NamedTuple):
    ess: Floats
    r_hat: Floats

    @classmethod
    def of(cls, draws: Floats) -> "Convergence":
        """`draws` is chain by draw by quantity. A quantity that never changes gets NaN."""
        series = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
        ess, r_hat = np.full((2, len(series)), np.nan)
        moving = (np.ptp(series, axis=(1, 2)) > 0) & (series.shape[2] >= 8)
        places = np.flatnonzero(moving & ~np.isnan(series).any(axis=(1, 2)))
        for some in np.array_split(places, 1 + draws.size // _AT_ONCE):
            if len(some):
                with np.errstate(all="ignore"):
                    ess[some], r_hat[some] = _diagnosed(series[some])
        return cls(ess, r_hat)

    def shortfall(self, latent: Any, least_ess: float = LEAST_ESS, margin: float = 1.0) -> float:
        """Roughly how many times as many draws it would take to pass; 1 or less is a pass."""
        limits = np.where(latent, LATENT_R_HAT_LIMIT, R_HAT_LIMIT)
        wanted = np.where(latent, LEAST_LATENT_ESS, least_ess)
        ratios = np.maximum(margin * (self.r_hat - 1) / (limits - 1), wanted / self.ess)
        return float(np.nan_to_num(ratios, nan=np.inf).max())

    def complaint(self, labels: Sequence[str], latent: Any) -> str | None:
        if self.shortfall(latent) <= 1:
            return None
        r_hat, ess = np.nan_to_num(self.r_hat, nan=np.inf), np.nan_to_num(self.ess)
        limits = np.where(latent, LATENT_R_HAT_LIMIT, R_HAT_LIMIT)
        wanted = np.where(latent, LEAST_LATENT_ESS, LEAST_ESS)
        worst, fewest = int(np.argmax(r_hat - limits)), int(np.argmin(ess / wanted))
        faults = []
        if r_hat[worst] > limits[worst]:
            faults.append(
                f"the chains disagree about {labels[worst]} (R-hat {r_hat[worst]:.3f}, where "
                f"{limits[worst]} or less is needed)"
            )
        if ess[fewest] < wanted[fewest]:
            faults.append(
                f"{labels[fewest]} has only {ess[fewest]:.0f} effective draws ({wanted[fewest]} "
                "are needed)"
            )
        return (
            f"NOT CONVERGED: {', and '.join(faults)}. Do not use these estimates. Run for longer; "
            "if that fails, tighten the priors or fix a parameter."
        )


def _diagnosed(chains: Floats) -> tuple[Floats, Floats]:
    """Here and below, arrays are by quantity, chain and draw."""
    if chains.shape[1] == 1:  # R-hat needs two, so compare the halves
        chains = chains[:, 0, chains.shape[2] % 2 :].reshape(len(chains), 2, -1)
    half = chains.shape[2] // 2
    split = np.concatenate([chains[:, :, :half], chains[:, :, -half:]], axis=1)
    bulk, medians = _normal_scores(split)
    tails = _normal_scores(np.abs(split - medians[:, None, None]))[0]
    return _ess(bulk), np.fmax(_r_hat(bulk), _r_hat(tails))


def _normal_scores(chains: Floats) -> tuple[Floats, Floats]:
    """The normal quantiles of the ranks, of which ties share the mean; and the medians."""
    flat = chains.reshape(len(chains), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    order += count * np.arange(len(flat))[:, None]
    ordered = np.take(flat, order)
    new = np.ones(flat.shape, dtype=bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(new)
    ties = np.diff(starts, append=flat.size)
    by_half_rank = special.ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(flat.size)
    scores[order.ravel()] = np.repeat(by_half_rank[2 * (starts % count) + ties - 1], ties)
    return scores.reshape(chains.shape), ordered[:, [(count - 1) // 2, count // 2]].mean(axis=1)


def _variances(chains: Floats) -> tuple[Floats, Floats]:
    """That within a chain, and that of all of them."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: Floats) -> Floats:
    within, overall = _variances(chains)
    return np.sqrt(overall / within)


def _ess(chains: Floats) -> Floats:
    from scipy import fft

    length, total = chains.shape[2], chains[0].size
    padded = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    covariances = fft.irfft(np.mean(spectra.real**2 + spectra.imag**2, axis=1), padded) / length
    within, overall = _variances(chains)
    lags = 2 * max(1, (length - 1) // 2)
    correlations = 1 - (within[:, None] - covariances[:, :lags]) / overall[:, None]
    correlations[:, 0] = 1
    # Geyer's (1992) sums of pairs count for as long as they are positive, and may not rise.
    pairs = correlations[:, ::2] + correlations[:, 1::2]
    end = np.argmax(np.c_[pairs[:, :-1] <= 0, np.ones(len(pairs))], axis=1)
    counted = np.minimum.accumulate(pairs, axis=1) * (np.arange(lags // 2) < end[:, None])
    rows = np.arange(len(pairs))
    last = correlations[rows, 2 * end]
    last = np.where(pairs[rows, end] >= 0, last, np.maximum(last, 0))
    return np.asarray(total / np.maximum(2 * counted.sum(axis=1) - 1 + last, 1 / np.log10(total)))
