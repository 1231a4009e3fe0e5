"""Progress bars, shown on standard error once work has lasted a while."""

import sys
from functools import cache
from typing import Any


def progress_bar(label: str, total: int | None, *, unit: str = "step", show: bool = True) -> Any:
    from tqdm.auto import tqdm

    # A log file gets an update every few seconds rather than several a second.
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(
        desc=label, total=total, unit=unit, disable=not show, delay=max(interval, 1.5),
        mininterval=interval, leave=False,
    )  # fmt: skip


@cache
def mention_compiling() -> None:
    """Said once, and only to a person: a compiler cannot tell how far it has got."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        print("Compiling, which takes some seconds. Later runs reuse it.", file=sys.stderr)
