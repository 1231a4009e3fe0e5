"""`compartments study siqfrd`."""

from pathlib import Path
from typing import Annotated

import typer

from compartments.cli.options import NOT_CONVERGED, FolderOption, SeedOption


def command(
    states: Annotated[
        list[str] | None, typer.Argument(help="California or Florida; by default both.")
    ] = None,
    priors: Annotated[
        str, typer.Option(help="duration or mixture (from our regression), or paper.")
    ] = "duration",
    detected: Annotated[float, typer.Option(help="The share found with more testing.")] = 0.8,
    seed: SeedOption = None,
    out: FolderOption = None,
) -> None:
    """Undetected COVID-19 in California and Florida, by the state-space SI(Q/F)RD model."""
    from compartments.studies.siqfrd_states import STATES, study_state
    from compartments.support.files import check_writable

    folder, converged = out or Path("results"), True
    check_writable(folder)
    for state in states or STATES:
        study = study_state(state.title(), priors=priors, detected=detected, seed=seed)
        study.write(folder / study.state)
        sizes = study.final_sizes().to_string(float_format="{:,.0f}".format)
        steps = study.steps.to_string(float_format="{:.4g}".format, header=False)
        print(f"{study.state}\n\n{study.fit}\n\n{steps}\n\nAfter two more years:\n{sizes}\n")
        converged &= study.fit.converged
    print(f"Tables and figures are in {folder}.")
    raise typer.Exit(0 if converged else NOT_CONVERGED)
