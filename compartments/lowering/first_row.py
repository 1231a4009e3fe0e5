"""Lowers a parameter at the start, for an observation that is made then."""

import sympy

from compartments.diagram.axes import entries, is_labelled
from compartments.language.functions import Expr, where
from compartments.lowering.scope import FitScope
from compartments.observed.table import filled
from compartments.simulation.environment import Environment
from compartments.simulation.grid import Origin
from compartments.simulation.values import is_expression, names_reached, own_names


def at_row_0(scope: FitScope, name: str) -> Expr:
    """A parameter has its value in row 1, but columns that it holds by label have their own."""
    usual, diagram, value = scope.at_start(name), scope.diagram, scope.values.get(name)
    if not is_labelled(diagram, value):
        return usual
    own = own_names(diagram, scope.values)
    if not scope.table.columns_among(names_reached([value], diagram, scope.values), own):
        return usual
    # The other entries may be unknowns, which must not be declared a second time.
    parts = [(cell, leaf) for cell, leaf in entries(diagram, value) if is_expression(leaf)]
    origin, strata, env = Origin.of(name), scope.strata_of(name), _Row0(scope)
    written = scope.labelled(origin, [(cell, 1) for cell, _ in parts], strata, env)
    return scope.build.let(where(written, scope.labelled(origin, parts, strata, env), usual))


class _Row0(Environment):
    scope: FitScope

    def __init__(self, scope: FitScope) -> None:
        super().__init__(scope, time=sympy.Integer(0))

    def leaf(self, name: str) -> Expr:
        scope = self.scope
        if name in scope.values or name not in scope.table.frame.columns:
            return at_row_0(scope, name)
        # A stratum with a gap here is not observed here.
        return scope.build.constant(filled(scope.table.by_row(name, 0, scope.timeline.rows))[0])
