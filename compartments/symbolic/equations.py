"""The differential and difference equations of a diagram."""

import sympy

from compartments.diagram.diagram import Diagram
from compartments.language.functions import Expr


def net_flows(diagram: Diagram) -> dict[str, Expr]:
    """Each compartment's inflows less its outflows, with definitions left as names."""
    return {
        name: sympy.Add(
            *(flow.expression for flow in diagram.flows_into(name)),
            *(-flow.expression for flow in diagram.flows_out_of(name)),
        )
        for name in diagram.compartments
    }
