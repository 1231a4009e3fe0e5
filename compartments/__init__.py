"""Draw a compartmental model once; get its equations, R0 and fast fits."""

from pkgutil import extend_path

from lazy_loader import attach_stub

# Lets an editable install find compartments.models and compartments.estimators.
__path__ = extend_path(__path__, __name__)

# sympy, pandas and numba take seconds to import, so each name in __init__.pyi waits for its use.
__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
