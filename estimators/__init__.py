"""The estimators. Each has one method, `fit(problem)`, which returns a `Fit`."""

from lazy_loader import attach_stub

# A fit needs only one of them, so each name in __init__.pyi waits for its use.
__getattr__, __dir__, __all__ = attach_stub(__name__, __file__)
