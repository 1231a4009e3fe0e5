"""The forecasts of influenza admissions for FluSight, and their backtest."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from compartments.cli.options import ModelIdOption, ParquetOption, SamplesOption, TasksOption
from compartments.cli.studies.command import collected, reading_a_file, study
from compartments.support.errors import CompartmentsError, warn
from compartments.support.files import write_text

if TYPE_CHECKING:
    from compartments.studies.results import Results
    from compartments.support.parallel import Workers

LocationsOption = Annotated[Path, typer.Option(help="The hub's locations.csv, with populations.")]
CompletenessOption = Annotated[
    str | None,
    typer.Option(
        metavar="SHARES", help='The share reported, from the latest week back: "0.9,0.95", or "1".'
    ),
]
SeedOption = Annotated[int, typer.Option(help="Makes the run repeatable.")]


@study
def flusight(
    admissions: Annotated[Path, typer.Argument(help="The hub's target-hospital-admissions.csv.")],
    locations: LocationsOption,
    date: Annotated[str, typer.Option(help="The reference date, a Saturday.")],
    model_id: ModelIdOption = "compartments-ensemble",
    completeness: CompletenessOption = None,
    samples: SamplesOption = 0,
    tasks: TasksOption = None,
    parquet: ParquetOption = False,
    seed: SeedOption = 1,
) -> "Results":
    """Forecast influenza admissions in each US state, for the CDC's FluSight hub."""
    from compartments.cli.studies.flusight_report import overview, report
    from compartments.hub.files import write_forecasts
    from compartments.hub.naming import file_name
    from compartments.hub.table import as_date
    from compartments.studies.flusight import forecast_round, read_admissions, read_populations
    from compartments.studies.results import Results

    day = as_date(date, "--date")
    name = file_name(day, model_id, parquet=parquet)
    with collected() as doubts:
        with reading_a_file():
            counts, places = read_admissions(admissions, as_of=day), read_populations(locations)
        made = forecast_round(
            counts, places, day, completeness=_shares(completeness), samples=samples, seed=seed
        )
        if counts.index[-1] >= day:
            warn(
                "The file goes on past the reference date. Those rows are unused, but the earlier "
                "ones may have been revised since. If they are complete, give --completeness 1."
            )
    past = counts[counts.index < day]
    summary, page = overview(made, past, places), report(made, past, places, name, doubts, seed)
    return Results(
        {},
        details={"details/members": made.members},
        warnings=doubts,
        text=f"{summary.to_string()}\n\nThe hub's file is {name}, and the report is report.html.",
        others={
            name: partial(write_forecasts, made.forecasts, tasks=tasks),
            "report.html": partial(write_text, text=page),
        },
    )


@study
def flusight_backtest(
    versions: Annotated[
        Path, typer.Argument(help="The admissions as they stood before each round.")
    ],
    locations: LocationsOption,
    final: Annotated[
        Path | None, typer.Option(help="The admissions to score against; by default the latest.")
    ] = None,
    earlier_seasons: Annotated[
        bool,
        typer.Option(
            "--earlier-seasons", help="Take the weeks before the versions' first from --final."
        ),
    ] = False,
    since: Annotated[str | None, typer.Option(help="The first reference date.")] = None,
    until: Annotated[str | None, typer.Option(help="The last reference date.")] = None,
    completeness: CompletenessOption = None,
    seed: SeedOption = 1,
    workers: "Workers" = None,
) -> "Results":
    """Forecast each past round of FluSight from the data as they then stood, and score it."""
    from compartments.hub.target_data import TargetData
    from compartments.studies.flusight import read_admissions, read_populations
    from compartments.studies.flusight.backtest import past_forecasts, scored
    from compartments.studies.flusight.season import TARGET

    if earlier_seasons and final is None:
        raise CompartmentsError("--earlier-seasons takes them from --final. Give that file.")
    with reading_a_file():
        file, places = TargetData(versions, TARGET), read_populations(locations)
        dates, truth = file.rounds(since, until), read_admissions(final or versions)
    forecasts = past_forecasts(
        file, places, dates, history=truth if earlier_seasons else None,
        completeness=_shares(completeness), seed=seed, workers=workers,
    )  # fmt: skip
    return scored(forecasts, truth, len(dates))


def _shares(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(share) for share in text.split(",")]
    except ValueError:
        raise CompartmentsError(
            f"--completeness must be numbers with commas, as in 0.9,0.95, but is {text!r}."
        ) from None
