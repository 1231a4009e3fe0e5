"""Adds up, along one axis, an expression that depends on the state of one stratum."""

import sympy

from compartments.diagram.axes import Axes
from compartments.diagram.diagram import Diagram
from compartments.diagram.settings import sizeless
from compartments.language import functions
from compartments.language.expressions import names_in, rebuild
from compartments.language.functions import Expr


class Pooler(Axes):
    def __init__(self, diagram: Diagram, axis: str) -> None:
        super().__init__(diagram)
        self.axis = axis
        # A named flow stands for its past, in delayed().
        self.state = {*diagram.compartments, *diagram.named_flows}.difference(sizeless(diagram))

    def compartments_in(self, node: Expr) -> set[str]:
        return set(names_in(self.diagram.expand(node))).intersection(self.state)

    def follows(self, node: Expr) -> bool:
        """Whether it depends on the state of one stratum."""
        if node.is_Symbol and node.name in self.diagram.defined:
            return self.follows(self.diagram.defined[node.name])
        if self.axis not in self.of(node):
            return False
        if node.is_Symbol:
            return node.name in self.state
        return any(map(self.follows, node.args))

    def is_linear(self, node: Expr) -> bool:
        """Whether its value for the whole population is the sum of its values for the strata."""
        if node.is_Symbol:
            defined = self.diagram.defined.get(node.name)
            return self.follows(node) if defined is None else self.is_linear(defined)
        if node.is_Add:
            return all(map(self.is_linear, node.args))
        parts = [part for part in node.args if self.follows(part)]
        linear = node.is_Mul or node.func in functions.ACROSS
        return linear and len(parts) == 1 and self.is_linear(parts[0])

    def pooled(self, node: Expr) -> Expr:
        """Its value for all the strata together."""
        if not self.follows(node):
            return node
        if self.is_linear(node):
            return functions.sum_over(node, sympy.Symbol(self.axis))
        if node.is_Symbol:
            return self.pooled(self.diagram.defined[node.name])
        return rebuild(node, [self.pooled(part) for part in node.args])

    def balanced(self, node: Expr) -> Expr:
        """In S + I with only I divided, I stands for its total."""
        if node.is_Atom:
            return node
        parts = [self.balanced(part) for part in node.args]
        if node.is_Add and any(self.compartments_in(x) and not self.follows(x) for x in parts):
            parts = [self.pooled(part) for part in parts]
        return node if parts == list(node.args) else rebuild(node, parts)
