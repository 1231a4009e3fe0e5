"""Progress bars, shown on standard error once work has lasted a while."""

import sys
import time
from typing import Any


def progress_bar(label: str, total: int | None, *, unit: str = "step", show: bool = True) -> Any:
    from tqdm.auto import tqdm

    # A log file gets an update every few seconds rather than several a second.
    interval = 0.2 if sys.stderr.isatty() else 10.0
    return tqdm(
        desc=label, total=total, unit=unit, disable=not show, delay=max(interval, 1.5),
        mininterval=interval, leave=False,
    )  # fmt: skip


_compiling: dict[str, float] = {}


def mention_compiling() -> None:
    """Said once, since a compiler cannot tell how far it has got. A log hears of a long wait."""
    waited = time.monotonic() - _compiling.setdefault("since", time.monotonic())
    watched = sys.stderr.isatty() or "ipykernel" in sys.modules
    if "said" not in _compiling and (watched or waited > 8):
        _compiling["said"] = waited
        stream = sys.stderr if watched else sys.__stderr__
        print("Compiling, which takes some seconds. Later runs reuse it.", file=stream)
