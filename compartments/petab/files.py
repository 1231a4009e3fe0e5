"""Reads a PEtab problem's YAML file and its tables, as text."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from compartments.data.encodings import decodable
from compartments.data.table import Notes
from compartments.support import limits
from compartments.support.errors import (
    CompartmentsError,
    check_known,
    listing,
    located,
    shorten,
)

_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_MOST_YAML_BYTES, _MOST_TABLE_BYTES = 100_000, 100_000_000
# For each kind of table, the columns that it must have, and the others that are read.
_COLUMNS = {
    "parameter": (
        ["parameterId", "parameterScale", "estimate"],
        ["lowerBound", "upperBound", "nominalValue", "objectivePriorType",
         "objectivePriorParameters"],
    ),
    "condition": (["conditionId"], ["conditionName"]),
    "observable": (
        ["observableId", "observableFormula", "noiseFormula"],
        ["observableTransformation", "noiseDistribution"],
    ),
    "measurement": (
        ["observableId", "simulationConditionId", "measurement", "time"],
        ["preequilibrationConditionId", "observableParameters", "noiseParameters"],
    ),
}  # fmt: skip


def unsupported(what: str, fix: str) -> CompartmentsError:
    return CompartmentsError(f"{what} is not supported. {fix}")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def checked_id(text: str, what: str) -> str:
    if not _ID.fullmatch(text):
        raise CompartmentsError(
            f"{what} is {shorten(text)}, which is no id. Use ASCII letters, digits and "
            "underscores, and do not begin with a digit."
        )
    return text


def as_number(text: str, what: str, *, finite: bool = True) -> float:
    if not is_number(text) or (finite and not math.isfinite(float(text))):
        raise CompartmentsError(
            f"{what} must be a {'finite ' * finite}number written as 1234.5 or 1e-3, but is "
            f"{shorten(text) if text else 'empty'}."
        )
    return float(text)


class Row(NamedTuple):
    """A line of a table. A cell that is empty, NaN or left out is ""."""

    place: str
    cells: dict[str, str]

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def id(self, column: str) -> str:
        return checked_id(self.text(column), column)

    def number(self, column: str, *, finite: bool = True) -> float:
        return as_number(self.text(column), column, finite=finite)

    def choice(self, column: str, options: Sequence[str]) -> str:
        """The first option is the default."""
        check_known(column, [chosen := self.text(column) or options[0]], options)
        return chosen

    def parts(self, column: str) -> list[str]:
        return [x.strip() for x in self.text(column).split(";")] if self.text(column) else []

    def blamed(self) -> AbstractContextManager[None]:
        return located(self.place)


class Files(NamedTuple):
    model: Path
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]


def read_files(path: Path) -> Files:
    top = _read_yaml(path)
    version = top.get("format_version")
    known = isinstance(version, int | float | str) and version != ""
    if known and str(version).split(".")[0] != "1":
        raise unsupported(f"PEtab's format_version {shorten(version)}", "Use version 1.")
    if not known or "problems" not in top:
        raise CompartmentsError(
            "this is not a PEtab problem, which has format_version, parameter_file and problems."
        )
    if top.get("extensions"):
        raise unsupported("a PEtab extension", "Remove extensions, and what needs them.")
    problems = top["problems"]
    if not (isinstance(problems, list) and problems and isinstance(problems[0], dict)):
        raise CompartmentsError("problems must be a list of one entry, which names the files.")
    if len(problems) > 1:
        raise unsupported("more than one entry in problems", "Give each a file of its own.")
    own = problems[0]
    kinds = ("sbml", "condition", "observable", "measurement", "visualization")
    filled = (str(key) for key, names in own.items() if names)
    check_known("key in problems", filled, [f"{kind}_files" for kind in kinds])

    def paths(table: dict[Any, Any], key: str) -> list[Path]:
        given = [table[key]] if isinstance(table.get(key), str) else table.get(key)
        if not (isinstance(given, list) and given and all(isinstance(x, str) for x in given)):
            raise CompartmentsError(f"{key} must list one or more files. Name them.")
        if any("://" in name for name in given):
            raise unsupported(f"a URL in {key}", "Download the file, and give its path.")
        return [path.parent / name for name in given]

    def rows(kind: str) -> list[Row]:
        files = paths(top, "parameter_file") if kind == "parameter" else paths(own, f"{kind}_files")
        return [row for file in files for row in _read_table(file, kind)]

    model, *others = paths(own, "sbml_files")
    if others:
        raise unsupported("more than one SBML file", "Give each a problem of its own.")
    keyed = (_by_id(rows(kind), f"{kind}Id") for kind in ("parameter", "condition", "observable"))
    parameters, conditions, observables = keyed
    return Files(model, parameters, conditions, observables, rows("measurement"))


def _text_of(path: Path, most: int) -> str:
    try:
        if not path.is_file():
            raise CompartmentsError("there is no such file. Check the path.")
        limits.check_limit("bytes", path.stat().st_size, most, "Check that it is the right file.")
        content, encoding = decodable(path.read_bytes(), "", Notes())
    except (OSError, ValueError) as error:
        if isinstance(error, CompartmentsError):
            raise
        raise CompartmentsError(f"it cannot be read ({error}). Check the path.") from None
    return content.decode(encoding, "replace").lstrip("\ufeff")


def _read_yaml(path: Path) -> dict[Any, Any]:
    try:
        import yaml
    except ImportError:
        raise CompartmentsError(
            "PEtab needs PyYAML. Install it with: pip install 'compartments[petab]'"
        ) from None
    text = _text_of(path, _MOST_YAML_BYTES)
    try:
        # Aliases can stand for a text of any length, and no PEtab file needs one.
        if any(isinstance(event, yaml.AliasEvent) for event in yaml.parse(text, yaml.SafeLoader)):
            raise unsupported("an alias in YAML", "Write the value out.")
        top = yaml.safe_load(text)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        if isinstance(error, CompartmentsError):
            raise
        raise CompartmentsError(f"this is not valid YAML: {str(error)[:300]}") from None
    return top if isinstance(top, dict) else {}


def _read_table(path: Path, kind: str) -> Iterator[Row]:
    with located(path.name):
        reader = csv.reader(
            io.StringIO(_text_of(path, _MOST_TABLE_BYTES), None), delimiter="\t", strict=True
        )
        try:
            lines = [(reader.line_num, [cell.strip() for cell in line]) for line in reader]
        except csv.Error as error:
            raise CompartmentsError(f"line {reader.line_num}: {error}. Check its quotes.") from None
        (_, header), *body = [line for line in lines if any(line[1])] or [(1, [])]
        _check_header(header, kind)
    for number, cells in body:
        place = f"{path.name}, line {number}"
        if any(cells[len(header) :]):
            raise CompartmentsError(f"{place}: it has more cells than the header. Remove a tab.")
        named = zip(header, cells, strict=False)
        yield Row(place, {name: x for name, x in named if name and x and x.lower() != "nan"})


def _check_header(header: list[str], kind: str) -> None:
    required, optional = _COLUMNS[kind]
    spelt = {name.lower(): name for name in (*required, *optional)}
    for name in filter(None, header):
        if header.count(name) > 1:
            raise CompartmentsError(f"there are two columns {shorten(name)}. Remove one.")
        # A table may have any further columns, so one that is misspelt would be passed over.
        if (right := spelt.get(re.sub(r"[\W_]", "", name).lower(), name)) not in header:
            raise CompartmentsError(f"write the column {shorten(name)} as {right!r}.")
    if missing := [name for name in required if name not in header]:
        raise CompartmentsError(
            f"a {kind} table needs the column(s) {listing(missing)}. Its first line must name the "
            "columns, with tabs between them."
        )
    if kind == "measurement" and (old := set(header) & set(_COLUMNS["observable"][1])):
        raise CompartmentsError(f"{listing(sorted(old))} belongs in the observable table. Move it.")


def _by_id(rows: list[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        with row.blamed():
            if (name := row.id(column)) in found:
                raise CompartmentsError(f"{name!r} is also in {found[name].place}. Give it once.")
        found[name] = row
    return found
