"""The one way to run, resume and report many fits."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from compartments.estimation.estimator import Estimator, seeded
from compartments.problem import Problem
from compartments.results.fit import Fit, load_fit
from compartments.results.storage import fingerprint, settings_of
from compartments.support.errors import CompartmentsError, shorten, warn
from compartments.support.file_names import file_names
from compartments.support.files import PathLike, check_writable
from compartments.support.parallel import Failure, Workers, guarded, run_all


@dataclass(frozen=True, eq=False)
class Job:
    """One fit, and what is made of it. A function that makes the problem runs on the worker.

    `run` is the worker's part. `earlier` and `keep` are the caller's, which alone sees the folder.
    """

    problem: Problem | Callable[[], Problem]
    estimator: Estimator
    finish: Callable[[Fit], Any] | None = None  # gives the result, which is otherwise the fit
    any_seed: bool = False  # whether an earlier fit with another seed will do

    def run(self, keeping: bool) -> tuple[Any, Fit | None]:
        """The result, and what `keep` needs beside it."""
        fit = self.estimator.fit(self._made())
        return self._result(fit), fit if keeping else None

    def earlier(self, place: Path) -> Any:
        """The result kept at `place`, or None if it is missing, damaged or of something else."""
        # Making the problem may raise anything. The job is then run, and fails by itself.
        fit = guarded(self._saved, place)
        return self._result(fit) if isinstance(fit, Fit) else None

    def keep(self, result: Any, fit: Fit | None, place: Path) -> None:
        try:
            if fit is not None:
                fit.save(f"{place}.nc")
        except CompartmentsError as error:  # the result is still returned
            warn(f"the fit of {place.name} is not saved: {error}")

    def _saved(self, place: Path) -> Fit | None:
        fit, settings = load_fit(f"{place}.nc"), settings_of(self.estimator)
        settings |= {"seed": fit.estimator["seed"]} if self.any_seed else {}
        same = fingerprint(fit.problem, dict(fit.estimator)) == fingerprint(self._made(), settings)
        return fit if same else None

    def _made(self) -> Problem:
        return self.problem() if callable(self.problem) else self.problem

    def _result(self, fit: Fit) -> Any:
        return fit if self.finish is None else guarded(self.finish, fit)


class Outcomes(Mapping[Any, Any]):
    """The result for each label. A label that has none is in `failures`, with the reason."""

    def __init__(self, every: Mapping[Any, Any]) -> None:
        self.every = every
        self.failures: dict[Any, str] = {
            label: x.reason for label, x in every.items() if isinstance(x, Failure)
        }

    def __getitem__(self, label: Any) -> Any:
        if label in self.failures:
            raise KeyError(f"{label!r} has no fit: {self.failures[label]}")
        return self.every[label]

    def __iter__(self) -> Iterator[Any]:
        return (label for label in self.every if label not in self.failures)

    def __len__(self) -> int:
        return len(self.every) - len(self.failures)

    def report(self, what: str, name: Callable[[Any], str] = str) -> None:
        """Warns of the failures, as in "2 of 9 `what`". If all failed, that is an error."""
        if self.failures:
            label, reason = next(iter(self.failures.items()))
            message = (
                f"{len(self.failures)} of {len(self.every)} {what}. At {name(label)}: {reason}"
            )
            if not self:
                raise CompartmentsError(message)
            warn(message)


def run_jobs(
    jobs: Mapping[Any, Job | Failure], workers: Workers, folder: PathLike | None, progress: bool
) -> Outcomes:
    """One that fails does not stop the others. With a `folder`, only what is not there is run."""
    places: dict[Any, Path] = {}
    former = file_names(jobs, marks=False)
    if folder is not None:
        check_writable(Path(folder))
        places = {label: Path(folder, name) for label, name in file_names(jobs).items()}
    results, pending = dict[Any, Any](jobs), []
    for label, job in jobs.items():
        if isinstance(job, Job):
            results[label] = job.earlier(places[label]) if places else None
            if places and results[label] is None and former[label] != places[label].name:
                results[label] = job.earlier(places[label].with_name(former[label]))
            pending += [(label, job)] if results[label] is None else []

    def collect(number: int, done: tuple[Any, Fit | None] | Failure) -> None:
        label, job = pending[number]
        results[label] = done if isinstance(done, Failure) else done[0]
        if places and not isinstance(done, Failure):
            job.keep(*done, places[label])

    task, queue = methodcaller("run", bool(places)), [job for _, job in pending]
    run_all(task, queue, workers=workers, progress=progress, each=collect)
    return Outcomes(results)


def converged(fit: Fit) -> Fit:
    """For a `finish` that must not count a fit which did not converge."""
    if not fit.converged:
        raise CompartmentsError(fit.warnings[0])
    return fit


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise CompartmentsError(f"expected a Problem, such as fit.problem: {shorten(problem)}.")


def seeded_estimator(estimator: Estimator) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise CompartmentsError(f"give an estimator such as NUTS(seed=1): {shorten(estimator)}.")
    if getattr(estimator, "checkpoint", None) is not None:
        raise CompartmentsError("many fits cannot share one checkpoint. Remove it.")
    return seeded(estimator)


def for_task(estimator: Estimator, label: Hashable) -> Estimator:
    """A quiet copy with a seed of its own, which does not depend on what other tasks there are."""
    stream = np.random.SeedSequence(estimator.seed, spawn_key=tuple(str(label).encode()))
    return replace(estimator, seed=int(stream.generate_state(1)[0]), progress=False)
