"""`compartments study fansy-states`."""

from typing import Annotated

import typer

from compartments.cli.fansy import WaveOption, hand_over
from compartments.cli.options import (
    FolderOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    open_workers,
)
from compartments.cli.studies import results_folder


def command(
    wave: WaveOption = 1,
    likelihood: Annotated[
        str, typer.Option(help="poisson, binomial, multinomial or negative-binomial.")
    ] = "negative-binomial",
    state: Annotated[list[str] | None, typer.Option(help="Only this one. Repeat for each.")] = None,
    out: FolderOption = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """SEIR-fansy in every Indian state. A rerun fits only what is missing."""
    from compartments.studies.fansy.waves import every_state

    folder = results_folder(out, f"fansy-states-{wave}")
    with open_workers(workers, scheduler) as pool:
        results = every_state(
            wave,
            likelihood=likelihood,
            states=state,
            seed=seed,
            workers=pool,
            folder=folder / "fits",
        )
    hand_over(results, folder)
