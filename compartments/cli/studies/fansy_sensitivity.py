"""`compartments study fansy-sensitivity`."""

from compartments.cli.fansy import hand_over
from compartments.cli.options import (
    FolderOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    open_workers,
)
from compartments.cli.studies import results_folder


def command(
    out: FolderOption = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """SEIR-fansy refitted over the initial exposed, alpha_u, D_e and k."""
    from compartments.studies.fansy.waves import sensitivity

    folder = results_folder(out, "fansy-sensitivity")
    with open_workers(workers, scheduler) as pool:
        results = sensitivity(seed=seed, workers=pool)
    hand_over(results, folder)
