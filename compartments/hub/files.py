"""Reads and writes a hub's model output, as CSV or Parquet."""

import os
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from compartments.data.csv import csv_text, inert
from compartments.data.table import as_cell
from compartments.hub.naming import FILE_NAME, misnamed
from compartments.hub.parquet import write_parquet
from compartments.hub.reading import read_file
from compartments.hub.rules import Rules
from compartments.hub.table import MODEL, OUTPUT, as_texts, checked_table, task_columns, with_dates
from compartments.hub.terms import with_hubs_columns
from compartments.hub.validation import broken_rules
from compartments.support.errors import CompartmentsError, listing, shorten, warn
from compartments.support.files import PathLike, write_text
from compartments.support.progress import progress_bar


def read_forecasts(*paths: PathLike) -> pd.DataFrame:
    """One table of the forecasts in hubverse files, with each file's team and model as `model_id`.

    Args:
        paths: Files of CSV, Parquet or Arrow. A folder, such as a hub's `model-output`, stands for
            all the files below it that are named as in 2024-01-06-team-model.csv.

    >>> _ = Path("2024-01-06-my-sir.csv").write_text(
    ...     "location,output_type,output_type_id,value\\n01,quantile,0.5,320\\n"
    ... )
    >>> read_forecasts(".").iloc[0, :3].tolist()
    ['my-sir', '01', 'quantile']
    """
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise CompartmentsError(f"give each file or folder as an argument, not {shorten(paths)}.")
    files, tables = list(dict.fromkeys(file for x in paths for file in files_in(Path(x)))), []
    with progress_bar("Reading", len(files), unit="file") as bar:
        for file in files:
            table = read_file(file).table
            named = FILE_NAME.fullmatch(file.name)
            if MODEL not in table:
                table.insert(0, MODEL, named["model"] if named else file.stem)
            tables.append(table)
            bar.update()
    for file, table in zip(files, tables, strict=True):
        if odd := sorted(set(table) ^ set(tables[0])):
            warn(
                f"{files[0]} and {file} differ in the column(s) {listing(odd)}, so an ensemble "
                "would take their forecasts to be of different things. Give all the same columns."
            )
            break
    return pd.concat(tables, ignore_index=True)


def files_in(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif found := sorted(file for file in path.rglob("*") if FILE_NAME.fullmatch(file.name)):
        yield from found
    else:
        raise CompartmentsError(
            f"{path} has no file named as in 2024-01-06-team-model.csv. Name the files themselves."
        )


def write_forecasts(
    forecasts: pd.DataFrame, path: PathLike, *, tasks: PathLike | None = None
) -> None:
    """Write one model's forecasts as a hub takes them.

    Args:
        forecasts: The table. Its `model_id` is left out, since a hub reads that from the name.
        path: It ends in .csv or .parquet. A hub wants a name such as 2024-01-06-team-model.csv.
        tasks: The hub's tasks.json; the columns then get its names and types, and what breaks its
            rules is refused. By default none.

    >>> from compartments.hub import from_forecast
    >>> table = from_forecast(fit.forecast(days=3), locations={"in_bed": "school"})
    >>> write_forecasts(table, "1978-02-05-my-sir.parquet")
    """
    table, path = checked_table(forecasts), Path(path)
    if MODEL in table and table[MODEL].nunique() > 1:
        raise CompartmentsError(
            f"a file holds one model, but the table has {listing(table[MODEL].unique(), 3)}. "
            "Write each to its own."
        )
    table = with_dates(table[[*task_columns(table), *OUTPUT]])
    if path.suffix not in (".csv", ".parquet"):
        raise CompartmentsError(f"end the name {shorten(path.name)} with .csv or .parquet.")
    if rules := None if tasks is None else Rules.read(tasks):
        table = with_hubs_columns(table, rules)
        problems = list(misnamed(path)) if FILE_NAME.fullmatch(path.name) else []
        if problems := problems + broken_rules(table, rules, path):
            raise CompartmentsError("\n".join([f"the hub would reject {path.name}:", *problems]))
    if path.suffix == ".parquet":
        write_parquet(table, path, rules.types if rules else {})
    else:
        write_text(path, _as_csv(table, is_checked=bool(rules)))


def _as_csv(table: pd.DataFrame, *, is_checked: bool) -> str:
    """A hub compares cells as text, so 1.0 is written as 1, and a date has no time of day."""
    cells = as_texts(table, lambda cell: str(as_cell(cell)))
    if is_checked:  # the ids of samples are the only text that the hub does not list
        ids = cells["output_type_id"]
        cells["output_type_id"] = ids.mask(cells["output_type"] == "sample", ids.map(inert))
    exact = str(cells.to_csv(index=False, lineterminator="\n"))
    # A hub would not know the cells that it lists behind a spreadsheet's guard.
    if is_checked or (guarded := csv_text(cells)) == exact:
        return exact
    warn(
        "A cell that begins with =, +, - or @ gained a ' in front, so that no spreadsheet runs it. "
        "To write it as the hub has it, give the hub's tasks.json, or write Parquet."
    )
    return guarded
