"""The methods of `Model` that sympy answers."""

from compartments.diagram.diagram import Diagram
from compartments.symbolic.printing import Equations, equations


class Derivations:
    _diagram: Diagram

    def odes(self) -> Equations:
        return equations(self._diagram, "ode")

    def difference_equations(self) -> Equations:
        return equations(self._diagram, "difference")
