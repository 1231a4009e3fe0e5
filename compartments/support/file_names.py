"""Turns users' labels into the names of files and folders."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import TypeVar

Label = TypeVar("Label")
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # which Windows reserves
_MOST_LETTERS = 50  # of up to four bytes each


def file_names(labels: Iterable[Label], *, marks: bool = True) -> dict[Label, str]:
    """A name for each that is safe on any system, and apart even where case does not count.

    Without `marks`, vowel signs and combining accents are replaced. Release 0.1.0 stored results
    under those names.

    >>> list(file_names(["Goa", "../a", "b", "B", "केरल"]).values())
    ['Goa', '___a', 'b-3e23e8', 'B-df7e70', 'केरल']
    """
    safe = {label: _safe(str(label)[:_MOST_LETTERS], marks) for label in labels}
    # macOS takes a letter and its accent for the same name, whether they are one character or two.
    keys = {
        label: unicodedata.normalize("NFD", name).casefold() if marks else name.casefold()
        for label, name in safe.items()
    }
    uses = Counter(keys.values())
    return {
        label: f"{name}-{hashlib.sha256(str(label).encode()).hexdigest()[:6]}"
        if uses[keys[label]] > 1 or _DEVICES.fullmatch(name)
        else name
        for label, name in safe.items()
    }


def _safe(text: str, marks: bool) -> str:
    name = ""
    for letter in text:
        on_letter = marks and unicodedata.category(letter)[0] == "M" and name[-1:] not in "_ -"
        name += letter if on_letter or re.fullmatch(r"[\w -]", letter) else "_"
    return name.strip() or "_"
