"""`compartments study fansy-tests`."""

from pathlib import Path
from typing import Annotated

import typer

from compartments.cli.fansy import hand_over
from compartments.cli.options import FolderOption


def command(
    tests: Annotated[
        list[float] | None, typer.Option(help="A daily supply. Repeat for each.")
    ] = None,
    out: FolderOption = None,
) -> None:
    """The epidemic of SEIR-fansy's selection model, for several daily supplies of tests."""
    from compartments.studies.fansy.simulations import SUPPLIES, number_of_tests

    hand_over(number_of_tests(tests or SUPPLIES), out or Path("fansy-tests"))
