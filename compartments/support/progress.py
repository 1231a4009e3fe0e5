"""Progress bars, shown on standard error once work has lasted a while."""

import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any


@cache
def _tqdm_auto() -> Any:
    with warnings.catch_warnings():  # only once, since it is not safe among threads
        # A notebook without ipywidgets gets a bar of text, which needs no warning.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm import auto
    return auto


def progress_bar(label: str, total: int | None, *, unit: str = "step", show: bool = True) -> Any:
    # A log file gets an update every few seconds rather than several a second.
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return _tqdm_auto().tqdm(
        desc=label, total=total, unit=unit, disable=not show, delay=max(interval, 1.5),
        mininterval=interval, leave=False,
    )  # fmt: skip


_COUNTER: ContextVar[Any] = ContextVar("counter", default=None)


@contextmanager
def counting(label: str, *, show: bool) -> Iterator[None]:
    """For work of unknown length: shows how many steps it has reported by `count_step`."""
    with progress_bar(label, None, show=show) as bar:
        token = _COUNTER.set(bar)
        try:
            yield
        finally:
            _COUNTER.reset(token)


def count_step(steps: int = 1) -> None:
    if (bar := _COUNTER.get()) is not None:
        bar.update(steps)


def lock_bars_within_process() -> None:
    """For a worker. tqdm's own lock is a semaphore, which Python reports as leaked after a kill."""
    from tqdm import tqdm

    tqdm.set_lock(threading.RLock())


def mention_compiling() -> None:
    """Said once, since a compiler cannot tell how far it has got. A log hears of a long wait."""
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if watched or time.monotonic() - _first_compile_time() > 8:
        _say_once("Compiling, which takes some seconds. Later runs reuse it.", watched)


@cache
def _first_compile_time() -> float:
    return time.monotonic()


@cache
def _say_once(message: str, watched: bool) -> None:
    print(message, file=sys.stderr if watched else sys.__stderr__)
