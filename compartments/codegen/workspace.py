"""Lays out the memory that a numba kernel works in."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from compartments.codegen.jit import LANES
from compartments.codegen.numba_source import NumbaSource
from compartments.codegen.program import Arguments, Program
from compartments.support.arrays import Floats, Integers

_CACHE_LINE = 8  # floats


def lay_out(
    source: NumbaSource,
    program: Program,
    arguments: Arguments,
    named: Mapping[str, Any],
    lanes: int,
) -> tuple[Floats, Integers]:
    """The floats and integers of a kernel. Inputs come first, then outputs, with no gaps.

    `named` holds the sizes, lookups, matrices and constants by the names that the source uses.
    """
    slots = {name: value for name, value in named.items() if name.startswith("n_")}
    tables = {name: value for name, value in named.items() if "_of_" in name}
    contents: dict[str, Any] = {}
    for name, matrix in arguments.matrices.items():
        if sparse.issparse(matrix):
            slots[f"entries_{name}"] = matrix.nnz
            tables[f"rows_{name}"], tables[f"columns_{name}"] = matrix.coords
            contents[f"values_{name}"] = matrix.data
        else:
            contents[f"values_{name}"], contents[f"flipped_{name}"] = matrix, matrix.T

    lengths = {}
    for variable, shape in source.stored.items():
        width = lanes if variable.varies else 1
        lengths[f"at_{variable.name}"] = width * math.prod(arguments.dimensions(shape))
        if not variable.varies:
            contents[f"at_{variable.name}"] = named[variable.name]
    contents = {name: np.ravel(value) for name, value in contents.items() if name in source.slots}
    lengths |= {name: len(value) for name, value in contents.items()}

    end = 0
    for place, (name, length) in enumerate(lengths.items()):
        if place >= len(program.inputs) + len(program.outputs):
            end += -end % _CACHE_LINE
        slots[name], end = end, end + length
    work = _aligned_zeros(end + LANES)  # a SIMD loop runs on past the end of its arrays
    for name, value in contents.items():
        work[slots[name] : slots[name] + len(value)] = value

    used = [name for name in source.slots if name in tables]
    end = len(source.slots)
    for name in used:
        slots[name], end = end, end + len(tables[name])
    layout = np.concatenate([[slots[name] for name in source.slots], *map(tables.get, used)])
    return work, layout.astype(np.int64)


def _aligned_zeros(length: int) -> Floats:
    """Starts on a cache line, so that no SIMD load straddles two."""
    memory = np.zeros(length + _CACHE_LINE)
    skipped = -(memory.ctypes.data // memory.itemsize) % _CACHE_LINE
    return memory[skipped : skipped + length]
