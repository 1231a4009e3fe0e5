"""How compiling, a gradient and a pooled fit grow with the regions and the days."""

import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from everyday import regions
from problems import school
from timing import best_seconds

from compartments.estimators import NUTS


def compile_seconds(count):
    """In a fresh process with an empty cache. A count of 0 is a plain SIR."""
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"COMPARTMENTS_CACHE": cache}
        return float(subprocess.check_output([sys.executable, __file__, str(count)], env=settings))


def time_first_gradient(count):
    # Simulating its data has loaded numba, so the plain SIR waits for the same.
    pooled = regions(count=count or 8)
    posterior = (pooled if count else school()).posterior
    began = time.process_time()
    posterior.value_and_gradient(np.zeros((1, posterior.dimension)))
    print(time.process_time() - began)


def main():
    for count in (0, 8, 500):
        seconds = min(compile_seconds(count) for _ in range(3))
        print(f"Compiling {f'{count} regions' if count else 'a plain SIR'}: {seconds:.2f} s")
    print("regions  days  gradient, us  memory, kB")
    for count, days in [(8, 30), (50, 30), (500, 30), (5000, 30), (50, 300), (500, 300)]:
        posterior = regions(count=count, days=days).replace(substeps=1).posterior
        point = np.full((1, posterior.dimension), -1.0)
        (seconds,) = best_seconds(lambda p=posterior, x=point: p.value_and_gradient(x), calls=5)
        handle = posterior.handle()
        kilobytes = (handle.work.nbytes + handle.layout.nbytes) / 1024
        print(f"{count:>7} {days:>5} {seconds * 1e6:>13.0f} {kilobytes:>11.0f}")
    NUTS(seed=0, steps=10, progress=False).fit(regions())
    for count in (8, 50, 500):
        problem, began = regions(count=count), time.process_time()
        fit = NUTS(seed=1, cores=1, progress=False).fit(problem)
        print(
            f"{count} regions: {time.process_time() - began:.1f} s, converged {fit.converged}, "
            f"smallest ESS {fit.summary()['ess'].min():.0f}, "
            f"{fit.statistics['divergences']} divergences"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    time_first_gradient(int(sys.argv[1])) if sys.argv[1:] else main()
