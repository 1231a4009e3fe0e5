"""Cases, deaths and tests by region: India's states, or a user's own table."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from compartments.data.read import Time, read_counts
from compartments.data.sources import public_file
from compartments.support.errors import CompartmentsError
from compartments.support.files import PathLike

_AS_REPORTED: dict[str, Any] = {"negatives": "keep", "spikes": "keep"}


def read_regions(
    source: PathLike | pd.DataFrame,
    *,
    by: str | None = None,
    columns: Mapping[str, str] | None = None,
    **options: Any,
) -> dict[str, pd.DataFrame]:
    """From `source`, a table for each value of the column `by`, or else one called "all".

    `columns` maps cases, deaths and tests to their headings, where those differ. Tests are read
    if they are there. Other `options`, such as `cumulative`, go to `read_counts`.

    >>> table = pd.DataFrame({"day": [1, 2], "town": "Ely", "cases": [5, 9], "died": [0, 1]})
    >>> read_regions(table, by="town", date="day", columns={"deaths": "died"})["Ely"].shape
    (2, 2)
    """
    given = dict(columns or {})
    parts = {}
    for name, heading in ({name: name for name in ("cases", "deaths", "tests")} | given).items():
        choice: dict[str, Any] = {"by": by, "values": heading}
        if by is None:
            choice = {"columns": {"all": heading}}
        try:
            parts[name] = read_counts(source, **choice, **_AS_REPORTED | options)
        except CompartmentsError as error:
            if name != "tests" or name in given or "unknown column" not in str(error):
                raise
    return {
        place: pd.DataFrame({name: part[place] for name, part in parts.items() if place in part})
        for place in parts["cases"]
    }


def india_states(*, until: Time = "2020-10-09", least_deaths: int = 10) -> dict[str, pd.DataFrame]:
    """India and its states from covid19india.org, up to `until`, by default the paper's last day.

    A state needs `least_deaths`, by default 10.
    Tests are published as running totals. Each rise is shared out over the days on which the total
    was missing or stood still. As in the paper, India as a whole gets no tests, which keeps it out
    of the correlation among its states.
    """
    names = pd.read_csv(public_file("covid19india_states_meta.csv"), index_col="Abbreviation")
    cases, deaths = (
        read_counts(
            public_file("covid19india_state_wise_daily.csv"), date="Date_YMD",
            where={"Status": status}, until=until, **_AS_REPORTED,
        )
        for status in ("Confirmed", "Deceased")
    )  # fmt: skip
    tests = read_counts(
        public_file("covid19india_states.csv"), date="Date", by="State", values="Tested",
        cumulative=True, gaps="redistribute", until=until, **_AS_REPORTED,
    )  # fmt: skip
    tests = tests.cumsum().mask(tests == 0).interpolate(limit_area="inside").diff()
    regions = {}
    for code in deaths.columns[deaths.sum() >= least_deaths].intersection(names.index):
        name = names.loc[code, "State UT"]
        regions[name] = pd.DataFrame({"cases": cases[code], "deaths": deaths[code]})
        if code != "TT" and name in tests:
            regions[name]["tests"] = tests[name]
    return dict(sorted(regions.items(), key=lambda item: (item[0] != "India", item[0])))
