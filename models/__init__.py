"""Ready-made diagrams.

>>> from compartments.models import seir
>>> seir.compartments
('S', 'E', 'I', 'R')
"""

from .cholera import cholera
from .ross_macdonald import ross_macdonald
from .seir import seir
from .seir_fansy import seir_fansy
from .seird import seird
from .sir import sir
from .sirs import sirs
from .sis import sis

__all__ = ["cholera", "ross_macdonald", "seir", "seir_fansy", "seird", "sir", "sirs", "sis"]
