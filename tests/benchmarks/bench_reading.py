"""Time and peak memory of reading a million rows: python tests/benchmarks/bench_reading.py

Each file is read in a fresh process. The target is 10 s and 1 GB, imports included.
"""

import json
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

from compartments.data.frames import checked_frame
from compartments.data.periods import reporting_period

ROWS = 1_000_000
CHILD = """
import json, sys, time
start = time.perf_counter()
from compartments import read_counts
counts = read_counts(sys.argv[1], spikes="keep", **json.loads(sys.argv[2]))
peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]
print(time.perf_counter() - start, time.process_time(), int(peak) / 1000, counts.sum().sum())
"""


def cases(rng):
    """For each case, the table, how it is written and how it is read."""
    days = pd.date_range("2020-01-01", periods=1000)
    counts = rng.poisson(rng.uniform(1, 5000, ROWS))
    long = pd.DataFrame(
        {
            "date": days.strftime("%d.%m.%Y").repeat(1000),
            "region": np.tile([f"Région {n}" for n in range(1000)], 1000),
            "code": np.tile([f"{n:05}" for n in range(1000)], 1000),
            "cases": counts,
            "deaths": rng.poisson(3, ROWS),
            "rate": rng.uniform(0, 100, ROWS).round(6),
        }
    )
    european = {"sep": ";", "decimal": ",", "encoding": "cp1252"}
    yield "long, summed", long, {}, {"columns": ["cases"], "duplicates": "sum"}, counts.sum()
    yield "long, by region", long, {}, {"by": "region", "values": "cases"}, counts.sum()
    options, total = {"columns": ["rate"], "duplicates": "sum"}, long["rate"].sum()
    yield "long, decimal commas", long, european, options, total
    steps = pd.DataFrame({"time": np.arange(ROWS), "cases": counts})
    yield "one series", steps, {}, {}, counts.sum()
    moments = pd.date_range("2020-01-01", periods=ROWS, freq="min").strftime("%d/%m/%Y %H:%M")
    people = pd.DataFrame({"id": np.arange(ROWS), "reported": moments})
    yield "line list with times", people, {}, {"duplicates": "count"}, ROWS


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "counts.csv")
        for name, table, written, options, total in cases(np.random.default_rng(0)):
            table.to_csv(path, index=False, **written)
            command = [sys.executable, "-c", CHILD, path, json.dumps(options)]
            seconds, cpu, megabytes, found = map(float, subprocess.check_output(command).split())
            assert np.isclose(found, total, rtol=1e-9)
            print(f"{name:22} {seconds:5.1f} s ({cpu:.1f} s of CPU) {megabytes:5.0f} MB")
    frame = pd.DataFrame({"cases": 1.0, "deaths": 2.0}, index=pd.date_range("2020", periods=500))
    best = min(
        timeit.repeat(lambda: reporting_period(checked_frame(frame, list(frame))), number=100)
    )
    print(f"checking a clean frame {best * 10:5.2f} ms")


if __name__ == "__main__":
    main()
