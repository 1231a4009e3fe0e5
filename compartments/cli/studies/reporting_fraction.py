"""`compartments study reporting-fraction`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from compartments.cli.options import FolderOption, SchedulerOption, open_workers
from compartments.cli.studies import QuickWorkersOption, finish, results_folder
from compartments.support.errors import CompartmentsError, check_known, located


def command(
    file: Annotated[
        Path | None, typer.Argument(help="Cases, deaths and perhaps tests; by default India's.")
    ] = None,
    by: Annotated[str | None, typer.Option(help="The file's column of regions.")] = None,
    only: Annotated[list[str] | None, typer.Option(help="A region to keep. Repeat it.")] = None,
    date: Annotated[str | None, typer.Option(help="The file's column of dates.")] = None,
    cases: Annotated[str | None, typer.Option(help="The file's column of cases.")] = None,
    deaths: Annotated[str | None, typer.Option(help="The file's column of deaths.")] = None,
    tests: Annotated[str | None, typer.Option(help="The file's column of tests.")] = None,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="The file holds running totals.")
    ] = False,
    until: Annotated[str | None, typer.Option(help="The last date to use.")] = None,
    baseline: Annotated[
        list[float] | None,
        typer.Option(help="A true fatality ratio. Repeat it; by default 0.0138, 0.0066, 0.001."),
    ] = None,
    delay: Annotated[
        str | None, typer.Option(help='From case to death, as in "Gamma(2.4, 0.3)" or "0.5,0.5".')
    ] = None,
    deaths_reported: Annotated[float, typer.Option(help="The share of deaths counted.")] = 1.0,
    least_deaths: Annotated[int, typer.Option(help="Needed for a curve through time.")] = 100,
    quasi: Annotated[bool, typer.Option(help="Widen the bands by the extra scatter.")] = True,
    out: FolderOption = None,
    workers: QuickWorkersOption = 1,
    scheduler: SchedulerOption = None,
) -> None:
    """The fraction of cases reported, from deaths (Unnikrishnan et al. 2021)."""
    from compartments.studies.reporting import india_states, read_regions, reporting_fraction

    folder = results_folder(out, "reporting-fraction")
    columns = _given(cases=cases, deaths=deaths, tests=tests)
    if file is not None:
        totals = {"cumulative": True, "from_zero": True, "gaps": "redistribute"}
        regions = read_regions(
            file, region=by, columns=columns, date=date, until=until,
            **(totals if cumulative else {}),
        )  # fmt: skip
    elif columns or by or date or cumulative:
        raise CompartmentsError("columns and --cumulative describe your own file. Name the file.")
    else:
        regions = india_states(**_given(until=until))
    check_known("region", only or [], regions)
    with open_workers(workers, scheduler) as pool:
        result = reporting_fraction(
            {name: regions[name] for name in only or regions},
            deaths_reported=deaths_reported, least_deaths=least_deaths, quasi=quasi, workers=pool,
            **_given(baselines=baseline or None, delay=delay and _delay(delay)),
        )  # fmt: skip
    print(result)
    result.save(folder)
    finish(folder)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _delay(text: str) -> Any:
    from compartments.language.declarations import from_plain

    try:
        return [float(weight) for weight in text.split(",")]
    except ValueError:
        with located("--delay"):
            return from_plain(text)
