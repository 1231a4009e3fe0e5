"""Flows that turn back before their source is empty."""

import numpy as np
import pytest

import compartments as cm

TIMES = np.arange(4)
EXCHANGE = cm.Model(["A", "B"], [cm.Flow("A", "B", total="k * A - k * B")])


@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize(
    ("total", "level"),
    [("a * (E - 1)", 1), ("a * E - a * (1 - p) * K", 1.5), ("(E - K + 5 * p) * a", 0.75)],
)
def test_relaxation_to_a_level(total, level, start):
    flow = cm.Flow("E", None, total=total)
    used = {k: x for k, x in {"a": 0.5, "p": 0.25, "K": 2}.items() if k in total}
    run = cm.Model(["E"], [flow], parameters=used).simulate(
        initial={"E": start}, end=3, backend="numpy"
    )
    assert run["E"].values == pytest.approx(level + (start - level) * np.exp(-0.5 * TIMES))


@pytest.mark.parametrize("level", ["K + c * sin(t)", "K - c * (1 + sin(t))", "K - c"])
def test_a_level_that_is_above_zero_only_at_some_values(level):
    values, options = {"K": 3, "c": 1}, {"initial": {"E": 0}, "end": 3, "backend": "numpy"}
    net = cm.Model(["E"], [cm.Flow("E", None, total=f"E - ({level})")])
    apart = cm.Model(["E"], [cm.Flow("E", None, rate=1), cm.Flow(None, "E", total=level)])
    ours, theirs = (model.simulate(values, **options)["E"].values for model in (net, apart))
    assert ours == pytest.approx(theirs)
    with pytest.raises(cm.CompartmentsError, match="no compartment can be"):
        net.simulate(values | {"K": -2}, **options)


def test_exchange_runs_either_way_and_within_each_stratum():
    expected = 2 - 2 * np.exp(-TIMES)
    run = EXCHANGE.simulate({"k": 0.5}, initial={"B": 4}, end=3, backend="numpy")
    assert run["A"].values == pytest.approx(expected)
    places = EXCHANGE.stratify("place", ["x", "y"])
    run = places.simulate({"k": 0.5}, initial={"B": {"x": 4}}, end=3, backend="numpy")
    assert run["A"].values == pytest.approx(np.outer(expected, [1, 0]))


@pytest.mark.parametrize(
    "options",
    [{"method": "gillespie"}, {"method": "multinomial"}, {"method": "difference", "hazards": True}],
)
def test_it_is_no_probability(options):
    with pytest.raises(cm.CompartmentsError, match="A -> B runs both ways"):
        EXCHANGE.simulate({"k": 0.5}, initial={"B": 4}, end=3, backend="numpy", **options)


@pytest.mark.parametrize(
    ("target", "total", "message"),
    [
        (None, "a * (A + 1)", "A would go below zero"),
        (None, "(1 - p) * doses", "A would go below zero"),
        (None, "a * (A - 1 + B)", "A would go below zero"),
        ("B", "a * (A - 1)", "B would go below zero"),
    ],
)
def test_what_would_go_below_zero_is_still_refused(target, total, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        cm.Model(["A", "B"], [cm.Flow("A", target, total=total)])
