"""`compartments study tsir`."""

from pathlib import Path
from typing import Annotated

import typer

from compartments.cli.options import FolderOption
from compartments.cli.studies import finish, results_folder


def command(
    file: Annotated[
        Path | None,
        typer.Argument(help="Cases, births and population by generation; by default London's."),
    ] = None,
    date: Annotated[str | None, typer.Option(help="The column of dates or decimal years.")] = None,
    cases: Annotated[str, typer.Option(help="The column of cases.")] = "cases",
    births: Annotated[str, typer.Option(help="The column of births.")] = "births",
    population: Annotated[str | None, typer.Option(help="The column of the population.")] = None,
    seasons: Annotated[int, typer.Option(help="Transmission rates in a year.")] = 26,
    susceptible_share: Annotated[
        float | None, typer.Option(help="The mean share susceptible; by default the best fit.")
    ] = None,
    out: FolderOption = None,
) -> None:
    """Seasonal transmission of an endemic disease, such as measles, by the time-series SIR."""
    from compartments.data.csv import write_csv
    from compartments.data.read import read_counts
    from compartments.data.sources import public_file
    from compartments.studies.tsir import endemic_tsir

    folder = results_folder(out, "tsir")
    if file is None:
        file, date, population = public_file("measles_london_biweekly.csv"), "time", "pop"
    columns = {"cases": cases, "births": births, "population": population or "population"}
    data = read_counts(file, date=date, columns=columns)
    result = endemic_tsir(data, seasons=seasons, susceptible_share=susceptible_share)
    print(result.beta.to_string(float_format="{:.4g}".format))
    print(
        f"Exponent {result.alpha:.3f}. On average {result.susceptible_share:.1%} of people are "
        f"susceptible, and {result.series['reporting'].mean():.0%} of cases are reported."
    )
    write_csv(result.beta, folder / "transmission.csv")
    write_csv(result.series, folder / "series.csv")
    finish(folder)
