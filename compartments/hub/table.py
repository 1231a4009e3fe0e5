"""The hubverse's long table: task columns, then `output_type`, `output_type_id` and `value`."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from compartments.data.table import as_cell
from compartments.language.calendar import When, as_moment
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, listing, shorten

MODEL = "model_id"
OUTPUT = ["output_type", "output_type_id", "value"]
# Hubs name the round's date and the date forecast in one of these ways.
ROUND_DATES = ("reference_date", "origin_date", "forecast_date")
TARGET_DATES = ("target_end_date", "target_date")


def checked_table(forecasts: Any) -> pd.DataFrame:
    if not isinstance(forecasts, pd.DataFrame):
        raise CompartmentsError(
            "the forecasts must be a table, from read_forecasts or from_forecast, but are "
            f"{shorten(forecasts)}."
        )
    if absent := [name for name in OUTPUT if name not in forecasts]:
        raise CompartmentsError(
            f"there is no column {listing(absent)}. A hub's table has {listing(OUTPUT)}."
        )
    if forecasts.empty:
        raise CompartmentsError("there are no forecasts in the table. Check that it is whole.")
    if forecasts["value"].dtype.kind not in "iuf":
        raise CompartmentsError("the column 'value' must hold numbers. Use pandas.to_numeric.")
    return forecasts.reset_index(drop=True)


def task_columns(table: pd.DataFrame) -> list[str]:
    """Those that say what is forecast."""
    return [name for name in table if name not in (MODEL, *OUTPUT)]


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    """One type for dates, so that a task is the same whether they came as text or as objects."""
    names = [x for x in (*ROUND_DATES, *TARGET_DATES) if x in table and table[x].dtype.kind == "O"]
    return table.assign(**{name: _as_dates(table[name], name) for name in names})


def _as_dates(column: pd.Series, name: str) -> pd.Series:
    dates = {x: as_date(x, f"each {name}") for x in column.dropna().unique() if as_text(x)}
    return pd.to_datetime(column.map(dates))


def dates_of(table: pd.DataFrame, names: Sequence[str]) -> pd.Series:
    """The first of these columns that the table has."""
    for name in names:
        if name in table:
            return with_dates(table[[name]])[name]
    raise CompartmentsError(f"the forecasts have no column {names[0]!r}. Add it.")


def as_text(value: Any) -> str:
    """One spelling for a cell and a hub's rule: 1 and 1.0 are "1", and what is missing is ""."""
    text = str(as_cell(value))
    return "" if text == "NA" else text


def as_texts(table: pd.DataFrame, spelt: Callable[[Any], str] = as_text) -> pd.DataFrame:
    def of(column: pd.Series) -> pd.Series:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        return pd.Series(np.array([spelt(x) for x in values])[codes], column.index)

    return table.apply(of)


def described(task: pd.Series) -> str:
    return ", ".join(f"{name} {shorten(as_text(x))}" for name, x in task.items() if as_text(x))


def as_date(when: When, what: str) -> pd.Timestamp:
    moment = as_moment(when, what)
    if not isinstance(moment, pd.Timestamp):
        raise CompartmentsError(f"{what} must be a date such as 2024-01-06, not {shorten(when)}.")
    return moment


def long_table(tasks: pd.DataFrame, kind: str, ids: Any, values: Floats) -> pd.DataFrame:
    """`values` has a row for each task and a column for each of `ids`, which may differ by task."""
    table = tasks.iloc[np.repeat(np.arange(len(tasks)), values.shape[1])].reset_index(drop=True)
    ids = np.broadcast_to(ids, values.shape).ravel()
    return table.assign(output_type=kind, output_type_id=ids, value=values.ravel())


def step_ahead_tasks(
    reference_date: pd.Timestamp, target: str, location: str, horizons: Any, dates: Any
) -> pd.DataFrame:
    names = {"reference_date": reference_date, "target": target, "horizon": horizons}
    return pd.DataFrame(names | {"target_end_date": dates, "location": location})
