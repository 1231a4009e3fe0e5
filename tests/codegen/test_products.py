import numpy as np
import pytest

from compartments.codegen.builder import Builder
from compartments.codegen.kernel import Kernel
from compartments.codegen.program import Shape


@pytest.mark.parametrize(("wide", "gradient"), [(False, True), (True, False), (4, True)])
def test_a_mix_along_any_axis_agrees_with_numpy_at_every_size(wide, gradient):
    rng = np.random.default_rng(1)
    for sizes in [(1, 1), (3, 2), (8, 8), (5, 9), (17, 7), (10, 23)]:
        build = Builder()
        rows, axes = build.axis("row", 3), tuple(map(build.stratum, sizes))
        value = build.input(over := Shape(rows, axes))
        for axis, size in zip(axes, sizes, strict=True):
            value = build.mix(rng.random((size, size)), value, axis)
        program = build.finish([build.sum(value**2, over), value])
        points = rng.random((9, 3 * np.prod(sizes)))
        expected = Kernel(*program, "numpy", gradient=gradient)(points)
        found = Kernel(*program, "numba", gradient=gradient, wide=wide)(points)
        assert found == pytest.approx(expected, rel=1e-12)
