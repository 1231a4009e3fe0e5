"""Many independent tasks, through any `concurrent.futures` executor.

A task carries its own seed, so its result does not depend on who runs it, or when.
"""

import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, as_completed, wait
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from compartments.support.arrays import whole_number
from compartments.support.errors import CompartmentsError, silenced, warn
from compartments.support.progress import lock_bars_within_process, progress_bar

T = TypeVar("T")
R = TypeVar("R")

# A number of local processes (by default one for each core), or an executor.
Workers = int | Executor | None

_BETWEEN_COUNTS = 5.0  # seconds, of a cluster's workers


class Failure(NamedTuple):
    """Stands in for the result of a task that raised an error, or whose worker died."""

    reason: str


@cache
def _cores_allowed() -> int:
    import loky

    return int(loky.cpu_count())


def core_count() -> int:
    """Those that this process may use, within any container's quota."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _cores_allowed())


def run_all(
    task: Callable[[T], R],
    items: Sequence[T],
    *,
    workers: Workers = None,
    label: str = "Fitting",
    progress: bool = True,
    each: Callable[[int, R | Failure], None] | None = None,
) -> list[R | Failure]:
    """The result for each item, in order. One failure does not stop the others.

    Our warnings are silenced within a task, which should return what it has to say. `each` is
    given an item's place and result as soon as it is there, to keep it safe from an interrupt.
    """
    results: list[Any] = [None] * len(items)
    if not isinstance(workers, Executor):
        workers = min(
            len(items), core_count() if workers is None else whole_number(workers, "workers")
        )
    with progress_bar(label, len(items), unit="task", show=progress) as bar:
        for place, result in _as_they_finish(task, items, workers):
            results[place] = result
            if each is not None:
                each(place, result)
            bar.update()
    return results


def _as_they_finish(
    task: Callable[[T], R], items: Sequence[T], workers: int | Executor
) -> Iterator[tuple[int, R | Failure]]:
    if isinstance(workers, int) and workers <= 1:
        yield from enumerate(guarded(task, item) for item in items)
        return
    lost = {}
    with _executor(workers) as executor:
        futures = {_submit(executor, task, item): place for place, item in enumerate(items)}
        try:
            for future in as_completed(futures):
                # While its future is kept, Dask computes a result again if its worker dies.
                place = futures.pop(future)
                if future.cancelled() or future.exception():
                    lost[place] = future
                else:
                    yield place, _outcome(future)
        finally:
            for future in futures:
                future.cancel()
    # A dead process takes its whole pool along, and Dask blames every task that a dead worker
    # held. Alone, only the task at fault fails again. Dask has already retried a lone suspect.
    in_doubt = isinstance(workers, int) or len(lost) > 1
    for place in sorted(lost):
        executor_is_gone = any(map(_was_cancelled, lost.values()))
        if in_doubt and not executor_is_gone:
            with _executor(workers) as executor:
                lost[place] = _submit(executor, task, items[place])
                wait([lost[place]])
        yield place, _outcome(lost[place])


def _was_cancelled(future: Future[Any]) -> bool:
    return future.cancelled() or isinstance(future.exception(), CancelledError)


@contextmanager
def _executor(workers: int | Executor) -> Iterator[Executor]:
    """A local pool is loky's: the standard library's would run a user's unguarded script again."""
    if isinstance(workers, Executor):
        yield workers
        return
    import loky

    # loky keeps its processes while this stays the same, with the folder that they started in.
    environment = {name: x for name, x in os.environ.items() if name.startswith("COMPARTMENTS_")}
    environment |= {"OPENBLAS_NUM_THREADS": "1", "PWD": str(Path.cwd())}
    pool = loky.get_reusable_executor(
        workers, timeout=30, env=environment, initializer=lock_bars_within_process
    )
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)  # or else Python would wait for their tasks at its exit
        raise


class _Packed(NamedTuple):
    content: bytes


def _packed(task: Callable[[T], R], item: T) -> _Packed:
    """Dask's executor waits for ever for a result that it cannot pickle, or unpickle."""
    import cloudpickle

    return _Packed(cloudpickle.dumps(guarded(task, item)))


class _RunWhenLoaded:
    """Makes unpickling part of the task. If Dask does it and fails, no answer ever comes."""

    def __init__(self, task: Callable[[T], R], item: T) -> None:
        self.arguments = task, item

    def __reduce__(self) -> tuple[Any, ...]:
        return _packed, self.arguments


def _submit(executor: Executor, task: Callable[[T], R], item: T) -> Future[Any]:
    dask = isinstance(executor, _DaskExecutor) or type(executor).__name__ == "ClientExecutor"
    try:
        if not dask:
            return executor.submit(guarded, task, item)
        import cloudpickle

        # If pure, tasks that look alike would run only once, and so would a second try.
        submit: Callable[..., Future[Any]] = executor.submit
        return submit(pickle.loads, cloudpickle.dumps(_RunWhenLoaded(task, item)), pure=False)
    except Exception as error:  # the pool is broken, or the item cannot be pickled
        failed: Future[Any] = Future()
        failed.set_exception(error)
        return failed


def _outcome(future: Future[Any]) -> Any:
    try:
        result = future.result()
        return pickle.loads(result.content) if isinstance(result, _Packed) else result
    except CancelledError:
        return Failure("the task was cancelled, as it is when a scheduler stops. Run it again.")
    except Exception as error:
        kind = type(error).__name__
        if kind in ("KilledWorker", "TerminatedWorkerError"):  # Dask's and loky's
            return Failure(f"the worker died ({kind}), perhaps for want of memory.")
        return Failure(
            f"no worker could run the task ({kind}: {error!s:.200}). It and its result must "
            "pickle, and the workers must be up and have the same packages. Or use workers=1."
        )


def guarded(task: Callable[[T], R], item: T) -> R | Failure:
    """The task's result, or why it has none. Its warnings are silenced."""
    try:
        with silenced():
            return task(item)
    except KeyboardInterrupt:  # from compiled code it is an Exception as well
        raise
    except CompartmentsError as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


@contextmanager
def cluster(scheduler: str) -> Iterator[Executor]:
    """An executor on the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise CompartmentsError(
            'a scheduler needs Dask. Install it with: pip install "compartments[dask]"'
        ) from None
    try:
        client = Client(scheduler, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise CompartmentsError(
            f"no Dask scheduler answers at {scheduler} ({error}). Start one, or check the address."
        ) from None
    with client:
        if not (staffed := bool(client.nthreads())):
            warn(f"the scheduler at {scheduler} has no workers yet. Nothing runs until one joins.")
        done = threading.Event()
        threading.Thread(
            target=_watch_workers, args=(client, scheduler, staffed, done), daemon=True
        ).start()
        try:
            yield _DaskExecutor(client)
        finally:
            done.set()


def _watch_workers(client: Any, scheduler: str, staffed: bool, done: threading.Event) -> None:
    """Dask waits for new workers in silence. A warning could be held back until the run ends."""
    empty = 0 if staffed else 2  # counts in a row: one alone may fall within a worker's restart
    while not done.wait(_BETWEEN_COUNTS):
        with suppress(Exception):  # if the scheduler is gone, the tasks fail and say so
            empty = 0 if client.nthreads() else empty + 1
            if empty == 2 and not done.is_set():
                print(
                    f"The scheduler at {scheduler} has lost all its workers, and the run waits for "
                    "one. Start a worker, or interrupt the run.", file=sys.stderr,
                )  # fmt: skip


class _DaskExecutor(Executor):
    """Dask's own never answers if it is trying to reconnect, or fails to fetch a result."""

    def __init__(self, client: Any) -> None:
        self.client = client

    def submit(self, task: Callable[..., R], /, *arguments: Any, **options: Any) -> Future[R]:
        import asyncio

        if self.client.status != "running":
            raise ConnectionError("the scheduler has stopped")
        remote = self.client.submit(task, *arguments, **options)

        async def fetched() -> Any:
            try:
                return await remote
            finally:
                remote.release()  # which also withdraws a task that was cancelled here

        return asyncio.run_coroutine_threadsafe(fetched(), self.client.loop.asyncio_loop)
