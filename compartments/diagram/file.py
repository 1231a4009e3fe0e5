"""The model file: a diagram as TOML, with the same words as in Python."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import tomli_w

from compartments.diagram.checks import declare
from compartments.diagram.diagram import Diagram
from compartments.diagram.flow import Flow
from compartments.support.errors import check_known, located
from compartments.support.files import PathLike, write_text
from compartments.support.toml import check_version, read_toml, typed

VERSION = 1
_KEYS = ["version", "name", "compartments", "flows", "definitions", "parameters"]
_FLOW_KEYS = [field.name for field in fields(Flow)]


def read_diagram(path: PathLike) -> Diagram:
    with located(str(path)):
        return from_table(read_toml(path))


def write_diagram(diagram: Diagram, path: PathLike) -> None:
    write_text(path, tomli_w.dumps(to_table(diagram)))


def from_table(table: Mapping[str, Any]) -> Diagram:
    check_version(table, VERSION)
    check_known("key", table, _KEYS)
    flows = []
    for number, entry in enumerate(typed(table.get("flows", []), list, "flows"), start=1):
        with located(f"flows, entry {number}"):
            check_known("key", typed(entry, dict, "a flow"), _FLOW_KEYS)
            flows.append(Flow(**{"source": None, "target": None, **entry}))
    return declare(
        typed(table.get("compartments", []), list, "compartments"),
        flows,
        table.get("definitions"),
        table.get("parameters"),
        table.get("name"),
    )


def to_table(diagram: Diagram) -> dict[str, Any]:
    table = {
        "version": VERSION,
        "name": diagram.name,
        "compartments": list(diagram.compartments),
        "flows": [
            {key: getattr(flow, key) for key in _FLOW_KEYS if getattr(flow, key) is not None}
            for flow in diagram.flows
        ],
        "definitions": dict(diagram.definitions),
        "parameters": dict(diagram.defaults),
    }
    return {key: value for key, value in table.items() if value}
