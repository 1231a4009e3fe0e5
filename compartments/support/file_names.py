"""Turns users' labels into the names of files and folders."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable
from typing import TypeVar

Label = TypeVar("Label")
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # which Windows reserves
_MOST_LETTERS = 50  # of up to four bytes each


def file_names(labels: Iterable[Label]) -> dict[Label, str]:
    """A name for each that is safe on any system, and apart even where case does not count.

    >>> list(file_names(["Goa", "../a", "b", "B"]).values())
    ['Goa', '___a', 'b-3e23e8', 'B-df7e70']
    """
    safe = {x: re.sub(r"[^\w -]", "_", str(x))[:_MOST_LETTERS].strip() or "_" for x in labels}
    uses = Counter(name.casefold() for name in safe.values())
    return {
        label: f"{name}-{hashlib.sha256(str(label).encode()).hexdigest()[:6]}"
        if uses[name.casefold()] > 1 or _DEVICES.fullmatch(name)
        else name
        for label, name in safe.items()
    }
