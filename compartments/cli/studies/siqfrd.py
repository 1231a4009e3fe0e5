"""The study of SI(Q/F)RD, and the two regressions that its paper uses."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from compartments.cli.options import SeedOption
from compartments.cli.studies.command import (
    ByOption,
    DateOption,
    RegionsOption,
    UntilOption,
    reading_a_file,
    study,
)
from compartments.support.errors import check_known

if TYPE_CHECKING:
    from compartments.studies.results import Results
    from compartments.support.parallel import Workers


@study
def siqfrd(
    regions: RegionsOption = None,
    priors: Annotated[
        str, typer.Option(help="duration or mixture (from our regression), or paper.")
    ] = "duration",
    detected: Annotated[float, typer.Option(help="The share found with more testing.")] = 0.8,
    seed: SeedOption = None,
    workers: "Workers" = None,
) -> "Results":
    """Undetected COVID-19 in California and Florida, by the state-space SI(Q/F)RD model."""
    from compartments.studies.siqfrd.states import STATES, study_states

    states = list(dict.fromkeys(regions or STATES))
    return study_states(states, priors=priors, detected=detected, seed=seed, workers=workers)


@study
def tsir(
    file: Annotated[
        Path | None,
        typer.Argument(help="Cases, births and population by generation; by default London's."),
    ] = None,
    date: Annotated[str | None, typer.Option(help="The column of dates or decimal years.")] = None,
    cases: Annotated[str, typer.Option(help="The file's column of cases.")] = "cases",
    births: Annotated[str, typer.Option(help="The file's column of births.")] = "births",
    population: Annotated[str, typer.Option(help="The file's column of people.")] = "population",
    seasons: Annotated[int, typer.Option(help="Transmission rates in a year.")] = 26,
    susceptible_share: Annotated[
        float | None, typer.Option(help="The mean share susceptible; by default the best fit.")
    ] = None,
) -> "Results":
    """Seasonal transmission of an endemic disease, such as measles, by the time-series SIR."""
    from compartments.data.read import read_counts
    from compartments.data.sources import public_file
    from compartments.studies.tsir import endemic_tsir

    if file is None:
        file, date, population = public_file("measles_london_biweekly.csv"), "time", "pop"
    columns = {"cases": cases, "births": births, "population": population}
    with reading_a_file():
        data = read_counts(file, date=date, columns=columns)
    return endemic_tsir(data, seasons=seasons, susceptible_share=susceptible_share).results()


@study
def excess_deaths(
    file: Annotated[
        Path | None, typer.Argument(help="All deaths by date; by default California and Florida.")
    ] = None,
    by: ByOption = None,
    regions: RegionsOption = None,
    date: DateOption = None,
    deaths: Annotated[str, typer.Option(help="The file's column of deaths.")] = "deaths",
    onset: Annotated[str, typer.Option(help="The first date after the baseline.")] = "2020-03-01",
    until: UntilOption = None,
    seed: SeedOption = None,
    workers: "Workers" = 1,  # a fit takes less time than a process takes to start
) -> "Results":
    """Expected and excess deaths, from an overdispersed seasonal regression."""
    from compartments.data.read import read_counts
    from compartments.data.sources import public_file
    from compartments.studies.excess_deaths import excess_by_region

    if file is None:
        file, until = public_file("cdc_fluview_weekly_deaths_CA_FL.csv"), until or "2020-06-30"
        by, deaths = "SUB AREA", "TOTAL DEATHS"
    choice: Any = {"by": by, "values": deaths} if by else {"columns": {"all": deaths}}
    with reading_a_file():
        counts = read_counts(file, date=date, until=until, **choice)
    check_known("region", regions or [], counts.columns)
    chosen = counts[list(dict.fromkeys(regions or counts))]
    return excess_by_region(chosen, onset=onset, seed=seed, workers=workers)
