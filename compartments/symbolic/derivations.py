"""The methods of `Model` that sympy answers."""

from compartments.diagram.diagram import Diagram


class Derivations:
    _diagram: Diagram
