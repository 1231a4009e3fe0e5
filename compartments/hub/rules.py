"""What a hub's tasks.json allows and requires, in versions 2 to 6 of the hubverse schema."""

import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import pandas as pd

from compartments.hub.table import TARGET_DATES, as_text
from compartments.support.errors import CompartmentsError
from compartments.support.files import PathLike

_TYPES = ("logical", "integer", "double", "Date", "character")  # from the narrowest


class Choices(NamedTuple):
    """As text. A column that does not apply has only "", for a missing value."""

    required: tuple[str, ...]
    allowed: frozenset[str]
    listed: tuple[str, ...]  # the same, in the hub's order

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Self:
        required, optional = ([*map(as_text, entry.get(k) or [])] for k in ("required", "optional"))
        listed = (*required, *optional) or ("",)
        return cls(tuple(required), frozenset(listed), listed)


class Samples(NamedTuple):
    fewest: int
    most: int
    longest_id: float
    integer_ids: bool
    compound: tuple[str, ...] | None  # the columns that one trajectory holds constant


class OutputType(NamedTuple):
    is_required: bool
    ids: Choices
    samples: Samples | None
    whole: bool
    minimum: float
    maximum: float

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Self:
        ids, value = Choices.of(entry.get("output_type_id", {})), entry["value"]
        # Until version 4, a type was required if any of its ids was.
        samples, required = None, bool(ids.required)
        if own := entry.get("output_type_id_params"):
            compound, required = own.get("compound_taskid_set"), own.get("is_required", False)
            samples = Samples(
                int(own["min_samples_per_task"]), int(own["max_samples_per_task"]),
                float(own.get("max_length", "inf")), own["type"] == "integer",
                None if compound is None else tuple(compound),
            )  # fmt: skip
        return cls(
            entry.get("is_required", required), ids, samples, value["type"] == "integer",
            float(value.get("minimum", "-inf")), float(value.get("maximum", "inf")),
        )  # fmt: skip


class ModelTask(NamedTuple):
    columns: Mapping[str, Choices]
    outputs: Mapping[str, OutputType]
    days_ahead: int | None  # for each step of the horizon

    @classmethod
    def of(cls, entry: Mapping[str, Any]) -> Self:
        unit, *others = {x.get("time_unit", "") for x in entry.get("target_metadata") or [{}]}
        return cls(
            {name: Choices.of(own) for name, own in entry["task_ids"].items()},
            {name: OutputType.of(own) for name, own in entry["output_type"].items()},
            None if others else {"day": 1, "week": 7}.get(unit),
        )

    def takes(self, target: str) -> bool:
        return "target" not in self.columns or target in self.columns["target"].allowed


class Round(NamedTuple):
    column: str | None  # that holds the round's id
    ids: frozenset[str]
    model_tasks: tuple[ModelTask, ...]
    derived: frozenset[str]  # columns that follow from the others
    formats: tuple[str, ...]  # of files; none if they are unknown

    @classmethod
    def of(cls, entry: Mapping[str, Any], derived: list[str], formats: list[str]) -> Self:
        tasks, name = tuple(map(ModelTask.of, entry["model_tasks"])), entry["round_id"]
        follow = frozenset(entry.get("derived_task_ids") or derived)
        if any("horizon" in task.columns for task in tasks):  # a hub may say so only in its code
            follow |= set(TARGET_DATES)
        taken = tuple(entry.get("file_format") or formats)
        if not entry["round_id_from_variable"]:
            return cls(None, frozenset([str(name)]), tasks, follow, taken)
        ids = frozenset(x for task in tasks for x in task.columns[name].allowed)
        return cls(name, ids, tasks, follow, taken)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for task in self.model_tasks for name in task.columns))


@dataclass(frozen=True)
class Rules:
    rounds: tuple[Round, ...]
    types: Mapping[str, str]  # of each column, in the hubverse's words

    @classmethod
    def read(cls, path: PathLike) -> Self:
        fix = "Give the file hub-config/tasks.json as the hub publishes it."
        try:
            whole = json.loads(Path(path).read_bytes())
            derived = whole.get("derived_task_ids") or []
            formats = _formats(Path(path).with_name("admin.json"))
            rounds = tuple(Round.of(entry, derived, formats) for entry in whole["rounds"])
            return cls(rounds, _column_types(whole))
        except OSError as error:
            raise CompartmentsError(f"cannot read {path}: {error.strerror}. {fix}") from None
        except KeyError as error:
            raise CompartmentsError(f"{path} lacks the key {error}. {fix}") from None
        except (ValueError, TypeError, AttributeError, RecursionError, OverflowError) as error:
            raise CompartmentsError(f"{path} is no hub's list of tasks ({error}). {fix}") from None

    def round_of(self, date: pd.Timestamp) -> Round | None:
        """The one of that date, or else the only one."""
        only = self.rounds[0] if len(self.rounds) == 1 else None
        return next((own for own in self.rounds if as_text(date) in own.ids), only)


def _formats(admin: Path) -> list[str]:
    """Those of the whole hub. Its tasks.json may have been copied without this file."""
    try:
        return list(json.loads(admin.read_bytes())["file_format"])
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _column_types(whole: Mapping[str, Any]) -> dict[str, str]:
    """As hubData's create_hub_schema has them: the narrowest that holds every round's values."""
    found = defaultdict(set, output_type={"character"})
    for task in (task for own in whole["rounds"] for task in own["model_tasks"]):
        for name, entry in task["task_ids"].items():
            found[name] |= _types_in(entry)
        for output in task["output_type"].values():
            found["value"].add(output["value"]["type"])
            found["output_type_id"] |= _types_in(output.get("output_type_id", {}))
            if samples := output.get("output_type_id_params"):
                found["output_type_id"].add(samples["type"])
    if (declared := whole.get("output_type_id_datatype", "auto")) != "auto":
        found["output_type_id"] = {declared}
    elif not found["output_type_id"]:  # of means and medians alone
        found["output_type_id"] = {"character"}
    return {
        name: "character" if "Date" in own and len(own) > 1 else max(own, key=_TYPES.index)
        for name, own in found.items()
        if own
    }


def _types_in(entry: Mapping[str, Any]) -> set[str]:
    def of(value: Any) -> str:
        if isinstance(value, str):
            return "Date" if re.fullmatch(r"\d{4}-\d\d-\d\d", value) else "character"
        return {bool: "logical", int: "integer"}.get(type(value), "double")

    return {of(x) for key in ("required", "optional") for x in entry.get(key) or [] if as_text(x)}
