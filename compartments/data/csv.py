"""Writes tables as CSV that is safe to open in a spreadsheet."""

import re

import pandas as pd

from compartments.support.files import PathLike, write_text

# A spreadsheet skips blanks before a formula, and some take the full-width signs too.
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def csv_text(frame: pd.DataFrame) -> str:
    """The table as CSV. An index that merely numbers the rows, and has no name, is left out.

    >>> print(csv_text(pd.DataFrame({"name": ["=1+1"], "change": [-2.0]})), end="")
    name,change
    '=1+1,-2
    """
    safe = frame.copy()
    safe.attrs = {}
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(inert))
    safe.index, safe.columns = _inert_labels(frame.index), _inert_labels(frame.columns)
    numbered = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    # With CRLF as the line end, a cell that holds either character is quoted.
    text = safe.to_csv(index=not numbered, lineterminator="\r\n", float_format=_shortest)
    pieces = text.split('"')
    pieces[::2] = [outside.replace("\r\n", "\n") for outside in pieces[::2]]
    return '"'.join(pieces)


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write `csv_text(frame)` atomically, as UTF-8."""
    write_text(path, csv_text(frame))


def _shortest(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def inert(cell: object) -> object:
    """The cell, behind a ' if a spreadsheet would run it."""
    text = str(cell)
    return "'" + text if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else cell


def _inert_labels(labels: pd.Index) -> pd.Index:
    names = [inert(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [_inert_labels(labels.get_level_values(at)) for at in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels, names=names)
    if labels.dtype.kind not in "biufmM":
        labels = labels.astype(object).map(inert)
    return labels.set_names(names)
