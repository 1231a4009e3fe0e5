"""Observations, problems, the estimator interface and fits."""
