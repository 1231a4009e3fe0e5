"""Many problems fitted with one estimator: regions, variants, or the values of a sweep."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from compartments.inference.checkpoint import fingerprint
from compartments.inference.estimator import Estimator
from compartments.inference.fit import Fit, load_fit
from compartments.inference.problem import Problem
from compartments.support.arrays import finite_number, is_number
from compartments.support.errors import CompartmentsError, check_known, shorten, warn
from compartments.support.file_names import file_names
from compartments.support.files import PathLike, check_writable
from compartments.support.parallel import Failure, Workers, run_all


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Mapping[Any, Fit]):
    """The fit for each label. A label that has none is in `failures`, with the reason.

    >>> from compartments.estimators import MaximumPosterior
    >>> fits = sweep(problem, MaximumPosterior(seed=1), "gamma", [0.4, 0.5], workers=1)
    >>> fits[0.5].converged
    True
    >>> fits.summary("R0").index.tolist()
    [(0.4, 'R0'), (0.5, 'R0')]
    """

    _results: Mapping[Any, Fit | Failure]
    _label: str = "fit"

    def __getitem__(self, label: Any) -> Fit:
        result = self._results[label]
        if isinstance(result, Failure):
            raise KeyError(f"{label!r} has no fit: {result.reason}")
        return result

    def __iter__(self) -> Iterator[Any]:
        return (label for label, result in self._results.items() if isinstance(result, Fit))

    def __len__(self) -> int:
        return len(self._results) - len(self.failures)

    @property
    def failures(self) -> dict[Any, str]:
        return {k: x.reason for k, x in self._results.items() if isinstance(x, Failure)}

    def status(self) -> pd.DataFrame:
        """For every label: "converged", "not converged" or "failed", and what it has to say."""
        rows = [
            ("failed", x.reason)
            if isinstance(x, Failure)
            else ("converged" if x.converged else "not converged", " ".join(x.warnings))
            for x in self._results.values()
        ]
        labels = pd.Index(list(self._results), name=self._label, tupleize_cols=False)
        return pd.DataFrame(rows, labels, ["status", "messages"])

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """Each fit's summary, one below the other, with whether it converged."""
        if not self:
            raise CompartmentsError(f"every fit failed. {next(iter(self.failures.values()))}")
        tables = [fit._table(names, level).assign(converged=fit.converged) for fit in self.values()]
        return pd.concat(tables, keys=list(self), names=[self._label])

    def __repr__(self) -> str:
        counts = self.status()["status"].value_counts()
        return f"<Fits: {', '.join(f'{count} {status}' for status, count in counts.items())}>"


def fit_all(
    problems: Mapping[Any, Problem | Callable[[], Problem]],
    estimator: Estimator,
    *,
    workers: Workers = None,
    folder: PathLike | None = None,
) -> Fits:
    """Fit each problem. One that fails does not stop the others.

    A function that makes the problem is called by the worker, so it may fail too. With a `folder`,
    each fit is saved as it ends, and a rerun fits only what is missing there or has changed.

    >>> from compartments.estimators import MaximumPosterior
    >>> spans = {"early": problem.replace(end="1978-01-30"), "all": problem}
    >>> fit_all(spans, MaximumPosterior(seed=1), workers=1)
    <Fits: 2 converged>
    """
    if not isinstance(problems, Mapping) or not problems:
        raise CompartmentsError('give the problems by label, as in {"Kerala": problem}.')
    if len({str(label) for label in problems}) < len(problems):
        raise CompartmentsError("two labels read the same as text. Make them differ.")
    fits = Fits(_results(problems, estimator, workers, folder))
    status = fits.status()
    if len(poor := status[status["status"] != "converged"]):
        warn(
            f"{len(poor)} of {len(status)} fits failed or did not converge; the "
            f"status table has the reasons. For {poor.index[0]}: {poor['messages'].iloc[0]}"
        )
    return fits


def sweep(
    problem: Problem,
    estimator: Estimator,
    name: str,
    values: Iterable[float],
    *,
    workers: Workers = None,
    folder: PathLike | None = None,
) -> Fits:
    """Refit with a parameter, or a compartment's initial value, fixed at each of `values`.

    >>> from compartments.estimators import MaximumPosterior
    >>> sweep(problem, MaximumPosterior(seed=1), "I", [1, 2], workers=1)
    <Fits: 2 converged>
    """
    check_problem(problem)
    parameters = [known for known in problem._values if known not in problem.derived]
    check_known("parameter", [name], [*parameters, *problem._diagram.compartments])
    listed = list(values) if isinstance(values, Iterable) else []
    if not listed or not all(map(is_number, listed)) or len(set(listed)) < len(listed):
        raise CompartmentsError(f"a sweep takes a list of different numbers: {shorten(values)}.")
    key = "parameters" if name in parameters else "initial"
    problems = {
        number: partial(problem.replace, **{key: {name: number}})
        for number in (finite_number(value, f"a value of {name!r}") for value in listed)
    }
    return replace(fit_all(problems, estimator, workers=workers, folder=folder), _label=name)


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise CompartmentsError(f"expected a Problem, such as fit.problem: {shorten(problem)}.")


def seeded_estimator(estimator: Estimator) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise CompartmentsError(f"give an estimator such as NUTS(seed=1): {shorten(estimator)}.")
    if getattr(estimator, "checkpoint", None) is not None:
        raise CompartmentsError("many fits cannot share one checkpoint. Remove it.")
    return estimator._seeded()


def for_task(estimator: Estimator, label: Hashable) -> Estimator:
    """A quiet copy with a seed of its own, which does not depend on what other tasks there are."""
    stream = np.random.SeedSequence(estimator.seed, spawn_key=tuple(str(label).encode()))
    return replace(estimator, seed=int(stream.generate_state(1)[0]), progress=False)


def _results(
    problems: Mapping[Any, Any], estimator: Estimator, workers: Workers, folder: PathLike | None
) -> dict[Any, Fit | Failure]:
    seeded = seeded_estimator(estimator)
    estimators = {label: for_task(seeded, label) for label in problems}
    results: dict[Any, Any] = dict.fromkeys(problems)
    paths: dict[Any, Path] = {}
    if folder is not None:
        check_writable(Path(folder))
        paths = {label: Path(folder, f"{name}.nc") for label, name in file_names(problems).items()}
    for label, path in paths.items():
        any_seed = estimator.seed is None
        results[label] = _saved(path, problems[label], estimators[label], any_seed=any_seed)
    missing = [label for label, result in results.items() if result is None]

    def keep(place: int, result: Fit | Failure) -> None:
        results[missing[place]] = result
        if paths and isinstance(result, Fit):
            try:
                result.save(paths[missing[place]])
            except CompartmentsError as error:  # the fit is still returned
                warn(f"the fit of {missing[place]} is not saved: {error}")

    tasks = [(problems[label], estimators[label]) for label in missing]
    run_all(_fit, tasks, workers=workers, progress=estimator.progress, each=keep)
    return results


def _fit(task: tuple[Any, Estimator]) -> Fit:
    problem, estimator = task
    return estimator.fit(problem() if callable(problem) else problem)


def _saved(path: Path, problem: Any, estimator: Estimator, *, any_seed: bool) -> Fit | None:
    """The fit in this file, unless it is missing, damaged, or of another problem or estimator."""
    with suppress(CompartmentsError):
        fit = load_fit(path)
        problem = problem() if callable(problem) else problem
        settings = estimator._settings | ({"seed": fit.estimator["seed"]} if any_seed else {})
        if fingerprint(fit.problem, dict(fit.estimator)) == fingerprint(problem, settings):
            return fit
    return None
