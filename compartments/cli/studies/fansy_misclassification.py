"""`compartments study fansy-misclassification`."""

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
    process: Annotated[
        bool, typer.Option(help="Draw from the chain, and not from the fitted likelihood.")
    ] = True,
    rate: Annotated[
        list[float] | None, typer.Option(help="A rate to fit with; by default 0, 0.15 and 0.3.")
    ] = None,
    out: FolderOption = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Simulate 30% false negatives, and fit SEIR-fansy with the wrong rate and the right one."""
    from compartments.studies.fansy.simulations import FITTED_RATES, misclassification

    folder = results_folder(out, "fansy-misclassification")
    with open_workers(workers, scheduler) as pool:
        results = misclassification(
            replicates=replicates,
            process=process,
            rates=rate or FITTED_RATES,
            seed=seed,
            workers=pool,
        )
    hand_over(results, folder)
