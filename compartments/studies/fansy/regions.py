"""The counts, populations and phases of India and its parts, from covid19india.org."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from compartments.data.read import read_counts
from compartments.data.sources import public_file
from compartments.problem import Problem
from compartments.studies.fansy.problems import fansy_problem
from compartments.support.errors import CompartmentsError, check_known

_COLUMNS = {"cases": "Confirmed", "recoveries": "Recovered", "deaths": "Deceased"}
INDIA_POPULATION = 1_341_000_000  # the paper's
_MUMBAI_POPULATION = 12_442_373  # census of 2011
_LOCKDOWNS = ["2020-04-01", "2020-04-15", "2020-05-04", "2020-05-18"]
# For each wave: the start of each phase, the last day fitted and the last day forecast.
WAVES = {
    1: (
        [*pd.to_datetime(_LOCKDOWNS), *pd.date_range("2020-06-01", "2021-01-01", freq="MS")],
        "2021-01-31",
        None,
    ),
    2: (
        [pd.Timestamp(2021, month, day) for month in range(2, 7) for day in (1, 16)],
        "2021-06-30",
        "2021-08-31",
    ),
}
# India's first three national surveys (Murhekar et al.), each at its middle date: share and sd.
_SEROSURVEYS = {
    "2020-05-23": (0.0073, 0.002),
    "2020-09-03": (0.066, 0.004),
    "2020-12-27": (0.241, 0.006),
}
_LEAST_ACTIVE, _SHORTEST_PHASE = 10, pd.Timedelta(days=7)


@dataclass(frozen=True, eq=False)
class Wave:
    """One wave in one region. `data` goes on beyond `end`, for scoring a forecast."""

    data: pd.DataFrame
    population: float
    phases: list[pd.Timestamp]
    end: pd.Timestamp

    def problem(self, **options: Any) -> Problem:
        """Its problem, with the `options` of `fansy_problem`."""
        return fansy_problem(
            self.data, population=self.population, phases=self.phases, end=self.end, **options
        )

    def until(self, end: Any) -> "Wave":
        """The same wave, fitted only up to the date `end`."""
        last = pd.Timestamp(end)
        return replace(self, phases=[start for start in self.phases if start < last], end=last)

    def with_serosurveys(self) -> "Wave":
        columns = ["ever_infected", "ever_infected_sd"]
        surveys = pd.DataFrame(_SEROSURVEYS.values(), pd.to_datetime([*_SEROSURVEYS]), columns)
        return replace(self, data=self.data.join(surveys))

    @property
    def reported(self) -> pd.DataFrame:
        """The running totals, named as the quantities that they measure."""
        cases, recoveries, deaths = (self.data[f"observed_{column}"] for column in _COLUMNS)
        columns = {"reported_cases": cases, "reported_deaths": deaths}
        return pd.DataFrame(columns | {"reported_active": cases - recoveries - deaths})


def state_populations() -> dict[str, float]:
    """The 36 states and union territories."""
    table = pd.read_csv(public_file("covid19india_states_meta.csv"), index_col="State UT")
    return dict(table["Population"].dropna().drop("India").sort_index().items())


def read_wave(region: str = "India", wave: int = 1) -> Wave:
    """The `wave` (1, the default, or 2) in a `region`: India (the default), Mumbai or a state.

    A wave begins once ten cases are active, and ends early if the region's data do.
    """
    check_known("wave", [wave], WAVES)
    data, population = _counts(region)
    phases, end, _ = WAVES[wave]
    whole = Wave(data, population, phases, min(pd.Timestamp(end), data.index[-1]))
    active = whole.reported["reported_active"].loc[phases[0] : whole.end - _SHORTEST_PHASE]
    if not (active >= _LEAST_ACTIVE).any():
        raise CompartmentsError(
            f"the data of {region} do not show {_LEAST_ACTIVE} active cases at any time in wave "
            f"{wave}; they cover {data.index[0]:%Y-%m-%d} to {data.index[-1]:%Y-%m-%d}."
        )
    start = (active >= _LEAST_ACTIVE).idxmax()
    later = [day for day in phases if start + _SHORTEST_PHASE <= day <= whole.end - _SHORTEST_PHASE]
    return replace(whole, phases=[start, *later])


def _counts(region: str) -> tuple[pd.DataFrame, float]:
    """Daily counts beside their running totals. A day on which a total falls is left out."""
    if region == "India":
        columns = {name: f"Daily {head}" for name, head in _COLUMNS.items()}
        columns |= {f"observed_{name}": f"Total {head}" for name, head in _COLUMNS.items()}
        path = public_file("covid19india_case_time_series.csv")
        return read_counts(path, date="Date_YMD", columns=columns, spikes="keep"), INDIA_POPULATION
    populations = state_populations() | {"Mumbai": _MUMBAI_POPULATION}
    check_known("region", [region], ["India", *populations])
    name, key = ("districts_mumbai", "District") if region == "Mumbai" else ("states", "State")
    path = public_file(f"covid19india_{name}.csv")
    totals = read_counts(path, date="Date", columns=_COLUMNS, where={key: region}, spikes="keep")
    daily = totals.diff()
    return daily.where(daily >= 0).join(totals.add_prefix("observed_")), populations[region]
