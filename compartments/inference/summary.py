"""A fit's draws as scalars with names, and as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from compartments.inference.diagnostics import Mixing
from compartments.simulation.trajectory import element_names
from compartments.support.arrays import Floats, finite_number
from compartments.support.errors import CompartmentsError, check_known


def reported_names(draws: xr.Dataset, names: tuple[str, ...]) -> list[str]:
    """Those asked for, or else all but the latent ones and those with a value for each time."""
    check_known("quantity", names, map(str, draws.data_vars))
    return list(names) or [
        str(name)
        for name, array in draws.data_vars.items()
        if "latent" not in array.attrs
        and not any(str(d).endswith("time") for d in array.dims)
        and not _is_part(str(name), draws)
    ]


def _is_part(name: str, draws: xr.Dataset) -> bool:
    """Whether it is one stratum of a quantity that is there whole, as rho[old] is of rho."""
    return name.endswith("]") and name.partition("[")[0] in draws


def scalars(draws: xr.Dataset, names: list[str]) -> tuple[list[str], Floats]:
    """The label of each element, and an array of chain by draw by element."""
    labels, parts = [], []
    for name in names:
        array = draws[name]
        labels += element_names(name, tuple(array.get_index(d) for d in array.dims[2:]))
        parts.append(array.to_numpy().reshape(*array.shape[:2], -1))
    return labels, np.concatenate(parts, axis=2)


def interval_ends(level: float) -> tuple[float, float]:
    if not 0 < finite_number(level, "level") < 1:
        raise CompartmentsError(f"level must lie between 0 and 1, as in 0.95, but is {level}.")
    return (1 - level) / 2, (1 + level) / 2


def summarise(draws: xr.Dataset, names: list[str], level: float, *, chains: bool) -> pd.DataFrame:
    labels, values = scalars(draws, names)
    flat = values.reshape(-1, len(labels))
    lower, upper = np.quantile(flat, interval_ends(level), axis=0)
    ess, r_hat = Mixing.of(values) if chains else (np.nan, np.nan)
    columns = {"mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=1)}
    columns |= {"lower": lower, "upper": upper, "ess": ess, "r_hat": r_hat}
    return pd.DataFrame(columns, pd.Index(labels, name="quantity"))
