"""`compartments study siqfrd`."""

from typing import Annotated

import typer

from compartments.cli.options import FolderOption, SeedOption
from compartments.cli.studies import finish, results_folder


def command(
    state: Annotated[
        list[str] | None, typer.Option(help="California or Florida; by default both.")
    ] = None,
    priors: Annotated[
        str, typer.Option(help="duration or mixture (from our regression), or paper.")
    ] = "duration",
    detected: Annotated[float, typer.Option(help="The share found with more testing.")] = 0.8,
    out: FolderOption = None,
    seed: SeedOption = None,
) -> None:
    """Undetected COVID-19 in California and Florida, by the state-space SI(Q/F)RD model."""
    from compartments.studies.siqfrd_states import STATES, study_state

    folder, converged = results_folder(out, "siqfrd"), True
    for name in state or STATES:
        study = study_state(name.title(), priors=priors, detected=detected, seed=seed)
        study.write(folder / study.state)
        sizes = study.final_sizes().to_string(float_format="{:,.0f}".format)
        steps = study.steps.to_string(float_format="{:.4g}".format, header=False)
        print(f"{study.state}\n\n{study.fit}\n\n{steps}\n\nAfter two more years:\n{sizes}\n")
        converged &= study.fit.converged
    finish(folder, converged=converged)
