"""`compartments new`."""

from pathlib import Path
from typing import Annotated

import typer

from compartments.support.errors import CompartmentsError
from compartments.support.files import write_text

_STARTER = Path(__file__).with_name("starter")


def new(folder: Annotated[Path, typer.Argument(help="Where to write it.")]) -> None:
    """Write a starter analysis that works as it is: a model, data and an analysis file."""
    sources = sorted(_STARTER.iterdir())
    for source in sources:
        if (folder / source.name).exists():
            raise CompartmentsError(
                f"{folder / source.name} already exists, so nothing was written. Name a new folder."
            )
    for source in sources:
        write_text(folder / source.name, source.read_text(encoding="utf-8"))
    print(f"Wrote {', '.join(source.name for source in sources)} in {folder}. Next:")
    print(f"  compartments fit {folder / 'analysis.toml'}")
