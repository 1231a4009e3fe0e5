"""Reads a surveillance table into counts by date."""

import datetime
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from compartments.data import grid
from compartments.data.encodings import GUESSED
from compartments.data.extract import Extraction
from compartments.data.files import open_table
from compartments.data.header import from_frame, with_header
from compartments.data.lags import AS_OF, with_triangle
from compartments.data.options import as_list, checked_options
from compartments.data.periods import UNEVEN, declares_period, label, reporting_period, spacing
from compartments.data.published import published_by
from compartments.data.repairs import Repair
from compartments.data.restarts import Restarts, says_year_to_date
from compartments.data.table import Notes, Table
from compartments.language.labels import same_labels
from compartments.support.arrays import Integers
from compartments.support.errors import CompartmentsError, shorten, warn
from compartments.support.files import PathLike

Time: TypeAlias = datetime.date | str | float
Choice: TypeAlias = str | Mapping[str, str] | None


def read_counts(
    source: PathLike | pd.DataFrame,
    *,
    date: str | Sequence[str] | None = None,
    columns: Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    where: Mapping[str, Any] | None = None,
    exclude: Mapping[str, Any] | None = None,
    rows: Sequence[int] | None = None,
    by: str | None = None,
    values: str | None = None,
    duplicates: Literal["sum", "count", "first", "last", "keep"] | None = None,
    as_of: Time | Mapping[str, Time] | None = None,
    triangle: int | None = None,
    cumulative: bool | Sequence[str] = False,
    from_zero: bool = False,
    restart_dates: Sequence[Time] | None = None,
    since: Time | None = None,
    until: Time | None = None,
    negatives: Choice = None,
    spikes: Choice = None,
    spike_dates: Sequence[Time] | None = None,
    gaps: Choice = None,
    period: float | None = None,
    dated: Literal["start", "end"] | None = None,
    dayfirst: bool | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    season_start: int | None = None,
    year: int | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] | None = None,
    sheet: str | int | None = None,
    header: int | Sequence[int] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> pd.DataFrame:
    """The reader of surveillance files: a table as it was published, as counts by date.

    The result holds floats, with NaN for what is missing, and a row for each period, labelled by
    its last day. `attrs["period"]` is the period and `attrs["notes"]` says what was done. What the
    file leaves ambiguous is refused, with the option that settles it. docs/data.md has recipes.

    Args:
        source: The path of delimited text, a workbook, JSON or Parquet; or a DataFrame.
        date: The column of dates, or those of a year and a week or month. Default: found.
        columns: The columns to read, or new names mapped to them; a list under one name is added
            up. Default: all that hold numbers.
        where: Columns mapped to the value, or values, of the rows to keep. Default: all rows.
        exclude: The same, for rows to leave out. Default: none.
        rows: The first and last row to keep, counted from 1 below the header. Default: all.
        by: A column, each of whose values gets a series. Default: none.
        values: With `by`, the column of counts. Default: the only one that holds numbers.
        duplicates: What several rows for one date mean: "sum", "first", "last", "count" if each
            is one case, or "keep" for replicates, which get no repairs. Default: they are refused.
        as_of: For a table of versions or reports, the day on which to read the counts as they
            stood; the column that dates the versions, to read the latest; or that column mapped to
            the day. A row replaces earlier ones for its date, or with `duplicates` as "sum" or
            "count" adds to them. Default: the table has no versions.
        triangle: With `as_of`, the longest lag of the reporting triangle, in days. A series NAME
            gains "NAME@0", "NAME@1" and so on, its counts so long after each row's date, and
            "NAME@age", the time from that date to the version read. Default: no triangle.
        cumulative: True, or a list of columns, to difference running totals. Default: False.
        from_zero: Whether the first running total counts in its own row. Default: False.
        restart_dates: The rows in which running totals start again from 0, as in a new year, or
            an empty list if they never do. Default: found.
        since: The first date, or time, to keep. Default: the file's first.
        until: The last date, or time, to keep. Default: the file's last.
        negatives: "keep", "drop" or "redistribute" for negative counts, or these by column.
            Default: kept, with a warning.
        spikes: The same, for backlogs. Default: kept, with a warning.
        spike_dates: The dates of the backlogs. Default: found.
        gaps: "keep", "zero" or "redistribute" for missing values, or these by column. Default:
            kept, but "zero" in a list of cases.
        period: The time that a row covers, in days for dates. Default: the rows' spacing.
        dated: Whether a row's date is the "start" or the "end" of its period. Default: the end,
            unless the file says otherwise.
        dayfirst: Whether 01/02/2020 is 1 February. Default: as the other dates show.
        weeks: "iso" (ending on Sunday) or "mmwr" (on Saturday). Default: as the file shows.
        season_start: The first week of a season such as 2019-20. Default: 40.
        year: The year of weeks, months or days that have none; if they run into the next, the
            first. Default: with `weeks`, the one in the title.
        date_format: The dates' spelling, in the codes of `strptime`. Default: recognised.
        decimal: The decimal mark, "." or ",". Default: as the file's numbers show.
        missing: More values that mean no count or no date. Default: blanks, NA and the like.
        sheet: A workbook's sheet, by name or by number from 1, or the key that holds JSON records.
            Default: the only one of numbers.
        header: The header's line or lines, from 1, or 0 if there is none. Default: found.
        encoding: The text's encoding, such as "cp1252". Default: detected.
        separator: The character between cells. Default: detected.

    >>> from pathlib import Path
    >>> _ = Path("flu.csv").write_text("Datum;Summe\\n13.01.2020;1.190,0\\n14.01.2020;1.204,0\\n")
    >>> read_counts("flu.csv", columns={"cases": "Summe"}, cumulative=True)["cases"].tolist()
    [nan, 14.0]
    """
    given = dict(locals())
    del given["source"]
    counts, notes = read_with_notes(source, given)
    if notes.doubts:
        counts.attrs["doubts"] = notes.doubts
        more = len(notes.doubts) - 5
        rest = [f'{more} more such notes are in attrs["notes"].'] if more > 0 else []
        warn("\n".join(notes.doubts[:5] + rest))
    return counts


def read_with_notes(source: object, given: Mapping[str, Any]) -> tuple[pd.DataFrame, Notes]:
    """`read_counts`, for a caller that shows the doubts itself."""
    options, notes = checked_options(given), Notes()
    if not isinstance(source, str | os.PathLike | pd.DataFrame | pd.Series):
        raise CompartmentsError(f"the data must be a path or a DataFrame, not {shorten(source)}.")
    with _explained(source, notes):
        extraction = _extraction(_table(source, options, notes), options, notes)
        if options["duplicates"] == "keep":
            return _replicates(extraction, source), notes
        full = _on_grid(extraction, source)
        counts = _repaired(full, extraction)
    counts.attrs = {**full.attrs, "notes": notes.sentences}
    if extraction.versions:
        counts.attrs[AS_OF] = dict.fromkeys(full.columns, float(extraction.versions.day))
    if "period" in full.attrs:
        # These let reporting_period see that the user has since resampled or thinned the rows.
        counts.attrs["period_as_read"] = full.attrs["period"]
        counts.attrs["spacing_as_read"] = spacing(counts.index)
    else:
        counts.attrs |= {"period": None, "period_as_read": UNEVEN}
    return counts, notes


@contextmanager
def _explained(source: object, notes: Notes) -> Iterator[None]:
    """Adds to an error the file's name, and any guess at its encoding, which may be the cause."""
    try:
        yield
    except CompartmentsError as error:
        place = f"{source}: " if isinstance(source, str | os.PathLike) else ""
        guesses = [sentence for sentence in notes.sentences if sentence.startswith(GUESSED)]
        raise CompartmentsError(" ".join([f"{place}{error}", *guesses])) from None


def _table(source: Any, options: Mapping[str, Any], notes: Notes) -> Table:
    of_files = {name: options[name] for name in ("sheet", "encoding", "separator")}
    if isinstance(source, pd.DataFrame | pd.Series):
        for name in (*of_files, "header"):
            if options[name] is not None:
                raise CompartmentsError(f"{name} applies to a file, not a DataFrame. Leave it out.")
        return from_frame(pd.DataFrame(source))
    header = None if options["header"] is None else as_list(options["header"])
    table = open_table(source, notes, expected=str(options), **of_files)
    if not table.names:
        return with_header(table, header, notes, of_cases=options["duplicates"] == "count")
    if header is not None:
        raise CompartmentsError("its records name their own fields. Leave header out.")
    return table


def _extraction(table: Table, options: Mapping[str, Any], notes: Notes) -> Extraction:
    if options["as_of"] is None:
        return Extraction(table, options, notes)
    published = published_by(table, options, notes)
    return Extraction(published.table, published.options, notes, published)


def _replicates(extraction: Extraction, source: Any) -> pd.DataFrame:
    frame, options = extraction.frame(), extraction.options
    if extraction.first_days:
        raise CompartmentsError(
            'with duplicates="keep", date each row by its own time or last day.'
        )
    if _has_times_of_day(extraction, source):
        extraction.notes.add(
            "The times of day are dropped, so rows of one date become replicates. To keep them, "
            "give the times as numbers, or give Problem a DataFrame with timestamps as its index.",
            doubt=True,
        )
    frame = frame.iloc[grid.window(frame.index, options["since"], options["until"])]
    frame.attrs = {"notes": extraction.notes.sentences, "period": None, "period_as_read": UNEVEN}
    return frame


def _has_times_of_day(extraction: Extraction, source: Any) -> bool:
    cells = [x for name in extraction.date_names for x in extraction.table.column(name).values]
    if isinstance(source, pd.DataFrame | pd.Series):  # its table holds only their dates
        given = pd.DataFrame(source)
        columns = [given.index, *(x for name, x in given.items() if name in extraction.date_names)]
        cells += [str(x) for column in columns if column.dtype.kind == "M" for x in column.unique()]
    clocks = (re.search(r"(\d\d?):(\d\d)", str(cell)) for cell in cells)
    return any(clock and int(clock[1] + clock[2]) for clock in clocks)


def _on_grid(extraction: Extraction, source: Any) -> pd.DataFrame:
    frame = extraction.frame()
    options, dates, notes = extraction.options, extraction.dates, extraction.notes
    period = options["period"] or dates.period
    declared = isinstance(source, pd.DataFrame | pd.Series) and declares_period(source)
    if not period and declared and same_labels(frame.index, source.index):
        period = reporting_period(source)
    versions = extraction.versions
    if not period and not dates.monthly:
        if options["duplicates"] == "count":
            period = grid.period_of_cases(frame.index)
        elif versions and versions.adds:
            period = grid.period_of_reports(frame.index)
    dated = options["dated"] or ("start" if extraction.first_days else None)
    to_grid = partial(
        grid.on_grid, notes=notes, period=period, monthly=dates.monthly,
        dated=None if dates.by_ends else dated,
    )  # fmt: skip
    full = versions.on_grid(frame.index, to_grid) if versions else to_grid(frame)
    filling = any(
        extraction.wanted.choice("gaps", name) in ("zero", "redistribute") for name in full
    )
    if filling and "period" not in full.attrs:
        notes.add("With no period, absent rows cannot be filled in. Give period=.", doubt=True)
    plain = [
        n
        for n in full
        if not extraction.wanted.is_cumulative(n) and not extraction.wanted.choice("gaps", n)
    ]
    if plain and not options["period"] and not extraction.spans:
        inside = grid.between(full.index, options["since"], options["until"])
        grid.check_longer_rows(full.loc[inside, plain], notes)
    return full


def _repaired(full: pd.DataFrame, extraction: Extraction) -> pd.DataFrame:
    options, notes = extraction.options, extraction.notes
    kept = grid.window(full.index, options["since"], options["until"])
    index, absent = full.index[kept], full.isna().all(axis=1).to_numpy()[kept]
    named = _named_rows(index, options["spike_dates"], "spike_dates")
    restarts, stated = _restarts(full, extraction), extraction.stated_restarts
    result, chosen = {}, options["restart_dates"] is not None
    for name in full.columns:
        values = full[name].to_numpy(dtype=float, copy=True)
        cumulative, gaps = (
            extraction.wanted.is_cumulative(name),
            extraction.wanted.choice("gaps", name),
        )
        # These come before the cut, since a report may cover rows on both sides of it.
        uncut = Repair(name, full.index, values, notes)
        if cumulative:
            uncut.difference(gaps, restarts[name], from_zero=options["from_zero"])
        elif gaps == "redistribute":
            uncut.spread_over_gaps()
        repair = Repair(name, index, values[kept], notes)
        if not cumulative:
            repair.notice_running_total(
                None if stated is None else index.isin(stated),
                year_to_date=says_year_to_date(extraction.wanted.heading(name)),
            )
        elif extraction.wanted.choice("negatives", name) == "redistribute" and not chosen:
            repair.notice_deep_falls(full[name].to_numpy(dtype=float)[kept])
        repair.gaps(gaps, absent=absent, cumulative=cumulative)
        repair.negatives(extraction.wanted.choice("negatives", name))
        repair.spikes(extraction.wanted.choice("spikes", name), named)
        result[name] = repair.values
    counts = pd.DataFrame(result, index=index)
    if not counts.notna().to_numpy().any():
        raise CompartmentsError("every value is missing. Check columns, where and cumulative.")
    if extraction.versions and options["triangle"] is not None:
        return with_triangle(counts, full, extraction.versions, restarts)
    return counts


def _restarts(full: pd.DataFrame, extraction: Extraction) -> dict[str, Integers]:
    names = [name for name in full if extraction.wanted.is_cumulative(name)]
    given = _named_rows(full.index, extraction.options["restart_dates"], "restart_dates")
    if given is not None or not names:
        return dict.fromkeys(names, given)
    stated = extraction.stated_restarts
    finder = Restarts(
        full.index, extraction.notes, [] if stated is None else list(stated),
        extraction.new_seasons(), alike=extraction.grouped,
    )  # fmt: skip
    columns = {name: full[name].to_numpy(dtype=float) for name in names}
    return finder.find(columns, {name: extraction.wanted.heading(name) for name in names})


def _named_rows(index: pd.Index, dates: Sequence[Time] | None, option: str) -> Any:
    if dates is None:
        return None
    times = [grid.as_time(date, index, f"each of {option}") for date in dates]
    for time in times:
        if time not in index:
            raise CompartmentsError(f"{option}: there is no row for {label(time)}. Correct it.")
    return np.unique(index.get_indexer(times))
