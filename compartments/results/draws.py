"""Draws of a problem's unknowns, as scalars with names and as a table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from compartments.density.posterior import Posterior
from compartments.results.diagnostics import Convergence
from compartments.simulation.trajectory import element_names
from compartments.spec import ProblemSpec
from compartments.support.arrays import Floats, interval_ends
from compartments.support.errors import check_known


@dataclass(frozen=True, eq=False)
class Draws:
    """What projections, forecasts and figures start from, whoever drew it."""

    posterior: Posterior
    values: xr.Dataset  # by chain and draw
    seed: int

    @property
    def spec(self) -> ProblemSpec:
        return self.posterior.spec

    def __len__(self) -> int:
        return self.values.sizes["chain"] * self.values.sizes["draw"]

    def reported(self, names: tuple[str, ...] = ()) -> list[str]:
        """Those asked for, or else all but the latent ones and those with a value for each time."""
        check_known("quantity", names, map(str, self.values))
        # One stratum of a quantity that is there whole, as rho[old] is of rho, is left out too.
        parts = {
            origin.label
            for origin, *_ in self.posterior.prior.unknowns
            if origin.cell and not origin.role and origin.owner in self.values
        }
        return list(names) or [
            str(name)
            for name, array in self.values.items()
            if "latent" not in array.attrs
            and name not in parts
            and {"time", f"{name}.time"}.isdisjoint(array.dims)
        ]

    def scalars(self, names: tuple[str, ...] = ()) -> dict[str, Floats]:
        """Each element of those reported, by chain and draw."""
        labels, values = _scalars(self.values, self.reported(names))
        return dict(zip(labels, np.moveaxis(values, 2, 0), strict=True))

    def varying(self, names: tuple[str, ...] = ()) -> dict[str, Floats]:
        """The `scalars` without those that are fixed, unless all are."""
        scalars = self.scalars(names)
        return {label: x for label, x in scalars.items() if np.any(x != x.flat[0])} or scalars


def _scalars(draws: xr.Dataset, names: list[str]) -> tuple[list[str], Floats]:
    """The label of each element, and an array of chain by draw by element."""
    labels, parts = [], []
    for name in names:
        array = draws[name]
        labels += element_names(name, tuple(array.get_index(d) for d in array.dims[2:]))
        parts.append(array.to_numpy().reshape(*array.shape[:2], -1))
    return labels, np.concatenate(parts, axis=2)


def summarise(draws: xr.Dataset, names: list[str], level: float, *, chains: bool) -> pd.DataFrame:
    labels, values = _scalars(draws, names)
    flat = values.reshape(-1, len(labels))
    lower, upper = np.quantile(flat, interval_ends(level), axis=0)
    ess, r_hat = Convergence.of(values) if chains else (np.nan, np.nan)
    fixed = np.all(flat == flat[0], axis=0) & (len(flat) > 1)  # a sum would round these
    columns = {
        "mean": np.where(fixed, flat[0], flat.mean(axis=0)),
        "sd": np.where(fixed, 0.0, flat.std(axis=0, ddof=1)),
    }
    columns |= {"lower": lower, "upper": upper, "ess": ess, "r_hat": r_hat}
    return pd.DataFrame(columns, pd.Index(labels, name="quantity"))
