"""Poisson regression, for problems whose expected counts are log-linear in the unknowns."""

from .estimator import PoissonGLM

__all__ = ["PoissonGLM"]
