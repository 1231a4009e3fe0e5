"""Times the fatality curves of India and its 19 states with most deaths, against pyGAM.

Each side starts from a region's cases and deaths, fits 20 cubic B-splines with the smoothness
chosen from the data, and ends with the curve and its band. Needs COMPARTMENTS_DATA or a connection.
"""

import time
import warnings

import numpy as np
from pygam import PoissonGAM, s
from scipy import stats
from threadpoolctl import threadpool_limits

import compartments as cm
from compartments.estimators.glm import PoissonGLM
from compartments.studies.reporting import india_states
from compartments.studies.reporting.region import TO_DEATH

REPEATS = 5  # each region's least processor time counts
WEIGHTS = np.diff(stats.lognorm(TO_DEATH.sigma, scale=np.exp(TO_DEATH.mu)).cdf(np.arange(400)))


def ours(data, quasi=False):
    problem = cm.Problem(
        None,
        data,
        parameters={"ratio": cm.Spline(cm.Flat(lower=0), cm.Flat(lower=0), knots=18)},
        delays={"to_death": WEIGHTS},
        observations=[cm.Observe("deaths", cm.Poisson("ratio * delayed(cases, to_death)"))],
    )
    return PoissonGLM(quasi=quasi, seed=0).fit(problem).band("ratio").to_numpy().T


def ours_quasi(data):
    return ours(data, quasi=True)


def pygam(data):
    due = np.convolve(data["cases"], WEIGHTS)[: len(data)]
    days = np.arange(len(data), dtype=float)[:, None]
    # The grid search hands `weights` to each fit as its exposure, and would divide by `exposure`
    # twice. The assertion holds us to a baseline that fits the right model.
    model = PoissonGAM(s(0)).gridsearch(
        days, data["deaths"].to_numpy(), weights=due, progress=False
    )
    curve = model.predict_mu(days)
    assert abs(curve @ due / data["deaths"].sum() - 1) < 0.01
    return np.vstack([curve, model.confidence_intervals(days).T])


def within(curve, band):
    return np.mean((band[1] < curve[0]) & (curve[0] < band[2]))


def main():
    states = sorted(india_states().values(), key=lambda data: -data["deaths"].sum())[:20]
    regions = [data.loc[data["cases"].gt(0).idxmax() :, ["cases", "deaths"]] for data in states]
    regions = [data.clip(lower=0) for data in regions]
    methods = (ours, ours_quasi, pygam)
    seconds, curves = np.zeros((REPEATS, len(methods), len(regions))), {}
    for repeat, method, region in np.ndindex(seconds.shape):
        began = time.process_time()
        curves[method, region] = methods[method](regions[region])
        seconds[repeat, method, region] = time.process_time() - began
    best = seconds.min(axis=0).sum(axis=1)
    print(f"pyGAM with its grid search: {best[2]:.2f} s")
    for method, name in enumerate(("Poisson", "quasi-Poisson")):
        mine, theirs = (np.hstack([curves[m, r] for r in range(20)]) for m in (method, 2))
        print(
            f"PoissonGLM, {name}: {best[method]:.2f} s, {best[2] / best[method]:.1f} times as "
            f"fast. Within pyGAM's band on {within(mine, theirs):.0%} of days; pyGAM within ours "
            f"on {within(theirs, mine):.0%}."
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.CompartmentsWarning)  # the Poisson fits are overdispersed
    with threadpool_limits(1):
        main()
