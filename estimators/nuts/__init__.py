"""The No-U-Turn sampler, compiled around the generated gradient."""

from .sampler import NUTS

__all__ = ["NUTS"]
