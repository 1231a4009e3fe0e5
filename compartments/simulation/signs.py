"""Catches a rate below zero, which a solver would follow without complaint."""

from collections.abc import Mapping

import numpy as np
import sympy

from compartments.codegen.program import Variable
from compartments.diagram.checks import runs_both_ways
from compartments.simulation.environment import WithinRows
from compartments.simulation.scope import Scope
from compartments.support.arrays import Floats


def negative_rate(scope: Scope, initial: Mapping[str, Variable], points: Floats) -> str | None:
    """A warning, if a flow between compartments runs backwards from the initial state.

    Every phase is looked at. Births and exits may be net rates, so they are not.
    """
    env = WithinRows(scope, initial, sympy.Integer(0))
    flows = [flow for flow in scope.diagram.flows if flow.source and flow.target]
    flows = [flow for flow in flows if not runs_both_ways(scope.diagram, flow)]
    sizes = scope.evaluate([scope.build.let(env.lower(f.written)) for f in flows], points)
    for flow, size in zip(flows, sizes, strict=True):
        if np.any(size < -1e-12):
            return (
                f"{flow.label} runs backwards: {flow.rate or flow.total} comes to "
                f"{np.nanmin(size):.4g}. Check its parameters; a share must lie between 0 and 1."
            )
    return None
