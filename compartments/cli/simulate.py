"""`compartments simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from compartments.cli.options import (
    InitialOption,
    ModelArgument,
    SetOption,
    assignments,
    number_or_text,
    open_model,
)


def simulate(
    model: ModelArgument,
    end: Annotated[str, typer.Option(help="The last row: a time, or a date.")],
    values: SetOption = None,
    initial: InitialOption = None,
    start: Annotated[str, typer.Option(help="Row 0: a time, or a date.")] = "0",
    method: Annotated[str, typer.Option(help="ode, rk4 or difference.")] = "ode",
    step: Annotated[float | None, typer.Option(help="The time between rows.")] = None,
    unit: Annotated[str, typer.Option(help="The unit of the rates, among dates.")] = "day",
    substeps: Annotated[int, typer.Option(help="Fixed steps to a row.")] = 1,
    out: Annotated[Path | None, typer.Option(help="Write the CSV here, not to the screen.")] = None,
    figure: Annotated[Path | None, typer.Option(help="Draw it to a .pdf, .svg or .png.")] = None,
) -> None:
    """Run a model, and print each compartment and named flow as CSV."""
    from compartments.data.csv import csv_text, write_csv

    run = open_model(model).simulate(
        assignments(values),
        initial=assignments(initial),
        start=number_or_text(start),
        end=number_or_text(end),
        method=method,
        step=step,
        unit=unit,
        substeps=substeps,
    )
    if out:
        write_csv(run.to_frame(), out)
    else:
        print(csv_text(run.to_frame()), end="")
    if figure:
        from compartments.plots.style import save_figure

        save_figure(run.plot(), figure)
