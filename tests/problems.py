"""Problems that several tests and benchmarks share."""

import json
from pathlib import Path

import pandas as pd

import compartments as cm
from compartments.models import seir_fansy, sir

IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]  # BMJ 1978, 1:587
WAVE_1 = json.loads(Path(__file__).with_name("india_wave1.json").read_text())
INDIA_COLUMNS = {
    "cases": "Daily Confirmed",
    "recoveries": "Daily Recovered",
    "deaths": "Daily Deceased",
}
INDIA_FLOWS = {"cases": "positive", "recoveries": "reported_recovery", "deaths": "reported_death"}


def school(**changes):
    data = pd.DataFrame({"in_bed": IN_BED}, pd.date_range("1978-01-22", periods=14))
    options = {
        "parameters": {
            "beta": cm.LogNormal(0, 1),
            "gamma": cm.LogNormal(-1, 1),
            "k": cm.Gamma(2, 0.1),
        },
        "initial": {"S": 762, "I": 1},
        "start": "1978-01-21",
        "observations": [cm.Observe("in_bed", cm.NegativeBinomial(mean="I", size="k"))],
    }
    return cm.Problem(sir, **{"data": data} | options | changes)


def india_data(folder):
    path = Path(folder) / "covid19india_case_time_series.csv"
    table = pd.read_csv(path, index_col="Date_YMD", parse_dates=True)
    return pd.DataFrame({name: table[column] for name, column in INDIA_COLUMNS.items()})


def india(data, likelihood="multinomial", **changes):
    """India's first wave, as the reference results set it up."""
    starts = WAVE_1["phase_starts"]
    parameters = WAVE_1["constants"] | {
        "beta": cm.Piecewise(starts, cm.Flat(lower=0)),
        "r": cm.Piecewise(starts, cm.Uniform(0, 1)),
    }
    if likelihood == "poisson":
        observations = [cm.Observe("cases", cm.Poisson("positive"))]
    elif likelihood == "binomial":
        observations = [cm.ObserveTransitions({"cases": "positive"})]
    elif likelihood == "multinomial":
        observations = [cm.ObserveTransitions(INDIA_FLOWS)]
    else:
        parameters |= {f"size_{column}": cm.LogNormal(2, 2) for column in INDIA_FLOWS}
        observations = [
            cm.Observe(column, cm.NegativeBinomial(flow, f"size_{column}"))
            for column, flow in INDIA_FLOWS.items()
        ]
    if likelihood.endswith("serosurveys"):
        surveys = pd.DataFrame(WAVE_1["serosurveys"])
        data = data.join(surveys.set_index(pd.to_datetime(surveys.pop("date"))))
        ever = "(U + P + F + RU + RR + DU + DR) / N"
        observations.append(cm.Observe("ever_infected_fraction", cm.Normal(ever, "sd")))
    options = {
        "parameters": parameters,
        "initial": WAVE_1["initial"],
        "start": starts[0],
        "end": WAVE_1["last_day"],
        "observations": observations,
        "method": "difference",
    }
    return cm.Problem(seir_fansy, data, **options | changes)
