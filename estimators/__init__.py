"""The estimators. Each has one method, `fit(problem)`, which returns a `Fit`."""

from .ensemble import EnsembleMCMC

__all__ = ["EnsembleMCMC"]
