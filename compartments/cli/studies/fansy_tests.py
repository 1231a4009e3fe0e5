"""`compartments study fansy-tests`."""

from typing import Annotated

import typer

from compartments.cli.fansy import hand_over
from compartments.cli.options import FolderOption
from compartments.cli.studies import results_folder


def command(
    tests: Annotated[
        list[float] | None, typer.Option(help="A daily supply. Repeat for each.")
    ] = None,
    out: FolderOption = None,
) -> None:
    """The epidemic of SEIR-fansy's selection model, for several daily supplies of tests."""
    from compartments.studies.fansy.simulations import SUPPLIES, number_of_tests

    folder = results_folder(out, "fansy-tests")
    hand_over(number_of_tests(tests or SUPPLIES), folder)
