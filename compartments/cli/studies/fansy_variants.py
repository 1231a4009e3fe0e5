"""`compartments study fansy-variants`."""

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
    """SEIR-fansy's likelihoods and extensions, scored on a held-out month."""
    from compartments.studies.fansy.waves import compare_variants

    folder = results_folder(out, "fansy-variants")
    with open_workers(workers, scheduler) as pool:
        results = compare_variants(seed=seed, workers=pool)
    hand_over(results, folder)
