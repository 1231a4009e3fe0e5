"""Time and memory of SEIR-fansy's kernels at ten times the days, and ten times the phases."""

import numpy as np
import pandas as pd
from problems import INDIA_FLOWS, WAVE_1, india
from timing import best_seconds

import compartments as cm


def measure(days, phases):
    dates = pd.date_range("2020-04-02", periods=days)
    starts = dates[np.arange(phases) * days // phases]
    problem = india(pd.DataFrame(1.0, dates, list(INDIA_FLOWS)), end=dates[-1]).replace(
        parameters={
            "beta": cm.Piecewise(starts, cm.Flat(lower=0)),
            "r": cm.Piecewise(starts, cm.Uniform(0, 1)),
        },
        initial=WAVE_1["initial"],
    )
    posterior = problem.posterior
    points = np.tile(np.repeat([np.log(0.185), -2.0], phases), (96, 1))
    assert np.isfinite(posterior.log_density(points)).all()
    seconds = best_seconds(
        lambda: posterior.log_density(points), lambda: posterior.value_and_gradient(points), calls=3
    )
    handle = posterior.handle()
    kilobytes = (handle.work.nbytes + handle.layout.nbytes) / 1024
    value, gradient = np.array(seconds) / 96e-6
    print(f"{days:>6} {phases:>6} {value:>10.1f} {gradient:>13.1f} {kilobytes:>10.0f}")


if __name__ == "__main__":
    print("  days phases  value, us  gradient, us  memory, kB")
    for size in [(305, 12), (3050, 12), (305, 120), (3050, 120)]:
        measure(*size)
