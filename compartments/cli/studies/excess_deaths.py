"""`compartments study excess-deaths`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from compartments.cli.options import FolderOption, SchedulerOption, open_workers
from compartments.cli.studies import QuickWorkersOption, finish, results_folder
from compartments.support.errors import CompartmentsError, warn


def command(
    file: Annotated[
        Path | None, typer.Argument(help="All deaths by date; by default California and Florida.")
    ] = None,
    since: Annotated[str, typer.Option(help="The first date after the baseline.")] = "2020-03-01",
    until: Annotated[str | None, typer.Option(help="The last date to use.")] = None,
    by: Annotated[str | None, typer.Option(help="The file's column of regions.")] = None,
    date: Annotated[str | None, typer.Option(help="The file's column of dates.")] = None,
    deaths: Annotated[str, typer.Option(help="The file's column of deaths.")] = "deaths",
    out: FolderOption = None,
    workers: QuickWorkersOption = 1,
    scheduler: SchedulerOption = None,
) -> None:
    """Expected and excess deaths, from an overdispersed seasonal regression."""
    import pandas as pd

    from compartments.data.csv import write_csv
    from compartments.data.read import read_counts
    from compartments.data.sources import public_file
    from compartments.studies.excess_deaths import excess_deaths
    from compartments.support.parallel import Failure, run_all

    folder = results_folder(out, "excess-deaths")
    if file is None:
        file, until = public_file("cdc_fluview_weekly_deaths_CA_FL.csv"), until or "2020-06-30"
        by, deaths = "SUB AREA", "TOTAL DEATHS"
    choice: Any = {"by": by, "values": deaths} if by else {"columns": {"all": deaths}}
    counts = read_counts(file, date=date, until=until, **choice)
    tables = [counts[name].to_frame("deaths") for name in counts]
    with open_workers(workers, scheduler) as pool:
        outcomes = run_all(partial(excess_deaths, since=since), tables, workers=pool)
    results = {}
    for name, outcome in zip(counts, outcomes, strict=True):
        if isinstance(outcome, Failure):
            warn(f"{name}: {outcome.reason}")
            continue
        results[name] = outcome.table
        for message in outcome.fit.warnings:
            warn(f"{name}: {message}")
        total, lower, upper = outcome.total
        print(f"{name}: {total:,.0f} excess deaths (95% limits {lower:,.0f} to {upper:,.0f}).")
    if not results:
        raise CompartmentsError("no region has a result. See the warnings above.")
    write_csv(pd.concat(results, names=["region", "time"]), folder / "excess_deaths.csv")
    _draw(results, since, folder / "excess_deaths.png")
    finish(folder, converged=all(not isinstance(o, Failure) and o.fit.converged for o in outcomes))


def _draw(tables: dict[Any, Any], since: str, path: Path) -> None:
    from compartments.plots.series import draw_bands
    from compartments.plots.style import save_figure

    shown = dict(list(tables.items())[:20])
    levels = {"lower": 0.025, "expected": 0.5, "upper": 0.975}
    figure = draw_bands(
        {name: table[list(levels)].rename(columns=levels) for name, table in shown.items()},
        observed={name: table["observed"] for name, table in shown.items()},
        divider=since,
    )
    renamed = {"median": "expected", "end of data": "end of baseline"}
    for text in figure.legends[0].get_texts():
        text.set_text(renamed.get(text.get_text(), text.get_text()))
    save_figure(figure, path)
