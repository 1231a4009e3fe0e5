"""Expected and excess deaths, from an overdispersed regression on trend and season.

After Appendix B of Deo and Grover, Results in Physics 24:104182 (2021).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from compartments.data.frames import checked_frame, reporting_period
from compartments.data.periods import label
from compartments.inference.observations import Observe
from compartments.inference.problem import Problem
from compartments.inference.summary import interval_ends
from compartments.language.calendar import When, as_moment, moment_text
from compartments.language.continuous import Flat
from compartments.language.counts import Poisson
from compartments.language.smooth import Spline
from compartments.support.arrays import whole_number
from compartments.support.errors import CompartmentsError
from compartments.support.plugins import load_plugin

_YEAR = pd.Timedelta(days=365.25)


@dataclass(frozen=True, eq=False)
class ExcessDeaths:
    """`table` has observed, expected, lower, upper and excess for each row.

    The limits are for the count itself, not its mean. `total` sums the excess from `since` on.
    Its limits take each row's chance scatter as independent, so a bad winter can exceed them.
    """

    table: pd.DataFrame
    total: pd.Series
    fit: Any


def excess_deaths(
    data: pd.DataFrame,
    *,
    since: When,
    harmonics: int = 2,
    covariates: Sequence[str] = (),
    level: float = 0.95,
    seed: int = 0,
) -> ExcessDeaths:
    """Fit the column deaths before `since`, and carry the baseline on to the last row.

    Its logarithm is a straight trend, a penalised spline with a knot a year, `harmonics` yearly
    waves, and a multiple of each of the columns in `covariates`, such as influenza activity.

    >>> weeks = pd.date_range("2017-01-07", "2020-03-28", freq="7D")
    >>> data = pd.DataFrame({"deaths": np.where(weeks < "2020-03-01", 500, 600)}, weeks)
    >>> round(excess_deaths(data, since="2020-03-01").total["excess"])
    400
    """
    if not isinstance(covariates, list | tuple) or "deaths" in covariates:
        raise CompartmentsError('covariates must list columns other than deaths, as in ["flu"].')
    counts = checked_frame(data, ["deaths", *covariates])
    start, ends = as_moment(since, "since"), interval_ends(level)
    if not isinstance(counts.index, pd.DatetimeIndex) or not isinstance(start, pd.Timestamp):
        raise CompartmentsError("seasons need a calendar. Give dates, in the data and in since.")
    baseline = counts["deaths"].where(counts.index < start)
    known = baseline.dropna().index
    if not len(known) or known[-1] - known[0] < 1.9 * _YEAR or start > counts.index[-1]:
        raise CompartmentsError(
            f"since is {moment_text(start)}, and the data run from {label(counts.index[0])} to "
            f"{label(counts.index[-1])}. It needs two years of deaths before it, and a row after."
        )
    if (gaps := counts[list(covariates)].isna().any(axis=1)).any():
        raise CompartmentsError(f"a covariate has no value at {label(gaps.idxmax())}. Fill it in.")

    years = np.asarray((counts.index - start) / _YEAR)
    terms = {"trend": years} | {f"effect_{n + 1}": counts[c] for n, c in enumerate(covariates)}
    for wave in range(1, whole_number(harmonics, "harmonics", least=0) + 1):
        angle = 2 * np.pi * wave * years
        terms |= {f"sin_{wave}": np.sin(angle), f"cos_{wave}": np.cos(angle)}
    period = reporting_period(counts)
    frame = pd.DataFrame({f"x_{name}": values for name, values in terms.items()}, counts.index)
    frame = frame.assign(deaths=baseline, days=period or counts.index.days_in_month)
    exponent = " + ".join(f"{name} * x_{name}" for name in terms)
    daily = Spline(Flat(lower=0), Flat(lower=0), knots=round(np.ptp(years)) + 1)
    problem = Problem(
        None,
        frame,
        step=period,
        parameters={"daily": daily} | {name: Flat() for name in terms},
        derived={"expected": f"days * daily * exp({exponent})"},
        observations=[Observe("deaths", Poisson("expected"))],
    )
    estimator = load_plugin("estimator", "PoissonGLM")(quasi=True, seed=seed)
    fit = estimator.fit(problem)

    rows = {"time": counts.index if period else counts.index + pd.offsets.MonthEnd(0)}
    expected = fit.estimates["expected"].sel(rows).to_numpy()
    means = fit.draws["expected"].sel(rows).to_numpy()[0]
    # A gamma mixture of Poissons has the variance that the regression measured.
    extra, rng = max(fit.statistics["dispersion"] - 1, 1e-9), estimator.rng(1)
    draws = rng.poisson(rng.gamma(means / extra, extra))
    lower, upper = np.quantile(draws, ends, axis=0)
    observed = counts["deaths"].to_numpy()
    columns = {"observed": observed, "expected": expected, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns | {"excess": observed - expected}, counts.index)
    after = (counts.index >= start) & ~np.isnan(observed)
    limits = np.quantile(observed[after].sum() - draws[:, after].sum(axis=1), ends)
    total = pd.Series([table["excess"][after].sum(), *limits], ["excess", "lower", "upper"])
    return ExcessDeaths(table, total, fit)
