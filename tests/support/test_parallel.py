"""Local processes and a real Dask scheduler, all bound to 127.0.0.1."""

import os
import signal
import socket
from functools import partial
from pathlib import Path

import pytest
from problems import school

import compartments as cm
from compartments.estimators import MaximumPosterior
from compartments.support.parallel import Failure, cluster, run_all


@pytest.fixture
def tasks():
    """Made inside a function, so that they travel to a worker by value."""

    def square(number):
        if number == 2:
            raise cm.CompartmentsError("two is refused")
        return number**2

    def die_once(marker, number):
        if number == 3 and not Path(marker).exists():
            Path(marker).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    def die_always(number):
        return os.kill(os.getpid(), signal.SIGKILL) if number == 1 else number

    return square, die_once, die_always


@pytest.mark.parametrize("workers", [1, 2])
def test_one_failure_stops_no_other(tasks, workers):
    seen = {}
    results = run_all(tasks[0], range(4), workers=workers, each=seen.__setitem__)
    assert results == [0, 1, Failure("two is refused"), 9] == [seen[place] for place in range(4)]


def test_a_killed_local_worker_costs_only_the_task_to_blame(tasks, tmp_path):
    assert run_all(partial(tasks[1], tmp_path / "died"), range(6), workers=2) == [
        0,
        1,
        4,
        9,
        16,
        25,
    ]
    first, second, third = run_all(tasks[2], range(3), workers=2)
    assert (first, third) == (0, 2)
    assert "worker failed" in second.reason


@pytest.fixture(scope="module")
def scheduler():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", scheduler_port=0,
        dashboard_address=None, worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local:  # fmt: skip
        yield local.scheduler_address


def test_a_dask_worker_killed_in_mid_run_loses_nothing(scheduler, tasks, tmp_path):
    assert scheduler.startswith("tcp://127.0.0.1:")
    with cluster(scheduler) as executor:
        results = run_all(partial(tasks[1], tmp_path / "died"), range(8), workers=executor)
    assert (tmp_path / "died").exists()
    assert results == [number**2 for number in range(8)]


def test_fits_are_the_same_wherever_they_run(scheduler):
    problems = [school(initial={"S": size, "I": 1}) for size in (762, 900)]
    fit = MaximumPosterior(seed=3).fit
    here = run_all(fit, problems, workers=1)
    with cluster(scheduler) as executor:
        elsewhere = [run_all(fit, problems, workers=workers) for workers in (2, executor)]
    for fits in elsewhere:
        assert all(one.draws.equals(other.draws) for one, other in zip(here, fits, strict=True))


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with pytest.raises(cm.CompartmentsError, match="no Dask scheduler"), cluster(address):
            pass
