"""A hub reads its Parquet and Arrow files as one data set, so each column has one type."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from compartments.hub.table import as_text
from compartments.support.errors import CompartmentsError
from compartments.support.files import replacing

# Arrow's types for each of the hubverse's. The first is the one that is written.
_ARROW = {
    "character": ("string", "large_string"),
    "double": ("double", "float"),
    "integer": ("int32", "int64", "int16", "int8"),
    "logical": ("bool",),
    "Date": ("date32[day]",),
}
_OF_DTYPE = {"M": "Date", "i": "integer", "u": "integer", "f": "double", "b": "logical"}
_USUAL = {"output_type_id": "character", "value": "double"}


def write_parquet(table: pd.DataFrame, path: Path, types: Mapping[str, str]) -> None:
    """A column that is not in `types` gets that of its values, or the one usual for its name."""
    pa, columns = _arrow(), {}
    for name in table:
        own = table[name].convert_dtypes() if name == "horizon" else table[name]
        kind = types.get(name) or _USUAL.get(name) or _OF_DTYPE.get(own.dtype.kind, "character")
        if kind in ("double", "integer") and own.dtype.kind in "iuf":
            cells = pa.array(own)
        else:
            cells = pa.array([as_text(x) or None for x in own], pa.string())
        columns[name] = cells.cast(_ARROW[kind][0])
    with replacing(path) as scratch:
        pa.parquet.write_table(pa.table(columns), scratch)


def read_arrow(path: Path) -> pd.DataFrame:
    pa = _arrow()
    try:
        with pa.ipc.open_file(str(path.expanduser())) as file:
            table = file.read_all()
        table.validate(full=True)
        return table.to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise CompartmentsError(f"it cannot be read as Arrow ({error}). Check the file.") from None


def wrong_types(path: Path, types: Mapping[str, str]) -> Iterator[str]:
    pa = _arrow()
    with pa.OSFile(str(path.expanduser())) as file:
        is_arrow = path.suffix == ".arrow"
        schema = pa.ipc.open_file(file).schema if is_arrow else pa.parquet.read_schema(file)
    for field in schema:
        if field.name in types and str(field.type) not in (right := _ARROW[types[field.name]]):
            yield f"Save the column {field.name!r} as {right[0]}, and not as {field.type}."


def _arrow() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise CompartmentsError(
            'Parquet and Arrow need pyarrow. Run: pip install "compartments[parquet]"'
        ) from None
    return pyarrow
