"""Whatever an analysis file holds, it gives a problem or one of our own errors."""

import copy
import datetime
import os
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import compartments as cm
from compartments.cli.analysis import Analysis

DAYS = [datetime.date(2020, 1, day) for day in range(1, 9)]
VALID = {
    "version": 1,
    "model": "sir",
    "start": DAYS[0],
    "end": DAYS[-1],
    "method": "rk4",
    "step": 1,
    "unit": "day",
    "substeps": 2,
    "backend": "numpy",
    "data": {
        "table": {"date": DAYS, "ill": [1, 2, 3, 5, 8, 9, 7, 4], "new": [1] * 8, "x": [2] * 8}
    },
    "parameters": {
        "beta": {"kind": "Piecewise", "starts": DAYS[::4], "values": "Gamma(2, 2)"},
        "gamma": {"kind": "RandomWalk", "level": 0.3, "scale": "HalfNormal(1)", "every": 2},
        "k": {"kind": "Periodic", "period": 7, "values": [1, "Gamma(2, 1)"]},
        "rho": {"kind": "EachStep", "values": "Beta(x, 2)"},
    },
    "initial": {"S": "100 - I", "I": "Uniform(1, 3)"},
    "delays": {"lag": [0.5, 0.5]},
    "derived": {"ever": "I + R"},
    "interventions": [{"kind": "Scale", "parameter": "beta", "by": 0.5, "start": DAYS[3]}],
    "observations": [
        {
            "column": "ill",
            "distribution": "NegativeBinomial(rho * delayed(I, lag), k)",
            "period": 1,
        },
        {"kind": "ObserveTransitions", "flows": {"new": "infection"}},
    ],
    "estimator": {"kind": "NUTS", "seed": 1, "chains": 2, "target_accept": 0.9},
    "forecast": {"days": 3},
}
WORDS = ["I", "S", "t", "x", "ill", "beta", "infection", "lag", "", "1/0", "ode", "multinomial"]
WORDS += [
    "Flat()",
    "Poisson(1)",
    "Beta(I, 1)",
    "Piecewise",
    "Piecewise(1, 2)",
    "Spline(1, 1)",
    "sum(I)",
]
WORDS += [
    "DirichletNoise(k)",
    "Observe(ill, I)",
    "Multinomial(1, 2)",
    "delayed(x, I)",
    "2020-13-01",
]
KEYS = ["kind", "noise", "states", "hazards", "regions", "file", "stratum", "I", "values", "title"]
VALUES = st.recursive(
    st.sampled_from(
        [*WORDS, 0, -1, 1, 3, 0.5, 1e-9, 1e300, 2**62, float("nan"), float("inf"), True]
    )
    | st.sampled_from(
        [DAYS[2], datetime.date(1, 1, 1), datetime.date(9999, 1, 1), datetime.time(3)]
    ),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2)
    ),
    max_leaves=4,
)


def places(node):
    keys = list(node) if isinstance(node, dict) else range(min(len(node), 2))
    for key in keys:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def load(table):
    for analysis in Analysis(Path("a.toml"), table).regions() or [Analysis(Path("a.toml"), table)]:
        analysis.estimator(analysis.problem())
        analysis.forecast()


def test_the_starting_point_is_valid():
    load(VALID)


@pytest.mark.filterwarnings("ignore::compartments.support.errors.CompartmentsWarning")
@settings(max_examples=int(os.environ.get("COMPARTMENTS_FUZZ_EXAMPLES", "300")))
@given(st.randoms(use_true_random=False), VALUES, st.sampled_from(["set", "set", "add", "drop"]))
def test_one_change(random, value, change):
    table = copy.deepcopy(VALID)
    node, key = random.choice(list(places(table)))
    if change == "drop":
        del node[key]
    else:
        node[random.choice(KEYS) if change == "add" and isinstance(node, dict) else key] = value
    with suppress(cm.CompartmentsError):
        load(table)
