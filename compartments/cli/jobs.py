"""Runs an analysis, or each of its regions, and writes what comes of it.

A worker returns its files as bytes, so it needs no disk in common with the command.
"""

import json
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from compartments.cli.analysis import Analysis
from compartments.cli.results import RECORD, Results, results_of
from compartments.data.csv import write_csv
from compartments.inference.batch import for_task
from compartments.inference.checkpoint import fingerprint
from compartments.inference.estimator import Estimator
from compartments.inference.problem import Problem
from compartments.inference.sampling import Sampler
from compartments.plots.style import DRAWING
from compartments.support.errors import CompartmentsError, located, silenced
from compartments.support.file_names import file_names
from compartments.support.files import check_writable, replacing
from compartments.support.parallel import Failure, Workers, run_all


class Job(NamedTuple):
    place: str  # for messages
    title: str
    source: str  # the analysis file's own text
    problem: Problem
    estimator: Estimator
    forecast: Mapping[str, Any] | None

    @classmethod
    def of(cls, analysis: Analysis, changes: Mapping[str, Any]) -> "Job":
        problem = analysis.problem()
        estimator = analysis.estimator(problem, **changes)
        return cls(
            analysis.place, analysis.title, analysis.text(), problem, estimator, analysis.forecast()
        )

    @property
    def identity(self) -> str:
        forecast = json.dumps(self.forecast, default=str)
        further = {"forecast": forecast, "title": self.title, "release": version("compartments")}
        return fingerprint(self.problem, self.estimator._settings | further)

    def run(self) -> Results:
        with silenced():  # the results begin with the warnings
            with located(self.place):
                fit = self.estimator.fit(self.problem)
            with DRAWING:
                return results_of(fit, self.title, self.source, self.forecast, self.identity)

    def resumable(self, folder: Path, workers: Workers) -> "Job":
        """With a checkpoint in its folder, unless a cluster runs it or it has one of its own."""
        sampler = self.estimator
        if isinstance(workers, Executor) or not isinstance(sampler, Sampler) or sampler.checkpoint:
            return self
        checkpoint = folder / _checkpoint_name(self.identity)
        if checkpoint.exists():
            print(f"Resuming an earlier run of {self.place}.", file=sys.stderr)
        return self._replace(estimator=replace(sampler, checkpoint=checkpoint))


def _checkpoint_name(identity: str) -> str:
    return f"checkpoint-{identity[:12]}.npz"


def run_alone(job: Job, folder: Path, workers: Workers) -> tuple[dict[str, Any], str]:
    check_writable(folder)
    if isinstance(workers, Executor):
        (results,) = run_all(Job.run, [job], workers=workers)
        if isinstance(results, Failure):
            raise CompartmentsError(results.reason)
    else:
        results = job.resumable(folder, workers).run()
    _write(results, folder)
    return results.record, results.text


def run_regions(
    regions: Sequence[Analysis], changes: Mapping[str, Any], folder: Path, workers: Workers
) -> dict[str, dict[str, Any]]:
    """A record for each region. One whose results are already there is not fitted again."""
    check_writable(folder)
    names = [str(analysis.region) for analysis in regions]
    folders = {name: folder / safe for name, safe in file_names(names).items()}
    records: dict[str, dict[str, Any]] = {}
    jobs: dict[str, Job] = {}
    for name, analysis in zip(names, regions, strict=True):
        try:
            job = Job.of(analysis, {**changes, "progress": False})
        except CompartmentsError as error:
            records[name] = _failed(str(error))
            continue
        if job.estimator.seed is not None:
            job = job._replace(estimator=for_task(job.estimator, name))
        if earlier := _earlier_record(folders[name], job):
            records[name] = earlier
        else:
            jobs[name] = job.resumable(folders[name], workers)

    def keep(place: int, results: Results | Failure) -> None:
        name = list(jobs)[place]
        if isinstance(results, Failure):
            records[name] = _failed(results.reason)
        else:
            _write(results, folders[name])
            records[name] = results.record

    run_all(Job.run, list(jobs.values()), workers=workers, each=keep)
    rows = [
        {"region": name, "status": records[name]["status"], "quantity": quantity, **numbers}
        for name in names
        for quantity, numbers in records[name].get("summary", {"": {}}).items()
    ]
    write_csv(pd.DataFrame(rows), folder / "regions.csv")
    return {name: records[name] for name in names}


def _failed(reason: str) -> dict[str, Any]:
    return {"converged": False, "status": f"failed: {reason}"}


def _earlier_record(folder: Path, job: Job) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        record: dict[str, Any] = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        if record["identity"] == job.identity and all(
            (folder / f).exists() for f in record["files"]
        ):
            return record
    return None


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
