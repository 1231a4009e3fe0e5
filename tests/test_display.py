"""What a notebook shows."""

from dataclasses import replace
from html.parser import HTMLParser
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import compartments as cm
from compartments.display import markup
from compartments.display.results import forecast_html
from compartments.models import sir

HOSTILE = "<script>$x$&amp;"


class Page(HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.text, self.rows, self.pictures = [], "", [], []
        self.feed(shown if isinstance(shown, str) else shown._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "img":
            self.pictures.append(dict(attributes)["alt"])
        if tag == "tr":
            self.rows.append([])

    def handle_data(self, data):
        self.text += data
        if self.tags[-1] in ("td", "th") and data.strip():
            self.rows[-1].append(data)


@pytest.fixture(scope="module")
def fit():
    data = pd.DataFrame({HOSTILE: [2, 3, 5]}, [1, 2, 3])
    problem = cm.Problem(
        sir, data, observations=[cm.Observe(HOSTILE, cm.Poisson("I"))], method="difference",
        parameters={"beta": cm.LogNormal(0, 1), "gamma": 0.25}, initial={"S": 99, "I": 1},
        backend="numpy",
    )  # fmt: skip
    draws = xr.Dataset({"beta": (("chain", "draw"), np.linspace(0.5, 0.7, 100).reshape(2, 50))})
    return cm.Fit(
        problem=problem, estimator={"kind": "Mine", "seed": 1}, draws=draws, converged=True
    )


def test_a_model_shows_its_diagram_and_equations():
    page = Page(sir)
    assert page.pictures[0] == "The flows between S, I, R" and "dR/dt = I*gamma" in page.pictures
    assert ["recovery", "I", "R", "gamma"] in page.rows


def test_large_models_stay_short():
    names = [f"C{i}" for i in range(60)]
    long = Page(cm.Model(names, [cm.Flow(a, b, rate="k") for a, b in pairwise(names)]))
    assert not long.pictures and "40 of 59 rows" in long.text
    wide = Page(sir.stratify("town", [f"t{i}" for i in range(400)]))
    assert len(wide.pictures) == 1 and "1,200 equations" in wide.text
    untypeset = Page(sir.stratify("town", [f"town{i}" for i in range(5)]))
    assert len(untypeset.pictures) == 1 and ["dR[town4]/dt = I[town4]*gamma"] in untypeset.rows


def test_users_text_stays_text(fit):
    model = cm.Model(["A"], [cm.Flow("A", None, rate="k")], name=HOSTILE)
    warned = replace(fit, warnings=(HOSTILE,), notes=(HOSTILE,))
    for shown in (model, fit.problem, warned, fit.forecast(days=2, draws=20, process=False)):
        html = shown._repr_html_()
        page = Page(html)
        assert HOSTILE in page.text and "script" not in page.tags and "$x$" not in html
        assert "left out" not in page.text


def test_tables_hold_the_numbers(fit):
    assert ["gamma", "0.25"] in Page(fit.problem).rows
    row = Page(fit).rows[1]
    assert [row[0], row[1], row[3], row[4]] == ["beta", "0.6", "0.505", "0.695"]
    values = {"beta": 0, "gamma": [0.1, 0.5, 0.6]}
    run = sir.simulate(values, initial={"I": 8}, end=2, method="difference", backend="numpy")
    assert Page(run).rows[-1][:4] == ["2", "0", "2", "6"]


@pytest.mark.filterwarnings("ignore::compartments.support.errors.CompartmentsWarning")
def test_an_unconverged_fit_and_its_forecast_say_so_first(fit):
    failed = replace(fit, converged=False, warnings=("The chains disagree.",))
    for shown in (failed, failed.forecast(days=2, draws=20, process=False)):
        assert Page(shown).text.startswith("NOT CONVERGED")
    assert "NOT CONVERGED" not in Page(fit).text


def test_a_large_fit_shows_part_of_each_quantity(fit):
    many = np.random.default_rng(1).normal(size=(2, 50, 30, 7))
    array = xr.DataArray(many, dims=("chain", "draw", "town", "age"))
    large = replace(fit, draws=xr.Dataset({"rho": array, "beta": fit.draws["beta"]}))
    page, whole = Page(large), large.summary()
    assert page.rows[-1][0] == "beta" and f"{len(page.rows) - 1} of 211 rows" in page.text
    for name, mean, *_ in page.rows[1:]:
        assert float(mean) == pytest.approx(whole.loc[name, "mean"], rel=1e-3)


def test_a_part_that_fails_does_not_cost_the_others():
    page = Page(markup.assembled(lambda: [1 / 0], lambda: [markup.paragraph("kept")]))
    assert "division by zero" in page.text and page.text.endswith("kept")


def test_declarations_show_only_what_was_given_and_dates_as_dates(fit):
    closure = cm.Scale("beta", cm.Beta(2, 2), start="2024-02-02")
    phases = cm.Piecewise(["2024-02-01", "2024-02-03"], [0.2, 0.3])
    problem = fit.problem.replace(
        data=pd.DataFrame({HOSTILE: [2, 3, 5]}, pd.date_range("2024-02-01", periods=3)),
        start="2024-01-31", interventions=[closure], parameters={"gamma": phases},
    )  # fmt: skip
    shown, rows = "Scale(parameter='beta', by=Beta(a=2, b=2), start=2024-02-02)", Page(problem).rows
    assert ["1", shown] in rows and [shown] in Page(sir.with_interventions([closure])).rows
    assert ["gamma", "Piecewise(starts=[2024-02-01, 2024-02-03], values=[0.2, 0.3])"] in rows


def test_a_forecast_of_counts_shows_whole_numbers():
    counts = xr.DataArray([[1.0], [2.0], [6.0]], {"time": [1]}, ("draw", "time"))
    series = {"cases": counts, "share": counts / 10}
    rows = Page(forecast_html("", lambda: series, 2, converged=True, notes=[])).rows
    assert rows[1][2:] == ["2", "1", "2", "4", "6"]
    assert rows[2][2:] == ["0.2", "0.105", "0.15", "0.4", "0.58"]
