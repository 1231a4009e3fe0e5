"""Default NUTS fits of everyday problems, in processor seconds on one core.

Give the path of another environment's Python, such as an earlier release's, to run it side by side.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

NAMES = ("walk", "ages", "regions", "switzerland")


def measure(name):
    import everyday

    from compartments.estimators import NUTS

    warnings.simplefilter("ignore")
    problem = getattr(everyday, name)(os.environ["COMPARTMENTS_DATA"])
    began = time.process_time()
    problem.posterior.value_and_gradient(np.zeros((1, problem.posterior.dimension)))
    compiled = time.process_time()
    NUTS(seed=0, steps=10, max_depth=1, cores=1, progress=False).fit(problem)
    ready = time.process_time()
    fit = NUTS(seed=1, cores=1, progress=False).fit(problem)
    seconds, summary = time.process_time() - ready, fit.summary()
    return {
        "compile": compiled - began,
        "rest": ready - compiled,
        "seconds": seconds,
        "converged": fit.converged,
        "divergences": fit.statistics["divergences"],
        **{column: summary[column].to_dict() for column in ("mean", "sd", "ess")},
    }


def in_fresh_process(python, name):
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"COMPARTMENTS_CACHE": cache, "OMP_NUM_THREADS": "1"}
        found = json.loads(subprocess.check_output([python, __file__, "--one", name], env=settings))
    found["rate"] = min(found["ess"].values()) / found["seconds"]
    print(
        "  gradient compiled in {compile:.2f} s, the rest in {rest:.1f}; fit {seconds:.2f} s, "
        "{rate:,.1f} effective draws a second; converged {converged}, {divergences} "
        "divergences".format(**found),
        flush=True,
    )
    return found


def compare(ours, theirs):
    shared = [name for name in ours["mean"] if name in theirs["mean"]]
    means, sds, sizes = (
        np.array([[side[column][name] for name in shared] for side in (ours, theirs)])
        for column in ("mean", "sd", "ess")
    )
    errors = np.abs(means[0] - means[1]) / np.sqrt(np.sum(sds**2 / sizes, axis=0))
    print(
        f"  {ours['rate'] / theirs['rate']:,.0f} times as fast. {len(shared)} means differ by at "
        f"most {errors.max():.1f} Monte Carlo errors, and sds by "
        f"{np.abs(sds[0] / sds[1] - 1).max():.0%}",
        flush=True,
    )


if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    print(json.dumps(measure(sys.argv[2])))
elif __name__ == "__main__":
    for name in NAMES:
        print(name)
        results = [in_fresh_process(python, name) for python in (sys.executable, *sys.argv[1:2])]
        if len(results) == 2:
            compare(*results)
