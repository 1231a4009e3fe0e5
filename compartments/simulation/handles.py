"""Keeps a kernel's workspaces for reuse, since laying one out can take longer than a run."""

from collections.abc import Iterator
from contextlib import contextmanager

from compartments.codegen.jit import Handle
from compartments.codegen.kernel import Kernel


class Handles:
    """There are as many as threads have needed at once."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._idle: list[Handle] = []

    @contextmanager
    def borrowed(self) -> Iterator[Handle]:
        try:
            handle = self._idle.pop()
        except IndexError:
            handle = self._kernel.handle()
        try:
            yield handle
        finally:
            self._idle.append(handle)
