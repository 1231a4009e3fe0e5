"""Keeps Python's collector of cycles from taking much of a short command's time."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

# New objects before a collection. The libraries and the compiler make over half a million, few of
# which die. After that a long run should not wait, since each dead figure holds megabytes.
_BEFORE_THE_FIRST, _BETWEEN = 1_000_000, 50_000


@contextmanager
def seldom_collected() -> Iterator[None]:
    """Nor is there a search for cycles at exit, when the system takes back the memory anyway."""
    usual = gc.get_threshold()

    def after_the_first(*_: object) -> None:
        gc.set_threshold(_BETWEEN)

    gc.set_threshold(_BEFORE_THE_FIRST)
    gc.callbacks.append(after_the_first)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.callbacks.remove(after_the_first)
        # Together these mark all as old, or the usual threshold would start a collection at once.
        gc.freeze()
        gc.unfreeze()
        gc.set_threshold(*usual)
