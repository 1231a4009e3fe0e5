"""SEIR-fansy, after Bhaduri et al., Statistics in Medicine 41:2317 (2022)."""

from compartments.studies.fansy.problems import fansy_problem
from compartments.studies.fansy.regions import read_wave

__all__ = ["fansy_problem", "read_wave"]
