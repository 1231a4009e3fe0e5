"""A simulation is lowered once for each structure. Nothing but the time it takes may show that."""

import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import sympy

from compartments import (
    Cap,
    CompartmentsError,
    CompartmentsWarning,
    Flow,
    Intervention,
    Model,
    Periodic,
    Piecewise,
    Scale,
    Transfer,
    Varying,
)
from compartments.codegen.kernel import Kernel
from compartments.models import seir, sir, sirs
from compartments.simulation import prepared

AGES = ["young", "old"]
BY_AGE = sir.stratify(
    "age", AGES, mixing=pd.DataFrame([[2, 1], [0.5, 1]], AGES, AGES), differ=["gamma"]
)
PLACES = BY_AGE.stratify("place", ["north", "south"])
RATES, START = {"beta": 0.4, "gamma": 0.2}, {"S": 990, "I": 10}
METHODS = ["ode", "rk4", "difference", "multinomial", "gillespie"]


def arguments(kind, rng):
    """A model and a call's arguments, whose every number is drawn anew."""

    def near(x, size=None):
        return x * rng.uniform(0.5, 1.5, size)

    def count(x):
        return int(near(x))

    model, options = sir, {"end": 30}
    values, initial = {"beta": near(0.4), "gamma": near(0.2)}, {"S": count(900), "I": count(9)}
    if kind == "dates":
        model, options = seir, {"start": "2020-03-01", "end": "2020-04-01"}
        values |= {"sigma": near(0.3)}
        values["beta"] = pd.Series(near(0.4, 32), pd.date_range("2020-03-01", periods=32))
    elif kind == "phases":
        values["beta"] = Piecewise([0, 7.5, 20], [near(0.4), "2 * low", near(0.1)])
        values["low"] = near(0.1)
        values["gamma"] = Periodic(7, list(near(0.2, 7)))
    elif kind == "expressions":
        model, values["omega"] = sirs, f"1 / {near(90)}"
        values["beta"] = f"{near(2)} * gamma * (1 + {near(0.3)} * cos(2 * pi * t / {near(20)}))"
        initial["S"] = f"{count(900)} - I"
    elif kind == "pulse":
        values |= {"beta": f"{near(0.2)} + exp(-((t - at) / 0.05)^2)", "at": near(12)}
    elif kind == "interventions":
        values["share"] = near(0.3)
        options["interventions"] = [
            Scale("beta", near(0.5), start=5, end=20),
            Cap("recovery", near(9)),
            Transfer("S", "R", at=9, share="share"),
            Transfer(None, "I", at=12, number=count(5)),
        ]
    elif kind == "batch":
        values["beta"], initial["I"] = near(0.4, 3), [count(9) for _ in range(3)]
        options["interventions"] = [Scale("gamma", near(1, 3), start=9)]
    elif kind == "ages":
        model, values["beta"] = BY_AGE, near(0.15)
        values["gamma"] = {"old": near(0.2), "young": Piecewise([0, 9], near(0.2, 2))}
        initial = {"S": pd.Series([count(900), count(500)], AGES), "I": {"old": count(9)}, "R": 0}
        options["interventions"] = [Scale("age_mixing", {"old": near(0.5)}, start=9)]
    elif kind == "frames":
        model, values["beta"] = PLACES, near(0.15)
        values["gamma"] = {"young": near(0.2, 2), "old": near(0.2)}
        sizes = pd.DataFrame(near(500, (2, 2)).round(), ["south", "north"], AGES[::-1])
        initial = {"S": sizes, "I": {"old": {"north": count(9)}, "young": 0}}
    return model, {"parameters": values, "initial": initial, **options}


KINDS = ["numbers", "dates", "phases", "expressions", "pulse", "interventions", "batch", "ages"]
KINDS += ["frames"]


def outcome(model, **options):
    """The table, or else the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = model.simulate(**options).to_frame()
        except CompartmentsError as error:
            result = str(error)
    return result, [str(x.message) for x in caught]


@pytest.fixture
def lowerings(monkeypatch):
    """Grows by one whenever a simulation is lowered."""
    prepared._kept.cache_clear()
    made, real = [], prepared._lowered
    monkeypatch.setattr(prepared, "_lowered", lambda *x: made.append(x) or real(*x))
    return made


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_warm_call_equals_a_cold_one_and_one_lowered_as_given(
    kind, method, lowerings, monkeypatch
):
    rng = np.random.default_rng([KINDS.index(kind), METHODS.index(method)])
    calls = [arguments(kind, rng) for _ in range(6)]

    def run(number):
        model, options = calls[number]
        return outcome(model, **options, method=method, seed=number)

    warm = [run(number) for number in range(len(calls))]
    assert len(lowerings) == 1
    for number, (table, doubts) in enumerate(warm):
        prepared._kept.cache_clear()
        cold = run(number)
        with monkeypatch.context() as patch:
            patch.setattr(prepared, "split", lambda *_: None)
            as_given = run(number)
        pd.testing.assert_frame_equal(table, cold[0], check_exact=True)
        pd.testing.assert_frame_equal(table, as_given[0], rtol=1e-10, atol=1e-10)
        assert doubts == cold[1] == as_given[1]


def test_each_change_of_structure_is_noticed():
    dated = {"start": "2020-03-01", "end": "2020-03-31"}
    changes = [
        {}, {"end": 31}, {"start": 1}, {"step": 0.5}, {"tolerance": 1e-3}, dated,
        dated | {"unit": "week"},
        dated | {"start": pd.Timestamp("2020-03-01").as_unit("ns")},
        {"method": "difference"}, {"method": "difference", "substeps": 2},
        {"method": "difference", "hazards": True},
        {"parameters": {"gamma": 0.4, "beta": 0.2}},
        {"parameters": RATES | {"beta": [0.4]}},
        {"parameters": RATES | {"beta": "2 * gamma^2"}},
        {"parameters": RATES | {"beta": "2 * gamma^3"}},
        {"parameters": RATES | {"beta": Piecewise([0, 9], [0.4, 0.2])}},
        {"parameters": RATES | {"beta": Piecewise([0, 8], [0.4, 0.2])}},
        {"parameters": RATES | {"beta": Periodic(8, [0.4, 0.2])}},
        {"parameters": RATES | {"beta": Periodic(6, [0.4, 0.2])}},
        {"initial": {"I": 990, "S": 10}}, {"initial": START | {"R": 5}},
        {"interventions": [Scale("beta", 0.5, start=9)]},
        {"interventions": [Scale("beta", 0.5, end=9)]},
        {"interventions": [Scale("gamma", 0.5, end=9)]},
        {"interventions": [Transfer("S", "R", at=9, share=0.5)]},
        {"interventions": [Transfer("S", "R", at=9, number=0.5)]},
    ]  # fmt: skip
    calls = [{"parameters": RATES, "initial": START, "end": 30} | change for change in changes]
    for table, options in zip([outcome(sir, **x)[0] for x in calls], calls, strict=True):
        prepared._kept.cache_clear()
        pd.testing.assert_frame_equal(table, outcome(sir, **options)[0], check_exact=True)


DAYS = pd.date_range("2020-03-01", periods=9)
DOUBTS = {
    "runs backwards": {"parameters": RATES | {"beta": -0.01}},
    "so it does nothing": {"start": 10, "interventions": [Scale("beta", 0.5, end=3)]},
    "carried forward": {
        "parameters": RATES | {"beta": pd.Series(0.4, DAYS)}, "start": DAYS[0], "end": "2020-04-01"
    },
    "seems to be by time": {"parameters": RATES | {"beta": pd.Series(np.full(31, 0.4))}},
    "too coarse": {"parameters": {"beta": 2.5, "gamma": 1}, "method": "rk4"},
    "misses the pulse": {
        "parameters": RATES | {"beta": "0.1 + exp(-((t - 9.5) / 0.05)^2)"}, "method": "difference"
    },
    "falls below 1e-286": {
        "parameters": {"beta": Piecewise([0, 25], [0, 42]), "gamma": 40}
    },
}  # fmt: skip


@pytest.mark.parametrize("words", DOUBTS)
def test_a_warning_comes_at_every_call_and_points_at_the_caller(words):
    for _ in range(3):
        with pytest.warns(CompartmentsWarning, match=words) as caught:
            sir.simulate(**{"parameters": RATES, "initial": START, "end": 30} | DOUBTS[words])
        assert [x.filename for x in caught] == [__file__]


def test_a_warning_follows_the_numbers(lowerings):
    for beta in (0.4, -0.01, 0.3, -0.02):
        doubts = outcome(sir, parameters=RATES | {"beta": beta}, initial=START, end=9)[1]
        assert len(doubts) == (beta < 0)
    for late, expected in ((42, 1), (0, 0), (42, 1)):
        values = {"beta": Piecewise([0, 25], [0, late]), "gamma": 40}
        assert len(outcome(sir, parameters=values, initial=START, end=30)[1]) == expected
    assert len(lowerings) == 2


def test_a_pulse_is_found_wherever_it_has_moved_to():
    model = Model(["X"], [Flow(None, "X", total="exp(-((t - at) / 0.001)^2) / 0.001")])
    for at in (3.3, 17.77, 3.3, 8.51):
        total = model.simulate({"at": at}, initial={}, end=20).totals("X")[0, -1]
        assert total == pytest.approx(np.sqrt(np.pi), rel=1e-6)


def by_share(share):
    return {"parameters": RATES | {"p": share}, "interventions": [Transfer("S", at=3, share="p")]}


@pytest.mark.parametrize(
    ("model", "call", "good", "bad", "words"),
    [
        (sir, lambda x: {"parameters": RATES | {"beta": x}}, 0.4, np.nan, "finite number"),
        (sir, lambda x: {"parameters": RATES | {"beta": x}}, 1, True, "got True"),
        (sir, lambda x: {"parameters": RATES | {"beta": [0.4, x]}}, 1, np.inf, "infinite value"),
        (sir, lambda x: {"parameters": {"beta": [1, 2], "gamma": x}}, [1, 2], [1] * 3, "lengths"),
        (sir, lambda x: {"parameters": RATES | {"beta": f"1 / {x}"}}, 2, 0, "parameter 'beta'"),
        (sir, lambda x: {"initial": {"S": 9, "I": x}}, 1, -1, "it is -1, but"),
        (sir, lambda x: {"initial": {"S": "9 - I", "I": x}}, 1, 12, "'S' comes to -3"),
        (sir, lambda x: {"initial": {"S": x}}, 1, 0, "not finite at the start"),
        (sir, lambda x: {"initial": {"S": x}, "method": "gillespie"}, 1, 1.5, "whole number"),
        (sir, by_share, 0.5, 1.5, "share must be from 0 to 1"),
        (sir, lambda x: {"interventions": [Scale("beta", [x])]}, 1, -1, "0 or more, but is -1"),
        (BY_AGE, lambda x: {"initial": {"S": dict.fromkeys(AGES, 9), "I": x}}, 0, 5, "every age"),
    ],
)
def test_a_bad_number_is_refused_after_a_good_one(model, call, good, bad, words):
    def run(x):
        return model.simulate(**{"parameters": RATES, "initial": START, "end": 9} | call(x))

    before = run(good).to_frame()
    for _ in range(2):
        with pytest.raises(CompartmentsError, match=words):
            run(bad)
    pd.testing.assert_frame_equal(run(good).to_frame(), before)


def test_messages_name_only_what_the_user_gave():
    values = RATES | {"beta": "2 * gamma"}
    for extra in ({"interventions": [Scale("zzz", 1)]}, {"parameters": values | {"zzz": 1}}):
        message, _ = outcome(sir, **{"parameters": values, "initial": START, "end": 9} | extra)
        assert message.endswith("Choose from 'beta', 'gamma'.")


def test_an_expression_with_very_many_numbers_runs():
    terms = " + ".join(f"{k + 2} * gamma^{k + 2}" for k in range(900))
    found = sir.simulate(RATES | {"beta": terms}, initial=START, end=9, backend="numpy")
    beta = sum((k + 2) * 0.2 ** (k + 2) for k in range(900))
    expected = sir.simulate(RATES | {"beta": beta}, initial=START, end=9)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def test_arguments_that_change_in_place_are_read_again():
    gamma, beta, by = {"young": 0.2, "old": 0.3}, np.array([0.1, 0.2]), {"old": 0.5}
    sizes, scale = pd.Series([900.0, 500.0], AGES), Scale("age_mixing", by, start=3)
    call = {"parameters": {"beta": beta, "gamma": gamma}, "initial": {"S": sizes, "I": {"old": 9}}}
    call |= {"interventions": [scale], "end": 9}
    first = BY_AGE.simulate(**call)
    table, rt = first.to_frame(), BY_AGE.simulate(**call).reproduction_number()
    for holder, key in ((gamma, "old"), (beta, 1), (sizes, "old"), (scale.by, "old")):
        holder[key] *= 1.5
        warm = BY_AGE.simulate(**call).to_frame()
        assert not warm.equals(table)
        prepared._kept.cache_clear()
        pd.testing.assert_frame_equal(table := BY_AGE.simulate(**call).to_frame(), warm)
    assert first.reproduction_number().equals(rt)


def test_a_users_own_class_is_lowered_at_each_call():
    outside = {}

    @dataclass(frozen=True)
    class Level(Varying):
        def lower(self, curve):
            return curve.known(outside["level"])

    @dataclass(frozen=True)
    class Damped(Intervention):
        def lower(self, plan):
            plan.scale("beta", sympy.Float(outside["level"]))

    for outside["level"] in (0.3, 0.5):
        expected = sir.simulate(RATES | {"beta": outside["level"]}, initial=START, end=9)
        for beta, extra in ((Level(), []), (1, [Damped()])):
            found = sir.simulate(RATES | {"beta": beta}, initial=START, end=9, interventions=extra)
            pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())


def test_runs_share_nothing_that_a_user_can_change():
    first, second = (
        sir.simulate(RATES | {"beta": beta}, initial=START, end=9) for beta in (0.4, 0.8)
    )
    first.to_frame().index.name = "day"
    assert second.to_frame().index.name == "time"
    for run, expected in ((second, 3.96), (first, 1.98), (second, 3.96)):
        assert float(run.reproduction_number()[0]) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["ode", "rk4", "multinomial"])
def test_threads_share_a_simulation(method):
    rng = np.random.default_rng(5)
    calls = [arguments("expressions", rng) for _ in range(60)]

    def run(call):
        return call[0].simulate(**call[1] | {"end": 200}, method=method, substeps=4, seed=1)

    expected = [run(call).to_frame() for call in calls]
    prepared._kept.cache_clear()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(run, calls))
    finally:
        sys.setswitchinterval(interval)
    assert all(x.to_frame().equals(y) for x, y in zip(found, expected, strict=True))


def test_a_model_that_has_run_pickles_as_before():
    model = seir.stage("E", 2)
    before = pickle.dumps(model)
    model.simulate(RATES | {"sigma": 0.3}, initial=START, end=9)
    assert pickle.dumps(model) == before


def test_only_the_latest_structures_are_kept(lowerings):
    ends = list(range(1, prepared._MOST_KEPT + 2))
    for end in [*ends, ends[-1], ends[0]]:
        sir.simulate(RATES, initial=START, end=end)
    assert len(lowerings) == len(ends) + 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kept", [True, False])
def test_a_changed_number_never_compiles(method, kept, monkeypatch):
    programs, real = set(), Kernel.handle

    def handle(kernel):
        programs.add(kernel.program)
        return real(kernel)

    monkeypatch.setattr(Kernel, "handle", handle)
    if not kept:
        monkeypatch.setattr(prepared, "split", lambda *_: None)
    counts = []
    for a, b, c in ((2, 3, 0), (3, 2, 7), (2.5, 2.5, 1), (1.0, 4, 2)):
        prepared._kept.cache_clear()
        values = {
            "beta": f"{a} * gamma + {b} * omega^{a + 0.1}",
            "gamma": Piecewise([0, 5], [f"{a} * omega", c / 50]),
            "omega": f"1 / {b * 10}",
        }
        initial = {"S": f"{a * 100} - {b * 2} * I", "I": 5, "R": c}
        sirs.simulate(values, initial=initial, end=9, method=method, seed=1)
        counts.append(len(programs))
    assert counts[0] == counts[-1] > 0


@pytest.mark.parametrize("gamma", [0.4, "2 * beta", {"young": 0.2, "old": 0.4}])
def test_a_default_that_is_changed_in_place_takes_effect(gamma):
    defaults = {"beta": 0.5, "gamma": dict.fromkeys(AGES, 0.2)}
    model = sir.stratify("age", AGES, mixing="separate", differ=["gamma"], parameters=defaults)
    call = {"initial": {x: dict.fromkeys(AGES, n) for x, n in START.items()}, "end": 9}
    before, expected = (outcome(model, parameters=x, **call)[0] for x in ({}, {"gamma": gamma}))
    if isinstance(gamma, dict):
        model.diagram.defaults["gamma"].update(gamma)
    else:
        model.diagram.defaults["gamma"] = gamma
    after = outcome(model, parameters={}, **call)[0]
    assert np.allclose(after, expected, equal_nan=True)
    assert not np.allclose(after, before, equal_nan=True)
