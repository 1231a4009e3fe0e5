"""Imports a library without waiting for a slow dependency, of which it takes only one function."""

import sys
import threading
from importlib import import_module
from types import ModuleType
from typing import Any


def import_deferring(name: str, dependency: str, function: str) -> Any:
    """Import `name`, in which `from dependency import function` waits for the function's call.

    The library loses nothing. Any other use of the dependency, or another thread's, imports it.
    """
    stand_in = _StandIn(dependency, function)
    if name not in sys.modules:
        sys.modules.setdefault(dependency, stand_in)
    try:
        return import_module(name)
    finally:
        _withdraw(stand_in)


class _StandIn(ModuleType):
    def __init__(self, name: str, function: str) -> None:
        super().__init__(name)
        self._function, self._thread = function, threading.get_ident()

    def __getattr__(self, name: str) -> Any:
        if threading.get_ident() == self._thread:
            if name == self._function:
                return lambda *given, **named: self._real(name)(*given, **named)
            if name == "__path__":  # `from ... import` asks for it, whether it needs it or not
                raise AttributeError(name)
        return self._real(name)

    def _real(self, name: str) -> Any:
        _withdraw(self)
        return getattr(import_module(self.__name__), name)


def _withdraw(stand_in: ModuleType) -> None:
    if sys.modules.get(stand_in.__name__) is stand_in:
        sys.modules.pop(stand_in.__name__, None)
