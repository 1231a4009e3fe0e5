"""Parameters and latent states together, for any model with process noise."""

from .estimator import StateSpace

__all__ = ["StateSpace"]
