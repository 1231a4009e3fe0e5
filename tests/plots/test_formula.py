import re
from xml.etree import ElementTree

import numpy as np
import pytest

from compartments.plots.formula import formula_svg


@pytest.mark.parametrize("latex", [r"\dfrac{dS}{dt} = -\dfrac{\beta S I}{N}", r"f_j \sqrt{y^2}"])
def test_the_outlines_fill_the_picture_and_stay_inside_it(latex):
    picture = ElementTree.fromstring(formula_svg(latex, 14))
    size = np.array(picture.get("viewBox").split()[2:], dtype=float)
    corners, matrix = (
        np.array(re.findall(r"-?[\d.]+", picture[0].get(name)), dtype=float).reshape(-1, 2)
        for name in ("d", "transform")
    )
    placed = corners @ matrix[:2] + matrix[2]
    assert (placed >= 0).all() and (placed <= size).all()
    assert (np.ptp(placed, axis=0) > 0.8 * size).all()


def test_unknown_latex_is_a_value_error():
    with pytest.raises(ValueError, match="Unknown symbol"):
        formula_svg(r"\begin{cases} 1 \end{cases}", 14)
