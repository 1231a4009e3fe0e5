"""India's first wave (305 days, 24 parameters, multinomial) against JAX, NumPyro and nutpie."""

import json
import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
from problems import india, india_data
from timing import best_seconds, timed

from compartments.estimators import NUTS, EnsembleMCMC, MaximumLikelihood
from compartments.results.diagnostics import Convergence

warnings.simplefilter("ignore")
DATA = india_data(os.environ["COMPARTMENTS_DATA"])


def one_fit(name):
    """Runs in a fresh process. The clock covers the problem, the fit and its checks."""
    import arviz_stats.base  # noqa: F401 - no rival's imports are timed either
    import emcee  # noqa: F401
    import scipy.sparse.csgraph  # noqa: F401

    estimator = {"NUTS": NUTS(seed=1, steps=2000), "EnsembleMCMC": EnsembleMCMC(seed=1)}[name]
    seconds, fit = timed(lambda: estimator.fit(india(DATA)))
    with open("/proc/self/status") as status:  # noqa: PTH123
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    print(json.dumps([seconds, fit.summary("beta", "r")["ess"].min(), peak]))


def in_fresh_process(name, cache):
    environment = os.environ | {"COMPARTMENTS_CACHE": cache}
    command = [sys.executable, __file__, name]
    return json.loads(subprocess.check_output(command, env=environment, stderr=subprocess.DEVNULL))


def nutpie_on_our_kernel(posterior, mode):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    from compartments.codegen.jit import call

    def make_density():
        handle = posterior.handle()

        def density(whitened):
            handle.inputs[:] = mode.point + mode.root @ whitened
            call(handle)
            return float(handle.outputs[0]), handle.outputs[1:] @ mode.root

        return density

    size = posterior.dimension
    compiled = from_pyfunc(
        size,
        make_density,
        lambda *_: lambda x: {"x": x.copy()},
        [np.dtype(float)],
        [(size,)],
        ["x"],
    )
    trace = nutpie.sample(compiled, draws=2000, tune=300, chains=4, seed=1, progress_bar=False)
    return trace.posterior["x"].to_numpy() @ mode.root.T


def main():
    with tempfile.TemporaryDirectory() as cache:
        cold, _, _ = in_fresh_process("NUTS", cache)
        warm, ess, memory = min(in_fresh_process("NUTS", cache) for _ in range(3))
        ensemble = in_fresh_process("EnsembleMCMC", cache)

    import jax_baselines
    from jax_baselines import jax

    problem, rng = india(DATA), np.random.default_rng(0)
    posterior, theirs = problem.posterior, jax_baselines.wave_1(DATA)
    mode = posterior.find_mode(rng)
    points = mode.draw(rng, 96)
    batch, single = jax.jit(jax.vmap(theirs)), jax.jit(jax.value_and_grad(theirs))
    sharded = jax.pmap(jax.vmap(theirs))
    on_device, halves = jax.numpy.asarray(points), points.reshape(2, 48, -1)
    first = on_device[0]
    np.testing.assert_allclose(batch(points), posterior.log_density(points), atol=1e-3, rtol=0)
    slope = posterior.value_and_gradient(points[:1])[1][0]
    np.testing.assert_allclose(single(first)[1], slope, rtol=1e-4, atol=1e-2)

    ours, *jaxs = best_seconds(
        lambda: posterior.log_density(points),
        lambda: batch(on_device).block_until_ready(),
        lambda: sharded(halves).block_until_ready(),
    )
    print(
        f"Log-posterior, each of 96: {ours / 96e-6:.2f} us; JAX vmap {jaxs[0] / 96e-6:.1f} us, ",
        end="",
    )
    print(f"on both cores {jaxs[1] / 96e-6:.1f} us; ratio to the faster {min(jaxs) / ours:.1f}")
    ours, jaxs = best_seconds(
        lambda: posterior.value_and_gradient(points[:1]),
        lambda: single(first)[1].block_until_ready(),
        calls=500,
    )
    print(
        f"Value and gradient: {ours * 1e6:.1f} us; JAX {jaxs * 1e6:.1f} us; ratio {jaxs / ours:.1f}"
    )
    print(f"NUTS: {warm:.2f} s, ESS {ess:.0f}, {ess / warm:.0f} a second, {memory:.0f} MB")
    print(f"First compile: {cold - warm:.1f} s more")
    print("EnsembleMCMC: {:.1f} s, ESS {:.0f}, {:.0f} MB".format(*ensemble))

    covariance = mode.root @ mode.root.T
    rivals = {
        "NumPyro, adapted dense metric": {"dense_mass": True},
        "NumPyro, inverse Hessian": {
            "dense_mass": True, "adapt_mass_matrix": False, "inverse_mass_matrix": covariance
        },
    }  # fmt: skip
    for name, options in rivals.items():
        with tempfile.TemporaryDirectory() as cache:  # a first run warms JAX's own disk cache
            jax.config.update("jax_compilation_cache_dir", cache)
            jax.experimental.compilation_cache.compilation_cache.reset_cache()
            for _ in range(1 if "adapted" in name else 2):
                seconds, draws = timed(
                    lambda options=options: jax_baselines.numpyro_nuts(
                        theirs, mode.point, 1000, 4000, **options
                    )
                )
        rate = Convergence.of(draws).ess.min() / seconds
        print(f"{name}: {seconds:.1f} s, {rate:.0f} a second; ratio {ess / warm / rate:.1f}")
    seconds, draws = timed(lambda: nutpie_on_our_kernel(posterior, mode))
    rate = Convergence.of(draws).ess.min() / seconds
    print(f"nutpie on our kernel, sampling only: {rate:.0f} a second")
    NUTS(seed=1, steps=2000).fit(problem)
    seconds, fit = timed(lambda: NUTS(seed=1, steps=2000).fit(problem))
    rate = fit.summary("beta", "r")["ess"].min() / seconds
    print(f"NUTS, fitting again: {seconds:.2f} s, {rate:.0f} a second")
    print(f"MaximumLikelihood: {timed(lambda: MaximumLikelihood(seed=1).fit(problem))[0]:.2f} s")


if __name__ == "__main__":
    one_fit(sys.argv[1]) if sys.argv[1:] else main()
