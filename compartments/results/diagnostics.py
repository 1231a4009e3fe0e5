"""Whether chains have converged, by rank-normalised R-hat and bulk effective sample size.

Both are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartments.support.arrays import Floats

R_HAT_LIMIT = 1.01
# Among hundreds of latent states, some pass 1.01 by chance alone.
LATENT_R_HAT_LIMIT = 1.05
LEAST_ESS, LEAST_LATENT_ESS = 400, 100


class Convergence(NamedTuple):
    ess: Floats
    r_hat: Floats

    @classmethod
    def of(cls, draws: Floats) -> "Convergence":
        """`draws` is chain by draw by quantity. A quantity that never changes gets NaN."""
        from arviz_stats.base import array_stats

        series = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
        ess, r_hat = np.full((2, len(series)), np.nan)
        moving = (np.ptp(series, axis=(1, 2)) > 0) & (series.shape[2] >= 8)
        if moving.any():
            chains = series[moving]
            if chains.shape[1] == 1:  # R-hat needs two, so compare the halves
                chains = chains[:, 0, chains.shape[2] % 2 :].reshape(len(chains), 2, -1)
            with np.errstate(all="ignore"):
                ess[moving], r_hat[moving] = array_stats.ess(chains), array_stats.rhat(chains)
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
