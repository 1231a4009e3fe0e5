"""`compartments study fansy`."""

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
    region: Annotated[str, typer.Option(help="India, Mumbai, or a state such as Delhi.")] = "India",
    wave: WaveOption = 1,
    out: FolderOption = None,
    seed: SeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """SEIR-fansy on one wave: the paper's fits beside the recommended one."""
    from compartments.studies.fansy.waves import analyse_wave

    folder = results_folder(out, f"fansy-{region.lower().replace(' ', '-')}-{wave}")
    with open_workers(workers, scheduler) as pool:
        results = analyse_wave(region, wave, seed=seed, workers=pool, folder=folder / "fits")
    hand_over(results, folder)
