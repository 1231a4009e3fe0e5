"""`compartments hub`: forecasts in the hubverse format."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from compartments.cli.options import (
    NOT_CONVERGED,
    FolderOption,
    JsonOption,
    ModelIdOption,
    ParquetOption,
    SamplesOption,
    SeedOption,
    TasksOption,
    assignments,
    fit_file,
    print_json,
    records,
)
from compartments.support.errors import CompartmentsError, check_known

if TYPE_CHECKING:
    import pandas as pd

FilesArgument = Annotated[
    list[Path], typer.Argument(metavar="FORECASTS...", help="Files, or folders of them.")
]
TargetOption = Annotated[str | None, typer.Option(help="Only this target.")]
_TRUTH = "What was observed: a table of date, location and value."

app = typer.Typer(
    help="Write, check, score and combine forecasts for a hub.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
def export(
    fit: Annotated[Path, typer.Argument(help="A saved fit, or the folder that holds fit.nc.")],
    target: Annotated[str, typer.Option(help="The hub's name for what is forecast.")],
    model_id: ModelIdOption,
    location: Annotated[
        list[str] | None,
        typer.Option(metavar="SERIES=CODE", help="A series and its place. Repeat for each."),
    ] = None,
    date: Annotated[
        str | None, typer.Option(help="The reference date; by default the first forecast.")
    ] = None,
    days: Annotated[float | None, typer.Option(help="How far ahead.")] = None,
    samples: SamplesOption = 0,
    tasks: TasksOption = None,
    parquet: ParquetOption = False,
    seed: SeedOption = None,
    out: FolderOption = None,
) -> None:
    """Forecast from a saved fit, and write it as a hub takes it."""
    from compartments.hub.export import from_forecast
    from compartments.hub.rules import Rules
    from compartments.hub.terms import levels_for
    from compartments.results.fit import load_fit

    places = dict(text.rpartition("=")[::2] for text in location or [])
    if "" in (*places, *places.values()) or len(places) < len(location or []):
        raise CompartmentsError("give each --location once, as in cases=US.")
    path = fit_file(fit)
    loaded = load_fit(path)
    forecast = loaded.forecast(days=days, draws=max(samples, 1000), seed=seed)
    export = partial(
        from_forecast, forecast, target=target, locations=places or None, reference_date=date,
        samples=samples,
    )  # fmt: skip
    table = export()
    if tasks is not None:
        levels = levels_for(Rules.read(tasks), table["reference_date"].iloc[0], target)
        if levels:
            table = export(levels=levels)
        elif samples:
            table = table[table["output_type"] == "sample"]
    _write_rounds(table, model_id, out or path.parent, parquet, tasks)
    raise typer.Exit(0 if loaded.converged else NOT_CONVERGED)


@app.command()
def check(
    forecasts: FilesArgument,
    tasks: Annotated[Path, typer.Option(metavar="JSON", help="The hub's tasks.json.")],
    as_json: JsonOption = False,
) -> None:
    """Say why a hub would reject each file, if it would."""
    from compartments.hub.files import files_in
    from compartments.hub.validation import check_forecasts

    found = {str(file): check_forecasts(file, tasks) for x in forecasts for file in files_in(x)}
    if as_json:
        print_json(found)
    else:
        for name, problems in found.items():
            print(f"{name}: {'invalid' if problems else 'valid'}", *problems, sep="\n  ")
    raise typer.Exit(int(any(found.values())))


@app.command()
def score(
    forecasts: FilesArgument,
    truth: Annotated[Path, typer.Option(help=_TRUTH)],
    baseline: Annotated[str | None, typer.Option(help="The model to compare with.")] = None,
    target: TargetOption = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="CODE", help="A location to leave out. Repeat it.")
    ] = None,
    by: Annotated[str | None, typer.Option(help="horizon, origin or location.")] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for each score, and a figure.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Score forecasts: WIS on both scales, relative WIS and coverage."""
    from compartments.hub.files import read_forecasts
    from compartments.hub.scoring import of_target, only_target, score_forecasts
    from compartments.hub.target_data import TargetData
    from compartments.studies.results import Results

    table = of_target(read_forecasts(*forecasts), target)
    if exclude:
        check_known("location", exclude, table["location"].unique() if "location" in table else [])
        table = table[~table["location"].isin(exclude)]
    observed = TargetData(truth, only_target(table)).latest()
    scored = score_forecasts(table, observed, baseline=baseline)
    summary = scored.summary(by=by)
    if out is not None:
        figures = {"scores": scored.plot()} if "horizon" in scored.scores else {}
        Results({"summary": summary, "scores": scored.scores}, figures).save(out)
    if as_json:
        print_json({"baseline": scored.baseline, "scores": records(summary.reset_index())})
    else:
        print(summary.to_string(float_format="{:.4g}".format))


@app.command()
def ensemble(
    forecasts: FilesArgument,
    model_id: ModelIdOption,
    method: Annotated[str, typer.Option(help="mean, median or linear_pool.")] = "mean",
    weight: Annotated[
        list[str] | None, typer.Option(metavar="MODEL=WEIGHT", help="Repeat for each model.")
    ] = None,
    by_scores: Annotated[
        bool, typer.Option("--by-scores", help="Weight each by its WIS in earlier rounds.")
    ] = False,
    recalibrate: Annotated[
        bool, typer.Option("--recalibrate", help="Correct it by its errors in earlier rounds.")
    ] = False,
    truth: Annotated[Path | None, typer.Option(help=_TRUTH)] = None,
    target: TargetOption = None,
    tasks: TasksOption = None,
    parquet: ParquetOption = False,
    out: FolderOption = None,
) -> None:
    """Combine models' forecasts, and write a file for each round."""
    from compartments import hub
    from compartments.hub.rules import Rules
    from compartments.hub.scoring import of_target, only_target
    from compartments.hub.target_data import TargetData
    from compartments.hub.terms import rounded_as_asked

    if (by_scores or recalibrate) != (truth is not None):
        raise CompartmentsError("--by-scores and --recalibrate need --truth, which is for them.")
    if by_scores and weight:
        raise CompartmentsError("give either --weight or --by-scores, but not both.")
    table = of_target(hub.read_forecasts(*forecasts), target)
    observed = None if truth is None else TargetData(truth, only_target(table)).before
    options: dict[str, Any] = {"method": method, "weights": assignments(weight, "a-b=2") or None}
    options |= {"weights": "scores", "truth": observed} if by_scores else {}
    # An earlier run's files may lie among the members'.
    combined = hub.ensemble(table[table["model_id"] != model_id], **options)
    if recalibrate and observed:
        combined = hub.recalibrate(combined, observed)
    if tasks is not None:
        combined = rounded_as_asked(combined, Rules.read(tasks))
    _write_rounds(combined, model_id, out or Path(), parquet, tasks)


def _write_rounds(
    table: "pd.DataFrame", model_id: str, folder: Path, parquet: bool, tasks: Path | None
) -> None:
    from compartments.hub.files import write_forecasts
    from compartments.hub.naming import file_name
    from compartments.hub.rules import Rules
    from compartments.hub.table import ROUND_DATES, dates_of

    rules = Rules.read(tasks) if tasks else Rules((), {})
    names = [own.column for own in rules.rounds if own.column]
    dated = [name for name in names if name in table and table[name].dtype.kind == "M"]
    for date, rows in table.groupby(dates_of(table, [*dated, *ROUND_DATES])):
        own = rules.round_of(date)
        named = min(own.ids) if own and own.column is None else date
        path = folder / file_name(named, model_id, parquet=parquet)
        write_forecasts(rows, path, tasks=tasks)
        print(f"Wrote {path}.")
