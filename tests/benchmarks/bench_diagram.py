"""Seconds to lay out and render a diagram of eight age groups written out in full."""

import time
from itertools import pairwise

from compartments import Flow
from compartments.diagram.checks import declare
from compartments.plots.diagram import draw_diagram

if __name__ == "__main__":
    groups = [[f"{stage}_{age}" for stage in "SEIHR"] for age in range(8)]
    names = [name for group in groups for name in group]
    flows = [Flow(name, None, rate="mu") for name in names]
    for group in groups:
        pairs = [*pairwise(group), (group[2], group[4]), (group[4], group[0])]
        flows += [Flow(a, b, rate=f"k_{a}") for a, b in pairs]
    flows += [Flow(a, b, rate="a") for a, b in zip(names, names[5:], strict=False)]
    diagram = declare(names, flows)
    start = time.perf_counter()
    draw_diagram(diagram).canvas.draw()
    print(f"{len(names)} compartments, {len(flows)} flows: {time.perf_counter() - start:.1f} s")
