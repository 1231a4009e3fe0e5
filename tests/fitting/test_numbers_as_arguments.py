"""Changing a number changes a program's arguments, and never its source."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import compartments as cm
from compartments.models import sir

DATA = pd.DataFrame({"cases": [3.0, 5, 4, 9, 12]}, range(1, 6))
OPTIONS = {"method": "rk4", "backend": "numpy"}


def program(problem):
    posterior, build = problem.posterior, problem.posterior.scope.build
    total = posterior.likelihood.log_density + posterior.prior.log_density
    return build.finish([build.let(total)])[0]


def made(a, b, c):
    return cm.Problem(
        sir, DATA, start=0, delays={"lag": [0.5, 0.5]},
        initial={"S": f"{500 * a} - i0", "I": f"i0 + {b}", "R": f"max(S / {3 * c}, {a})"},
        parameters={
            "i0": cm.LogNormal(f"{a} + {b} * gamma", c),
            "beta": f"{a} * gamma + {b} * gamma * exp(-t / {4 * c})",
            "gamma": cm.Uniform(a / 100, c),
        },
        observations=[cm.Observe("cases", cm.Poisson(f"{a} * I + delayed({c} * infection, lag)"))],
        **OPTIONS,
    )  # fmt: skip


@pytest.mark.parametrize("numbers", [(2, 2, 2), (3, 2, 5), (0.5, 9, 1.5), (1.0, 1.0, 1.0)])
def test_the_program_is_the_same_and_the_likelihood_follows_the_numbers(numbers):
    a, b, c = numbers
    problem = made(a, b, c)
    assert program(problem) == program(made(3, 4.5, 6))
    run = sir.simulate(
        {"beta": f"{a} * gamma + {b} * gamma * exp(-t / {4 * c})", "gamma": 0.1}, end=5, **OPTIONS,
        initial={"S": 500 * a - 4, "I": 4 + b, "R": max((500 * a - 4) / (3 * c), a)},
    )  # fmt: skip
    ill, new = run["I"].to_numpy(), np.nan_to_num(run["infection"].to_numpy())
    expected = stats.poisson(a * ill[1:] + c * (new[1:] + new[:-1]) / 2).logpmf(DATA["cases"])
    assert problem.log_likelihood({"i0": 4, "gamma": 0.1}) == pytest.approx(expected.sum())


def test_like_expressions_by_label_make_one_term():
    def by_label(count):
        labels = [f"r{i}" for i in range(count)]
        seeds = {x: f"{i + 2} * i0" for i, x in enumerate(labels[1:])} | {"r0": 3}
        rates = dict.fromkeys(labels, "2 * gamma")
        return cm.Problem(
            sir.stratify("region", labels, differ=["beta"]), DATA, start=0, **OPTIONS,
            initial={"S": {x: f"{1000 + i} - I" for i, x in enumerate(labels)}, "I": seeds},
            parameters={"i0": cm.LogNormal(0, 1), "gamma": 0.2, "beta": rates},
            observations=[cm.Observe("cases", cm.Poisson("sum(infection)"))],
        )  # fmt: skip

    problem = by_label(3)
    assert program(problem) == program(by_label(30))
    scope = problem.posterior.scope
    s, i = scope.evaluate([scope.initial["S"], scope.initial["I"]], np.log([[5.0]]))
    assert i[0] == pytest.approx([3, 10, 15]) and s[0] == pytest.approx([997, 991, 987])


def test_a_number_within_a_sum_belongs_to_its_own_label():
    model = sir.stratify("age", ["young", "old"])
    initial = {"S": {"young": 100, "old": 300}, "I": {"young": "sum(S / 4)", "old": "sum(S / 8)"}}
    run = model.simulate({"beta": 0.3, "gamma": 0.2}, initial=initial, end=1, **OPTIONS)
    assert run["I"][0].to_numpy() == pytest.approx([100, 50])
