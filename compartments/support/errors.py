"""The one error and the one warning that the package raises, and help in wording them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SILENCED = ContextVar("silenced", default=False)


class CompartmentsError(ValueError):
    """Bad input. The message names the cause, the place and the fix.

    >>> import compartments as cm
    >>> try:
    ...     cm.Flow("S", "I", rate="beta *")
    ... except cm.CompartmentsError as error:
    ...     print("ends too early" in str(error))
    True
    """


class CompartmentsWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", CompartmentsWarning)  # make every doubt fatal
    """


def warn(message: str) -> None:
    """Points at the user's own line, however deep in the package the doubt arose."""
    if _SILENCED.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("compartments."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, CompartmentsWarning, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """`warn` says nothing in this thread. With `catch_warnings`, two threads can leave it mute."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place in front of any error raised inside the block."""
    try:
        yield
    except CompartmentsError as error:
        raise CompartmentsError(f"{place}: {error}") from None


def shorten(value: object, width: int = 60) -> str:
    """A user's value, quoted and cut to a length that suits a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(names: Iterable[object], most: int = 12) -> str:
    items = [shorten(name) for name in names]
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = [str(item) for item in known]
    folded = {item.casefold(): item for item in names}
    near = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {listing(names)}." if names else "There are none."


def check_known(kind: str, names: Iterable[object], known: Iterable[object]) -> None:
    """Refuse the first of `names` that is not among `known`."""
    choices = list(known)
    for name in names:
        if name not in choices:
            raise CompartmentsError(f"unknown {kind} {shorten(name)}. {suggestion(name, choices)}")
