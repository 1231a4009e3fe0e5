import numpy as np
import pytest

from compartments.support.arrays import finite_number
from compartments.support.errors import CompartmentsError


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64, np.longdouble])
def test_a_float_of_any_width_is_taken_without_a_warning(kind):
    assert finite_number(kind(0.5), "beta") == 0.5


@pytest.mark.parametrize("value", [np.float32("inf"), np.float32("nan"), 10**400, "1", True])
def test_what_is_no_finite_number_is_refused(value):
    with pytest.raises(CompartmentsError, match="beta must be a finite number"):
        finite_number(value, "beta")
