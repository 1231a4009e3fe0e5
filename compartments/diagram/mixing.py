"""Rewrites a rate that was written for one population, for a population in strata."""

from typing import Any

import numpy as np
import sympy

from compartments.diagram.axes import Axes
from compartments.diagram.diagram import Diagram
from compartments.diagram.flow import Flow
from compartments.language import functions
from compartments.language.evaluate import evaluate
from compartments.language.expressions import names_in, rebuild
from compartments.language.functions import Expr
from compartments.support.errors import CompartmentsError


def _within_one_stratum(expression: Expr) -> Expr:
    """Without its sums and mixes, which changes its size but not whether it vanishes."""
    expression = expression.replace(functions.sum_over, lambda value, *_: value)
    return expression.replace(functions.mix, lambda _, value: value)


class Mixer(Axes):
    def __init__(self, diagram: Diagram, axis: str) -> None:
        super().__init__(diagram)
        self.axis = axis

    def compartments_in(self, node: Expr) -> set[str]:
        return set(names_in(self.diagram.expand(node))).intersection(self.diagram.compartments)

    def follows(self, node: Expr) -> bool:
        """Whether it depends on the state of one stratum."""
        if node.is_Symbol and node.name in self.diagram.defined:
            return self.follows(self.diagram.defined[node.name])
        if self.axis not in self.of(node):
            return False
        return node.name in self.diagram.compartments if node.is_Symbol else any(
            map(self.follows, node.args)
        )  # fmt: skip

    def is_linear(self, node: Expr) -> bool:
        """Whether its value for the whole population is the sum of its values for the strata."""
        if node.is_Symbol:
            defined = self.diagram.defined.get(node.name)
            return self.follows(node) if defined is None else self.is_linear(defined)
        if node.is_Add:
            return all(map(self.is_linear, node.args))
        parts = [part for part in node.args if self.follows(part)]
        linear = node.is_Mul or node.func in (functions.mix, functions.sum_over)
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

    def infects(self, flow: Flow, term: Expr) -> bool:
        """Whether this term of the rate needs members of a compartment other than the source."""
        others = self.compartments_in(term) - {flow.source}
        if flow.infection is not None or flow.target is None:
            return bool(flow.infection and others)
        plain = _within_one_stratum(self.diagram.expand(term))
        values = {
            symbol.name: float(symbol.name not in others) * 0.7 for symbol in plain.free_symbols
        }
        return bool(others) and not np.abs(evaluate(plain, values)) > 0

    def divided(self, flow: Flow, mixing: Any, share: Expr | None) -> Flow:
        """`mixing` is "even", "separate" or a matrix's symbol; `share` divides those who enter."""
        written, measure = self.balanced(flow.written), flow.measure
        leaves, enters = (
            self.axis in self.of_name(end or "") for end in (flow.source, flow.target)
        )
        if not leaves and not enters:
            written = self.pooled(written)
        elif not leaves and share is not None:
            written = share * self.pooled(written)
        elif leaves and mixing != "separate":
            rate = written
            if flow.rate is None:
                rate = sympy.Add(
                    *(x / sympy.Symbol(flow.source) for x in sympy.Add.make_args(rate))
                )
            terms = [(term, self.infects(flow, term)) for term in sympy.Add.make_args(rate)]
            if flow.rate is not None or any(infects for _, infects in terms):
                written = sympy.Add(
                    *(self._mixed(term, infects, mixing) for term, infects in terms)
                )
                measure = "rate"
        if written == flow.written:
            return flow
        return flow.resized(written, measure)

    def _mixed(self, term: Expr, infects: bool, mixing: Any) -> Expr:
        """Parameters that multiply a term belong to the one at risk; the rest, to the contact."""
        if not self.follows(term) or not (infects or mixing == "even"):
            return term
        factors = sympy.Mul.make_args(term)
        inner = sympy.Mul(*(x for x in factors if self.compartments_in(x) or self._divides(x)))
        outer = sympy.Mul(
            *(x for x in factors if not (self.compartments_in(x) or self._divides(x)))
        )
        if mixing != "even" and self.follows(inner.as_numer_denom()[0]):
            return outer * functions.mix(mixing, inner)
        if infects and any(map(self._divides, sympy.preorder_traversal(self.diagram.expand(term)))):
            raise CompartmentsError(
                f"it divides by a parameter that differs by {self.axis}, which may be a size to "
                "add up or a duration. Write the rate out in rates=, with sum() where it belongs."
            )
        if not infects:
            inner = sympy.Mul(*(x for x in factors if self.compartments_in(x)))
            outer = sympy.Mul(*(x for x in factors if not self.compartments_in(x)))
        return outer * self.pooled(inner)

    def _divides(self, node: Expr) -> bool:
        divisor = node.is_Pow and node.exp.is_negative and not self.compartments_in(node)
        return bool(divisor and self.axis in self.of(node))
