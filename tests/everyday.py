"""Fits of the kinds that users bring, with default settings. They run on the first release too."""

from pathlib import Path

import numpy as np
import pandas as pd

import compartments as cm
from compartments.models import seir, sir

LATENT_AND_INFECTIOUS = {"sigma": 0.25, "gamma": 0.2}


def _reported(incidence, size, seed):
    """A tenth of it, with negative binomial noise."""
    mean = 0.1 * incidence.to_pandas().iloc[1:]
    counts = np.random.default_rng(seed).negative_binomial(size, size / (size + mean))
    return pd.DataFrame(counts, index=mean.index, columns=mean.columns)


def _each_observed(labels, mean):
    return [cm.Observe(x, cm.NegativeBinomial(mean, "k"), stratum=x) for x in labels]


def walk(folder):
    """Kerala's daily cases for 13 months, with a weekly random walk on beta."""
    states = pd.read_csv(Path(folder) / "covid19india_states.csv", index_col=0, parse_dates=True)
    cases = states.query("State == 'Kerala'")["Confirmed"].diff()["2020-06-01":"2021-06-30"]
    return cm.Problem(
        seir,
        pd.DataFrame({"cases": cases.mask(cases <= 0)}),
        parameters={
            "beta": cm.RandomWalk(cm.LogNormal(-1.3, 0.5), cm.HalfNormal(0.3), every=7),
            "rho": cm.Weekday(0.1, cm.HalfNormal(0.3)),
            "k": cm.Gamma(2, 0.1),
            "i0": cm.LogNormal(7, 2),
            **LATENT_AND_INFECTIOUS,
        },
        initial={"S": 35e6, "E": "i0", "I": "i0"},
        observations=[cm.Observe("cases", cm.NegativeBinomial("rho * infection", "k"))],
    )


def contacts(folder):
    return pd.read_csv(Path(folder) / "prem2021_contacts_all_uk.csv", index_col=0)


def ages(folder):
    """Simulated cases in 16 ages that mix as in Britain, with a lockdown of unknown effect."""
    bands = list(contacts(folder).index)
    model = seir.stratify("age", bands, mixing=contacts(folder), differ=["beta"])
    initial = {"S": dict.fromkeys(bands, 4e6), "E": dict.fromkeys(bands, 50)}
    truth = model.simulate(
        {"beta": pd.Series(np.linspace(0.025, 0.05, 16), bands), **LATENT_AND_INFECTIOUS},
        initial=initial,
        end=120,
        interventions=[cm.Scale("beta", 0.45, start=45)],
    )
    priors = {"beta": cm.LogNormal(-3.3, 0.5), "k": cm.Gamma(2, 0.1), "cut": cm.Beta(2, 2)}
    return cm.Problem(
        model,
        _reported(truth["onset"], 20, seed=1),
        parameters=priors | LATENT_AND_INFECTIOUS,
        initial=initial,
        start=0,
        interventions=[cm.Scale("beta", "cut", start=45)],
        observations=_each_observed(bands, "0.1 * onset"),
    )


def regions(folder=None, count=8, days=30, spread=0.03):
    """Simulated small outbreaks, whose transmission rates are partially pooled."""
    names = [f"r{number}" for number in range(count)]
    model = sir.stratify("region", names, mixing="separate", differ=["beta"])
    initial = {"S": dict.fromkeys(names, 1000), "I": dict.fromkeys(names, 5)}
    beta = 0.4 * np.exp(spread * np.random.default_rng(1).standard_normal(count))
    truth = model.simulate(
        {"beta": pd.Series(beta, names), "gamma": 0.2}, initial=initial, end=days
    )
    return cm.Problem(
        model,
        _reported(truth["infection"].clip(0), 5, seed=2),
        parameters={
            "beta": cm.LogNormal("m", "s"),
            "m": cm.Normal(-1, 1),
            "s": cm.HalfNormal(0.3),
            "gamma": 0.2,
            "k": cm.Gamma(2, 0.2),
        },
        initial=initial,
        start=0,
        observations=_each_observed(names, "0.1 * infection"),
    )


def switzerland(folder):
    """Cases and a serosurvey in spring 2020, after Grinsztajn et al. (2021): a curved ridge."""
    days = pd.read_csv(Path(folder) / "swiss_agg_data.csv")
    data = days[["report_dt"]].iloc[:-1].set_axis(["cases"], axis=1)
    data.index += 2
    lockdown, survey = 1 + days["date"].searchsorted(["2020-03-13", "2020-05-06"])
    data.loc[survey, "sero"] = 83
    falling = "eta + (1 - eta) * logistic(-xi * (t - t1 - nu))"
    flows = [
        cm.Flow("S", "E", rate=f"beta * ({falling}) * I / N"),
        cm.Flow("E", "I", rate="a", name="onset"),
        cm.Flow("I", "R", rate="gamma"),
    ]
    return cm.Problem(
        cm.Model(["S", "E", "I", "R"], flows),
        data,
        parameters={
            "N": 8.57e6,
            "t1": int(lockdown),
            "beta": cm.Normal(2, 1),
            "gamma": cm.Normal(0.4, 0.5),
            "a": cm.Normal(0.4, 0.5),
            "phi_inv": cm.Gamma(1, 5),
            "p": cm.Beta(1, 2),
            "eta": cm.Beta(2.5, 4),
            "nu": cm.Gamma(1, 0.2),
            "xi": cm.Uniform(0.5, 1.5),
        },
        initial={"E": cm.HalfNormal(10), "I": cm.HalfNormal(10), "S": "N - E - I"},
        start=0,
        observations=[
            cm.Observe("cases", cm.NegativeBinomial("p * onset", "1 / phi_inv")),
            cm.Observe("sero", cm.Binomial(775, "R / N")),
        ],
    )
