"""The equations that a set of compartments obeys at rest, and their solutions as formulas."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import sympy

from compartments.language.evaluate import evaluate
from compartments.language.functions import Expr
from compartments.support.arrays import Floats
from compartments.symbolic import algebra
from compartments.symbolic.arrows import Arrow
from compartments.symbolic.jacobian import Jacobian
from compartments.symbolic.roles import Roles
from compartments.symbolic.roots import candidate_roots
from compartments.symbolic.steady_state import System, eigenvalues

State = dict[str, Expr]
Group = tuple[str, ...]

_PROBES = 600


@dataclass(frozen=True)
class Balance:
    """The compartments `names` under `arrows`, with those in `empty` held at zero."""

    names: Group
    arrows: Sequence[Arrow]
    empty: Iterable[str] = ()

    @cached_property
    def terms(self) -> dict[str, list[Expr]]:
        """The signed flows of each compartment."""
        at_zero = Jacobian(dict.fromkeys(self.empty, sympy.S.Zero))
        terms: dict[str, list[Expr]] = {name: [] for name in self.names}
        for arrow in self.arrows:
            for end, sign in ((arrow.source, -1), (arrow.target, 1)):
                if end in terms:
                    terms[end].append(sign * at_zero(arrow.total)[0])
        return terms

    @cached_property
    def changes(self) -> State:
        return {name: sympy.Add(*terms) for name, terms in self.terms.items()}

    @cached_property
    def conserved(self) -> list[Group]:
        """The groups whose total never changes."""
        links = nx.Graph()
        links.add_nodes_from(self.names)
        ends = ((arrow.donor, arrow.target) for arrow in self.arrows)
        links.add_edges_from(pair for pair in ends if all(end in self.terms for end in pair))
        found = self._constant(links)
        # Births may be all that joins a population, as when some newborns are vaccinated.
        links.remove_nodes_from(name for group in found for name in group)
        for arrow in (arrow for arrow in self.arrows if arrow.source is None):
            parents = [symbol.name for symbol in arrow.total.free_symbols if symbol.name in links]
            if arrow.target in parents:
                nx.add_path(links, parents)
        return found + self._constant(links)

    def _constant(self, links: nx.Graph) -> list[Group]:
        groups = (tuple(x for x in self.names if x in g) for g in nx.connected_components(links))
        return [g for g in groups if algebra.is_zero([term for x in g for term in self.terms[x]])]

    def solve(self, totals: Mapping[Group, Expr]) -> list[tuple[State, bool]]:
        """The equilibria that are 0 or more for some parameters, and whether each can be stable."""
        equations = dict(self.changes)
        for group, total in totals.items():
            longest = max(group, key=lambda name: algebra.size(equations[name]))
            equations[longest] = sympy.Add(*map(sympy.Symbol, group)) - total
        roots = candidate_roots(list(equations.values()), list(map(sympy.Symbol, self.names)))
        point = algebra.probes([*self.changes.values(), *totals.values()], _PROBES, wide=True)
        zeros = dict.fromkeys(self.empty, np.zeros(1))
        # A name that drops out with the empty compartments may have any value.
        unused = {s.name: np.ones(1) for arrow in self.arrows for s in arrow.total.free_symbols}
        system = System(self.names, self.arrows, unused | point | zeros)
        found: list[tuple[State, bool]] = []
        seen: list[Floats] = []
        for root in roots:
            sizes = [np.broadcast_to(evaluate(value, point), _PROBES) for value in root.values()]
            state = np.stack(sizes, axis=1)
            with np.errstate(all="ignore"):
                change, jacobian, gross = system(state)
                holds = ((state >= 0) & (np.abs(change) <= 1e-7 * gross)).all(1)
                holds &= np.isfinite(jacobian).all((1, 2))
                at = {**system.point, **dict(zip(self.names, sizes, strict=True))}
                for arrow in (arrow for arrow in self.arrows if arrow.source):
                    holds &= evaluate(arrow.total, at) >= -1e-9 * gross.max(1)
            if holds.any() and not any(
                np.isclose(state, other, atol=0)[holds].all(1).mean() > 0.9 for other in seen
            ):
                rates = eigenvalues(self.within_totals(jacobian[holds], totals))
                noise = 1e-9 * np.abs(rates).max(1, initial=0, keepdims=True)
                stable = (rates.real < -noise).all(1).any()
                seen.append(state)
                found.append(({key.name: value for key, value in root.items()}, bool(stable)))
        return found

    def within_totals(self, jacobian: Any, groups: Iterable[Group]) -> Any:
        """The Jacobian with one member of each conserved group taken to be the remainder."""
        reduced = np.array(jacobian)
        kept = np.ones(len(self.names), dtype=bool)
        for group in groups:
            *others, last = map(self.names.index, group)
            reduced[..., others] -= reduced[..., [last]]
            kept[last] = False
        return reduced[..., kept, :][..., kept]


def name_for_total(roles: Roles, group: Group, empty: Iterable[str]) -> tuple[Expr, bool]:
    """A symbol for a conserved total, and whether it is the user's own name for it."""
    diagram = roles.diagram
    at_zero = Jacobian(dict.fromkeys(empty, sympy.S.Zero))
    total = sympy.Add(*map(sympy.Symbol, group))
    for name in (name for name in diagram.defined if name not in diagram.sums):
        if at_zero(diagram.expand(sympy.Symbol(name)))[0] == total:
            return sympy.Symbol(name), True
    first = next((name for name in group if name in roles.susceptible), group[0])
    return fresh_symbol(roles, f"{first}_0"), False


def fresh_symbol(roles: Roles, name: str) -> Expr:
    diagram = roles.diagram
    taken = {*diagram.compartments, *diagram.parameters, *diagram.definitions}
    while name in taken:
        name += "0"
    return sympy.Symbol(name)
