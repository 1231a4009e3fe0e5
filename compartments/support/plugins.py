"""Finds models, estimators and declarations through entry points."""

from importlib.metadata import entry_points
from typing import Any, Literal

from compartments.support.errors import check_known

Kind = Literal["model", "estimator", "declaration"]


def installed(kind: Kind) -> list[str]:
    return sorted(entry_points(group=f"compartments.{kind}s").names)


def load_plugin(kind: Kind, name: str) -> Any:
    check_known(kind, [name], installed(kind))
    return entry_points(group=f"compartments.{kind}s")[name].load()
