"""The manual's own distribution, value in time and intervention, as a third party's package."""

import dataclasses
import importlib.util
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import sympy
from problems import IN_BED, school
from scipy import stats
from scipy.integrate import solve_ivp

import compartments as cm
from compartments.estimators import MaximumPosterior, PoissonGLM
from compartments.language.declarations import USERS_KINDS
from compartments.language.plain import from_plain, to_plain
from compartments.models import sir
from compartments.results.storage import fingerprint

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
SOURCE = "\n\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[:3])
POINTS, ANALYSIS = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(autouse=True)
def own():
    before, names = dict(USERS_KINDS), {"__name__": __name__}
    USERS_KINDS.clear()
    exec(SOURCE, names)
    yield type("Own", (), {name: names[name] for name in ("Weibull", "Decline", "Fading")})
    USERS_KINDS.clear()
    USERS_KINDS.update(before)


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_a_distribution_as_prior_and_as_censored_observation(own, backend):
    data = pd.DataFrame({"y": [0, 1.5, 3, 9]}, [1, 2, 3, 4])
    seen = cm.Observe("y", own.Weibull(1.5, "m"), censored_below=0.5, censored_above=8)
    problem = cm.Problem(
        None, data, parameters={"m": own.Weibull(2, 3)}, observations=[seen], backend=backend
    )
    exact = stats.weibull_min(1.5, scale=2.5)
    likelihood = exact.logcdf(0.5) + exact.logpdf([1.5, 3]).sum() + exact.logsf(8)
    prior = stats.weibull_min(2, scale=3).logpdf(2.5) + np.log(2.5)
    found = problem.posterior.log_density(np.log([[2.5]]))[0]
    assert found == pytest.approx(likelihood + prior)


def test_a_value_in_time_and_an_intervention_by_stratum(own):
    ages = sir.stratify("age", ["young", "old"], mixing="separate", differ=["beta"])
    run = ages.simulate(
        {"beta": own.Decline({"young": 0.9, "old": 0.6}, 0.3, 8), "gamma": 0.2},
        initial={"S": {"young": 990, "old": 990}, "I": {"young": 10, "old": 10}},
        interventions=[own.Fading("beta", {"old": 0.2}, 3, start=5, end=14)],
        end=20,
    )
    for age, first, by in (("young", 0.9, 1), ("old", 0.6, 0.2)):
        state = [990, 10]
        for day in range(1, 21):

            def slope(t, y, day=day, first=first, by=by):
                factor = 1 - (1 - by) * 2 ** (-(t - 4) / 3) * (5 <= day <= 14)
                new = (0.3 + (first - 0.3) * np.exp(-day / 8)) * factor * y[0] * y[1] / 1000
                return [-new, new - 0.2 * y[1]]

            state = solve_ivp(slope, (day - 1, day), state, rtol=1e-10, atol=1e-10).y[:, -1]
        assert float(run["I"].sel(age=age)[-1]) == pytest.approx(state[1], rel=1e-6)


def test_an_installed_package_serves_the_command_line_and_a_saved_fit(tmp_path):
    info = tmp_path / "site" / "my_package-1.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my_package\nVersion: 1\n")
    lines = POINTS.replace('"', "").replace("project.entry-points.", "")
    (info / "entry_points.txt").write_text(lines)
    (info.parent / "my_package.py").write_text(SOURCE)
    (tmp_path / "a.toml").write_text(
        f"""model = "sir"
        backend = "numpy"
        initial = {{ S = 762, I = 1 }}
        estimator = {{ kind = "MaximumPosterior", seed = 1, starts = 1 }}
        data = {{ table = {{ day = {list(range(1, 15))}, y = {IN_BED} }}, date = "day" }}
        observations = [{{ column = "y", distribution = "NegativeBinomial(I, 20)" }}]
        {ANALYSIS}"""
    )

    def command(*arguments, installed=True):
        environment = os.environ | ({"PYTHONPATH": str(info.parent)} if installed else {})
        return subprocess.run(
            [sys.executable, "-m", "compartments", *arguments],
            cwd=tmp_path, env=environment, capture_output=True, text=True,
        )  # fmt: skip

    fitted = command("fit", "a.toml", "--json")
    assert {"beta.first", "gamma"} <= json.loads(fitted.stdout)["summary"].keys()
    assert command("forecast", "results", "--no-process").returncode == 0
    refusal = command("forecast", "results", installed=False).stderr
    assert "install the package" in refusal and "Traceback" not in refusal


def test_a_class_named_as_another_replaces_nothing(tmp_path):
    @dataclasses.dataclass(frozen=True)
    class Gamma(cm.LogNormal):
        pass

    assert type(from_plain("Gamma(2, 1)")) is cm.Gamma
    mixed = {"beta": Gamma(0, 1), "k": cm.Gamma(2, 0.1)}
    MaximumPosterior(seed=1).fit(school().replace(parameters=mixed)).save(tmp_path / "fit.nc")
    loaded = cm.load_fit(tmp_path / "fit.nc").problem.parameters
    assert (type(loaded["beta"]), type(loaded["k"])) == (Gamma, cm.Gamma)

    twins = [type("Twin", (cm.Normal,), {"__module__": name}) for name in ("one", "two")]
    assert [type(from_plain(to_plain(twin(0, 1)))) for twin in twins] == twins
    with pytest.raises(cm.CompartmentsError, match="several classes are called Twin"):
        from_plain("Twin(0, 1)")


def test_what_a_class_lacks_is_named(own):
    @dataclasses.dataclass(frozen=True)
    class Bare(cm.Distribution):
        mean: object

        def log_density(self, x, mean):
            return -((x - mean) ** 2) / 1e4

    @dataclasses.dataclass(frozen=True)
    class Odd(Bare):
        def log_density(self, x, mean):
            return sympy.erf(x - mean)

    with pytest.raises(cm.CompartmentsError, match="no method log_tail"):
        school(observations=[cm.Observe("in_bed", Bare("I + k"), censored_below=5)])
    with pytest.raises(cm.CompartmentsError, match="no method draw"):
        MaximumPosterior(seed=1).fit(school().replace(parameters={"k": Bare(9)}))
    with pytest.raises(cm.CompartmentsError, match=r"erf\(\) cannot be used"):
        MaximumPosterior(seed=1).fit(school(observations=[cm.Observe("in_bed", Odd("I + k"))]))
    declining = cm.Problem(
        None, pd.DataFrame({"y": IN_BED}, range(14)),
        parameters={"m": own.Decline(cm.Flat(0), 1, 2)},
        observations=[cm.Observe("y", cm.Poisson("m"))],
    )  # fmt: skip
    with pytest.raises(cm.CompartmentsError, match="is a Decline"):
        PoissonGLM().fit(declining)


@pytest.mark.parametrize(
    ("lower", "message"),
    [
        (lambda self, curve: "level", "lower gives 'level'"),
        (lambda self, curve: sympy.Symbol("t"), "lower gives t"),
        (lambda self, curve: curve.part("levl"), "'levl'"),
        (lambda self, curve: curve.known([1, 2]), r"curve.size \(5\)"),
        (lambda self, curve: curve.normals(np.ones(5)), "needs a matrix"),
    ],
)
def test_a_slip_in_a_value_in_time_is_named(lower, message):
    kind = dataclasses.make_dataclass(
        "Slip", ["level"], bases=(cm.Varying,), namespace={"lower": lower}, frozen=True
    )
    with pytest.raises(cm.CompartmentsError, match=message):
        sir.simulate({"beta": kind(1), "gamma": 1}, initial={"S": 9, "I": 1}, end=5)


def test_an_edit_to_a_class_makes_another_problem(tmp_path):
    def marked(source, name):
        USERS_KINDS.clear()
        (tmp_path / name).mkdir()
        (path := tmp_path / name / "mine.py").write_text(source)
        module = importlib.util.module_from_spec(
            importlib.util.spec_from_file_location("mine", path)
        )
        with mock.patch.dict(sys.modules, mine=module):
            module.__spec__.loader.exec_module(module)
            return fingerprint(school().replace(parameters={"gamma": module.Weibull(2, 0.5)}), {})

    edited = SOURCE.replace("sympy.log(shape / x)", "sympy.log(2 * shape / x)")
    assert marked(SOURCE, "first") == marked(SOURCE, "again") != marked(edited, "edited")
