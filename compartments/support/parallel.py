"""Many independent tasks, through any `concurrent.futures` executor.

A task carries its own seed, so its result does not depend on who runs it, or when.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, as_completed
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from compartments.support.arrays import whole_number
from compartments.support.errors import CompartmentsError, CompartmentsWarning
from compartments.support.progress import progress_bar

T = TypeVar("T")
R = TypeVar("R")

# A number of local processes (by default one for each core), or an executor.
Workers = int | Executor | None


class Failure(NamedTuple):
    """Stands in for the result of a task that raised an error, or whose worker died."""

    reason: str


def core_count() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return usable or 1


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
        yield from enumerate(_guarded(task, item) for item in items)
        return
    executor = workers if isinstance(workers, Executor) else _local_pool(workers)
    futures = {_submit(executor, task, item): place for place, item in enumerate(items)}
    lost = []
    try:
        for future in as_completed(futures):
            if isinstance(future.exception(), BrokenExecutor) and isinstance(workers, int):
                lost.append(futures[future])
            else:
                yield futures[future], _outcome(future)
    finally:
        for future in futures:
            future.cancel()
    # A dead process takes its whole pool along. Alone, only the task to blame fails again.
    for place in sorted(lost):
        yield place, _outcome(_submit(_local_pool(1), task, items[place]))


def _local_pool(size: int) -> Executor:
    """loky's, since the standard library's would run a user's unguarded script again."""
    import loky

    pool: Executor = loky.get_reusable_executor(size, timeout=30, env={"OPENBLAS_NUM_THREADS": "1"})
    return pool


def _submit(executor: Executor, task: Callable[[T], R], item: T) -> Future[R | Failure]:
    try:
        return executor.submit(_guarded, task, item)
    except BrokenExecutor as error:
        broken: Future[R | Failure] = Future()
        broken.set_exception(error)
        return broken


def _outcome(future: Future[R | Failure]) -> R | Failure:
    if (error := future.exception()) is None:
        return future.result()
    return Failure(f"the worker failed ({type(error).__name__}), perhaps for want of memory.")


def _guarded(task: Callable[[T], R], item: T) -> R | Failure:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CompartmentsWarning)
            return task(item)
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
            'a scheduler needs Dask. Install the extra, as in pip install ".[dask]".'
        ) from None
    try:
        client = Client(scheduler, timeout="10s", set_as_default=False)
    except (OSError, ValueError) as error:
        raise CompartmentsError(
            f"no Dask scheduler answers at {scheduler} ({error}). Start one, or check the address."
        ) from None
    with client:
        yield client.get_executor(pure=False)
