"""The tables that the figures of SEIR-fansy are drawn from."""

import pandas as pd
import xarray as xr

from compartments.results.fit import Fit


def intervals(draws: xr.DataArray) -> pd.DataFrame:
    """The mean and the 95% interval over the draws, along the one dimension that is left."""
    table: pd.DataFrame = draws.stack(
        sample=[d for d in ("chain", "draw") if d in draws.dims]
    ).to_pandas()
    ends = table.quantile([0.025, 0.975], axis=1).to_numpy()
    return pd.DataFrame({"mean": table.mean(axis=1), "lower": ends[0], "upper": ends[1]})


def r0_steps(fit: Fit, end: pd.Timestamp) -> pd.DataFrame:
    """R0 by phase, with the last phase drawn out to `end`."""
    table = intervals(fit.draws["R0"])
    return pd.concat([table, table.iloc[[-1]].set_axis([end])])
