"""The study of the fraction of cases reported."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from compartments.cli.studies.command import (
    ByOption,
    DateOption,
    RegionsOption,
    UntilOption,
    reading_a_file,
    study,
)
from compartments.support.errors import CompartmentsError, check_known, located

if TYPE_CHECKING:
    from compartments.studies.results import Results
    from compartments.support.parallel import Workers


@study
def reporting_fraction(
    file: Annotated[
        Path | None, typer.Argument(help="Cases, deaths and perhaps tests; by default India's.")
    ] = None,
    by: ByOption = None,
    regions: RegionsOption = None,
    date: DateOption = None,
    cases: Annotated[str | None, typer.Option(help="The file's column of cases.")] = None,
    deaths: Annotated[str | None, typer.Option(help="The file's column of deaths.")] = None,
    tests: Annotated[str | None, typer.Option(help="The file's column of tests.")] = None,
    cumulative: Annotated[
        bool, typer.Option("--cumulative", help="The file holds running totals.")
    ] = False,
    until: UntilOption = None,
    baseline: Annotated[
        list[float] | None,
        typer.Option(
            metavar="RATIO", help="A true fatality ratio. Repeat it, or have the paper's."
        ),
    ] = None,
    delay: Annotated[
        str | None, typer.Option(help='From case to death, as "Gamma(SHAPE, RATE)" or "0.5,0.5".')
    ] = None,
    deaths_reported: Annotated[float, typer.Option(help="The share of deaths counted.")] = 1.0,
    least_deaths: Annotated[int, typer.Option(help="Needed for a curve through time.")] = 100,
    quasi: Annotated[bool, typer.Option(help="Widen the bands by the overdispersion.")] = True,
    workers: "Workers" = 1,  # a fit takes less time than a process takes to start
) -> "Results":
    """The fraction of cases reported, from deaths (Unnikrishnan et al. 2021)."""
    from compartments.studies import reporting

    columns = _given(cases=cases, deaths=deaths, tests=tests)
    if file is not None:
        totals = {"cumulative": True, "from_zero": True, "gaps": "redistribute"}
        options = {"date": date, "until": until} | (totals if cumulative else {})
        with reading_a_file():
            tables = reporting.read_regions(file, by=by, columns=columns, **options)
    elif columns or by or date or cumulative:
        raise CompartmentsError("columns and --cumulative describe your own file. Name the file.")
    else:
        tables = reporting.india_states(**_given(until=until))
    check_known("region", regions or [], tables)
    return reporting.reporting_fraction(
        {name: tables[name] for name in regions or tables},
        deaths_reported=deaths_reported, least_deaths=least_deaths, quasi=quasi, workers=workers,
        **_given(baselines=baseline or None, delay=delay and _delay(delay)),
    ).results()  # fmt: skip


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _delay(text: str) -> Any:
    from compartments.language.plain import from_plain

    try:
        return [float(weight) for weight in text.split(",")]
    except ValueError:
        with located("--delay"):
            return from_plain(text)
