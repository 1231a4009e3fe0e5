"""From deaths back to infections.

Each step takes and gives daily pandas series, and can be used alone.
"""

import numpy as np
import pandas as pd

from compartments.language.calendar import DAY, When, as_moment, moment_text
from compartments.support.arrays import finite_number, whole_number
from compartments.support.errors import CompartmentsError


def _daily(series: pd.Series, what: str) -> pd.Series:
    if not isinstance(series, pd.Series) or not isinstance(series.index, pd.DatetimeIndex):
        raise CompartmentsError(f"{what} must be a pandas Series indexed by date.")
    every_day = series.sort_index().asfreq("D").astype(float)
    if every_day.empty or every_day.isna().any():
        day = moment_text(every_day.isna().idxmax()) if len(every_day) else "any day"
        raise CompartmentsError(f"{what} have no value for {day}. Fill the gap, or cut the series.")
    return every_day


def share_out_excess(reported: pd.Series, weekly_excess: pd.Series) -> pd.Series:
    """The daily `reported` deaths, raised so that each week reaches its `weekly_excess`.

    Weeks are labelled by their last day. What went unreported is shared out like the reported
    deaths, or evenly in a week with none. A fall in reported deaths counts as 0.

    >>> days = pd.date_range("2020-03-01", periods=7)
    >>> reported = pd.Series([0, 0, 1, 0, 0, 3, 0], days)
    >>> share_out_excess(reported, pd.Series([8], days[-1:])).tolist()
    [0.0, 0.0, 2.0, 0.0, 0.0, 6.0, 0.0]
    """
    daily, weeks = _daily(reported, "reported deaths").clip(lower=0), []
    for end, excess in weekly_excess.sort_index().items():
        week = daily.loc[end - 6 * DAY : end]
        if len(week) == 7:
            shares = week / week.sum() if week.sum() else 1 / 7
            unreported = finite_number(excess, f"the excess to {moment_text(end)}") - week.sum()
            weeks.append(week + shares * max(unreported, 0.0))
    if not weeks:
        raise CompartmentsError("no week of excess deaths lies within the reported deaths' days.")
    return pd.concat(weeks)


def loess(series: pd.Series, *, span: float = 0.25) -> pd.Series:
    """`series` by local lines with tricube weights, each through the nearest `span` (0.25).

    >>> line = pd.Series(np.arange(20.0), pd.date_range("2020-03-01", periods=20))
    >>> bool(np.allclose(loess(line), line))
    True
    """
    series = _daily(series, "the values")
    count = int(finite_number(span, "span") * len(series) + 1e-10)
    if not 4 <= count <= len(series):
        raise CompartmentsError(f"span takes in {count} of {len(series)} days. It needs 4 to all.")
    days, smooth = np.arange(len(series), dtype=float), []
    for day in days:
        distances = np.abs(days - day)
        weights = np.clip(1 - (distances / np.sort(distances)[count - 1]) ** 3, 0, None) ** 3
        smooth.append(np.polyfit(days - day, series.to_numpy(), 1, w=np.sqrt(weights))[1])
    return pd.Series(smooth, series.index)


def delayed_fatality_ratio(
    cases: pd.Series, deaths: pd.Series, *, until: When, delay: int = 17
) -> float:
    """All daily `deaths` up to `until`, over all `cases` up to `delay` (17) days before.

    >>> days = pd.date_range("2020-03-01", periods=10)
    >>> delayed_fatality_ratio(pd.Series(10, days), pd.Series(1, days), until=days[-1], delay=5)
    0.2
    """
    cases, deaths, last = (
        _daily(cases, "cases"),
        _daily(deaths, "deaths"),
        as_moment(until, "until"),
    )
    earlier = last - whole_number(delay, "delay", least=0) * DAY
    if last not in deaths.index or earlier not in cases.index or cases.loc[:earlier].sum() <= 0:
        raise CompartmentsError(
            f"the ratio needs deaths to {moment_text(last)}, and some cases by "
            f"{moment_text(earlier)}. Choose another until."
        )
    return float(deaths.loc[:last].sum() / cases.loc[:earlier].sum())


def infections_from_deaths(
    deaths: pd.Series, *, fatality_ratio: float = 0.0138, delay: int = 17
) -> pd.Series:
    """The infections behind the `deaths` of `delay` (17) days later, at this `fatality_ratio`.

    >>> deaths = pd.Series([1, 2, 3], pd.date_range("2020-03-01", periods=3))
    >>> infections_from_deaths(deaths, fatality_ratio=0.01, delay=2).tolist()
    [300.0]
    """
    deaths, lag = _daily(deaths, "deaths"), whole_number(delay, "delay", least=0)
    if len(deaths) <= lag:
        raise CompartmentsError(f"a delay of {lag} days needs more than {lag} days of deaths.")
    return deaths.shift(-lag).dropna() / finite_number(
        fatality_ratio, "fatality_ratio", positive=True
    )


def recoveries_from_infections(
    infections: pd.Series,
    *,
    recovering: float = 0.9825,
    delay: int = 13,
    early_rate: float = 0.0565,
) -> pd.Series:
    """A share `recovering` (0.9825) of each day's `infections`, `delay` (13) days later.

    Until then, `early_rate` of each day's infections recover at once, and are not counted again.

    >>> infections = pd.Series(100, pd.date_range("2020-03-01", periods=5))
    >>> recoveries_from_infections(infections, recovering=1, delay=2, early_rate=0.1).tolist()
    [10.0, 10.0, 90.0, 90.0, 100.0]
    """
    infections, lag = _daily(infections, "infections"), whole_number(delay, "delay")
    early = (early_rate * infections).where(np.arange(len(infections)) < lag, 0.0)
    return early + (recovering * infections - early).shift(lag, fill_value=0.0)


def detected_fraction(reported: pd.Series, infections: pd.Series) -> pd.Series:
    """Each day's `reported` cases over its `infections`. Noise can take it above 1.

    >>> days = pd.date_range("2020-03-01", periods=2)
    >>> detected_fraction(pd.Series([5, 20], days), pd.Series([100, 80], days)).tolist()
    [0.05, 0.25]
    """
    infections = _daily(infections, "infections")
    if (infections <= 0).any():
        raise CompartmentsError(
            f"there are no infections on {moment_text((infections <= 0).idxmax())}, so no fraction "
            "of them was detected. Start later, or smooth the deaths more."
        )
    return _daily(reported.reindex(infections.index), "reported cases").clip(lower=0) / infections


def recoveries_from_reported(
    reported: pd.Series, detected: pd.Series, *, delay: int = 13
) -> pd.Series:
    """`reported` recoveries over the share `detected` `delay` (13) days before; NaN if it is 0.

    >>> days = pd.date_range("2020-03-01", periods=3)
    >>> recoveries_from_reported(pd.Series(10, days), pd.Series(0.25, days), delay=2).tolist()
    [nan, nan, 40.0]
    """
    earlier = _daily(detected, "detected fractions").shift(
        whole_number(delay, "delay", least=0), "D"
    )
    recovered = _daily(reported, "reported recoveries")
    return recovered / earlier.where(earlier > 0).reindex(recovered.index)


def calibrate(
    cases: pd.Series, deaths: pd.Series, weekly_excess: pd.Series, *, start: When
) -> pd.DataFrame:
    """All the steps with the paper's settings, from daily `cases`, `deaths` and `weekly_excess`.

    `infected`, `recovered` and `deceased` are totals that count from `start`.
    """
    smooth = loess(share_out_excess(deaths, weekly_excess).loc[as_moment(start, "start") :])
    infections = infections_from_deaths(smooth)
    table = pd.DataFrame({"new_infections": infections})
    table["new_reported"] = cases
    table["detected_fraction"] = detected_fraction(cases, infections)
    recovered, deceased = recoveries_from_infections(infections).cumsum(), smooth.cumsum()
    table["infected"] = infections.cumsum() - recovered - deceased
    table["recovered"], table["deceased"] = recovered, deceased
    return table.rename_axis("date")
