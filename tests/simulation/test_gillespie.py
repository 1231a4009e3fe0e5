from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, stats

import compartments as cm
from compartments.codegen.kernel import Kernel
from compartments.language.calendar import Timeline
from compartments.models import sir
from compartments.simulation.bounds import Bounds
from compartments.simulation.rates import supplied_environment
from compartments.simulation.scope import Scope

DECAY = cm.Model(["A", "B"], [cm.Flow("A", "B", rate="k", name="moved")])


def exact_final_sizes(s0, i0, beta, gamma):
    """Follows the embedded jump chain, in which each event lowers 2s + i by one."""
    sizes, states = np.zeros(s0 + 1), {(s0, i0): 1.0}
    while states:
        following = defaultdict(float)
        for (s, i), p in states.items():
            if i == 0:
                sizes[s0 - s] += p
                continue
            infects = beta * s / (beta * s + gamma * (s0 + i0))
            following[s, i - 1] += p * (1 - infects)
            if s:
                following[s - 1, i + 1] += p * infects
        states = following
    return sizes


@pytest.mark.parametrize("count", [50_000, pytest.param(2_000_000, marks=pytest.mark.slow)])
def test_final_sizes_follow_the_exact_distribution(count):
    run = sir.simulate(
        {"beta": 0.6, "gamma": 0.3}, initial={"S": 20, "I": 1}, end=400, step=100,
        method="gillespie", replicates=count, seed=1,
    )  # fmt: skip
    assert not run["I"][:, -1].any()
    observed = np.bincount(run["infection"].sum("time"), minlength=21)
    assert stats.chisquare(observed, count * exact_final_sizes(20, 1, 0.6, 0.3)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("rate", "function"),
    [
        (cm.Piecewise([0, 2, 3], [0, 0.9, 0.1]), lambda t: 0.9 * (1 < t < 2) + 0.1 * (t > 2)),
        ("0.3 * (1 + sin(7 * t))", lambda t: 0.3 * (1 + np.sin(7 * t))),
        ("400 * exp(-((t - 1.37) * 1000)^2)", lambda t: 400 * np.exp(-(((t - 1.37) * 1000) ** 2))),
    ],
)
def test_waiting_times_follow_a_changing_rate(rate, function):
    run = DECAY.simulate(
        {"k": rate}, initial={"A": 10}, end=4, method="gillespie", replicates=20_000, seed=1
    )
    grid = [0, 1, 1.36, 1.38, 2, 3, 4]
    pieces = [integrate.quad(function, a, b)[0] for a, b in pairwise(grid)]
    survival = np.exp(-np.cumsum(pieces))[[0, 3, 4, 5]]
    for row, p in enumerate(survival, start=1):
        left = run["A"][:, row].to_numpy()
        assert abs(left.mean() - 10 * p) <= 4 * np.sqrt(10 * p * (1 - p) / 20_000)
        assert left.var() == pytest.approx(10 * p * (1 - p), rel=0.05)


@pytest.mark.parametrize(
    "rate",
    [
        "(t - 1)^2 * (t - 2)", "abs(cos(3 * t) - 0.2)", "1 / (1 + (t - 1)^2)", "t^t", "2^(-t)",
        "max(0, 1 - t) + min(t, 2, A)", "-log(1 + t) * tanh(t - 1)", "logistic(5 - 3 * t) / A",
        "sqrt(1 + sin(t) * cos(t)) - sin(-2 * t)",
    ],
)  # fmt: skip
def test_bounds_hold_a_rate_and_close_in_on_it(rate):
    moment = supplied_environment(Scope(DECAY._diagram, {"k": rate}, Timeline(0.0, 1.0, rows=1)))
    build, written = moment.scope.build, DECAY.flows[0].written
    span = Bounds(moment, build.input()).of(written)
    kernel = Kernel(*build.finish([*map(build.let, (*span, moment.lower(written)))]), "numpy")
    rng = np.random.default_rng(1)
    start, width, ones = rng.uniform(0, 3, 2000), 10 ** rng.uniform(-7, 0.5, 2000), np.ones(2000)
    low, high, _ = kernel(np.c_[start, 1.5 * ones, ones, start + width]).T
    inside = start + rng.random(2000) * width
    value = kernel(np.c_[inside, 1.5 * ones, ones, inside])[:, 2]
    assert np.all((low - 1e-12 <= value) & (value <= high + 1e-12))
    assert np.all((high - low)[width < 1e-5] < 1e-2)


def test_births_and_deaths_settle_to_a_poisson():
    model = cm.Model(["A"], [cm.Flow(None, "A", total=6), cm.Flow("A", None, total="2 * A")])
    run = model.simulate(initial={"A": 0}, end=8, method="gillespie", replicates=10_000, seed=1)
    counts = np.bincount(np.minimum(run["A"][:, -1], 8))
    expected = np.diff(np.r_[0, stats.poisson(3).cdf(range(8)), 1])
    assert stats.chisquare(counts, 10_000 * expected).pvalue > 1e-3


def test_ten_billion_are_counted_one_by_one():
    run = sir.simulate(
        {"beta": 0.5, "gamma": 0.25}, initial={"S": 10**10 - 20, "I": 20}, end=20,
        method="gillespie", replicates=20, seed=1,
    )  # fmt: skip
    assert (run["N"] == 10**10).all()
    assert (run["infection"][:, 1:] == -run["S"].diff("time")).all()
    assert run["I"][:, -1].mean() == pytest.approx(20 * np.exp(5), rel=0.3)


@pytest.mark.parametrize(
    ("rate", "size", "message"),
    [(0.5, 10**10, "one by one"), (-1, 5, "must be 0 or more"), ("1e-9 * (1 - t)", 5, "0 or more")],
)
def test_refusals(rate, size, message):
    with pytest.raises(cm.CompartmentsError, match=message):
        DECAY.simulate({"k": rate}, initial={"A": size}, end=3, method="gillespie", seed=1)
