"""Each statement of the program form, on both back ends, against plain loops."""

import itertools

import numpy as np
import pytest
import sympy

from compartments.codegen import jit
from compartments.codegen.builder import Builder
from compartments.codegen.kernel import Kernel, _set_up_and_rest, optimise
from compartments.codegen.llvm_source import llvm_source
from compartments.codegen.program import Scan, Shape, leaves, variables_in
from compartments.codegen.sources import source_of
from compartments.codegen.storage import Storage
from compartments.language.functions import log_rising

PHASE_OF_STEP = np.array([0, 0, 0, 1, 1, 2, 2])
OBSERVED_STEPS = np.array([1, 2, 6])
COUNTS = np.array([3.0, 0.0, 12.0])
RNG = np.random.default_rng(0)
AGES, PLACES = RNG.random((2, 2)), RNG.random((3, 3))


def everything():
    """A program with phases, two strata, matrices, sums and a scan."""
    build = Builder()
    age, place = build.stratum(2), build.stratum(3)
    phase = build.axis("phase", 3)
    step = build.axis("step", 7, phase, PHASE_OF_STEP)
    seen = build.axis("seen", 3, step, OBSERVED_STEPS)
    rate, decay = build.input(Shape(phase)), build.input(Shape(None, (age,)))
    start = build.input(Shape(None, (age, place)))
    size = build.input()

    def advance(state):
        x, pool, idle = state
        mixed = build.mix(PLACES, build.mix(AGES, x, age), place)
        total = build.sum(x, x.over, Shape(step))
        return [
            x + rate * size * mixed / (total + pool) - sympy.Min(decay, 0.6) * x,
            pool + sympy.sin(total) ** 2,
            idle + pool,
        ]

    _, (x, _, _) = build.scan(step, [start, build.let(1), build.let(0)], advance)
    level = build.take(OBSERVED_STEPS, x, step, seen)
    counts = build.constant(COUNTS, Shape(seen))
    by_row = build.sum(level, level.over, Shape(seen))
    objective = build.sum(log_rising(by_row, counts) + sympy.log(rate) * counts, Shape(seen))
    return build.finish([objective, x])


def by_hand(point):
    from scipy.special import gammaln

    rate, decay, x, size = point[:3], point[3:5], point[5:11].reshape(2, 3), point[11]
    pool, history = 1.0, []
    for phase in PHASE_OF_STEP:
        gain = rate[phase] * size * (AGES @ x @ PLACES.T) / (x.sum() + pool)
        x, pool = x + gain - np.minimum(decay, 0.6)[:, None] * x, pool + np.sin(x.sum()) ** 2
        history.append(x)
    level = np.array(history)[OBSERVED_STEPS].sum(axis=(1, 2))
    logs = np.log(rate[PHASE_OF_STEP[OBSERVED_STEPS]])
    objective = np.sum(gammaln(level + COUNTS) - gammaln(level) + logs * COUNTS)
    return np.r_[objective, np.ravel(history)]


POINTS = RNG.uniform(0.1, 0.9, size=(11, 12))


@pytest.mark.parametrize(
    ("backend", "wide"), [("numpy", False), ("numba", False), ("numba", True), ("numba", 4)]
)
def test_values_and_gradients_match_plain_loops(backend, wide):
    results = Kernel(*everything(), backend, gradient=True, wide=wide)(POINTS)
    np.testing.assert_allclose(results[:, :43], [by_hand(p) for p in POINTS], rtol=1e-11)
    nudges = 1e-6 * np.eye(12)
    slopes = [[(by_hand(p + h)[0] - by_hand(p - h)[0]) / 2e-6 for h in nudges] for p in POINTS]
    np.testing.assert_allclose(results[:, 43:], slopes, rtol=1e-5, atol=1e-6)


def test_a_state_that_no_output_needs_is_dropped():
    (scan,) = [s for s in optimise(everything()[0]).statements if isinstance(s, Scan)]
    assert len(scan.carries) == 2


def test_what_is_constant_within_a_phase_leaves_the_time_loop():
    program = optimise(everything()[0])
    (scan,) = [s for s in program.statements if isinstance(s, Scan)]
    used = {variable for s in leaves(scan.body) for variable in variables_in(s.value)}
    assert used.isdisjoint(program.inputs)


def test_an_interrupt_within_a_numpy_kernel_stops_the_driver():
    calls = []

    def function():
        calls.append(len(calls))
        if len(calls) == 3:
            raise KeyboardInterrupt

    callback, work = jit.Callback(function), np.zeros(2)
    handle = jit.Handle(
        callback.address, work, np.zeros(1, int), work[:1], work[1:], callback.finished
    )
    with pytest.raises(KeyboardInterrupt):
        jit.call_each(handle, 1, np.ones((9, 1)), np.empty((9, 1)))
    assert calls == [0, 1, 2]


def test_rows_of_the_wrong_length_never_reach_compiled_code():
    with pytest.raises(ValueError, match="rows of 12 inputs"):
        Kernel(*everything(), "numba")(np.ones((2, 13)))


def test_a_source_from_the_cache_is_the_one_that_would_be_written(tmp_path, monkeypatch):
    monkeypatch.setenv("COMPARTMENTS_CACHE", str(tmp_path / "cache"))
    programs = [everything()]
    for factor in (0.1, np.nextafter(0.1, 1)):  # they differ only in a number's last bit
        build = Builder()
        programs.append(build.finish([build.let(float(factor) * build.input() ** 2)]))
    for (program, arguments), lanes in itertools.product(programs, (1, 4)):
        program = _set_up_and_rest(optimise(program, True))[1]
        storage = Storage.choose(program, arguments, lanes)
        assert source_of(program, storage) == source_of(program, storage)
        assert source_of(program, storage) == llvm_source(program, storage)
    assert len(list((tmp_path / "cache").iterdir())) == 6
