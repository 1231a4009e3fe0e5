"""Two everyday problems against JAX and NumPyro, written by hand with the same solver steps."""

import os
import time
import warnings

import everyday
import numpy as np
from jax_baselines import gammaln, jax, jnp, log_sigmoid, numpyro, sigmoid
from scipy.linalg import helmert
from timing import best_seconds

from compartments.estimators import NUTS
from compartments.results.diagnostics import Convergence

FOLDER = os.environ["COMPARTMENTS_DATA"]
INFECTIONS, ONSETS = 3, 4  # among the slopes


def incidence(force, start, betas, substeps, flow):
    """Each day's infections or onsets in an SEIR, by RK4. R is left out, since N is constant."""

    def slope(state, beta, h=0.0, by=(0.0,) * 3):
        S, E, I = (x + h * change for x, change in zip(state, by[:3], strict=True))
        infections, onsets = beta * force(I) * S, 0.25 * E
        return -infections, infections - onsets, onsets - 0.2 * I, infections, onsets

    def step(state, beta, h=1 / substeps):
        a = slope(state, beta)
        b = slope(state, beta, h / 2, a)
        c = slope(state, beta, h / 2, b)
        stages = zip(a, b, c, slope(state, beta, h, c), strict=True)
        moved = [h / 6 * (w + 2 * x + 2 * y + z) for w, x, y, z in stages]
        return tuple(x + change for x, change in zip(state, moved[:3], strict=True)), moved[flow]

    flows = jax.lax.scan(step, tuple(start), jnp.repeat(betas, substeps, axis=0))[1]
    return flows.reshape(len(betas), substeps, *flows.shape[1:]).sum(axis=1)


def negative_binomial(counts, mean, k):
    """Without the terms that are constant."""
    ways = gammaln(counts + k) - gammaln(k)
    return jnp.sum(
        ways + k * jnp.log(k) + counts * jnp.log(mean) - (k + counts) * jnp.log(k + mean)
    )


def ages(problem, substeps):
    counts, mixing = problem.data.to_numpy(float), everyday.contacts(FOLDER).to_numpy() / (4e6 + 50)
    start, closed = jnp.outer(jnp.array([4e6, 50, 0]), jnp.ones(16)), np.arange(1, 121) >= 45

    def log_density(x):
        k, cut = jnp.exp(x[16]), sigmoid(x[17])
        betas = jnp.where(closed, cut, 1.0)[:, None] * jnp.exp(x[:16])
        onsets = incidence(lambda I: mixing @ I, start, betas, substeps, ONSETS)
        prior = -2 * jnp.sum((x[:16] + 3.3) ** 2) + 2 * x[16] - 0.1 * k
        prior += 2 * (log_sigmoid(x[17]) + log_sigmoid(-x[17]))
        return prior + negative_binomial(counts, 0.1 * onsets, k)

    return log_density


def walk(problem):
    """The walk is centred, as these data call for, and the weekdays are not."""
    cases = problem.data["cases"]
    seen, week = np.flatnonzero(cases.notna()), np.arange(len(cases)) // 7
    weekdays = (helmert(7).T * np.sqrt(7 / 6))[cases.index.day_of_week[seen]]

    def log_density(x):
        level, scale, steps, rho_scale, effects, k, i0 = (
            x[0],
            x[1],
            x[2:58],
            x[58],
            x[59:65],
            *x[65:],
        )
        betas = jnp.exp(level + jnp.r_[0.0, jnp.cumsum(steps)])[week]
        start = jnp.array([35e6, jnp.exp(i0), jnp.exp(i0)])
        infections = incidence(lambda I: I, start, betas / start.sum(), 1, INFECTIONS)[seen]
        mean = 0.1 * jnp.exp(jnp.exp(rho_scale) * weekdays @ effects) * infections
        prior = -2 * (level + 1.3) ** 2 - (i0 - 7) ** 2 / 8 + 2 * k - 0.1 * jnp.exp(k)
        prior += sum(s - jnp.exp(2 * s) / 0.18 for s in (scale, rho_scale))
        prior -= jnp.sum((steps / jnp.exp(scale)) ** 2) / 2 + 56 * scale + jnp.sum(effects**2) / 2
        return prior + negative_binomial(cases.to_numpy()[seen], mean, jnp.exp(k))

    return log_density


def gradient_of_ages():
    for substeps in (1, 8):
        problem = everyday.ages(FOLDER).replace(substeps=substeps)
        ours, theirs = problem.posterior, jax.jit(jax.value_and_grad(ages(problem, substeps)))
        point = ours.find_mode(np.random.default_rng(0)).point[None] + 0.01
        on_device = jnp.asarray(point[0])
        np.testing.assert_allclose(theirs(on_device)[1], ours.value_and_gradient(point)[1][0], 1e-6)
        ours, jaxs = best_seconds(
            lambda ours=ours, point=point: ours.value_and_gradient(point),
            lambda theirs=theirs, x=on_device: theirs(x)[1].block_until_ready(),
            calls=100,
        )
        print(
            f"A gradient of ages at {substeps} step(s) a day: {ours * 1e6:.0f} us; "
            f"JAX {jaxs * 1e6:.0f} us; ratio {jaxs / ours:.1f}"
        )


def fit_of_walk():
    problem = everyday.walk(FOLDER)
    NUTS(seed=0, steps=10, progress=False).fit(problem)
    began = time.process_time()
    fit = NUTS(seed=1, cores=1, progress=False).fit(problem)
    seconds, summary = time.process_time() - began, fit.summary("beta.level", "beta.scale", "k")
    ours = fit.summary()["ess"].min() / seconds
    print(
        f"walk: {ours:,.0f} effective draws a processor second; {summary['mean'].round(3).values}"
    )

    start = problem.posterior.find_mode(np.random.default_rng(0)).point.copy()
    start[2:58] *= np.exp(start[1])
    start[1], density = np.log(start[2:58].std()), walk(problem)
    draws = {name: x.to_numpy().reshape(-1, *x.shape[2:]) for name, x in fit.draws.items()}
    columns = [np.log(draws[name]) for name in ("beta.level", "beta.scale")]
    columns += [draws["beta.normals"] * draws["beta.scale"][:, None], np.log(draws["rho.scale"])]
    columns += [draws["rho.normals"], np.log(draws["k"]), np.log(draws["i0"])]
    answer = {"inverse_mass_matrix": np.cov(np.column_stack(columns).T), "adapt_mass_matrix": False}
    rivals = {"handed the covariance of our draws": answer, "adapting a dense metric": {}}
    for name, options in rivals.items():
        kernel = numpyro.infer.NUTS(potential_fn=lambda x: -density(x), dense_mass=True, **options)
        sampler = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=4000, progress_bar=False)
        began = time.process_time()
        sampler.run(jax.random.key(1), init_params=start)
        draws = np.asarray(sampler.get_samples())
        seconds = time.process_time() - began
        rate = Convergence.of(draws[None][:, :, [0, 1, 58, 65, 66]]).ess.min() / seconds
        means = np.exp(draws[:, [0, 1, 65]]).mean(axis=0).round(3)
        print(f"NumPyro, {name}: {seconds:.0f} s, {rate:.1f}; ratio {ours / rate:.0f}; {means}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    gradient_of_ages()
    fit_of_walk()
