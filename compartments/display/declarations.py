"""Priors, interventions and other declarations, much as a user would write them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from compartments.display import markup
from compartments.language.calendar import moment_text
from compartments.language.declarations import Declaration
from compartments.language.distribution import Distribution


def described(value: Any) -> str:
    """Without the arguments that are left at their defaults, and with dates as dates."""
    if isinstance(value, Mapping):
        return markup.some([f"{label}: {described(part)}" for label, part in value.items()], 4)
    if isinstance(value, pd.Series | pd.DataFrame):
        return f"a table of {len(value):,} rows"
    if isinstance(value, list | tuple):
        return f"[{markup.some([_argument(part) for part in value], 4)}]"
    if isinstance(value, Declaration) and not isinstance(value, Distribution):
        return _call(value)
    return str(value)


def _call(declaration: Any) -> str:
    if not dataclasses.is_dataclass(declaration):
        return str(declaration)
    given = []
    for field in dataclasses.fields(declaration):
        value = getattr(declaration, field.name, None)
        is_default = type(value) is type(field.default) and value == field.default
        if field.init and field.repr and value is not None and not is_default:
            given.append(f"{field.name}={_argument(value)}")
    return f"{type(declaration).__name__}({', '.join(given)})"


def _argument(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return moment_text(value)
    if isinstance(value, Mapping):
        return f"{{{described(value)}}}"
    return repr(value) if isinstance(value, str) else described(value)
