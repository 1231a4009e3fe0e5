"""What a study hands back, and the tables that its figures are drawn from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from compartments.data.csv import write_csv
from compartments.inference.fit import Fit
from compartments.support.files import PathLike


@dataclass(frozen=True, eq=False)
class Results:
    """`tables` are printed and saved; `details` are too long to print."""

    tables: Mapping[str, pd.DataFrame]
    figures: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    converged: bool = True
    warnings: Sequence[str] = ()

    def save(self, folder: PathLike) -> None:
        from compartments.plots.style import save_figure

        for name, table in {**self.tables, **self.details}.items():
            write_csv(table, Path(folder) / f"{name}.csv")
        for name, figure in self.figures.items():
            save_figure(figure, Path(folder) / f"{name}.png")

    def __str__(self) -> str:
        tables = [
            f"{name}\n{table.to_string(float_format=_number, na_rep='')}"
            for name, table in self.tables.items()
        ]
        return "\n\n".join([*tables, *self.warnings])


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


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
