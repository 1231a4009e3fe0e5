"""Declarations to and from plain tables, so that files use the same words as Python."""

import dataclasses
import datetime
import re
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import sympy

from compartments.language.expressions import as_text
from compartments.language.functions import WRITTEN
from compartments.language.labels import by_label, has_labels, is_data_array
from compartments.language.parser import NAME, parse_call
from compartments.support.errors import CompartmentsError, check_known, listing, located

_CALL = re.compile(rf"\s*({NAME.pattern})\s*\(")


class Declaration:
    """A frozen dataclass that a file can name: `{kind = "Piecewise", ...}` or `"Gamma(2, 1)"`."""

    kinds: ClassVar[dict[str, type["Declaration"]]] = {}

    def __init_subclass__(cls) -> None:
        Declaration.kinds[cls.__name__] = cls

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


def construct(kind: Any, *arguments: Any, **keywords: Any) -> Any:
    """Build a dataclass from a file's words, with our errors in place of Python's."""
    fields = [field for field in dataclasses.fields(kind) if field.init]
    positional = [field.name for field in fields if not field.kw_only]
    names = positional + [field.name for field in fields if field.kw_only]
    with located(kind.__name__):
        check_known("argument", keywords, names)
        given = dict(zip(positional, arguments, strict=False))
        if len(arguments) > len(positional) or given.keys() & keywords:
            raise CompartmentsError(f"too many arguments. It takes {listing(names)}, once each.")
        given |= keywords
        for field in fields:
            if field.default is field.default_factory and field.name not in given:  # both MISSING
                raise CompartmentsError(f"{field.name} is missing. It takes {listing(names)}.")
    return kind(**given)


def _kinds() -> dict[str, type[Declaration]]:
    """A kind is known once its module is loaded, which nothing else may have needed yet."""
    from compartments.language import continuous, counts, interventions, noise, smooth  # noqa: F401

    return {name: kind for name, kind in Declaration.kinds.items() if "__init__" in vars(kind)}


def from_plain(value: Any) -> Any:
    """Turn every declaration inside a file's value into its object."""
    kinds = _kinds()
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if isinstance(value, Mapping):
        # The labels of a stratum are text, even if they look like calls.
        items = {k: x if k == "stratum" else from_plain(x) for k, x in value.items() if k != "kind"}
        if "kind" not in value:
            return items
        check_known("kind", [value["kind"]], kinds)
        return construct(kinds[value["kind"]], **items)
    match = _CALL.match(value) if isinstance(value, str) else None
    if match is None or match[1] in WRITTEN:
        return value
    miscased = match[1].casefold() in map(str.casefold, kinds) and "," in value
    if not miscased and (len(match[1]) < 3 or not match[1][0].isupper()):
        return value
    if re.search(r"\S\s+\(", match[0]) and match[1] not in kinds:
        return value  # a column such as "Cases (new)"
    check_known("distribution", [match[1]], kinds)
    call = parse_call(value)
    keywords = {key: _number_or_text(text) for key, text in call.keywords.items()}
    return construct(kinds[call.name], *map(_number_or_text, call.arguments), **keywords)


def _number_or_text(text: str) -> Any:
    if re.fullmatch(r"[-+]?[0-9]{1,15}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?", text) else text


def to_plain(value: Any) -> Any:
    """The inverse of `from_plain`, in types that JSON and TOML both hold."""
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": type(value).__name__} | to_plain(fields)
    if is_data_array(value) and not value.indexes:
        return to_plain(value.to_numpy())
    if has_labels(value):
        return {key: to_plain(item) for key, item in by_label(value).items() if item is not None}
    if isinstance(value, datetime.date | np.datetime64):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, np.ndarray | np.generic):
        return to_plain(value.tolist())
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return as_text(value) if isinstance(value, sympy.Expr) else value
