"""The fraction of cases reported, from a fatality ratio that allows for the delay to death.

After Unnikrishnan, Mangalathu and Kutty, BMJ Open 11:e042584 (2021).
"""

from compartments.studies.reporting.data import india_states, read_regions
from compartments.studies.reporting.fraction import reporting_fraction

__all__ = ["india_states", "read_regions", "reporting_fraction"]
