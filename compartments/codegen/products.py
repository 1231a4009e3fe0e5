"""The matrix product that compiled kernels call for a `Mix`.

A BLAS call needs arrays, which kernels do not have, and may start threads of its own.
"""

from typing import Any

import numba

from compartments.codegen.jit import LANES
from compartments.codegen.lanes import load, splat, store


@numba.njit(fastmath={"contract"})  # type: ignore[untyped-decorator]
def product(w: Any, out: int, left: int, right: int, rows: int, inner: int, columns: int) -> None:
    """`out`, `left` and `right` are places in `w` of matrices that lie row by row."""
    if columns < LANES:
        for i in range(rows):
            for k in range(columns):
                total = 0.0
                for j in range(inner):
                    total += w[left + i * inner + j] * w[right + j * columns + k]
                w[out + i * columns + k] = total
        return
    # Four rows by one vector stay in registers. A last, short block overlaps the one before.
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        for first in range(0, columns, LANES):
            k = min(first, columns - LANES)
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for j in range(inner):
                vector = load(w, right + j * columns + k)
                sum0 = sum0 + w[left + i * inner + j] * vector
                sum1 = sum1 + w[left + i1 * inner + j] * vector
                sum2 = sum2 + w[left + i2 * inner + j] * vector
                sum3 = sum3 + w[left + i3 * inner + j] * vector
            store(w, out + i * columns + k, sum0)
            store(w, out + i1 * columns + k, sum1)
            store(w, out + i2 * columns + k, sum2)
            store(w, out + i3 * columns + k, sum3)
