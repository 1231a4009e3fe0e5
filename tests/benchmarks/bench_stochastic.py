"""10,000 stochastic years of SEIR-fansy, against numpy vectorised over the replicates."""

import time
from itertools import pairwise
from unittest.mock import patch

import numpy as np

from compartments.models import seir_fansy, sir
from compartments.simulation import stochastic

REPLICATES, DAYS = 10_000, 365
VALUES = {
    "beta": 0.2, "alpha_p": 0.5, "alpha_u": 0.7, "N": 1_341_000_000, "r": 0.1, "f": 0.15,
    "D_e": 5.2, "D_r": 17.8, "beta_1": 0.6, "beta_2": 0.7, "delta_1": 0.3, "delta_2": 0.7,
    "mu_c": 0.002, "mu": 3.95e-5, "lambda": 3.95e-5,
}  # fmt: skip
START = {"S": VALUES["N"] - 30_000, "E": 15_000, "U": 12_000, "P": 2_500, "F": 500}
S, E, U, P, F, RU, RR, DU, DR = range(9)


def with_numpy():
    """Keeps each day's compartments, as ours does; ours keeps the named flows too."""
    v, rng = VALUES, np.random.default_rng(1)
    tested, recovery = v["r"] / v["D_e"], 1 / v["D_r"]
    exits = {
        E: {U: (1 - v["r"]) / v["D_e"], P: tested * (1 - v["f"]), F: tested * v["f"]},
        U: {RU: recovery / v["beta_1"], DU: v["delta_1"] * v["mu_c"]},
        P: {RR: recovery, DR: v["mu_c"]},
        F: {RU: v["beta_2"] * recovery, DU: v["mu_c"] / v["delta_2"]},
        RU: {},
        RR: {},
    }
    levels = np.empty((DAYS + 1, 9, REPLICATES), dtype=np.int64)
    levels[0] = [[START.get(name, 0)] for name in seir_fansy.compartments]
    for before, after in pairwise(levels):
        infectious = v["alpha_p"] * before[P] + v["alpha_u"] * before[U] + before[F]
        exits[S] = {E: v["beta"] / v["N"] * infectious}
        after[:] = before
        after[S] += rng.poisson(v["lambda"] * v["N"], REPLICATES)
        for source, targets in exits.items():
            left, rest = before[source], 1.0
            for target, p in (*targets.items(), (None, v["mu"])):
                moved = rng.binomial(left, p / rest)
                left, rest = left - moved, rest - p
                if target is not None:
                    after[target] += moved
            after[source] -= before[source] - left
    return levels[-1, DR].mean()


def ours(replicates=REPLICATES):
    run = seir_fansy.simulate(
        VALUES, initial=START, end=DAYS, method="multinomial", replicates=replicates, seed=1
    )
    return float(run["DR"][:, -1].mean())


def on_one_thread():
    with patch.object(stochastic, "core_count", lambda: 1):
        return ours()


def gillespie():
    run = sir.simulate(
        {"beta": 0.5, "gamma": 0.25}, initial={"S": 9_900, "I": 100}, end=150, method="gillespie",
        replicates=1_000, seed=1,
    )  # fmt: skip
    return int(run["infection"].sum() + run["recovery"].sum())


def timed(function):
    """The time on the clock, the processor time over all threads, and the result."""
    wall, processor = time.perf_counter(), time.process_time()
    result = function()
    return time.perf_counter() - wall, time.process_time() - processor, result


if __name__ == "__main__":
    ours(1)
    runs = {"numpy": with_numpy, "all cores": ours, "one thread": on_one_thread}
    # Each thrice in a row, since the run after numpy's pays for fresh pages of memory.
    best = np.min([[timed(run) for _ in range(3)] for run in runs.values()], axis=1)
    for name, (wall, processor, deaths) in zip(runs, best, strict=True):
        print(
            f"{name}: {wall:.2f} s ({best[0, 0] / wall:.1f} times as fast), processor "
            f"{processor:.2f} s ({best[0, 1] / processor:.1f} times); mean deaths {deaths:,.0f}"
        )
    _, processor, events = min(timed(gillespie) for _ in range(3))
    print(f"Gillespie, SIR: {events / processor / 1e6:.0f} million events a processor second")
