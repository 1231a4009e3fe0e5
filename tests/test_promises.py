"""What was released keeps working: the names in docs/api.md, the commands, and stored files.

`public_surface.txt` and `fixtures/` may gain entries. An entry that changes is a broken promise.
Run this file to print the pinned entries, and then those to add.
"""

import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import typer.main
from surface import documented, has_arguments

import compartments as cm
from compartments.cli.analysis import Analysis
from compartments.cli.main import build_app
from compartments.results.storage import settings_of

HERE = Path(__file__).parent
FIXTURES = HERE / "fixtures"


def arguments(function):
    """One entry for each, so that a new option breaks no old entry."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name == "self" or argument.name.startswith("_"):
            continue
        position = "keyword" if argument.kind is argument.KEYWORD_ONLY else f"at {place}"
        default = "" if argument.default is argument.empty else f" = {argument.default!r}"
        yield f"{argument.name}{default}, {position}"


def commands(command, path="$ compartments"):
    yield path
    for option in command.params:
        yield from (f"{path} {flag}" for flag in (*option.opts, *option.secondary_opts))
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")


def surface():
    for name, value in documented():
        yield name
        if isinstance(value, cm.Model):
            flows = [flow.name for flow in value.flows if flow.name]
            yield f"{name}: {' '.join([*value.compartments, *value.parameter_names, *flows])}"
        elif has_arguments(value):
            yield from (f"{name}({argument})" for argument in arguments(value))
    yield from commands(typer.main.get_command(build_app()))


def pinned_entries():
    return (HERE / "public_surface.txt").read_text(encoding="utf-8").splitlines()


def kept_by(today):
    """The entries that no call could tell from these.

    An argument that was required may gain a default, and `**choices` has no position in a call.
    """
    required = {re.sub(r"^(.*?\(\w+) = .*(, keyword\))$", r"\1\2", entry) for entry in today}
    moved = {"compartments.Model.plot_elasticities(choices, at 2)"}
    choices = inspect.signature(cm.Model.plot_elasticities).parameters["choices"]
    return today | required | (moved if choices.kind is choices.VAR_KEYWORD else set())


def test_the_public_surface_is_as_pinned():
    pinned, today = set(pinned_entries()), set(surface())
    assert sorted(pinned - kept_by(today)) == [], "a promise is broken"
    assert sorted(today - pinned) == [], "add these to public_surface.txt"


@pytest.mark.parametrize(
    "part",
    ["", ".estimators", ".models", ".studies.fansy", ".studies.reporting", ".studies.siqfrd"],
)
def test_every_export_is_documented(part):
    home = f"compartments{part}"
    exported = {f"{home}.{name}" for name in importlib.import_module(home).__all__}
    assert exported <= dict(documented()).keys()


def test_a_model_file_of_version_1():
    model = cm.load_model(FIXTURES / "model_v1.toml")
    assert model.strata == {"age": ("young", "old")}
    assert model.compartments == ("S", "I_1", "I_2", "R")
    assert model.interventions == (cm.Scale("beta", 0.5, start=10, end=20),)
    initial = {"S": {"young": 500, "old": 500}}
    contacts = np.array([[0.04], [0.07]]) * [[8, 2], [3, 4]]
    assert model.r0_value(initial=initial) == pytest.approx(max(np.linalg.eigvals(contacts)) / 0.25)


def test_an_analysis_file_and_a_saved_fit_of_version_1():
    analysis, fit = (
        Analysis.read(FIXTURES / "analysis_v1.toml"),
        cm.load_fit(FIXTURES / "fit_v1.nc"),
    )
    problem = analysis.problem()
    settings = settings_of(analysis.estimator(problem))
    for given in ("kind", "seed", "chains", "steps"):  # The others are defaults, free to improve.
        assert settings[given] == fit.estimator[given]
    assert analysis.forecast() == {"days": 3}
    assert [region.problem().initial["S"] for region in analysis.regions()] == ["900 - I"]
    assert fit.converged
    assert fit.draws["R0"].shape == (2, 400, 2)
    values = {"beta": [1.6, 1.9], "gamma": 0.4, "k": 30, "I.initial": 1}
    assert fit.problem.log_likelihood(values) == problem.log_likelihood(values)
    assert problem.log_likelihood(values) == pytest.approx(-40.4562252, abs=1e-6)
    assert fit.summary().loc["days_ill", "mean"] == pytest.approx(
        float((1 / fit.draws["gamma"]).mean())
    )
    assert fit.forecast(days=3, process=False)["in_bed"].shape == (1000, 3)


def test_a_saved_fit_whose_phases_governed_whole_rows():
    """Weekly rows, and phases from days 0, 9, 12 and 28, of which the second governed no row."""
    with pytest.warns(cm.CompartmentsWarning, match="governed that whole row"):
        fit = cm.load_fit(FIXTURES / "fit_v1_whole_rows.nc")
    assert list(fit.summary().index) == ["a[0]", "a[12]", "a[28]"]
    weekly = fit.trajectories()["arrival"].mean("draw")
    np.testing.assert_allclose(weekly, [700, 1300, 1400, 1600, 2800], rtol=0.01)


def test_a_model_file_of_version_1_with_a_reaction_and_a_trigger():
    """A decays at the rate 0.2 until half is left, and then at 0.1. Each gives two of B."""
    run = cm.load_model(FIXTURES / "model_v1_reactions.toml").simulate(end=10, backend="numpy")
    left = 500 * np.exp(-0.1 * (10 - np.log(2) / 0.2))
    last = run.to_frame().iloc[-1]
    np.testing.assert_allclose(last[["A", "both", "k"]], [left, 2000 - left, 0.1], rtol=1e-6)


def test_an_analysis_file_and_a_saved_fit_of_version_1_with_pooling_and_delays():
    problem = Analysis.read(FIXTURES / "analysis_v1_pooled.toml").problem()
    fit = cm.load_fit(FIXTURES / "fit_v1_pooled.nc")
    assert fit.converged and fit.problem.posterior.labels == problem.posterior.labels
    assert fit.draws["R"].sizes == {"chain": 2, "draw": 500, "district": 2}
    values = {"R": {"north": 1.18, "south": 1.09}, "R.level": 1.1, "R.scale": 0.1, "m": 1.6}
    assert fit.problem.log_likelihood(values) == problem.log_likelihood(values)
    assert problem.log_likelihood(values) == pytest.approx(-41.1227181, abs=1e-6)  # by scipy
    assert fit.forecast(days=7, process=False)["deaths"].shape == (1000, 1)


def test_a_saved_fit_of_version_1_with_process_noise():
    fit = cm.load_fit(FIXTURES / "fit_v1_filtered.nc")
    again = fit.problem.filter({"beta": float(fit.estimates["beta"])}, particles=5000, seed=1)
    assert again.log_likelihood == pytest.approx(fit.statistics["log_likelihood"], abs=0.2)
    assert fit.problem.noise == cm.GammaNoise("infection", sd=0.1)
    assert fit.trajectories()["I"].sizes["time"] == 8


if __name__ == "__main__":
    print("\n".join(dict.fromkeys([*pinned_entries(), *surface()])))
