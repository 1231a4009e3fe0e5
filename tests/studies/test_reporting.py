import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import compartments as cm
from compartments.studies.reporting import india_states, read_regions, reporting_fraction

# Table 1 of Unnikrishnan, Mangalathu and Kutty (2021): corrected ratios, in per cent.
PUBLISHED = {
    "Andhra Pradesh": 0.93, "Assam": 0.47, "Bihar": 0.53, "Chhattisgarh": 1.14, "Delhi": 2.13,
    "Gujarat": 2.68, "Haryana": 1.29, "Jammu and Kashmir": 1.84, "Kerala": 0.51,
    "Madhya Pradesh": 2.14, "Maharashtra": 3.02, "Odisha": 0.51, "Punjab": 3.55, "Rajasthan": 1.25,
    "Tamil Nadu": 1.75, "Telangana": 0.66, "Uttar Pradesh": 1.66, "West Bengal": 2.23,
}  # fmt: skip
DAYS = np.arange(180)
FRACTION = 0.15 + 0.45 / (1 + np.exp(-(DAYS - 90) / 15))
POSITIVITY = 0.1 + 0.05 * np.sin(DAYS / 25)
SIGMA = np.sqrt(np.log1p((12.7 / 13) ** 2))
WEIGHTS = np.diff(stats.lognorm(SIGMA, scale=13 * np.exp(-(SIGMA**2) / 2)).cdf(np.arange(181)))
REPORTED = "reported_at_1.38%"


def region(seed=0, ratio=0.0138):
    rng, tests = np.random.default_rng(seed), 2000.0 + 100 * DAYS + 1500 * (DAYS % 7 == 2)
    cases = rng.poisson(POSITIVITY * np.convolve(tests, np.ones(3) / 3)[:180])
    deaths = rng.poisson(ratio * np.convolve(cases, WEIGHTS)[:180] / FRACTION)
    dates = pd.date_range("2020-04-01", periods=180, name="date")
    return pd.DataFrame({"cases": cases, "deaths": deaths, "tests": tests}, dates, dtype=float)


def test_the_papers_table(data_folder):
    result = reporting_fraction(india_states())
    ratios = (100 * result.table["corrected_ratio"]).round(2)
    assert ratios[list(PUBLISHED)].to_dict() == PUBLISHED
    assert_allclose(result.table.loc["Maharashtra", REPORTED], 0.4567, atol=5e-5)
    assert result.correlation.regions == 26
    assert result.correlation.rho < 0


@pytest.mark.parametrize("replicates", [20, pytest.param(500, marks=pytest.mark.slow)])
def test_a_changing_fraction_is_recovered_with_honest_coverage(replicates):
    regions = {str(seed): region(seed)[["cases", "deaths"]] for seed in range(replicates)}
    series = reporting_fraction(regions).series
    truth = np.tile(FRACTION, replicates)
    inside = (series[f"{REPORTED}_lower"] < truth) & (truth < series[f"{REPORTED}_upper"])
    print(f"coverage: {inside.mean():.3f}")
    assert 0.93 < inside.mean() < 0.995
    assert np.median(np.abs(series[REPORTED] / truth - 1)) < 0.05


def test_positivity_and_infections():
    data = region()
    result = reporting_fraction(data)
    series, row = result.series.loc["all"], result.table.loc["all"]
    assert_allclose(series["positivity"][5:], POSITIVITY[5:], rtol=0.05)
    assert_allclose(
        series["cumulative_positivity"], data["cases"].cumsum() / data["tests"].cumsum()
    )
    assert_allclose(series["delayed_positivity"].iloc[-1], WEIGHTS @ POSITIVITY[::-1], rtol=0.01)
    assert_allclose(
        row["corrected_ratio"], row["deaths"] / np.convolve(data["cases"], WEIGHTS)[:180].sum()
    )
    assert_allclose(row["infections_at_1.38%"], row["cases"] * row["corrected_ratio"] / 0.0138)
    assert_allclose(
        series["infections_at_1.38%"].iloc[50], data["cases"].iloc[50] / series[REPORTED].iloc[63]
    )


def test_uncounted_deaths_lower_the_fraction_in_proportion():
    whole, half = (reporting_fraction(region(), deaths_reported=share) for share in (1, 0.5))
    assert_allclose(half.table[REPORTED], whole.table[REPORTED] / 2)
    assert_allclose(half.series[REPORTED], whole.series[REPORTED] / 2)


def test_weekly_rows_give_nearly_the_daily_answer():
    daily = region()[:175]
    weekly = daily.resample("W-TUE").sum()
    by_day, by_week = (reporting_fraction(data) for data in (daily, weekly))
    assert_allclose(by_week.table["corrected_ratio"], by_day.table["corrected_ratio"], rtol=0.005)
    assert_allclose(by_week.series[REPORTED][3:], FRACTION[3:175:7][3:], rtol=0.15)
    assert_allclose(by_week.series["positivity"][1:], POSITIVITY[3:175:7][1:], rtol=0.1)


def test_awkward_regions_get_a_result_or_a_reason():
    data = region()

    def changed(column, rows, value):
        return data.assign(**{column: data[column].mask(np.isin(DAYS, rows), value)})

    regions = {
        "no deaths": data.assign(deaths=0),
        "few deaths": data.assign(deaths=1.0 * (DAYS % 60 == 59)),
        "no tests": data.assign(tests=0),
        "idle days": changed("tests", range(60, 70), 0),
        "unknown tests": changed("tests", [*range(20), 90, *range(170, 180)], np.nan),
        "unknown deaths": changed("deaths", range(100, 140), np.nan),
        "correction": changed("deaths", [100], -30),
        "early death": changed("cases", range(30), 0),
        "late start": changed("cases", range(30), np.nan),
        "no cases": data.assign(cases=0),
        "gap": changed("cases", [50], np.nan),
        "lost row": data.drop(data.index[50]),
    }
    with pytest.warns(cm.CompartmentsWarning, match="'no cases', 'gap', 'lost row'"):
        result = reporting_fraction(regions)
    table, series = result.table, result.series
    reasons = {
        "no deaths": "mostly chance", "few deaths": "no curve", "no tests": "No tests",
        "idle days": "had no tests before", "correction": "negative counts",
        "early death": "had no cases before", "no cases": "no fatality ratio",
        "late start": "are left out", "gap": "2020-05-21", "lost row": "2020-05-21",
    }  # fmt: skip
    for name, reason in reasons.items():
        assert reason in table.loc[name, "note"]
        assert reason in repr(result)
    due = np.convolve(data["cases"], WEIGHTS)[:180].sum()
    assert table.loc["no deaths", ["corrected_ratio", REPORTED]].tolist() == [0, 1]
    assert_allclose(table.loc["no deaths", "corrected_ratio_upper"], -np.log(0.025) / due)
    assert series.loc["few deaths", REPORTED].isna().all()
    positivity = series.loc["unknown tests", "positivity"]
    assert positivity.notna().tolist() == [22 <= day < 170 for day in DAYS]
    assert_allclose(positivity[22:170], POSITIVITY[22:170], rtol=0.05)
    assert_allclose(series.loc["unknown deaths", REPORTED][140:], FRACTION[140:], rtol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"baselines": [1.38]}, {"baselines": []}, {"baselines": 0.01}, {"deaths_reported": 0},
        {"delay": [0.5]}, {"level": 95}, {"knots": 1}, {"least_deaths": 0}, {"quasi": "no"},
    ],
)  # fmt: skip
def test_bad_options_are_refused(options):
    with pytest.raises(cm.CompartmentsError):
        reporting_fraction(region(), **options)


def test_a_file_with_or_without_tests_and_regions(tmp_path):
    region().drop(columns="tests").to_csv(tmp_path / "one.csv")
    assert (
        reporting_fraction(tmp_path / "one.csv").table["deaths"].item() == region()["deaths"].sum()
    )
    both = pd.concat({"a": region(0), "b": region(1)[20:]}, names=["place"]).reset_index()
    regions = read_regions(
        both.rename(columns={"deaths": "died"}), by="place", columns={"deaths": "died"}
    )
    assert reporting_fraction(regions).table.loc["b", "cases"] == region(1)["cases"][20:].sum()
    with pytest.raises(cm.CompartmentsError, match="swabs"):
        read_regions(both, by="place", columns={"tests": "swabs"})


def test_running_totals_are_a_warning():
    totals = pd.DataFrame({"cases": 900, "deaths": 4}, range(1, 21)).cumsum()
    with pytest.warns(cm.CompartmentsWarning, match="never fall"):
        reporting_fraction(totals, least_deaths=10**6)
