"""Reads the TOML files that users write by hand."""

import codecs
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from compartments.support import limits
from compartments.support.errors import CompartmentsError, shorten
from compartments.support.files import PathLike

T = TypeVar("T")
_KINDS = {dict: "a table", list: "a list", str: "text in quotes", bool: "true or false"}
_DEPTH = 50
_LONG_KEY = re.compile(
    rf"""(?:^|[{{,])[ \t\[]*+(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+)"""
    rf"{{{_DEPTH}}}",
    re.MULTILINE,
)
_SLIPS = {
    r"^\s*\[\[": "Each entry of a list needs double brackets, the earlier ones too.",
    r"=\s*\d{1,3}(,\d{3})+\s*$": "Write thousands as in 99980 or 99_980, and decimals as in 0.5.",
    "^```": "Remove the lines of backticks.",
    "[“”„‘’]": 'Use straight quotes (").',
    "[\xa0\u200b\u202f\u3000\ufeff]": "Retype its spaces: one is not an ordinary space.",
    r'"[^"]*\\': "Write a path with / or in 'single quotes'.",
    r"= *(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"= *-?(\d+,\d|\.\d)": "Write a number as in 0.5.",
    r"^[^=#\"']*[^\x00-\x7f][^=]*=": "Put a key that is not plain ASCII in quotes.",
    r"= *\[?(?!true|false)[^\W\d]|= *[\d.]+ *[*/^]": "Put text and expressions in quotes.",
}


def read_toml(path: PathLike) -> dict[str, Any]:
    """The file's tables. The caller puts the file's name in front of any error."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(limits.TOML_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise CompartmentsError(f"cannot be read ({cause}). Check the path.") from None
    limits.check_limit("bytes in the file", len(raw), limits.TOML_BYTES, "Is it the right file?")
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = re.sub(r"\r\n?", "\n", raw.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise CompartmentsError(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    try:
        if _LONG_KEY.search(text):
            raise RecursionError  # tomllib's time and memory go as the square of a key's length
        tables = tomllib.loads(text)
        _check_values(tables, 0)
    except RecursionError:
        raise CompartmentsError(f"it is nested more than {_DEPTH} deep. Flatten it.") from None
    except tomllib.TOMLDecodeError as error:
        raise CompartmentsError(f"not valid TOML: {error}. {_advice(text, str(error))}") from None
    except ValueError:
        raise CompartmentsError("a number in it is far too long. Correct it.") from None
    return tables


def _check_values(value: object, depth: int) -> None:
    """Refuses what a message could not even quote."""
    if depth > _DEPTH:
        raise RecursionError
    if isinstance(value, int) and value.bit_length() > 1000:
        raise ValueError
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_values(item, depth + 1)


def _advice(text: str, error: str) -> str:
    place = re.search(r"at line (\d+), column \d+\)$", error)
    if not place:
        return "Close every quote and bracket."
    line = text.split("\n")[int(place[1]) - 1][:200]
    fixes = (fix for slip, fix in _SLIPS.items() if re.search(slip, line))
    return f"The line is {shorten(line, 90)}. {next(fixes, 'Mend it.')}"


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
