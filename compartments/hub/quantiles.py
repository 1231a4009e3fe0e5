"""Forecasts as a matrix of quantiles, and the distributions that they stand for."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from compartments.hub.table import (
    MODEL,
    checked_table,
    described,
    long_table,
    task_columns,
    with_dates,
)
from compartments.results.scores import HUB_LEVELS
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, listing, warn

_FURTHEST = 50.0  # standard deviations; stands for a value beyond a tail that has no spread


@dataclass(frozen=True, eq=False)
class Quantiles:
    """`values` has a row for each row of `tasks`, which names the model too, and ascends."""

    tasks: pd.DataFrame
    levels: Floats
    values: Floats

    @classmethod
    def of(cls, forecasts: pd.DataFrame) -> Self:
        """At the levels that most forecasts have. A task that has only samples gets theirs.

        Scores over different levels cannot be compared, so one that lacks a level is left out.
        """
        table = with_dates(checked_table(forecasts))
        table = table[table["output_type"].isin(["quantile", "sample"])]
        if table.empty:
            raise CompartmentsError("no output_type is 'quantile' or 'sample'. Give some of those.")
        table = table if MODEL in table else table.assign(**{MODEL: "model"})
        names = [MODEL, *task_columns(table)]
        table = table.assign(task=table.groupby(names, dropna=False, sort=False).ngroup())
        tasks = table.drop_duplicates("task")[names].reset_index(drop=True)
        wide = _by_level(table[table["output_type"] == "quantile"], tasks)
        samples = table[~table["task"].isin(wide.index)].groupby("task")["value"]
        levels = np.array(wide.columns if len(wide) else HUB_LEVELS, dtype=float)
        values = wide.reindex(index=tasks.index, columns=levels).to_numpy(float, copy=True)
        for task, draws in samples:
            values[task] = np.quantile(draws, levels)
        usable = np.isfinite(values).all(axis=1) & (np.diff(values) >= 0).all(axis=1)
        if not usable.all():
            message = (
                f"{(~usable).sum():,} of {len(usable):,} forecasts lack a quantile or have some "
                f"out of order, such as that of {described(tasks[~usable].iloc[0])}."
            )
            if not usable.any():
                raise CompartmentsError(f"{message} Correct them.")
            warn(f"{message} They are left out.")
        return cls(tasks, levels, values).take(usable)

    def take(self, rows: Any) -> Self:
        return type(self)(self.tasks[rows].reset_index(drop=True), self.levels, self.values[rows])

    def table(self) -> pd.DataFrame:
        return long_table(self.tasks, "quantile", self.levels, self.values)

    def in_whole_numbers(self) -> Self:
        """Rounded towards the median, so that each interval holds the same counts as before."""
        middle = self.values[:, [np.argmin(np.abs(self.levels - 0.5))]].round()
        lower = np.minimum(np.ceil(self.values - 1e-9), middle)
        upper = np.maximum(np.floor(self.values + 1e-9), middle)
        whole = np.select([self.levels < 0.5, self.levels > 0.5], [lower, upper], middle)
        return type(self)(self.tasks, self.levels, whole + 0.0)  # which leaves no -0

    def at(self, normals: Floats) -> Floats:
        """Each forecast's quantiles at the levels of these standard normal values.

        They are linear in the normal value between and beyond the given ones, which gives normal
        tails. A forecast with no negative quantile gets none.
        """
        knots = self._knots()
        normals = np.broadcast_to(normals, (len(self.values), np.shape(normals)[-1]))
        below = np.clip(np.searchsorted(knots, normals) - 1, 0, len(knots) - 2)
        low, high = (np.take_along_axis(self.values, below + k, axis=1) for k in (0, 1))
        values = low + (high - low) * (normals - knots[below]) / np.diff(knots)[below]
        return np.asarray(np.where(self.values[:, :1] >= 0, np.maximum(values, 0), values))

    def normal_scores(self, observed: Floats) -> Floats:
        """The inverse of `at`, for one value each. One that ties with quantiles is their middle."""
        knots, rows = self._knots(), np.arange(len(observed))
        below = np.clip((self.values < observed[:, None]).sum(axis=1) - 1, 0, len(knots) - 2)
        low, high = self.values[rows, below], self.values[rows, below + 1]
        ties = self.values == observed[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            between = knots[below] + np.diff(knots)[below] * (observed - low) / (high - low)
            scores = np.where(ties.any(axis=1), ties @ knots / ties.sum(axis=1), between)
        return np.asarray(np.clip(scores, -_FURTHEST, _FURTHEST))

    def _knots(self) -> Floats:
        if len(self.levels) < 2:
            raise CompartmentsError("one quantile makes no distribution. Give several levels.")
        if self.levels[0] == 0 or self.levels[-1] == 1:
            raise CompartmentsError(
                "a distribution with normal tails has no quantile at the level 0 or 1. To pool or "
                "recalibrate the forecasts, remove those rows."
            )
        return np.asarray(special.ndtri(self.levels))


def _by_level(rows: pd.DataFrame, tasks: pd.DataFrame) -> pd.DataFrame:
    levels = pd.to_numeric(rows["output_type_id"], errors="coerce").astype(float).round(10)
    if len(wrong := rows["output_type_id"][~levels.between(0, 1)]):
        raise CompartmentsError(
            f"a quantile's output_type_id must lie between 0 and 1, but the table has "
            f"{listing(wrong.unique(), 3)}. Correct it."
        )
    rows = rows.assign(level=levels)
    if (twice := rows.duplicated(["task", "level"])).any():
        raise CompartmentsError(
            f"the forecast of {described(tasks.iloc[rows['task'][twice].iloc[0]])} is there twice. "
            f"Remove one, or give each model its own {MODEL}."
        )
    wide = rows.pivot(index="task", columns="level", values="value")
    usual = wide.notna().mean() > 0.5
    if len(rare := wide.columns[~usual]):
        warn(
            f"The level(s) {listing(rare, 3)} are not used, since no more than half of the "
            "forecasts have them. To keep them, remove the forecasts that do not."
        )
    return wide.loc[:, usual]
