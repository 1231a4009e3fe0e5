"""What the SEIR-fansy commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compartments.cli.studies import finish

if TYPE_CHECKING:
    from compartments.studies.fansy.results import Results

WaveOption = Annotated[
    int, typer.Option(help="1 (April 2020 to January 2021) or 2 (February to June 2021).")
]
ReplicatesOption = Annotated[int, typer.Option(help="How many data sets to simulate.")]


def hand_over(results: "Results", folder: Path) -> None:
    results.save(folder)
    print(results)
    finish(folder, converged=results.converged)
