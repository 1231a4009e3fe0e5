"""Each distribution's tails and their gradients, on both back ends, against scipy and mpmath."""

import mpmath
import numpy as np
import pytest
from scipy import stats

import compartments as cm
from compartments.codegen.builder import Builder
from compartments.codegen.kernel import Kernel

RNG = np.random.default_rng(1)
N, LOG = 60, stats.lognorm


def spread(low, high):
    return 10 ** RNG.uniform(low, high, N)


CASES = {
    cm.Normal: ([RNG.normal(0, 9, N), spread(-1, 1)], stats.norm),
    cm.HalfNormal: ([spread(-1, 1)], lambda sd: stats.halfnorm(0, sd)),
    cm.LogNormal: ([RNG.normal(0, 2, N), spread(-1, 0.5)], lambda m, s: LOG(s, 0, np.e**m)),
    cm.Uniform: ([-spread(-1, 1), spread(-1, 1)], lambda a, b: stats.uniform(a, b - a)),
    cm.Gamma: ([spread(-1, 4), spread(-2, 2)], lambda a, rate: stats.gamma(a, 0, 1 / rate)),
    cm.Beta: ([spread(-0.5, 4), spread(0, 5)], stats.beta),
    cm.Poisson: ([spread(-2, 5)], stats.poisson),
    cm.NegativeBinomial: (
        [spread(-1, 4), spread(-1, 6)], lambda m, k: stats.nbinom(k, k / (k + m))
    ),
    cm.Binomial: ([np.ceil(spread(2, 5)), spread(-3, -0.4)], stats.binom),
}  # fmt: skip


def kernel_of(kind, count, above, backend, **options):
    build = Builder()
    x, *arguments = (build.input() for _ in range(count + 1))
    tail = kind(*range(1, count + 1)).log_tail(x, above, *arguments)
    return Kernel(*build.finish([build.let(tail)]), backend, **options)


@pytest.mark.parametrize("above", [False, True])
@pytest.mark.parametrize("kind", CASES)
def test_tails_and_their_gradients(kind, above):
    arguments, exact = CASES[kind]
    x = exact(*arguments).ppf(np.random.default_rng(2).beta(0.2, 0.2, N).clip(1e-4, 1 - 1e-4))
    points, kernel = np.c_[x, *arguments], kernel_of(kind, len(arguments), above, "numpy")
    results = kernel_of(kind, len(arguments), above, "numpy", gradient=True)(points)
    expected = exact(*arguments).logsf(x) if above else exact(*arguments).logcdf(x)
    np.testing.assert_allclose(results[:, 0], expected, rtol=1e-7, atol=1e-9)
    for place in range(1, points.shape[1]):
        nudge = 1e-6 * np.abs(points) * (np.arange(points.shape[1]) == place)
        slope = (kernel(points + nudge) - kernel(points - nudge))[:, 0] / 2e-6
        found = results[:, 1 + place] * np.abs(points[:, place])
        np.testing.assert_allclose(found, slope, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("options", [{"gradient": True}, {"wide": True}])
@pytest.mark.parametrize("kind", [cm.Normal, cm.Gamma, cm.NegativeBinomial])
def test_the_back_ends_agree(kind, options):
    arguments, exact = CASES[kind]
    points = np.c_[exact(*arguments).ppf(np.linspace(0.001, 0.999, N)), *arguments]
    found = [
        kernel_of(kind, 2, False, backend, **options)(points) for backend in ("numba", "numpy")
    ]
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-7)


def test_a_mass_too_small_for_a_float_keeps_its_logarithm():
    poisson = kernel_of(cm.Poisson, 1, False, "numpy")(np.array([[4, 5000.0], [4, 0]]))[:, 0]
    exact = mpmath.log(sum(mpmath.mpf(5000) ** k / mpmath.factorial(k) for k in range(5))) - 5000
    np.testing.assert_allclose(poisson, [float(exact), 0], rtol=1e-12)
    normal = kernel_of(cm.Normal, 2, False, "numpy")(np.array([[0, 300.0, 1]]))
    assert normal[0, 0] == pytest.approx(stats.norm.logcdf(-300), rel=1e-12)


@pytest.mark.parametrize("above", [False, True])
def test_round_numbers_meet_no_zero_denominator(above):
    x, mean, size = (a.ravel() for a in np.meshgrid(range(30), np.arange(1, 80) / 2, [1, 2, 7.5]))
    for kind, arguments in ((cm.Poisson, [mean]), (cm.NegativeBinomial, [mean, size])):
        law = CASES[kind][1](*arguments)
        found = kernel_of(kind, len(arguments), above, "numpy")(np.c_[x, *arguments])[:, 0]
        np.testing.assert_allclose(found, law.logsf(x) if above else law.logcdf(x), atol=1e-10)
