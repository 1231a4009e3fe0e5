"""`compartments study fansy-selection`."""

from typing import Annotated

import typer

from compartments.cli.fansy import ReplicatesOption, hand_over
from compartments.cli.options import (
    FolderOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    open_workers,
)
from compartments.cli.studies import results_folder


def command(
    replicates: ReplicatesOption = 1000,
    tests: Annotated[float, typer.Option(help="The daily supply of tests.")] = 20_000,
    out: FolderOption = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Simulate testing by symptoms, and fit the SEIR-fansy model that ignores it."""
    from compartments.studies.fansy.simulations import selection

    folder = results_folder(out, "fansy-selection")
    with open_workers(workers, scheduler) as pool:
        results = selection(replicates=replicates, tests=tests, seed=seed, workers=pool)
    hand_over(results, folder)
