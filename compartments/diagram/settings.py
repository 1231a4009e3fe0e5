"""Tells the settings that are numbers of individuals, such as a first N, from those that are not.

Strata add up the first kind. The others, such as a rate that an event halves, act as parameters.
"""

from collections.abc import Iterator

import sympy

from compartments.diagram.diagram import Diagram
from compartments.language import functions
from compartments.language.expressions import as_expression, names_in
from compartments.language.functions import Expr
from compartments.language.interventions import Set


def sizeless(diagram: Diagram) -> set[str]:
    """The settings that are neither made of sizes, nor added to one in a flow."""
    left = set(diagram.settings)
    if not left:
        return left
    given = [*diagram.initial.items()]
    given += [
        pair for x in diagram.interventions if isinstance(x, Set) for pair in x.values.items()
    ]
    values = [
        (name, _plain(diagram, as_expression(text)))
        for name, text in given
        if name in left and isinstance(text, str)
    ]
    sums = {x for flow in diagram.flows for x in _plain(diagram, flow.written).atoms(sympy.Add)}
    while True:
        sizes = set(diagram.compartments) - left
        found = {name for name, value in values if any(_in_proportion(value, sizes))}
        for total in sums:
            if (bare := {str(term.as_coeff_Mul()[1]) for term in total.args}) & sizes:
                found |= bare
        if not found & left:
            return left
        left -= found


def _plain(diagram: Diagram, node: Expr) -> Expr:
    """Written out, and the same before and after an earlier stratification."""
    return diagram.expand(node).replace(functions.sum_over, lambda value, *_: value)


def _in_proportion(node: Expr, sizes: set[str]) -> Iterator[bool]:
    """For each term, whether it is a multiple of a size."""
    for term in sympy.Add.make_args(node):
        factors = [x for x in sympy.Mul.make_args(term) if sizes.intersection(names_in(x))]
        if len(factors) == 1:
            yield (
                any(_in_proportion(factors[0], sizes))
                if factors[0].is_Add
                else factors[0].is_Symbol
            )
