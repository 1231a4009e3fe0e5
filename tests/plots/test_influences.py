import pytest

from compartments import Flow
from compartments.diagram.checks import declare
from compartments.plots.influences import distant_drivers


@pytest.mark.parametrize(
    ("rate", "drivers"),
    [
        ("b * Y / M", ["Y"]),
        ("force", ["Y"]),
        ("b * M * Y / (1 + X)", ["Y"]),
        ("b * (X + 2 * Y)", ["X", "Y"]),
        ("b * I * M", []),
    ],
)
def test_totals_and_divisors_drive_nothing(rate, drivers):
    flows = [Flow("S", "I", rate=rate), Flow("X", "Y", rate="c"), Flow(None, "X", total="m * M")]
    diagram = declare(["S", "I", "X", "Y"], flows, {"M": "X + Y", "force": "b * Y / M"})
    assert distant_drivers(diagram) == [drivers, [], []]
