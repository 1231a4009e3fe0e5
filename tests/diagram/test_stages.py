import numpy as np
import pytest
import sympy
from scipy import stats

import compartments as cm
from compartments.models import seir, seird

WAIT = cm.Model(
    ["A", "B", "C"],
    [
        cm.Flow("A", "B", rate="b", name="to_b"),
        cm.Flow("A", "C", total="c * A", name="to_c"),
        cm.Flow("A", None, rate="mu", name="died"),
    ],
)


def run(model, mu=0.0, initial=None):
    values = {"b": 0.15, "c": 0.05, "mu": mu}
    return model.simulate(values, initial=initial or {"A_1": 1}, end=60, backend="numpy")


@pytest.mark.parametrize("count", [1, 2, 7])
def test_the_wait_is_erlang_with_the_same_mean_and_the_same_shares(count):
    result = run(WAIT.stage("A", count))
    waiting = stats.gamma(count, scale=5 / count).sf(np.arange(61))
    assert result["A"].values == pytest.approx(waiting, abs=1e-7)
    assert result["to_b"].cumsum().values == pytest.approx(0.75 * (1 - waiting), abs=1e-7)


def test_other_flows_compete_from_every_stage():
    times = np.arange(61)
    result = run(WAIT.stage("A", 3, exits=["to_b"]), mu=0.1)
    waiting = stats.gamma(3, scale=1 / 0.45).sf(times) * np.exp(-0.15 * times)
    assert result["A"].values == pytest.approx(waiting, abs=1e-7)
    assert sum(result[f"died_{n}"].sum() for n in (1, 2, 3)) == pytest.approx(2 * result["C"][-1])


@pytest.mark.parametrize("model", [seir, seird])
def test_r0_is_unchanged(model):
    assert sympy.simplify(model.stage("E", 2).stage("I", 3).r0() - model.r0()) == 0


def test_stages_and_strata_commute_and_are_saved(tmp_path):
    def by_age(model):
        return model.stratify("age", ["young", "old"], movement={"young": {"old": 0.1}})

    models = by_age(WAIT.stage("A", 3)), by_age(WAIT).stage("A", 3)
    first, second = (run(model, 0.1, {"A_1": {"young": 1}}).to_frame() for model in models)
    assert second[first.columns].to_numpy() == pytest.approx(first.to_numpy(), abs=1e-7)
    for model in models:
        model.save(tmp_path / "m.toml")
        assert cm.load_model(tmp_path / "m.toml") == model


@pytest.mark.parametrize("exits", [None, ["waning"]])
def test_a_flow_across_strata_to_another_compartment_ends_the_wait(exits):
    model = cm.Model(["R", "S"], [cm.Flow("R", None, rate="mu")]).stratify(
        "history",
        ["once", "again"],
        matrices={"next": {"once": {"once": 0.5, "again": 1.5}, "again": {"again": 1}}},
        flows=[cm.Flow("R", "S", rate=0.1, across="next", name="waning")],
    )
    staged, times = model.stage("R", 3, exits=exits), np.arange(31)
    initial = {"R_1": {"once": 1, "again": 1}}
    result = staged.simulate({"mu": 0.02}, initial=initial, end=30, backend="numpy")
    waiting = stats.gamma(3, scale=np.array([5, 10]) / 3).sf(times[:, None])
    assert result["R"].values == pytest.approx(waiting * np.exp(-0.02 * times)[:, None], abs=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: WAIT.stage("a", 2), "Did you mean 'A'"),
        (lambda: WAIT.stage("A", 0), "whole number"),
        (lambda: WAIT.stage("A", 10**9), "above the limit"),
        (lambda: WAIT.stage("B", 2), "no flow leaves"),
        (lambda: WAIT.stage("A", 2, exits=["D"]), "unknown exit"),
        (lambda: cm.Model(["A"], [cm.Flow("A", None, rate="A_1")]).stage("A", 2), "in use"),
        (lambda: cm.Model(["A"], [cm.Flow("A", None, total="min(1, A)")]).stage("A", 2), "a rate"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        make()
