"""Reasons to doubt a report's answer, beyond the warnings of its fit."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import special

from compartments.results.fit import Fit
from compartments.results.projection import Projection
from compartments.results.scores import fitted_entries
from compartments.support.errors import CompartmentsError, listing

_PLACEHOLDER = re.compile(r"^\s*([\w.]+)\s*=.*# SET THIS", re.MULTILINE)
_CORRELATED, _CERTAIN = 0.5, 3.3  # an autocorrelation, and its standard errors


def placeholders_in(analysis: Path) -> list[str]:
    """A doubt, while the file has the marks that `compartments new` gave its guesses."""
    with suppress(OSError):
        if names := _PLACEHOLDER.findall(analysis.read_text(encoding="utf-8", errors="replace")):
            return [
                f"The values of {listing(names)} are placeholders, and the answer depends on "
                f"them. Give your own in {analysis.name}, and delete the marks SET THIS."
            ]
    return []


def doubts_of(fit: Fit) -> list[str]:
    """Those of the reader, of the kind of data, and of the residuals."""
    found = [f"Reading the data: {x}" for x in fit.problem.data.attrs.get("doubts", [])]
    found += fit.problem.spec.fractional_counts
    with suppress(CompartmentsError):  # the missing figure says why
        if fit.converged and (columns := list(_missed_for_long(fit))):
            found.append(
                f"The values of {listing(columns)} stay above or below the fit for long stretches, "
                "so the model misses their shape, and its trend and intervals may be wrong. Look "
                "at the figure, and let a parameter vary in time or fit a shorter period."
            )
    return found


def _missed_for_long(fit: Fit) -> Iterator[str]:
    """By the autocorrelation of quantile residuals, which a large overdispersion does not hide."""
    spec = fit.problem.spec
    if spec.table.has_replicates:  # neighbours would then share a time
        return
    predicted = Projection(fit.sample, 200).observations()
    censored = {series.columns[0]: series.censored != 0 for series in spec.series}
    for column, observed in spec.observed.items():
        draws, values = fitted_entries(spec, predicted, column), observed.to_numpy()
        ranks = np.sum(draws < values, axis=0) + np.sum(draws == values, axis=0) / 2
        residuals = special.ndtri((ranks + 0.5) / (len(draws) + 1))
        if column in censored and censored[column].any():
            residuals[censored[column]] = 0
        # The floor keeps a stretch of near-perfect fits, as of zeros, from counting as a pattern.
        correlation = residuals[1:] @ residuals[:-1] / max(residuals @ residuals, len(values) / 2)
        if correlation > max(_CORRELATED, _CERTAIN / np.sqrt(len(values))):
            yield column
