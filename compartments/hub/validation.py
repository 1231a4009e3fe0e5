"""Checks a submission against a hub's rules."""

import os
from bisect import bisect
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from compartments.hub.naming import misnamed, round_named
from compartments.hub.parquet import wrong_types
from compartments.hub.reading import read_file
from compartments.hub.rules import ModelTask, OutputType, Round, Rules, Samples
from compartments.hub.spelling import misspelt
from compartments.hub.table import (
    MODEL,
    OUTPUT,
    ROUND_DATES,
    TARGET_DATES,
    as_texts,
    checked_table,
    described,
)
from compartments.support.errors import listing, shorten, suggestion
from compartments.support.files import PathLike

_KIND, _ID = OUTPUT[:2]
_SUM_TOLERANCE = 1.5e-8  # that of R's all.equal, which hubs use


def check_forecasts(forecasts: pd.DataFrame | PathLike, tasks: PathLike) -> list[str]:
    """Why a hub would reject one model's forecasts for one round; empty if it would not.

    It does not check the deadline, the model's metadata, or rules that a hub keeps in code.

    Args:
        forecasts: A table, or a file, whose name and column types are then checked too.
        tasks: The hub's tasks.json. An admin.json beside it says which formats it takes.

    >>> _ = Path("tasks.json").write_text('''{"rounds": [{
    ...     "round_id_from_variable": false, "round_id": "first", "model_tasks": [{
    ...         "task_ids": {"location": {"optional": ["01", "02"]}},
    ...         "output_type": {"mean": {"value": {"type": "double", "minimum": 0}}}}]}]}''')
    >>> row = {"location": "01", "output_type": "mean", "output_type_id": None, "value": -3}
    >>> check_forecasts(pd.DataFrame([row]), "tasks.json")
    ["A value must be at least 0: 1 row(s), as at location '01', output_type 'mean', value '-3'."]
    """
    rules = Rules.read(tasks)
    if not isinstance(forecasts, str | os.PathLike):
        return broken_rules(forecasts, rules, None)
    path, problems = Path(forecasts), []
    table, is_plain = read_file(path)
    if not is_plain:
        problems.append(
            "Save it as Parquet, or as CSV with commas and the header first, with its names in "
            "lower case and no column without one."
        )
    if path.suffix in (".parquet", ".arrow"):
        problems += wrong_types(path, rules.types)
    elif path.suffix == ".csv" and is_plain:
        problems += misspelt(path, rules.types)
    return [*problems, *misnamed(path), *broken_rules(table, rules, path)]


def broken_rules(forecasts: pd.DataFrame, rules: Rules, path: Path | None) -> list[str]:
    """By a table, and by the round and the format in the name of its file, if it has one."""
    table = checked_table(forecasts).drop(columns=MODEL, errors="ignore")
    text = as_texts(table.drop(columns="value")).assign(value=table["value"].astype(float))
    return list(_of_file(text, rules, path))


def _found(rule: str, rows: pd.DataFrame) -> Iterator[str]:
    if len(rows):
        yield f"{rule}: {len(rows):,} row(s), as at {described(rows.iloc[0])}."


def _of_file(table: pd.DataFrame, rules: Rules, path: Path | None) -> Iterator[str]:
    named = round_named(path) if path else None

    def id_in(own: Round) -> str | None:
        if own.column in table:
            return str(table[own.column].iloc[0])
        return named or (min(own.ids) if len(rules.rounds) == 1 else None)

    chosen = next((own for own in rules.rounds if id_in(own) in own.ids), None)
    if chosen is None:
        known = sorted(x for own in rules.rounds for x in own.ids)
        given = next(filter(None, map(id_in, rules.rounds)), None)
        after = bisect(known, given or "")
        yield (
            f"The hub has no round {shorten(given)}. Choose another, such as "
            f"{listing(known[max(after - 1, 0) : after + 1])}, or give a newer tasks.json."
        )
        return
    if named not in (None, id_in(chosen)):
        yield f"The file is named for the round {shorten(named)}, but holds {id_in(chosen)!r}."
    if path and chosen.formats and path.suffix[1:] not in chosen.formats:
        yield f"Save it in a format that the hub takes: {listing(chosen.formats)}."
    wanted = [*chosen.columns, *OUTPUT]
    if extra := [name for name in table if name not in wanted]:
        yield f"Remove the column(s) {listing(extra)}."
    if absent := [name for name in wanted if name not in table]:
        yield f"Add the column(s) {listing(absent)}."
        return
    if chosen.column and table[chosen.column].nunique() > 1:
        yield f"A file holds one round, but this has {listing(table[chosen.column].unique(), 3)}."
    yield from _of_round(table[wanted], chosen)


def _of_round(table: pd.DataFrame, own: Round) -> Iterator[str]:
    twice = table.duplicated([*own.columns, _KIND, _ID])
    yield from _found("A row repeats an earlier one", table[twice])
    table = table[~twice]
    faults = [_not_allowed(table, task, own.columns) for task in own.model_tasks]
    # A row that fits no task is judged by the one that it comes closest to.
    closest = np.argmin([fault.sum(axis=1) for fault in faults], axis=0)
    samples = []
    for number, (task, fault) in enumerate(zip(own.model_tasks, faults, strict=True)):
        rows, fault = table[closest == number], fault[closest == number]
        for name in fault.columns[fault.any()]:
            wrong = rows[name][fault[name]]
            hint = "" if name == _ID else suggestion(wrong.iloc[0], sorted(_allowed(task, name)))
            yield (
                f"The hub takes no {name} {listing(wrong.unique(), 3)} here: {len(wrong):,} "
                f"row(s), as at {described(rows[fault[name]].iloc[0])}. {hint}"
            ).strip()
        rows = rows[~fault.any(axis=1)]
        yield from _missing_tasks(rows, task, own)
        yield from _misdated(rows, task)
        for kind, output in task.outputs.items():
            yield from _of_output(rows, kind, output, own.columns)
            if output.samples and len(drawn := rows[rows[_KIND] == kind]):
                yield from _of_samples(drawn, output.samples, own)
                samples.append(drawn)
    if samples:
        yield from _of_all_samples(samples, own.columns)


def _allowed(task: ModelTask, name: str) -> frozenset[str]:
    if name == _KIND:
        return frozenset(task.outputs)
    return task.columns[name].allowed if name in task.columns else frozenset([""])


def _not_allowed(table: pd.DataFrame, task: ModelTask, columns: list[str]) -> pd.DataFrame:
    faults = {name: ~table[name].isin(_allowed(task, name)) for name in [*columns, _KIND]}
    faults[_ID] = pd.Series(False, table.index)
    for kind, output in task.outputs.items():
        if output.samples is None:
            faults[_ID] |= (table[_KIND] == kind) & ~table[_ID].isin(output.ids.allowed)
    return pd.DataFrame(faults)


def _lacking(present: pd.DataFrame, name: str, values: tuple[str, ...]) -> pd.DataFrame:
    """The rows that would give each combination of the other columns all these `values`."""
    others = present.drop(columns=name).assign(_one=1).drop_duplicates()
    needed = others.merge(pd.DataFrame({name: values}, dtype=str), how="cross").drop(columns="_one")
    joined = needed.merge(present.drop_duplicates(), how="left", indicator=True)
    return joined.loc[joined["_merge"] == "left_only", list(present)]


def _missing_tasks(rows: pd.DataFrame, task: ModelTask, own: Round) -> Iterator[str]:
    free = {name: x for name, x in task.columns.items() if name not in {*own.derived, own.column}}
    if rows.empty:
        fixed = all(x.required or x.allowed == {""} for x in free.values())
        if fixed and any(output.is_required for output in task.outputs.values()):
            example = pd.Series({name: x.required[0] for name, x in free.items() if x.required})
            yield f"Required forecasts are missing, such as that of {described(example)}."
        return
    for name, choices in free.items():  # even an optional output_type must have them all
        missing = _lacking(rows[[*free, _KIND]], name, choices.required)
        yield from _found(f"A required {name} is missing", missing)


def _misdated(rows: pd.DataFrame, task: ModelTask) -> Iterator[str]:
    first, last = (next((x for x in y if x in rows), None) for y in (ROUND_DATES, TARGET_DATES))
    if not (task.days_ahead and first and last and last in task.columns and "horizon" in rows):
        return
    starts, ends, allowed = (
        pd.to_datetime(x, format="%Y-%m-%d", errors="coerce")
        for x in (rows[first], rows[last], pd.Series(task.columns[last].listed))
    )
    # Where a hub's weeks end on another weekday than its rounds, it has a rule of its own.
    if ((allowed - starts.min()).dt.days % task.days_ahead == 0).any():
        days = task.days_ahead * pd.to_numeric(rows["horizon"], errors="coerce")
        rule = f"The {last} must be {task.days_ahead} day(s) a horizon after the {first}"
        yield from _found(rule, rows[((ends - starts).dt.days - days).abs() > 0])


def _of_output(
    every: pd.DataFrame, kind: str, output: OutputType, columns: list[str]
) -> Iterator[str]:
    if output.is_required:
        missing = _lacking(every[[*columns, _KIND]], _KIND, (kind,))
        yield from _found("A required output_type is missing", missing)
    rows = every[every[_KIND] == kind]
    if rows.empty:
        return
    values = rows["value"]
    yield from _found("A value must be a finite number", rows[~np.isfinite(values)])
    yield from _found(f"A value must be at least {output.minimum:g}", rows[values < output.minimum])
    yield from _found(f"A value must be at most {output.maximum:g}", rows[values > output.maximum])
    if output.whole:
        yield from _found("A value must be a whole number", rows[values % 1 > 0])
    missing = _lacking(rows[[*columns, _KIND, _ID]], _ID, output.ids.required)
    yield from _found("A required output_type_id is missing", missing)
    if kind == "pmf":
        totals = rows.groupby(columns)["value"].transform("sum")
        wrong = rows[abs(totals - 1) > _SUM_TOLERANCE]
        yield from _found(f"A task's probabilities must add up to 1 ± {_SUM_TOLERANCE}", wrong)
    elif kind in ("quantile", "cdf"):
        numbers = pd.to_numeric(rows[_ID], errors="coerce")
        places = rows[_ID].map(output.ids.listed.index) if numbers.isna().any() else numbers
        ordered = rows.loc[places.sort_values().index]
        falls = ordered.groupby(columns)["value"].diff() < 0
        yield from _found("Values must not fall as the output_type_id rises", ordered[falls])


def _of_samples(rows: pd.DataFrame, samples: Samples, own: Round) -> Iterator[str]:
    ids = rows[_ID]
    if samples.integer_ids:
        yield from _found("A sample's id must be an integer", rows[~ids.str.fullmatch(r"-?\d+")])
    yield from _found("A sample must have an id", rows[ids == ""])
    rule = f"A sample's id must have at most {samples.longest_id:g} characters"
    yield from _found(rule, rows[ids.str.len() > samples.longest_id])
    counts = rows.groupby(own.columns)[_ID].transform("size")
    rule = f"A task must have {samples.fewest} to {samples.most} samples"
    yield from _found(rule, rows[~counts.between(samples.fewest, samples.most)])
    free = [name for name in own.columns if name not in own.derived]
    # Samples may be joint over more than the hub asks, if all of them are.
    held = rows.groupby(_ID)[free].nunique().max() == 1
    compound = free if samples.compound is None else samples.compound
    if along := [name for name in free if not (name in compound and held[name])]:
        points = rows.groupby(along).ngroup()
        short = points.groupby(ids).transform("nunique") < points.nunique()
        yield from _found(f"Each sample must cover every {' and '.join(along)}", rows[short])


def _of_all_samples(by_task: list[pd.DataFrame], columns: list[str]) -> Iterator[str]:
    """`by_task` has the samples of each of the round's model_tasks."""
    rows, firsts = pd.concat(by_task), pd.concat(x.drop_duplicates(_ID) for x in by_task)
    rule = "Samples of different model_tasks, such as two targets, must have different ids"
    yield from _found(rule, rows[rows[_ID].isin(firsts[_ID][firsts[_ID].duplicated()])])
    counts = rows.groupby(columns)[_ID].transform("size")
    rule = f"Every task must have as many samples as the others, which have {counts.max()}"
    yield from _found(rule, rows[counts < counts.max()])
