"""Random models, each also solved with scipy alone, from the manual's rules for time.

Nothing here imports the package. A case gives plain declarations, for a test to pass on.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

MONDAY = pd.Timestamp("2001-01-01")


@dataclass
class Case:
    """Times are in days since the start."""

    rng: np.random.Generator
    names: list = field(default_factory=list)
    flows: list = field(default_factory=list)  # source, target, text, function of (t, state)
    values: dict = field(default_factory=dict)  # kind and arguments
    functions: dict = field(default_factory=dict)  # the same as functions of time
    interventions: list = field(default_factory=list)  # kind, arguments and keywords
    scales: list = field(default_factory=list)
    caps: list = field(default_factory=list)
    transfers: list = field(default_factory=list)
    breaks: list = field(default_factory=list)
    extreme: bool = False  # whether a pulse is so narrow or fast that it needs thousands of steps

    def __post_init__(self):
        rng = self.rng
        self.step = float(rng.choice([0.5, 1, 1, 2, 7]))
        self.rows = int(rng.integers(8, 15))
        self.end = self.rows * self.step
        self.dated = rng.random() < 0.6 and self.step >= 1  # a table has a row a day at most
        self.start = int(rng.integers(0, 30))
        if self.dated:
            self.start = pd.Timestamp("2021-01-01") + pd.Timedelta(days=self.start)
        self.names = list("ABCD"[: rng.integers(2, 5)])
        self.initial = {x: float(rng.choice([0, 3, 40, 900])) for x in self.names} | {"A": 1000.0}
        for number in range(rng.integers(2, 6)):
            self.add_flow(number)
        for _ in range(rng.integers(0, 4)):
            self.add_intervention()

    def label(self, time):
        return self.start + (pd.Timedelta(days=time) if self.dated else float(time))

    def some_times(self, count):
        """In order; all on rows, on days or on quarters of an hour."""
        grain = self.rng.choice([self.step, min(self.step, 1), 1 / 96])
        chosen = self.rng.choice(int(self.end / grain), count, replace=False)
        return (np.sort(chosen) + 1) * grain

    def lead(self, times):
        for length in (self.step, min(self.step, 1)):
            if np.allclose(np.divide(times, length), np.rint(np.divide(times, length)), 0, 1e-9):
                return length
        return 0

    def add_flow(self, number):
        rng, k = self.rng, f"k{number}"
        source, target = map(str, rng.choice(self.names, 2, replace=False))
        if number == 0:
            source, target = "A", "B"
        other, centre = str(rng.choice(self.names)), float(rng.uniform(0, self.end))
        width, pace = float(10 ** rng.uniform(-2, 0)), 1 / self.step
        forms = {
            "1": lambda t, y: 1,
            f"{other} / 500": lambda t, y: y[other] / 500,
            f"50 / (50 + {other})": lambda t, y: 50 / (50 + y[other]),
            f"(1 + sin({pace} * t))": lambda t, y: 1 + np.sin(pace * t),
            f"exp(-((t - {centre}) / {width})^2) / {width}": (
                lambda t, y: np.exp(-(((t - centre) / width) ** 2)) / width
            ),
        }
        text = str(rng.choice(list(forms), p=[0.35, 0.25, 0.1, 0.15, 0.15]))
        if "exp" in text:
            self.breaks += [centre + width * x for x in (-6, -2, 0, 2, 6)]
        size, ends = pace * 10 ** rng.uniform(-1.5, -0.3), rng.random() if number else 1
        if ends < 0.15:
            source, size = None, 30 * size
        elif ends < 0.3:
            target = None
        if source and rng.random() < 0.08:
            size *= 200  # fast enough to make eight steps a row unstable
        self.extreme |= "exp" in text and size / pace / width > 200
        self.flows.append((source, target, f"{k} * {text}", forms[text]))
        self.add_value(k, size)

    def add_value(self, name, size):
        rng, kind = self.rng, self.rng.choice(["number", "Piecewise", "Periodic", "Series"])
        levels = size * rng.choice([0, 0.5, 1, 2], int(rng.integers(2, 5)))
        levels[0] = size
        if kind == "number":
            self.values[name], self.functions[name] = ("number", size), lambda t: size
        elif kind == "Periodic":
            season = float(rng.choice([1, self.step, 0.4 * self.step, 2.5 * self.step]))
            origin = (self.start - MONDAY).days if self.dated else self.start
            first = np.floor(origin / season + 1e-9) + 1
            begins = (first + np.arange(int(self.end / season) + 20)) * season - origin
            onsets = begins - self.lead(begins)
            self.values[name] = "Periodic", season * len(levels), list(levels)
            self.functions[name] = lambda t: levels[
                int(first - 1 + np.searchsorted(onsets, t)) % len(levels)
            ]
            self.breaks += list(onsets)
        else:
            times = self.some_times(len(levels) - 1)
            onsets = times - self.lead(times)
            self.values[name] = str(kind), [self.label(x) for x in (0, *times)], list(levels)
            self.functions[name] = lambda t: levels[np.searchsorted(onsets, t)]
            self.breaks += list(onsets)

    def add_intervention(self):
        rng, kind = self.rng, self.rng.choice(["Scale", "Cap", "Transfer", "Transfer"])
        number = int(rng.integers(len(self.flows)))
        if kind == "Transfer":
            (at,) = self.some_times(1)
            source, target = map(str, rng.choice(self.names, 2, replace=False))
            source = None if rng.random() < 0.3 else source
            size = {"share": float(rng.choice([0.3, 1]))} if source and rng.random() < 0.6 else {}
            size = size or {"number": 25.0}
            self.interventions.append((kind, (source, target), {"at": self.label(at), **size}))
            self.transfers.append((at - self.lead([at]), source, target, size))
            self.breaks.append(self.transfers[-1][0])
            return
        first, last = self.some_times(2)
        window = first - self.lead([first, last]), last
        self.breaks += window
        dates = {"start": self.label(first), "end": self.label(last)}
        if kind == "Scale":
            self.scales.append((number, *window, by := float(rng.choice([0, 0.4, 3]))))
            self.interventions.append((kind, (f"k{number}", by), dates))
        else:
            self.caps.append((number, *window, supply := 20 / self.step))
            self.interventions.append((kind, (f"f{number}", supply), dates))

    def slope(self, t, y, middle):
        """The compartments' slopes, and then the flows. `middle` lies between two breaks."""
        state = dict(zip(self.names, y, strict=False))
        slopes, moved = dict.fromkeys(self.names, 0.0), []
        for number, (source, target, _, form) in enumerate(self.flows):
            size = self.functions[f"k{number}"](middle) * form(t, state) * state.get(source, 1)
            for which, begin, end, by in self.scales:
                size *= by if which == number and begin < middle < end else 1
            for which, begin, end, supply in self.caps:
                size = min(size, supply) if which == number and begin < middle < end else size
            if source:
                slopes[source] -= size
            if target:
                slopes[target] += size
            moved.append(size)
        return [*slopes.values(), *moved]

    def solve(self):
        """By row from 0: each compartment, and each flow's total since the start."""
        rows = np.arange(self.rows + 1) * self.step
        edges = np.unique(np.round(np.clip([*rows, *self.breaks], 0, self.end), 9))
        y = np.r_[[self.initial[x] for x in self.names], np.zeros(len(self.flows))]
        found = [y.copy()]
        for begin, end in pairwise(edges):
            for at, source, target, size in self.transfers:
                if abs(at - begin) < 1e-8:
                    there = y[self.names.index(source)] if source else np.inf
                    moved = size["share"] * there if "share" in size else min(size["number"], there)
                    if source:
                        y[self.names.index(source)] -= moved
                    y[self.names.index(target)] += moved
            y = solve_ivp(
                self.slope, (begin, end), y, "DOP853", args=((begin + end) / 2,), rtol=1e-10,
                atol=1e-16, first_step=min(1e-4, (end - begin) / 2),
            ).y[:, -1].copy()  # fmt: skip
            if np.abs(rows - end).min() < 1e-8:
                found.append(y.copy())
        columns = [*self.names, *(f"f{number}" for number in range(len(self.flows)))]
        return pd.DataFrame(found, columns=columns)
