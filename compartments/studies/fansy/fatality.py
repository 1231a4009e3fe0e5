"""The modified case fatality ratio by country, from the Johns Hopkins totals."""

from collections.abc import Sequence

import pandas as pd

from compartments.data.read import read_counts
from compartments.data.sources import public_file
from compartments.plots.overlays import Panel, draw_overlays
from compartments.studies.results import Results
from compartments.support.errors import CompartmentsError

COUNTRIES = ("Belgium", "India", "Italy", "Russia", "Spain", "US")  # those the supplement names
_LEAST_ENDED = 100


def fatality_by_country(
    countries: Sequence[str] = COUNTRIES, *, until: str = "2020-08-31"
) -> Results:
    """Deaths as a share of deaths and recoveries, from the day that a hundred cases had ended.

    A country's ratio stops where its count of recoveries was withdrawn.
    """
    ratios = {}
    for country in countries:
        deaths, recovered = (_totals(kind, country, until) for kind in ("deaths", "recovered"))
        usable = (deaths + recovered >= _LEAST_ENDED) & (recovered > 0)
        if not usable.any():
            raise CompartmentsError(
                f"{country} reported no recoveries, or under {_LEAST_ENDED} ended cases, by "
                f"{until}. Leave it out, or give a later date."
            )
        ratios[country] = (deaths / (deaths + recovered)).where(usable)
    table = pd.DataFrame(ratios).dropna(how="all")
    lines = {country: table[country].to_frame("mean") for country in table}
    return Results(
        {"fatality_by_month": table.groupby(table.index.to_period("M")).tail(1)},
        {"fatality": draw_overlays({"deaths / (deaths + recoveries)": Panel(lines)})},
        {"fatality": table},
    )


def _totals(kind: str, country: str, until: str) -> pd.Series:
    table = read_counts(
        public_file(f"jhu_{kind}_global.csv"), where={"Country/Region": country},
        duplicates="sum", until=until, spikes="keep",
    )  # fmt: skip
    return table.iloc[:, 0]
