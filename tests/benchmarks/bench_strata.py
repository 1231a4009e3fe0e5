"""SEIR with 16 ages and 50 regions, against scipy on a vectorised numpy function."""

import os
import tempfile
import time
import timeit

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

AGES, REGIONS = [f"age {n}" for n in range(16)], [f"region {n}" for n in range(50)]
BETA, SIGMA, GAMMA, DAYS = 0.03, 0.2, 0.2, 365

rng = np.random.default_rng(1)
CONTACTS = rng.uniform(0.1, 1, (16, 16)) + 4 * np.eye(16)
VISITS = 0.95 * np.eye(50) + 0.05 * rng.dirichlet(np.ones(50), 50)
START = np.zeros((4, 16, 50))
START[0], START[2, 5, 0] = rng.uniform(1e5, 2e6, (16, 50)), 100


def slopes(_, y):
    s, e, i, r = y.reshape(4, 16, 50)
    infection = BETA * s * (CONTACTS @ (i / (s + e + i + r)) @ VISITS.T)
    onset, recovery = SIGMA * e, GAMMA * i
    return np.concatenate([-infection, infection - onset, onset - recovery, recovery], axis=None)


def with_scipy(tolerance, method="RK45", atol=None):
    solution = solve_ivp(
        slopes, (0, DAYS), START.ravel(), method, np.arange(DAYS + 1), rtol=tolerance,
        atol=atol or tolerance,
    )  # fmt: skip
    return solution.y.T.reshape(-1, 4, 16, 50)


def best_time(function):
    """Processor time: both sides run on one thread, and other work on the machine is left out."""
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=15))


def main():
    import compartments as cm

    began = time.perf_counter()
    flows = [cm.Flow("S", "E", rate="beta * I / N"), cm.Flow("E", "I", rate="sigma")]
    seir = cm.Model(
        [*"SEIR"], [*flows, cm.Flow("I", "R", rate="gamma")], definitions={"N": "S + E + I + R"}
    )
    model = seir.stratify("age", AGES, mixing=pd.DataFrame(CONTACTS, AGES, AGES))
    model = model.stratify("region", REGIONS, mixing=pd.DataFrame(VISITS, REGIONS, REGIONS))
    initial = {name: pd.DataFrame(START[n], AGES, REGIONS) for name, n in (("S", 0), ("I", 2))}
    values = {"beta": BETA, "sigma": SIGMA, "gamma": GAMMA}

    def ours(tolerance):
        return model.simulate(values, initial=initial, end=DAYS, tolerance=tolerance)

    ours(1e-8)
    print(f"3,200 compartments built, compiled and run: {time.perf_counter() - began:.1f} s")
    truth = with_scipy(1e-13, "DOP853", 1e-15)

    def error(levels):
        """The worst over all compartments and days, relative to the level plus one person."""
        return np.max(np.abs(levels - truth) / (truth + 1))

    for tolerance in (1e-6, 1e-8):
        run = ours(tolerance)
        our_error = error(np.stack([run[name] for name in "SEIR"], axis=1))
        our_time = best_time(lambda tolerance=tolerance: ours(tolerance))
        print(f"tolerance {tolerance:g}: {1e3 * our_time:.0f} ms, error {our_error:.1e}")
        for method in ("RK45", "DOP853"):
            loosest = next(
                rtol for rtol in np.geomspace(1e-4, 1e-13, 37)
                if error(with_scipy(rtol, method)) <= our_error
            )  # fmt: skip
            taken = best_time(lambda rtol=loosest, method=method: with_scipy(rtol, method))
            print(
                f"  solve_ivp {method}, as accurate at rtol {loosest:.1e}: {1e3 * taken:.0f} ms, "
                f"{taken / our_time:.1f} times as long"
            )

    began = time.process_time()
    r0 = model.r0_value(values, initial=initial)
    print(f"r0_value gives {r0:.4f} in {time.process_time() - began:.2f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["COMPARTMENTS_CACHE"] = empty_cache
        main()
