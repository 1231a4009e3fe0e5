"""Forecasts that need no model, as references for those that do."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError

_EVENLY = (np.arange(1000) + 0.5) / 1000  # quantiles stand in for draws
_FLAT_LINES = 10_000


def naive_draws(history: pd.Series, leads: Iterable[int]) -> Floats:
    """By draw and lead. `history` is indexed by whole times, and a lead counts from its last.

    A lead with too few past changes of its own scales the one-step changes, as a random walk does.
    """
    columns = []
    for lead in leads:
        changes = (history.reindex(history.index + lead).to_numpy() - history).dropna().to_numpy()
        if len(changes) < 3:
            changes = np.diff(history) * np.sqrt(lead / np.diff(history.index))
        if not len(changes):
            raise CompartmentsError("a naive forecast needs two values. Use a later origin.")
        both_ways = np.r_[changes, -changes]
        columns.append(history.iloc[-1] + np.quantile(both_ways, _EVENLY))
    draws = np.column_stack(columns)
    return np.maximum(draws, 0.0) if history.min() >= 0 else draws


def flat_line_draws(history: pd.Series, leads: Iterable[int]) -> Floats:
    """As `naive_draws`, by the method of the CDC's hubs (Cramer et al. 2022).

    From the last value, each report adds one of the past changes between reports, up or down.
    """
    if len(history) < 2:
        raise CompartmentsError("a flat line's spread needs two values. Use a later origin.")
    gaps = np.diff(history.index)
    period, last = gaps.min(), history.iloc[-1]
    changes = np.diff(history)[gaps == period]
    steps = np.quantile(np.r_[changes, -changes], np.linspace(0, 1, _FLAT_LINES))
    reports = np.ceil(np.array(list(leads)) / period).astype(int)
    # The shuffles only stand in for a convolution, so every call makes the same ones.
    rng, floor = np.random.default_rng(0), 0.0 if history.min() >= 0 else -np.inf
    paths = [np.maximum(last + steps, floor)]
    total = paths[0]
    for _ in range(1, reports.max()):
        total = total + rng.permutation(steps)
        paths.append(np.maximum(total - np.median(total) + last, floor))
    return np.column_stack([paths[count - 1] for count in reports])


BASELINES = {"naive": naive_draws, "flat_line": flat_line_draws}
