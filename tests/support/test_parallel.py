"""Local processes and a real Dask scheduler, all bound to 127.0.0.1."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
from problems import school

import compartments as cm
from compartments.estimators import MaximumPosterior
from compartments.support import parallel
from compartments.support.errors import warn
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
    assert "worker died" in second.reason


def test_tasks_in_threads_are_silent_and_leave_warnings_on():
    def doubt(seconds):
        warn("within a task")
        time.sleep(seconds)

    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        assert run_all(doubt, [0.05, 0.2], workers=threads) == [None, None]
    assert warnings.filters == filters
    with pytest.warns(cm.CompartmentsWarning):
        warn("afterwards")


def test_workers_follow_the_folder_and_the_settings(tmp_path, monkeypatch):
    def where(_):
        return Path.cwd(), os.environ.get("COMPARTMENTS_DATA")

    data = run_all(where, range(2), workers=2)[0][1]
    monkeypatch.chdir(tmp_path)
    assert run_all(where, range(2), workers=2) == [(tmp_path, data)] * 2
    monkeypatch.setenv("COMPARTMENTS_DATA", "elsewhere")
    assert run_all(where, range(2), workers=2) == [(tmp_path, "elsewhere")] * 2


def test_an_interrupt_stops_the_local_workers():
    def task(seconds):
        time.sleep(seconds)
        return os.getpid()

    def interrupt(_, process):
        raise KeyboardInterrupt(process)

    with pytest.raises(KeyboardInterrupt) as caught:
        run_all(task, [0, 60, 60], workers=2, each=interrupt)
    with pytest.raises(ProcessLookupError):
        os.kill(caught.value.args[0], 0)
    assert run_all(abs, [-1, -2], workers=2) == [1, 2]


def test_stopped_workers_leave_nothing_for_python_to_complain_of():
    script = """
import time
from compartments.support.parallel import run_all

def task(seconds):
    run_all(abs, [1], progress=False)  # even a hidden progress bar takes a lock
    time.sleep(seconds)

def interrupt(*_):
    raise KeyboardInterrupt

try:
    run_all(task, [0, 60, 60], workers=2, each=interrupt, progress=False)
except KeyboardInterrupt:
    print("stopped")
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("stopped\n", "")


def local_cluster(workers, threads=1):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers, threads_per_worker=threads, processes=True, host="127.0.0.1",
        scheduler_port=0, dashboard_address=None, worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )  # fmt: skip


def eventually(holds):
    deadline = time.monotonic() + 15
    while not (held := holds()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return held


@pytest.fixture(scope="module")
def scheduler():
    with local_cluster(2) as local:
        yield local.scheduler_address


def test_a_dask_worker_killed_in_mid_run_loses_nothing(scheduler, tasks, tmp_path):
    assert scheduler.startswith("tcp://127.0.0.1:")
    with cluster(scheduler) as executor:
        results = run_all(partial(tasks[1], tmp_path / "died"), range(8), workers=executor)
    assert (tmp_path / "died").exists()
    assert results == [number**2 for number in range(8)]


@pytest.mark.parametrize("ours", [True, False])
def test_dask_keeps_no_finished_result_that_it_would_compute_again(scheduler, ours):
    from distributed import Client

    def wait_for_the_others_to_go(*_):
        if next(finished) == 4:
            held.append(eventually(lambda: len(client.who_has()) <= 1))

    finished, held = iter(range(1, 5)), []
    with cluster(scheduler) as own, Client(scheduler, set_as_default=False) as client:
        executor = own if ours else client.get_executor()
        run_all(abs, range(4), workers=executor, each=wait_for_the_others_to_go)
    assert held == [True]


def test_tasks_that_look_alike_each_run_on_a_users_own_client(scheduler):
    from distributed import Client

    with Client(scheduler, set_as_default=False) as client:
        assert len(set(run_all(os.urandom, [8, 8, 8], workers=client.get_executor()))) == 3


def test_a_module_that_the_workers_lack_is_named_and_kills_none(scheduler, monkeypatch):
    module = types.ModuleType("only_here")
    module.Item = type("Item", (), {"__module__": "only_here"})
    monkeypatch.setitem(sys.modules, "only_here", module)
    with cluster(scheduler) as executor:
        executor.client.wait_for_workers(2)
        before = executor.client.run(os.getpid)
        lacking, fine = run_all(bool, [module.Item(), 1], workers=executor)
        assert "No module named 'only_here'" in lacking.reason and fine is True
        assert executor.client.run(os.getpid) == before


def test_a_result_that_is_lost_on_its_way_back_is_a_failure_and_not_a_wait(scheduler, monkeypatch):
    async def broken(*_, **__):
        raise OSError("the connection closed")

    with cluster(scheduler) as executor:
        monkeypatch.setattr(executor.client, "_gather", broken)
        assert isinstance(executor.submit(abs, 1).exception(timeout=10), OSError)


def test_the_loss_of_all_workers_is_told_during_the_wait(monkeypatch, capsys):
    monkeypatch.setattr(parallel, "_BETWEEN_COUNTS", 0.05)
    with local_cluster(1) as local, cluster(local.scheduler_address) as executor:
        local.scale(0)
        assert eventually(lambda: "has lost all its workers" in capsys.readouterr().err)
        waiting = executor.submit(abs, -1)
        local.scale(1)
        assert waiting.result(timeout=60) == 1


def test_an_item_that_cannot_be_sent_stops_no_other(scheduler):
    with cluster(scheduler) as executor:
        for workers in (2, executor):
            unsent, sent = run_all(str, [threading.Lock(), 1], workers=workers)
            assert "must pickle" in unsent.reason and sent == "1"


@pytest.mark.slow
def test_a_task_that_shares_a_dask_worker_with_a_killer_is_not_blamed():
    import dask
    import distributed  # noqa: F401  Imported later, its defaults would go with the setting below.

    def task(number):
        time.sleep(1 if number else 0.3)
        return number or os.kill(os.getpid(), signal.SIGKILL)

    # By default a local cluster gives up a worker that is down 15 seconds after a death.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "10 minutes"})
    with patient, local_cluster(1, 2) as local, cluster(local.scheduler_address) as executor:
        killer, bystander = run_all(task, [0, 1], workers=executor)
    assert "worker died" in killer.reason and bystander == 1


@pytest.mark.slow
def test_a_scheduler_that_stops_costs_only_what_was_unfinished():
    with local_cluster(1) as local, cluster(local.scheduler_address) as executor:
        results = run_all(time.sleep, [0, 2, 2], workers=executor, each=lambda *_: local.close())
        later = run_all(abs, [1], workers=executor)
    assert results[0] is None
    assert all(isinstance(result, Failure) for result in [*results[1:], *later])


def test_a_scheduler_without_workers_says_so():
    expected = pytest.warns(cm.CompartmentsWarning, match="no workers yet")
    with local_cluster(0) as local, expected, cluster(local.scheduler_address):
        pass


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


def test_cores_are_counted_within_a_containers_quota():
    """The kernel's file is stood in for, since a test cannot set a quota."""
    script = """if True:
        import builtins, io, os
        quota, real_open, real_exists = "/sys/fs/cgroup/cpu.max", open, os.path.exists
        builtins.open = lambda x, *a, **k: (
            io.StringIO("100000 100000") if x == quota else real_open(x, *a, **k)
        )
        os.path.exists = lambda x: x == quota or real_exists(x)
        os.cpu_count, os.sched_getaffinity = lambda: 64, lambda _: range(64)
        from compartments.support.parallel import core_count
        print(core_count())
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "1\n"
