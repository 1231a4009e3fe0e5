"""One module for each `compartments study NAME`. Each holds a function called `command`."""

from pathlib import Path
from typing import Annotated

import typer

from compartments.cli.options import NOT_CONVERGED
from compartments.support.files import check_writable

# For studies whose fits take less time than a process takes to start.
QuickWorkersOption = Annotated[int, typer.Option(help="Local processes.")]


def results_folder(out: Path | None, default: str) -> Path:
    """Checked before the work, which may be long."""
    folder = out or Path(default)
    check_writable(folder)
    return folder


def finish(folder: Path, *, converged: bool = True) -> None:
    print(f"\nThe tables and figures are in {folder}.")
    raise typer.Exit(0 if converged else NOT_CONVERGED)
