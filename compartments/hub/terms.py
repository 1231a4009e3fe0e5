"""Puts forecasts in one hub's terms: its columns, its levels and its kind of number."""

from dataclasses import replace

import numpy as np
import pandas as pd

from compartments.hub.quantiles import Quantiles
from compartments.hub.rules import OutputType, Rules
from compartments.hub.table import ROUND_DATES, TARGET_DATES, dates_of


def with_hubs_columns(table: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    """Dates get the hub's names, and a column that it lacks goes if the others say as much."""
    wanted = {name for own in rules.rounds for name in own.columns}
    # A forecast_date is the day on which a model ran, and no horizon need count from it.
    for synonyms in (("reference_date", "origin_date"), TARGET_DATES):
        ours, theirs = ([x for x in synonyms if x in names] for names in (table, wanted))
        if len(ours) == len(theirs) == 1:
            table = table.rename(columns={ours[0]: theirs[0]})
    ahead = {"horizon", *TARGET_DATES} & set(table)
    spare = ahead - wanted if ahead & wanted else set()
    if "target" in table and "target" not in wanted and table["target"].nunique() == 1:
        spare.add("target")
    return table.drop(columns=list(spare))


def levels_for(rules: Rules, date: pd.Timestamp, target: str) -> list[float]:
    """None if the hub takes no quantiles of it. A forecast has none at 0 or 1."""
    output = _quantiles_of(rules, date, target)
    levels = pd.to_numeric(pd.Series(output.ids.listed if output else []), errors="coerce")
    return [float(level) for level in levels if 0 < level < 1]


def rounded_as_asked(forecasts: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    """The quantiles, as whole numbers for each target of which the hub takes only those."""
    given = Quantiles.of(forecasts)
    tasks = given.tasks.assign(_date=dates_of(given.tasks, ROUND_DATES))
    keys = list(tasks.reindex(columns=["_date", "target"], fill_value="").itertuples(index=False))
    outputs = {key: _quantiles_of(rules, *key) for key in set(keys)}
    whole = np.array([[bool((output := outputs[key]) and output.whole)] for key in keys])
    values = np.where(whole, given.in_whole_numbers().values, given.values)
    return replace(given, values=values).table()


def _quantiles_of(rules: Rules, date: pd.Timestamp, target: str) -> OutputType | None:
    own = rules.round_of(date)
    found = (x.outputs.get("quantile") for x in (own.model_tasks if own else ()) if x.takes(target))
    return next(filter(None, found), None)
