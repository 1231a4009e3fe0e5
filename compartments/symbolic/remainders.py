"""Infection where the susceptible are no compartment, but what is left of a total, as in N - I."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy

from compartments.language.functions import Expr
from compartments.symbolic.terms import Match, Term
from compartments.symbolic.vanishing import Names

# The donor of such an infection.
REMAINDER = "(remainder)"


@dataclass(frozen=True)
class Remainder:
    """A factor 1 - (the sum of `taken`) / `total`, however it is written."""

    taken: Names
    total: Expr
    counts: bool  # it is written as N - I or 1 - i; 1 - B / K is how crowding is written

    def match(self, gain: Term, gains: Sequence[Term], others: Iterable[Expr]) -> Match | None:
        """How sure it is that `gain` is an infection. `others` are other compartments' flows."""
        own, drivers = gain.compartment, frozenset[str]().union(*gain.zero_sets)
        if gain.needs(own) and any(
            x.compartment in self.taken - {own} and x.needs(own) and len(x.zero_sets) > 1
            for x in gains
        ):
            return None  # logistic growth of hosts, who then fall ill
        if self.counts:
            return Match.POSSIBLE if gain.needs(own) and len(self.taken) == 1 else Match.LIKELY
        if drivers <= self.taken:
            return None
        # A total by which another flow divides the same cases is a population.
        share, cases = 1 / self.total, list(map(sympy.Symbol, self.taken))
        products = (term for flow in others for term in flow.atoms(sympy.Mul))
        prevalence = any(share in term.args and term.has(*cases) for term in products)
        return Match.LIKELY if prevalence else Match.CROWDING


def as_factor(gain: Term) -> Remainder | None:
    """The remainder among the factors of a gain, if its own compartment is one of those taken."""
    own = sympy.Symbol(gain.compartment)
    for factor in (x for x in gain.shape if x.is_Add and gain.drivers - {x} and x.has(own)):
        if not any(term.could_extract_minus_sign() for term in factor.args):
            continue
        terms = [y for x in factor.args for y in sympy.Add.make_args(sympy.expand_mul(x, False))]
        weight = sympy.Add(*(-term / own for term in terms if term.has(own)))
        taken = [-term / weight for term in terms if weight and term.could_extract_minus_sign()]
        if weight.has(own) or own not in taken or not all(x.is_Symbol for x in taken):
            continue
        whole = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
        counts = weight == 1 or (whole != 1 and weight.is_number)
        counts |= any(x.name in gain.names for x in weight.free_symbols)  # the total has a count
        return Remainder(frozenset(x.name for x in taken), whole / weight, counts)
    return None


def multiplied_out(gain: Term, losses: Sequence[Term]) -> Remainder | None:
    """The remainder in b * y - b * y * x, where `losses` are those of the shape y * x."""
    if not losses or not gain.zero_sets:
        return None
    total = gain.coefficient / sympy.Add(*(loss.coefficient for loss in losses))
    counts = total == 1 and not gain.needs(gain.compartment)
    return Remainder(frozenset([gain.compartment]), total, counts)
