"""Runs an analysis, or each of its regions, and writes what comes of it.

A worker returns its files as bytes, so it needs no disk in common with the command.
"""

import json
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import pandas as pd

from compartments.cli.analysis import Analysis
from compartments.cli.doubts import placeholders_in
from compartments.cli.results import RECORD, Results, results_of
from compartments.data.csv import write_csv
from compartments.plots.style import DRAWING
from compartments.problem import Problem
from compartments.results.fit import Fit
from compartments.results.storage import fingerprint, settings_of
from compartments.support.errors import CompartmentsError, located, silenced
from compartments.support.file_names import file_names
from compartments.support.files import check_writable, replacing
from compartments.support.parallel import Failure, Workers
from compartments.workflows.jobs import Job, for_task, run_jobs


@dataclass(frozen=True, eq=False, kw_only=True)
class ReportJob(Job):
    """A job whose result is a folder of files, and whose sampler keeps a checkpoint there."""

    problem: Problem
    source: Analysis
    forecast: Mapping[str, Any] | None
    placeholders: Sequence[str] = ()  # a doubt about them, if the file has any

    @classmethod
    def of(cls, analysis: Analysis, changes: Mapping[str, Any]) -> Self:
        problem = analysis.problem()
        estimator = analysis.estimator(problem, **changes)
        if analysis.region is not None and estimator.seed is not None:
            estimator = for_task(estimator, analysis.region)
        return cls(
            estimator, problem=problem, source=analysis, forecast=analysis.forecast(),
            placeholders=placeholders_in(analysis.path),
        )  # fmt: skip

    @property
    def identity(self) -> str:
        forecast, title = json.dumps(self.forecast, default=str), self.source.title
        further = {"forecast": forecast, "title": title, "release": version("compartments")}
        further |= {"placeholders": " ".join(self.placeholders)} if self.placeholders else {}
        return fingerprint(self.problem, settings_of(self.estimator) | further)

    def run(self, keeping: bool = True) -> tuple[Results, None]:
        source, checkpoint = self.source, getattr(self.estimator, "checkpoint", None)
        if checkpoint and Path(checkpoint).exists():
            print(f"Resuming an earlier run of {source.place}.", file=sys.stderr)
        with silenced():  # the results begin with the warnings
            with located(source.place):
                fit = self.estimator.fit(self.problem)
            with DRAWING:
                given = source.title, source.text(), self.forecast, self.identity
                return results_of(fit, *given, self.placeholders), None

    def earlier(self, place: Path) -> Results | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads((place / RECORD).read_text(encoding="utf-8"))
            whole = all((place / name).exists() for name in record["files"])
            if whole and record["identity"] == self.identity:
                return Results(record, "", {})
        return None

    def keep(self, result: Results, fit: Fit | None, place: Path) -> None:
        _write(result, place)
        result.files.clear()  # hundreds of regions need not be held in memory

    def resumable(self, folder: Path, workers: Workers) -> Self:
        """With a checkpoint in its folder, unless it has one. A cluster sees neither."""
        if not hasattr(self.estimator, "checkpoint"):
            return self
        own = self.estimator.checkpoint or folder / _checkpoint_name(self.identity)
        changes: dict[str, Any] = {"checkpoint": None if isinstance(workers, Executor) else own}
        return replace(self, estimator=replace(self.estimator, **changes))


def _checkpoint_name(identity: str) -> str:
    return f"checkpoint-{identity[:12]}.npz"


def run_alone(job: ReportJob, folder: Path, workers: Workers) -> tuple[dict[str, Any], str]:
    check_writable(folder)
    job = job.resumable(folder, workers)
    if isinstance(workers, Executor):
        (results,) = run_jobs({"": job}, workers, None, True).every.values()
        if isinstance(results, Failure):
            raise CompartmentsError(results.reason)
    else:
        results, _ = job.run()
    _write(results, folder)
    return results.record, results.text


def run_regions(
    regions: Sequence[Analysis], changes: Mapping[str, Any], folder: Path, workers: Workers
) -> dict[str, dict[str, Any]]:
    """A record for each region. One whose results are already there is not fitted again."""
    jobs: dict[Any, Job | Failure] = {}
    former = file_names((x.region for x in regions), marks=False)
    for analysis, name in zip(regions, file_names(x.region for x in regions).values(), strict=True):
        try:
            job = ReportJob.of(analysis, {**changes, "progress": False})
            _move_checkpoint(job, folder / former[analysis.region], folder / name)
            jobs[analysis.region] = job.resumable(folder / name, workers)
        except CompartmentsError as error:
            jobs[analysis.region] = Failure(str(error))
    records = {
        region: _failed(x.reason) if isinstance(x, Failure) else x.record
        for region, x in run_jobs(jobs, workers, folder, True).every.items()
    }
    rows = [
        {"region": region, "status": record["status"], "quantity": quantity, **numbers}
        for region, record in records.items()
        for quantity, numbers in record.get("summary", {"": {}}).items()
    ]
    write_csv(pd.DataFrame(rows), folder / "regions.csv")
    return records


def _move_checkpoint(job: ReportJob, former: Path, folder: Path) -> None:
    if former != folder and (checkpoint := former / _checkpoint_name(job.identity)).exists():
        with suppress(OSError):  # the run then starts afresh
            folder.mkdir(exist_ok=True)
            checkpoint.replace(folder / checkpoint.name)


def _failed(reason: str) -> dict[str, Any]:
    return {"converged": False, "status": f"failed: {reason}"}


def _write(results: Results, folder: Path) -> None:
    """The record goes last, so that it vouches for the other files."""
    stale = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        stale = json.loads((folder / RECORD).read_text(encoding="utf-8"))["files"]
    with ExitStack() as stack:  # all are written before any is moved, in case the disk fills
        for name, content in reversed(results.files.items()):
            stack.enter_context(replacing(folder / name)).write_bytes(content)
        (folder / RECORD).unlink(missing_ok=True)
    (folder / _checkpoint_name(results.record["identity"])).unlink(missing_ok=True)
    for name in stale:  # an earlier run's forecast would pass for this one's
        if name not in results.files and Path(name).name == name:
            (folder / name).unlink(missing_ok=True)
