"""Opens JSON and Parquet, whose records name their own fields, as tables of cells."""

import io
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from compartments.data.date_codes import as_number
from compartments.data.table import Notes, Table, bare, from_columns
from compartments.support.errors import CompartmentsError, check_known, listing
from compartments.support.limits import check_limit

RECORD_CELLS = 50_000_000
PARQUET_BYTES = 1_000_000_000

_CUT = "Cut the file to the rows and columns that you need."
_SPACE = re.compile(r"[\s\ufeff\x1a\x1e\0]*")
# Lists under these keys describe the records, and are not the records.
_ABOUT = {"fields", "columns", "schema", "meta", "metadata", "links", "notes", "errors", "warnings"}
_USUAL = {"data", "records", "results", "rows", "items", "features", "value", "values"}
_MORE = ("next", "next_page", "nextPageToken", "@odata.nextLink", "exceededTransferLimit")
_SIZES = ("total_count", "totalCount", "totalRecords", "nhits", "@odata.count")
Keys = tuple[str, ...]


def open_parquet(content: bytes) -> Table:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise CompartmentsError(
            'it is Parquet, which needs pyarrow. Run: pip install "compartments[parquet]"'
        ) from None
    try:
        file = pq.ParquetFile(io.BytesIO(content), page_checksum_verification=True)
        about = file.metadata
        size = sum(about.row_group(at).total_byte_size for at in range(about.num_row_groups))
        check_limit("bytes in the file, unpacked", size, PARQUET_BYTES, _CUT)
        check_limit("cells in the file", about.num_rows * about.num_columns, RECORD_CELLS, _CUT)
        table = file.read(use_threads=False)
        table.validate(full=True)
        columns: dict[Keys, Any] = {}
        for name, column in zip(table.column_names, table.columns, strict=True):
            if table.column_names.count(name) > 1:
                raise CompartmentsError(f"several columns are called {name!r}. Rename them.")
            # pandas stores the numbers of a filtered frame's rows as a column.
            if not (name.startswith("__index_level_") and pa.types.is_integer(column.type)):
                columns |= _fields(column, (name,))
        return _table(columns, table.num_rows)
    except CompartmentsError:
        raise
    except (pa.ArrowException, OSError, ValueError, OverflowError):
        raise CompartmentsError(
            "it is Parquet, but is damaged, locked or cut short. Fetch it again."
        ) from None


def _fields(column: Any, keys: Keys) -> Iterator[tuple[Keys, Any]]:
    import pyarrow as pa

    if pa.types.is_struct(column.type):
        for field, inner in zip(column.type, column.flatten(), strict=True):
            yield from _fields(inner, (*keys, field.name))
    elif pa.types.is_boolean(column.type):
        yield keys, column.cast(pa.string()).to_pandas()
    elif pa.types.is_binary(column.type):  # text from an old writer, or a shape on a map
        yield keys, column.to_pandas().map(lambda cell: cell and cell.decode(errors="replace"))
    elif pa.types.is_float32(column.type):  # or 0.1 would become 0.10000000149
        yield keys, column.cast(pa.string()).cast(pa.float64()).to_pandas()
    else:
        yield keys, column.to_pandas()


def is_json(start: str) -> bool:
    return bool(re.match(r'[\s\ufeff\x1e]*(\{\s*["}]|\[\s*([{\["]|\]?\s*$))', start))


def open_json(text: str, key: str | int | None, notes: Notes) -> Table:
    """A list of records, a record on each line, or a list under `key` or under the only key."""
    try:
        documents = list(_documents(text))
        records = [_flat(record) for record in _records(documents, key, notes)]
    except RecursionError:
        raise CompartmentsError("its JSON is nested too deeply. Is it the right file?") from None
    _check_one_page(documents[0], len(records), notes)
    fields = list(dict.fromkeys(field for record in records for field in record))
    check_limit("cells in the file", len(records) * len(fields), RECORD_CELLS, _CUT)
    columns = {
        field: pd.Series([record.get(field) for record in records], dtype=object)
        for field in fields
    }
    return _table(columns, len(records))


def _check_one_page(document: Any, rows: int, notes: Notes) -> None:
    """A server gives a long table a page at a time, and says beside the rows that more follow."""
    if not isinstance(document, dict) or not any(_lists(document, ())):
        return
    for outer in (document, *(part for part in document.values() if isinstance(part, dict))):
        # On its own, "total" could be that of the cases.
        sizes = [*_SIZES, *(["total"] if outer.keys() & {"_links", "limit", "offset"} else [])]
        larger = [key for key in sizes if (as_number(str(outer.get(key))) or 0) > rows]
        for key in [*filter(outer.get, _MORE), *larger][:1]:
            notes.add(
                f"Its {key!r} says that this is one page of a longer table, so dates or regions "
                "may be absent. Fetch all the pages, and join their records in one list.",
                doubt=True,
            )


def _documents(text: str) -> Iterator[Any]:
    # Whole numbers stay text, as in any table, so that a long code keeps all its digits.
    decoder, at = json.JSONDecoder(parse_int=str), 0
    while (space := _SPACE.match(text, at)) and space.end() < len(text):
        try:
            document, at = decoder.raw_decode(text, space.end())
        except json.JSONDecodeError as error:
            raise CompartmentsError(
                f"its JSON is damaged or cut short at line {error.lineno}, column {error.colno} "
                f"({error.msg.removesuffix(' at')}). Correct it, or fetch it again."
            ) from None
        yield document


def _records(documents: list[Any], key: str | int | None, notes: Notes) -> list[Any]:
    lists = dict(_lists(documents[0], ())) if len(documents) == 1 else {}
    found = {".".join(keys): records for keys, records in lists.items()}
    if key is not None:
        if not any(found):
            raise CompartmentsError("its records are under no key. Leave sheet out.")
        check_known("key", [str(key)], found)
        return found[str(key)]
    names = [".".join(keys) for keys in lists if not _ABOUT.intersection(keys)]
    names = [name for name in names if name.casefold() in _USUAL] or names
    if len(names) > 1:
        raise CompartmentsError(f"it has records under {listing(names)}. Choose one with sheet=.")
    if names:
        if names[0]:
            notes.add(f"Read the records under {names[0]!r}.")
        return found[names[0]]
    records = [item for each in documents for item in (each if isinstance(each, list) else [each])]
    alone = len(documents) == 1 and isinstance(documents[0], dict)
    nested = alone and any(isinstance(value, list | dict) for value in documents[0].values())
    if nested or not _are_records(records):
        raise CompartmentsError(
            'its JSON holds no list of records, such as [{"date": "2020-03-14", "cases": 5}]. If '
            "it holds a table in another form, make a DataFrame of it and pass that."
        )
    return records


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and any(value) and all(isinstance(x, dict) for x in value)


def _lists(value: Any, keys: Keys) -> Iterator[tuple[Keys, list[Any]]]:
    if _are_records(value):
        yield keys, value
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _lists(inner, (*keys, _text(key)))


def _flat(record: dict[str, Any], keys: Keys = ()) -> dict[Keys, Any]:
    cells: dict[Keys, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, (*keys, key))
        elif isinstance(value, bool | list):
            cells[*keys, key] = json.dumps(value)
        elif value is not None or not keys:
            cells[*keys, key] = _text(value) if isinstance(value, str) else value
    return cells


def _text(text: str) -> str:
    """JSON can spell half of a surrogate pair, which cannot be printed."""
    return text if text.isascii() else bare(text.encode(errors="replace").decode())


def _table(columns: Mapping[Keys, Any], length: int) -> Table:
    """A field is named by its own key, or by the keys that lead to it if that is not enough."""
    paths = [[_text(key) for key in keys] for keys in columns]
    shared = pd.Index([path[-1] for path in paths], dtype=object).duplicated(keep=False)
    aliases = [[path[-1], ".".join(path)] for path in paths]
    names = [both[int(repeated)] for both, repeated in zip(aliases, shared, strict=True)]
    if not names:
        raise CompartmentsError("it is empty. Check that it is the right file.")
    table = from_columns(list(columns.values()), np.arange(1, length + 1))
    return replace(table, names=names, aliases=aliases, records=True).take(table.codes.any(axis=1))
