"""`compartments study fansy-fatality`."""

from typing import Annotated

import typer

from compartments.cli.fansy import hand_over
from compartments.cli.options import FolderOption
from compartments.cli.studies import results_folder


def command(
    country: Annotated[
        list[str] | None, typer.Option(help="As Johns Hopkins names it. Repeat for each.")
    ] = None,
    until: Annotated[str, typer.Option(help="The last date.")] = "2020-08-31",
    out: FolderOption = None,
) -> None:
    """The modified case fatality ratio by country."""
    from compartments.studies.fansy.fatality import COUNTRIES, fatality_by_country

    folder = results_folder(out, "fansy-fatality")
    hand_over(fatality_by_country(country or COUNTRIES, until=until), folder)
