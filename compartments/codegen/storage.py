"""How a compiled kernel's arrays lie in memory, and where its SIMD lanes go.

A wide kernel holds a member of the batch in each lane. A narrow one serves one point, and spends
its lanes on each array's innermost strata, or else on rows.
"""

import math
from typing import NamedTuple

from compartments.codegen.jit import LANES
from compartments.codegen.program import Arguments, Axis, Program, Shape, Variable


class Contents(NamedTuple):
    """What a kernel expects to find in its workspace."""

    slots: tuple[str, ...]  # what each of the first integers holds
    stored: dict[Variable, Shape]  # the arrays; a step's scratch has no leading axis


class Storage(NamedTuple):
    lanes: int  # the members of a batch that the kernel takes at once
    order: tuple[Axis, ...]  # of the strata, outermost first

    @classmethod
    def choose(cls, program: Program, arguments: Arguments, lanes: int) -> "Storage":
        """The longest strata go innermost, where they fill the most lanes."""
        by_size = sorted(program.strata, key=arguments.sizes.__getitem__)
        return cls(lanes, program.strata if lanes > 1 else tuple(by_size))

    def axes(self, shape: Shape) -> tuple[Axis, ...]:
        return shape._replace(strata=tuple(a for a in self.order if a in shape.strata)).axes

    def padded(self, shape: Shape) -> Axis | None:
        """The axis that is filled up to whole vectors, if any."""
        return self.axes(shape)[-1] if shape.strata and self.lanes == 1 else None

    def dimensions(self, shape: Shape, arguments: Arguments) -> list[int]:
        sizes = arguments.sizes
        return [
            whole_vectors(sizes[axis]) if axis == self.padded(shape) else sizes[axis]
            for axis in self.axes(shape)
        ]


def whole_vectors(size: int) -> int:
    return LANES * math.ceil(size / LANES)
