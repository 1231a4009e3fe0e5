"""`compartments new --data`: a starter's analysis file, fitted out for the user's own counts."""

import inspect
import math
import os
import textwrap
import tomllib
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from string import Template
from typing import Any

import pandas as pd
import tomli_w

from compartments.cli.analysis import Analysis
from compartments.data.periods import label
from compartments.data.read import read_counts, read_with_notes
from compartments.data.repairs import looks_cumulative
from compartments.support.errors import (
    CompartmentsError,
    CompartmentsWarning,
    check_known,
    located,
    shorten,
)

_FOLDER = Path(__file__).with_name("starter")
_OPTIONS = tuple(inspect.signature(read_counts).parameters)[1:]
# Their values are text, even if a column is called 2020 or a region 01.
_OF_TEXT = ("date", "columns", "where", "exclude", "by", "values", "encoding", "date_format")
_HOW = "Give an option as in --read dayfirst=true or --read where.State=Goa."
_REPAIR = "Give an option for reading as in --read negatives=redistribute."
_WEEKDAY = 'weekday = { kind = "Weekday", level = 1, scale = "HalfNormal(0.3)" }\n'
_ASSUMED = {
    "rt": "A constant share of infections become cases, and none is imported. Before the data, "
    "infections grew as the first counts do. No population is needed.",
    "incidence": "There is one wave in a closed population, all susceptible at first, with "
    "constant transmission and reporting. For anything else, use --starter rt.",
}
_TO_SET = {
    "rt": [
        "The generation time. Its mean of 5 days is a placeholder, and Rt depends on it.",
        "The delay from infection to the date of a case. Its mean of 5.4 days is a placeholder.",
    ],
    "incidence": [
        "The population. {population:,} is a placeholder, and the share reported depends on it.",
        "The generation time, which is days_latent + days_infectious. 2 + 3 days is a "
        "placeholder, and R0 depends on it.",
    ],
}


def analysis_for(file: Path, read: list[str], starter: str, folder: Path) -> tuple[str, str]:
    """The text of an analysis file in `folder`, and what to tell the user about it."""
    if starter not in _ASSUMED:
        raise CompartmentsError(
            f"--data goes with --starter rt or incidence. For {starter}, leave --data out, and "
            "then name your file under [data] in analysis.toml."
        )
    options = _options(read)
    column, options = _one_series(file, options)
    counts, notes = read_with_notes(file, options)
    cases, period = counts["cases"].dropna(), _period(file, counts)
    dated = isinstance(counts.index, pd.DatetimeIndex)
    for sentence in notes.sentences:
        if not dated and "year=" in sentence:  # the delays are in days, and these rows are not
            raise CompartmentsError(
                f"{file}: {sentence} A starter needs them, as in --read year=2024 --read weeks=iso."
            )
    if not dated and cases.index.min() >= 1800 and cases.index.max() <= 2100:
        raise CompartmentsError(
            f"{file}: its times look like years, and a starter needs days or weeks. Begin without "
            '--data, and give unit = "year" in analysis.toml. If they are days, count them from 1.'
        )
    is_total = any(word in column.casefold() for word in ("total", "cum"))
    if is_total and "cumulative" not in options and looks_cumulative(cases.to_numpy()):
        raise CompartmentsError(
            f"{file}: {column!r} never falls, and is named as a running total. Say whether it is "
            "one, with --read cumulative=true or --read cumulative=false."
        )
    weekday = dated and period == 1 and len(cases) >= 21
    population = 10 ** math.ceil(math.log10(10 * max(cases.sum(), 100)))
    level, growth = _outset(counts["cases"].loc[cases.index[0] :], period)

    kind = "new cases, not running totals or the number ill"
    if options.get("cumulative"):
        kind = "running totals of cases"
    assumed = [
        f"{column!r} holds {kind}. Each row covers "
        f"{'a day' if period == 1 else f'{period} days'}, from {label(cases.index[0])} to "
        f"{label(cases.index[-1])}.",
        "The latest counts are complete. If reports are still coming in, the trend will seem to "
        "fall: leave them out with until under [data].",
        _ASSUMED[starter],
    ]
    if not dated:
        assumed.append(
            "The times are numbers of DAYS. In any other unit the results would be wrong. For "
            "weeks, begin again as in --read year=2024 --read weeks=iso."
        )
    if weekday:
        assumed.append("Reporting differs by the day of the week.")
    to_set = [sentence.format(population=population) for sentence in _TO_SET[starter]]
    remarks = _listed("Assumed:", assumed) + _listed(
        "Still to set, at SET THIS (then delete that mark):", to_set
    )

    # The user's text enters only through the TOML writer, or as a comment of printable letters.
    text = "".join(f"# {line}\n" for line in remarks.splitlines())
    text += Template((_FOLDER / "own" / f"{starter}.toml").read_text(encoding="utf-8")).substitute(
        title=tomli_w.dumps({"title": _printable(f"{column} in {file.name}")}).rstrip(),
        data=tomli_w.dumps({"data": {"file": _path_from(folder, file), **options}}),
        population=f"{population:_}",
        log_first=f"{math.log(level):.1f}",
        growth=f"{growth:.2f}",
        every=max(7, period),
        weekday=_WEEKDAY if weekday else "",
        factor="weekday * " if weekday else "",
        ahead=14 if period == 1 else 4 * period,
    )
    _check(text, file, starter)
    plain = [sentence for sentence in notes.sentences if sentence not in notes.doubts]
    doubts = [*notes.doubts, "Settle these under [data] in analysis.toml."] if notes.doubts else []
    return text, _listed("Read:", plain) + _listed("Warnings:", doubts) + remarks


def _options(items: list[str]) -> dict[str, Any]:
    """OPTION=VALUE and OPTION.KEY=VALUE, as they would stand under [data]."""
    options: dict[str, Any] = {}
    for item in items:
        key, equals, text = item.partition("=")
        name, dot, inner = key.strip().partition(".")
        if not equals or item != item.encode(errors="replace").decode():
            raise CompartmentsError(f"--read takes OPTION=VALUE, but is {shorten(item)}. {_HOW}")
        check_known("option", [name], _OPTIONS)
        value: Any = {"True": True, "False": False}.get(text, text)
        if name in _OF_TEXT:
            value = text
        if name not in _OF_TEXT or text.startswith(("[", "{", '"', "'")):
            with suppress(ValueError, RecursionError):
                value = tomllib.loads(f"value = {text}")["value"]
        table = options.setdefault(name, {}) if dot else options
        if not isinstance(table, dict) or (inner if dot else name) in table:
            raise CompartmentsError(
                f'--read gives {key} twice. Give several values as a list, as in ["a", "b"].'
            )
        table[inner if dot else name] = value
    return options


def _one_series(file: Path, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The name of the counts, and options that call them `cases`, which no model's name hides."""
    if options.get("triangle") is not None:
        raise CompartmentsError(
            "for a nowcast, use --starter rt without --data, and then name your file under "
            "[data] in analysis.toml. Otherwise leave triangle out."
        )
    try:
        names = list(read_with_notes(file, options)[0].columns)
    except CompartmentsError as error:
        raise CompartmentsError(f"{error}\n{_HOW}" if file.is_file() else str(error)) from None
    if len(names) > 1:
        raise CompartmentsError(
            f"{file} has several columns of counts: {shorten(names, 300)}. Choose that of new "
            "cases with --read columns=NAME, or add some up with "
            """--read 'columns.cases=["A", "B"]'."""
        )
    given = options.get("columns")
    source = next(iter(given.values())) if isinstance(given, dict) else names[0]
    chosen = options | {"columns": {"cases": source}}
    if options.get("cumulative"):
        chosen["cumulative"] = True
    for repair in ("negatives", "spikes", "gaps"):
        if isinstance(options.get(repair), dict) and options[repair]:
            chosen[repair] = next(iter(options[repair].values()))
    return names[0], chosen


def _period(file: Path, counts: pd.DataFrame) -> int:
    period = counts.attrs["period"]
    if counts["cases"].count() < 3 or not counts["cases"].max() > 0:
        raise CompartmentsError(f"{file} has too few cases or rows to fit. Check its columns.")
    if not period or period != int(period):
        raise CompartmentsError(
            f"{file}: a starter needs rows that each cover the same whole number of days, such as "
            "days or weeks. If these do, say so as in --read period=7. For other times, begin "
            'without --data, and observe your counts with period = "since_last".'
        )
    return int(period)


def _outset(cases: pd.Series, period: int) -> tuple[float, float]:
    """The first week's cases in a day, and their daily growth rate until the second week."""
    rows = math.ceil(7 / period)
    # Adding 1 lets a week be empty. Whole weeks cancel any effect of the weekday.
    first, second = cases.iloc[:rows].mean() + 1, cases.iloc[rows : 2 * rows].mean() + 1
    growth = math.log(second / first) / (rows * period) if first > 0 and second > 0 else 0
    return max(first, 1) / period, min(max(growth, -0.2), 0.2)


def _path_from(folder: Path, file: Path) -> str:
    """Relative if the file is in or near the folder, so that they can be moved together."""
    path, start = file.parent.resolve() / file.name, folder.resolve()
    text = Path(os.path.relpath(path, start)) if path.is_relative_to(start.parent) else path
    if str(text) != str(text).encode(errors="replace").decode():
        raise CompartmentsError(f"the path {str(text)!r} is not Unicode text. Rename the file.")
    return text.as_posix()


def _check(text: str, file: Path, starter: str) -> None:
    """Refuses now, before anything is written, what the fit would refuse."""
    table = tomllib.loads(text)
    table["data"]["file"] = str(file.absolute())
    analysis = Analysis(_FOLDER / starter / "analysis.toml", table)
    with warnings.catch_warnings(), located(str(file)):
        warnings.simplefilter("ignore", CompartmentsWarning)  # the reader's are listed
        try:
            analysis.problem()
        except CompartmentsError as error:
            cause = str(error).removeprefix(f"{analysis.place}: ")
            raise CompartmentsError(f"{cause}\n{_REPAIR}") from None


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _listed(heading: str, sentences: Iterable[str]) -> str:
    lines = [
        textwrap.fill(
            _printable(x), 96, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
        )
        for x in sentences
    ]
    return "\n".join([heading, *lines, ""]) if lines else ""
