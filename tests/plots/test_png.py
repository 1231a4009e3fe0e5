import io

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from compartments.plots.png import png_of
from compartments.plots.posterior import draw_traces
from compartments.plots.series import draw_bands

FAN = pd.DataFrame({0.025: [1, 2, 2], 0.5: [3, 5, 4], 0.975: [6, 9, 7]})
FIGURES = {
    "numbered": lambda: draw_bands({"S": FAN, "I": 1000 * FAN, "R": FAN}),
    "dated": lambda: draw_bands({"I": FAN.set_index(pd.date_range("2020-03-01", periods=3))}),
    "traces": lambda: draw_traces({"beta": np.random.default_rng(1).normal(size=(8, 50))}),
}


@pytest.mark.parametrize("make", FIGURES.values(), ids=FIGURES)
def test_the_pixels_are_those_of_savefig(make):
    make().savefig(saved := io.BytesIO(), format="png", dpi=150)
    ours, theirs = Image.open(io.BytesIO(png_of(make(), dpi=150))), Image.open(saved)
    np.testing.assert_array_equal(np.asarray(ours), np.asarray(theirs))
    assert ours.info["dpi"] == theirs.info["dpi"]
