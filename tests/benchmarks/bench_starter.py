"""The whole of `compartments fit` on the starter, with an empty cache and with a full one.

    python tests/benchmarks/bench_starter.py [OTHER_PYTHON]

Another environment's Python, such as that of an earlier release, runs its own starter in turn.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

ROUNDS, WARM_RUNS = 3, 2


def run(python, arguments, folder, cache):
    """Seconds on the clock, and processor seconds of the whole process."""
    environment = os.environ | {"COMPARTMENTS_CACHE": str(cache)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(
        [python, "-m", "compartments", *arguments],
        cwd=folder, env=environment, check=True, capture_output=True,
    )  # fmt: skip
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def fit(python, folder, cache):
    out = tempfile.mkdtemp(dir=folder)
    return run(python, ["fit", "starter/analysis.toml", "--out", out], folder, folder / cache)


def measure(pythons, scratch):
    """By state of the cache and then by Python, the median of each of the two times."""
    folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in pythons]
    for python, folder in zip(pythons, folders, strict=True):
        run(python, ["new", "starter"], folder, folder / "first")
        fit(python, folder, "first")  # writes the .pyc files and matplotlib's list of fonts
    times = {state: [[] for _ in pythons] for state in ("cold", "warm")}
    for number in range(ROUNDS):
        for state in ["cold", *["warm"] * WARM_RUNS]:
            for python, folder, own in zip(pythons, folders, times[state], strict=True):
                own.append(fit(python, folder, f"cache-{number}"))
    return {
        state: [[median(column) for column in zip(*own, strict=True)] for own in each]
        for state, each in times.items()
    }


if __name__ == "__main__":
    pythons = [sys.executable, *(str(Path(other).absolute()) for other in sys.argv[1:2])]
    with tempfile.TemporaryDirectory() as scratch:
        results = measure(pythons, scratch)
    for state, ((wall, processor), *others) in results.items():
        print(f"{state}: {wall:.1f} s, processor {processor:.1f} s")
        for other_wall, other_processor in others:
            print(
                f"  the other: {other_wall:.1f} s, processor {other_processor:.1f} s; this one "
                f"takes {wall / other_wall:.0%} and {processor / other_processor:.0%} of those"
            )
