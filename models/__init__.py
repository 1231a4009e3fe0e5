"""Ready-made diagrams.

>>> from compartments.models import seir
>>> seir.compartments
('S', 'E', 'I', 'R')
"""

from .cholera import cholera
from .ross_macdonald import ross_macdonald
from .seir import seir
from .seir_fansy import seir_fansy
from .seir_fansy_variants import (
    seir_fansy_fatality,
    seir_fansy_selection,
    seir_fansy_symptoms,
    seir_fansy_testing,
    seir_fansy_uniform,
    seir_fansy_weekday,
)
from .seird import seird
from .siqfrd import siqfrd
from .sir import sir
from .sirs import sirs
from .sis import sis

__all__ = [
    "cholera",
    "ross_macdonald",
    "seir",
    "seir_fansy",
    "seir_fansy_fatality",
    "seir_fansy_selection",
    "seir_fansy_symptoms",
    "seir_fansy_testing",
    "seir_fansy_uniform",
    "seir_fansy_weekday",
    "seird",
    "siqfrd",
    "sir",
    "sirs",
    "sis",
]
