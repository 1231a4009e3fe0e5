"""The differential and difference equations of a diagram."""

from collections.abc import Callable, Mapping
from typing import Any

import sympy

from compartments.diagram.diagram import Diagram
from compartments.diagram.flatten import flatten, with_sums_in_place
from compartments.language.functions import Expr
from compartments.support.errors import check_known
from compartments.symbolic.inputs import without_strata
from compartments.symbolic.printing import (
    aligned,
    as_latex,
    as_plain_text,
    latex_name,
    signed_terms,
    terms_of,
)


def net_flows(diagram: Diagram) -> dict[str, Expr]:
    """Each compartment's inflows less its outflows, with definitions left as names."""
    return {
        name: sympy.Add(
            *(flow.expression for flow in diagram.flows_into(name)),
            *(-flow.expression for flow in diagram.flows_out_of(name)),
        )
        for name in diagram.compartments
    }


class Equations(dict[str, Expr]):
    """Right-hand sides by compartment. It prints as equations, and is typeset in a notebook."""

    def __init__(self, sides: Mapping[str, Expr], kind: str, where: Mapping[str, Expr]) -> None:
        super().__init__(sides)
        self._kind = kind
        self._where = where

    def __repr__(self) -> str:
        form = "d{}/dt" if self._kind == "ode" else "{}(t+1)"
        rows = [f"{form.format(name)} = {self._side(name, as_plain_text)}" for name in self]
        rows += [f"{name} = {as_plain_text(value)}" for name, value in self._where.items()]
        return "\n".join(rows)

    def latex(self) -> str:
        """The equations as a LaTeX `aligned` block, which needs amsmath."""
        form = r"\frac{{d {}}}{{dt}}" if self._kind == "ode" else "{}(t+1)"
        rows = [f"{form.format(latex_name(n))} &= {self._side(n, as_latex)}" for n in self]
        rows += [f"{latex_name(name)} &= {as_latex(value)}" for name, value in self._where.items()]
        return aligned(rows)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(repr(self))  # IPython would otherwise lay it out as a dict

    def _side(self, name: str, show: Callable[[Expr], str]) -> str:
        """The level first, then gains, then losses."""
        terms = sorted(terms_of(self[name]), key=lambda term: term != sympy.Symbol(name))
        return " ".join(signed_terms(terms, show))


def equations(diagram: Diagram, kind: str) -> Equations:
    """With definitions written out, so that only compartments and parameters appear."""
    diagram, _ = without_strata(diagram)
    sides = {name: diagram.expand(side) for name, side in _sides(diagram, kind).items()}
    return Equations(sides, kind, {})


def equations_text(diagram: Diagram, *, kind: str = "ode", latex: bool = False) -> str:
    """The equations as they were written, followed by the definitions.

    >>> from compartments.models import sis
    >>> print(equations_text(sis._diagram, kind="difference"))
    S(t+1) = S + I*gamma - I*S*beta/N
    I(t+1) = I + I*S*beta/N - I*gamma
    N = I + S
    """
    diagram = with_sums_in_place(flatten(diagram))
    shown = Equations(_sides(diagram, kind), kind, diagram.defined)
    return shown.latex() if latex else repr(shown)


def _sides(diagram: Diagram, kind: str) -> dict[str, Expr]:
    check_known("kind of equation", [kind], ["ode", "difference"])
    changes = net_flows(diagram)
    if kind == "ode":
        return changes
    return {name: sympy.Symbol(name) + change for name, change in changes.items()}
