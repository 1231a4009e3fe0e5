"""Many problems fitted with one estimator: regions, variants, or the values of a sweep."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from compartments.estimation.estimator import Estimator
from compartments.problem import Problem
from compartments.results.fit import Fit
from compartments.support.arrays import finite_number, is_number
from compartments.support.errors import CompartmentsError, check_known, shorten, silenced, warn
from compartments.support.files import PathLike
from compartments.support.parallel import Failure, Workers
from compartments.workflows.jobs import (
    Job,
    Outcomes,
    check_problem,
    for_task,
    run_jobs,
    seeded_estimator,
)


class Fits(Outcomes):
    """The fit for each label. A label that has none is in `failures`, with the reason.

    >>> from compartments.estimators import MaximumPosterior
    >>> fits = sweep(problem, MaximumPosterior(seed=1), "gamma", [0.4, 0.5], workers=1)
    >>> fits[0.5].converged
    True
    >>> fits.summary("R0").index.tolist()
    [(0.4, 'R0'), (0.5, 'R0')]
    """

    failures: dict[Any, str]

    def __init__(self, every: Mapping[Any, Fit | Failure], label: str = "fit") -> None:
        super().__init__(every)
        self._label = label

    def status(self) -> pd.DataFrame:
        """For every label: "converged", "not converged" or "failed", and what it has to say."""
        rows = [
            ("failed", x.reason)
            if isinstance(x, Failure)
            else ("converged" if x.converged else "not converged", " ".join(x.warnings))
            for x in self.every.values()
        ]
        labels = pd.Index(list(self.every), name=self._label, tupleize_cols=False)
        return pd.DataFrame(rows, labels, ["status", "messages"])

    def summary(self, *names: str, level: float = 0.95) -> pd.DataFrame:
        """Each fit's summary of `names` at `level`, as in `Fit.summary`, and if it converged."""
        if not self:
            raise CompartmentsError(f"every fit failed. {next(iter(self.failures.values()))}")
        with silenced():
            tables = [
                x.summary(*names, level=level).assign(converged=x.converged) for x in self.values()
            ]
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
    """Fit each of several problems. One that fails does not stop the others.

    Args:
        problems: By label, a problem, or a function that the worker calls to make one.
        estimator: Fits them all, each with a seed that follows from its own and the label.
        workers: A number of processes, by default one for each core, or an executor.
        folder: Where each fit is saved as it ends, so that a rerun fits only what is missing or
            has changed; by default nowhere.

    >>> from compartments.estimators import MaximumPosterior
    >>> spans = {"early": problem.replace(end="1978-01-30"), "all": problem}
    >>> fit_all(spans, MaximumPosterior(seed=1), workers=1)
    <Fits: 2 converged>
    """
    if not isinstance(problems, Mapping) or not problems:
        raise CompartmentsError('give the problems by label, as in {"Kerala": problem}.')
    if len({str(label) for label in problems}) < len(problems):
        raise CompartmentsError("two labels read the same as text. Make them differ.")
    parent, any_seed = seeded_estimator(estimator), estimator.seed is None
    jobs = {label: Job(x, for_task(parent, label), None, any_seed) for label, x in problems.items()}
    fits = Fits(run_jobs(jobs, workers, folder, estimator.progress).every)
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
    """Refit with a parameter, or a compartment's initial value, fixed at each of some values.

    Args:
        problem: What to refit.
        name: The parameter or compartment.
        values: The numbers at which to fix it.
        estimator, workers, folder: As for `fit_all`.

    >>> from compartments.estimators import MaximumPosterior
    >>> sweep(problem, MaximumPosterior(seed=1), "I", [1, 2], workers=1)
    <Fits: 2 converged>
    """
    check_problem(problem)
    parameters = [known for known in problem.spec.values if known not in problem.derived]
    check_known("parameter", [name], [*parameters, *problem.spec.diagram.compartments])
    listed = list(values) if isinstance(values, Iterable) else []
    if not listed or not all(map(is_number, listed)) or len(set(listed)) < len(listed):
        raise CompartmentsError(f"a sweep takes a list of different numbers: {shorten(values)}.")
    key = "parameters" if name in parameters else "initial"
    problems = {
        number: partial(problem.replace, **{key: {name: number}})
        for number in (finite_number(value, f"a value of {name!r}") for value in listed)
    }
    return Fits(fit_all(problems, estimator, workers=workers, folder=folder).every, name)
