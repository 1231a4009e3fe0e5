"""The name of a hub's file, which says its round and its model, and the folder that it goes in."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from compartments.hub.table import as_text
from compartments.support.errors import CompartmentsError, shorten, warn

# Files that are read. A hub takes fewer: see `misnamed`.
FILE_NAME = re.compile(
    r"(?P<round>.+)-(?P<model>[\w+]+-[\w+]+)(\.(snappy|gzip|gz|brotli|zstd|lz4|lzo|bz2))?"
    r"\.(csv|parquet|arrow)",
    re.ASCII,
)
_NO_PLUS = "A hub takes no + in a file's name. Use letters, digits and underscores."


def file_name(round_id: pd.Timestamp | str, model_id: str, *, parquet: bool = False) -> str:
    if not re.fullmatch(r"[\w+]+-[\w+]+", model_id, re.ASCII):
        raise CompartmentsError(
            f"{shorten(model_id)} is no model's name for a hub. Write it as TEAM-MODEL, each of "
            "letters, digits and underscores."
        )
    if not re.fullmatch(r"[\w-]+", as_text(round_id), re.ASCII):
        raise CompartmentsError(f"the round {shorten(round_id)} cannot name a file. Check its id.")
    if "+" in model_id:
        warn(_NO_PLUS)
    return f"{as_text(round_id)}-{model_id}.{'parquet' if parquet else 'csv'}"


def round_named(path: Path) -> str | None:
    return named["round"] if (named := FILE_NAME.fullmatch(path.name)) else None


def misnamed(path: Path) -> Iterator[str]:
    """The folder is judged only within a hub's own model-output."""
    if not (named := FILE_NAME.fullmatch(path.name)):
        yield "Name the file as in 2024-01-06-team-model.csv, or .parquet."
    elif "+" in path.name:
        yield _NO_PLUS
    elif (folders := path.absolute().parts[-3:-1]) != ("model-output", named["model"]) and (
        "model-output" in folders
    ):
        yield f"Put the file in the folder model-output/{named['model']}."
