"""NUTS as plain Python."""

import os
import subprocess
import sys

SCRIPT = """
import pandas as pd, compartments as cm
from compartments.estimators import NUTS
problem = cm.Problem(
    None, pd.DataFrame({"y": [3, 5]}, [1, 2]), parameters={"m": cm.LogNormal(0, 1)},
    observations=[cm.Observe("y", cm.Poisson("m"))],
)
NUTS(seed=1, steps=20, chains=2).fit(problem)
"""


def test_nuts_does_not_warn_as_its_random_keys_wrap():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", SCRIPT]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
