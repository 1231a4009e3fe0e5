import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartments as cm


@pytest.mark.parametrize("count", [2, 7, 200])
@pytest.mark.parametrize("smooth", [cm.Spline(1, 1, knots=2), cm.Spline(1, 1), cm.Weekday(1, 1)])
def test_the_level_is_the_average_and_the_scale_the_typical_distance(smooth, count):
    basis = smooth.basis(count)
    assert_allclose(basis.mean(axis=0), 0, atol=1e-12)
    assert_allclose(np.mean(np.sum(basis**2, axis=1)), 1)


def test_a_spline_can_be_any_cubic():
    cubic = np.polyval([2, -3, 0.5, 0], np.linspace(0, 1, 50))
    basis = cm.Spline(1, 1, knots=5).basis(50)
    assert_allclose(basis @ np.linalg.lstsq(basis, cubic)[0], cubic - cubic.mean(), atol=1e-12)


@pytest.mark.parametrize(
    "make",
    [
        lambda: cm.Spline(1, 1, knots=1),
        lambda: cm.Spline(1, 1, link="probit"),
        lambda: cm.Spline(1, 1).basis(1),
        lambda: cm.Spline(1, 1, knots=10**9).basis(100),
        lambda: cm.RandomWalk(1, 1, every=0),
    ],
)
def test_bad_declarations_are_refused(make):
    with pytest.raises(cm.CompartmentsError):
        make()
