"""Reads the TOML files that users write by hand."""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from compartments.support import limits
from compartments.support.errors import CompartmentsError, shorten
from compartments.support.files import PathLike

T = TypeVar("T")
_KINDS = {dict: "a table", list: "a list", str: "text in quotes", bool: "true or false"}


def read_toml(path: PathLike) -> dict[str, Any]:
    """The file's tables. The caller puts the file's name in front of any error."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(limits.TOML_BYTES + 1)
    except OSError as error:
        raise CompartmentsError(f"cannot be read ({error.strerror}). Check the path.") from None
    limits.check_limit("bytes in the file", len(raw), limits.TOML_BYTES, "Is it the right file?")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise CompartmentsError(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise CompartmentsError(f"not valid TOML: {error}. Mend that line.") from None


def typed(value: object, kind: type[T], key: str) -> T:
    """`value`, once it is known to be of the kind that `key` takes."""
    if not isinstance(value, kind):
        raise CompartmentsError(f"{key} must be {_KINDS[kind]}, but is {shorten(value)}.")
    return value


def check_version(table: Mapping[str, Any], newest: int) -> None:
    """A file written by hand may leave its version out, which means version 1."""
    version = table.get("version", 1)
    if type(version) is not int or version < 1:
        raise CompartmentsError(f"version must be a whole number. Write version = {newest}.")
    if version > newest:
        raise CompartmentsError(
            f"the format version is {version}, and this release reads up to {newest}. "
            "Upgrade compartments."
        )
