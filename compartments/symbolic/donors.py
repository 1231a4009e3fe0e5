"""Finds the moves in equations that were copied term by term, as exits and entries.

The next-generation method needs to know which gains are new infections, and the equations alone do
not say (van den Driessche and Watmough 2002). A gain comes from the compartment that loses a term
of the same shape. That is sure if the gains add up to the loss. Otherwise `Roles` decides, by
whether the gain feeds transmission.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
import sympy

from compartments.language.evaluate import evaluate
from compartments.language.functions import Expr
from compartments.symbolic import algebra
from compartments.symbolic.terms import Match, Shape, Term
from compartments.symbolic.vanishing import Names

# The donor where the susceptible are not a compartment, but what is left, as in N - I.
REMAINDER = "(remainder)"

_MOST_PARTS = 2_000  # of one flow, at one depth
_MOST_TO_COMBINE = 8


def match(flows: Sequence[Term], read: Names, constant: Names) -> set[Term]:
    """Give the terms their donors, and return those that must be taken apart to show them.

    `read` are the compartments on which some flow depends; any other may be a mere counter.
    Those that are `constant` have no flows, so they can give without a loss.
    """
    matcher = _Matcher(flows, read)
    gains: list[Term] = []
    # A count of cases repeats a gain, and must not take its loss: so it waits.
    for waits in (False, True):
        terms = [x for x in flows if x.may_gain and (x.compartment not in read) == waits]
        while terms:
            gains += terms
            matcher.add_up(gains)
            terms = [x for x in _parts(filter(matcher.is_open, terms)) if x.may_gain]
    for gain in filter(matcher.is_free, gains):
        matcher.compare(gain, constant)
    return matcher.torn


class _Matcher:
    def __init__(self, flows: Sequence[Term], read: Names) -> None:
        self.torn: set[Term] = set()
        self._read = read
        self._flows: dict[str, list[Term]] = {}
        for flow in flows:
            self._flows.setdefault(flow.compartment, []).append(flow)
        self._depths: dict[Term, list[dict[Shape, list[Term]]]] = {}
        self._spent: set[Term] = set()  # losses that have gains
        self._left: dict[tuple[str, Shape], list[Expr]] = {}  # of those, what no gain has taken

    def is_open(self, term: Term) -> bool:
        """Whether neither it nor any term that holds it has been matched."""
        return not any(x.donors or x in self._spent for x in (term, *term.wholes()))

    def is_free(self, term: Term) -> bool:
        return term.sign > 0 and term not in self.torn and self.is_open(term)

    def add_up(self, terms: Iterable[Term]) -> None:
        """Match the gains whose sum is a loss, or some of its rates."""
        alike: dict[Shape, list[Term]] = {}
        for term in filter(self.is_free, terms):
            alike.setdefault(term.shape, []).append(term)
        for shape in sorted(alike, key=lambda shape: sum(map(algebra.size, shape))):
            losses = self._losses(alike[shape][0])
            for name, lost in losses.items():
                gains = [x for x in alike[shape] if x.compartment != name and self.is_free(x)]
                rates = [rate for loss in lost for rate in _rates(loss.coefficient)]
                left = self._left.setdefault((name, shape), rates)
                for gain in self._taken(gains, left):
                    self._give(gain, losses, Match.SURE)

    def compare(self, gain: Term, constant: Names) -> None:
        """Match a gain that is only in proportion to a loss."""
        losses = {x: lost for x, lost in self._losses(gain).items() if x != gain.compartment}
        left = [rate for name in losses for rate in self._left.get((name, gain.shape), ())]
        if any(_is_share(gain.coefficient / rate) for rate in [*left, sympy.Add(*left)] if rate):
            self._give(gain, losses, Match.SURE)
            return
        # A gain that its own compartment drives may be growth: of a predator, or of T cells.
        how = Match.POSSIBLE if gain.needs(gain.compartment) else Match.LIKELY
        if losses and len(gain.zero_sets) > 1:
            self._give(gain, losses, how)
        elif remainder := _remainder(gain):
            self._give(gain, {REMAINDER: []}, Match.LIKELY if len(remainder) > 1 else how)
        elif len(gain.zero_sets) > 1 and (givers := sorted(filter(gain.needs, constant))):
            self._give(gain, {givers[0]: []}, Match.POSSIBLE)

    def _give(self, gain: Term, losses: dict[str, list[Term]], how: Match) -> None:
        gain.donors, gain.match = tuple(x for x in losses if x != gain.compartment), how
        self.torn.update(gain.wholes())
        self._spent.update(loss for name in gain.donors for loss in losses[name])
        if gain.parent and len(gain.names) > 1:
            # In b*S*I - c*S*I^2, the second term only lessens the first.
            for part in gain.parent.parts:
                lessens = part.sign < 0 and part.names >= gain.names and part not in self._spent
                if lessens and all(map(part.needs, gain.donors)):
                    part.donors = gain.donors

    def _losses(self, gain: Term) -> dict[str, list[Term]]:
        """The losses of this shape, by compartment."""
        found = {
            name: [
                loss for flow in self._flows.get(name, ()) for loss in self._in(flow, gain.shape)
            ]
            for names in gain.zero_sets
            if len(names) == 1
            for name in names
        }
        return {name: losses for name, losses in found.items() if losses}

    def _in(self, flow: Term, shape: Shape) -> list[Term]:
        """A flow is multiplied out no further than it must be: a mix holds a term per stratum."""
        if flow.sign > 0 and not flow.may_gain:
            return []
        depths = self._depths.setdefault(flow, [{flow.shape: [flow]}])
        for depth in depths:
            if losses := [term for term in depth.get(shape, ()) if term.is_loss]:
                return losses
            if depth and depth is depths[-1]:
                depths.append({})
                for part in _parts(term for terms in depth.values() for term in terms):
                    depths[-1].setdefault(part.shape, []).append(part)
        return []

    def _taken(self, gains: list[Term], rates: list[Expr]) -> list[Term]:
        """The gains that account for the most of `rates`, from which those are then removed."""
        if not gains or not rates:
            return []
        sizes = [*(gain.coefficient for gain in gains), *rates]
        if len(sizes) == 2 and sizes[0] == sizes[1]:
            rates.clear()
            return gains
        point = algebra.probes(sizes, 3)
        values = np.array([np.broadcast_to(evaluate(size, point), 3) for size in sizes])
        takers, given = _subsets(len(gains)), _subsets(len(rates))
        gained, lost = takers @ values[: len(gains)], given @ values[len(gains) :]
        pairs = np.argwhere(np.isclose(gained[:, None], lost, rtol=1e-12, atol=0).all(2))
        if not len(pairs):
            return []
        idle = takers @ [gain.compartment not in self._read for gain in gains]
        taker, taken = min(pairs.tolist(), key=lambda pair: (-given[pair[1]].sum(), idle[pair[0]]))
        rates[:] = [rate for rate, gone in zip(rates, given[taken], strict=True) if not gone]
        return [gain for gain, takes in zip(gains, takers[taker], strict=True) if takes]


def _parts(terms: Iterable[Term]) -> Iterator[Term]:
    counts: dict[Term, int] = {}
    for term in terms:
        flow = [term, *term.wholes()][-1]
        if counts.setdefault(flow, 0) < _MOST_PARTS:
            counts[flow] += len(term.parts)
            yield from term.parts


def _rates(coefficient: Expr) -> Sequence[Expr]:
    """The rates in (gamma + mu) or n * (gamma + mu), each of which may lead somewhere else."""
    sums = [x for x in sympy.Mul.make_args(coefficient) if x.is_Add and x.as_coeff_Add()[0] != 1]
    if len(sums) != 1:
        return [coefficient]
    return [coefficient / sums[0] * rate for rate in sums[0].args]


def _subsets(count: int) -> np.ndarray:
    """As rows of 0 and 1. Of many items, only each one, all but one, and all."""
    sizes = range(1, count + 1) if count <= _MOST_TO_COMBINE else (1, count - 1, count)
    chosen = [subset for size in sizes for subset in combinations(range(count), size)]
    rows = np.zeros((len(chosen), count))
    for row, subset in zip(rows, chosen, strict=True):
        row[list(subset)] = 1
    return rows


def _is_share(ratio: Expr) -> bool:
    """Whether it is written as a probability: 1 - efficacy, or exp(-mu * delay)."""
    return all(
        factor.args[0].could_extract_minus_sign()
        if factor.func is sympy.exp
        else factor.is_Add and algebra.is_positive(1 - factor)
        for factor in sympy.Mul.make_args(ratio)
    )


def _remainder(gain: Term) -> list[Expr]:
    """The compartments that a factor such as N - E - I takes from a total, if its own is one.

    1 - B / K is crowding, and no count of the susceptible.
    """
    own = sympy.Symbol(gain.compartment)
    for factor in (factor for factor in gain.shape if factor.is_Add):
        weights = factor.as_coefficients_dict()
        taken = [x for x, weight in weights.items() if weight < 0]
        if own not in taken or not all(x.is_Symbol and weights[x] == weights[own] for x in taken):
            continue
        total = factor - weights[own] * sympy.Add(*taken)
        driven = any(gain.compartment not in names or len(names) == 1 for names in gain.zero_sets)
        if driven and (weights[own] == -1 or total != 1):
            return taken
    return []
