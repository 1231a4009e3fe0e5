"""A log-density whose code is generated from a program."""

import math
from functools import cached_property

import numpy as np

from compartments.codegen.jit import Handle
from compartments.codegen.kernel import Kernel, optimise
from compartments.codegen.program import Arguments, Program, leaves
from compartments.language.functions import LOG_OF_ZERO
from compartments.optimize.density import Density
from compartments.support.arrays import Floats

# Below this a log-density holds the logarithm of zero; far above 0, it has overflowed.
POSSIBLE = -LOG_OF_ZERO * 1e-50


def finite_or_impossible(values: Floats) -> Floats:
    return np.where(np.abs(values) < POSSIBLE, values, -np.inf)


class CompiledDensity(Density):
    """It compiles on first use."""

    def __init__(self, program: Program, arguments: Arguments, backend: str, units: Floats) -> None:
        self._source, self.units = (program, arguments, backend), units

    @cached_property
    def _value(self) -> Kernel:
        return Kernel(*self._source, wide=True)

    @cached_property
    def _gradient(self) -> Kernel:
        return Kernel(*self._source, gradient=True)

    def log_density(self, points: Floats) -> Floats:
        """At each row of `points`: minus infinity where the data are impossible, and never NaN."""
        return finite_or_impossible(self._value(points)[:, 0])

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        """The log-density and its exact gradient at each row of `points`."""
        results = self._gradient(points)
        return finite_or_impossible(results[:, 0]), results[:, 1:]

    def handle(self) -> Handle:
        """For a compiled sampler: the inputs are a point, the outputs its value and gradient."""
        return self._gradient.handle()

    def value_handle(self) -> tuple[Handle, int]:
        """For `call_each`: a handle that gives only values, and its number of lanes."""
        return self._value.handle(), self._value.lanes

    @cached_property
    def cost(self) -> int:
        """Roughly the operations in one evaluation: a measure of time that needs no clock."""
        program, arguments, backend = self._source
        shapes = [statement.target.over for statement in leaves(optimise(program).statements)]
        total = sum(math.prod(arguments.dimensions(shape)) for shape in shapes)
        return total * (1 if backend == "numba" else 500)
