import numba
import numpy as np
import pytest
from scipy import stats

from compartments.simulation import variates
from compartments.simulation.variates import binomials, branch, poisson

# Only compiled code can call these.
binomial = numba.njit(lambda key, n, p: variates.binomial(key, n, p))
_proposal = numba.njit(lambda u, v, n, p: variates._proposal(u, v, n, p))


@numba.njit
def draws(seed, count, n, p):
    """Binomial, or Poisson with mean `p` if n is negative."""
    out = np.empty(count)
    for i in range(count):
        key = branch(np.uint64(seed), i)
        out[i] = poisson(key, p) if n < 0 else binomial(key, n, p)
    return out


def p_value(sample, law):
    tails = np.array([1e-4, 1e-3, 3e-3])
    cuts = np.unique(law.ppf(np.r_[tails, np.linspace(0.01, 0.99, 99), 1 - tails]))
    cuts = cuts[law.sf(cuts) > 2e-5]
    expected = np.diff(np.r_[0, law.cdf(cuts), 1]) * len(sample)
    observed = np.bincount(np.searchsorted(cuts, sample), minlength=len(cuts) + 1)
    return stats.chisquare(observed, expected).pvalue


SIZES = [
    pytest.param(300_000, id="quick"),
    pytest.param(20_000_000, id="long", marks=pytest.mark.slow),
]
BINOMIALS = [(1, 0.3), (7, 0.9), (39, 0.5), (40, 0.5), (50, 0.58), (200, 0.101), (300, 0.2)]
BINOMIALS += [(5000, 0.97), (1e6, 0.3), (1e10, 1e-11), (1e10, 1.9e-9), (1e10, 2.1e-9)]
BINOMIALS += [(1e10, 1e-7), (1e10, 0.5), (1e10, 0.999), (1e10, 1 - 3e-10)]


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize(("n", "p"), BINOMIALS)
def test_binomial_follows_scipys(n, p, count):
    sample = draws(1, count, float(n), p)
    assert sample.min() >= 0 and sample.max() <= n
    assert p_value(sample, stats.binom(int(n), p)) > 1e-4


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("mean", [0.01, 1, 19.99, 20, 35, 1e4, 1e6])
def test_poisson_follows_scipys(mean, count):
    assert p_value(draws(2, count, -1.0, float(mean)), stats.poisson(mean)) > 1e-4


def test_a_huge_poisson_is_normal():
    sample = draws(2, 300_000, -1.0, 1e10)
    assert stats.kstest((sample - 1e10) / 1e5, "norm").pvalue > 1e-4


def test_the_check_notices_a_small_bias():
    assert p_value(draws(1, 300_000, 300.0, 0.2005), stats.binom(300, 0.2)) < 1e-4


def test_certain_outcomes():
    assert not draws(1, 1000, 0.0, 0.7).any() and not draws(1, 1000, 9.0, 0.0).any()
    assert not draws(1, 1000, -1.0, 0.0).any()
    assert (draws(1, 1000, 1e10, 1.0) == 1e10).all()


@pytest.mark.parametrize(("n", "p"), [(50, 0.1), (190, 0.1), (1e6, 0.01), (1e6, 0.48)])
def test_one_key_gives_close_draws_for_close_laws(n, p):
    assert np.corrcoef(draws(3, 5000, float(n), p), draws(3, 5000, float(n), 1.1 * p))[0, 1] > 0.6


@pytest.mark.parametrize("width", [1, 7, 128, 200_000])
def test_the_vectorised_sampler_gives_the_same_draws(width):
    rng = np.random.default_rng(width)
    n = np.floor(10 ** rng.uniform(-0.2, 10, width))
    p = np.minimum(10 ** rng.uniform(-2, 4, width) / (n + 1), rng.random(width))
    p = np.choose(rng.choice(4, width, p=[0.6, 0.38, 0.01, 0.01]), [p, 1 - p, 0, 1])
    keys, out = rng.integers(2**64, size=width, dtype=np.uint64), np.empty(width)
    binomials(keys, n, p, out, np.empty((5, width)))
    assert list(out) == list(map(binomial, keys, n, p))


@pytest.mark.parametrize(("n", "p"), [(40, 0.5), (70, 0.3), (2000, 0.01), (1e4, 0.5), (1e9, 3e-8)])
def test_the_quick_verdicts_agree_with_the_exact_one(n, p):
    uniforms = np.random.default_rng(1).random((20_000, 2)) ** [1, 3]
    k, height, verdict = np.array([_proposal(u, v, float(n), p) for u, v in uniforms]).T
    law = stats.binom(int(n), p)
    accepted = height <= law.pmf(k) / law.pmf(np.floor((n + 1) * p))
    assert accepted[verdict >= 0].all() and not accepted[verdict == -1].any()
