"""The disease-free state over arrays, by the steps of `symbolic.disease_free`.

Strata that do not act on each other come to rest as separate members of a batch, so the work grows
in proportion to their number.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from compartments.support.arrays import Floats, Integers
from compartments.symbolic.disease_free import (
    common_end,
    distinct_rows,
    grows_in_proportion,
    probe_states,
    same,
)
from compartments.symbolic.inputs import Point
from compartments.symbolic.seasons import ANY_TIME, changes_with_time
from compartments.symbolic.steady_state import Rates, steady_state, without_growth
from compartments.symbolic.stratified import MustWriteOut
from compartments.symbolic.stratified.graphs import blocks_alike
from compartments.symbolic.stratified.links import Link
from compartments.symbolic.stratified.roles import StratifiedRoles
from compartments.symbolic.stratified.slopes import Slopes, aligned
from compartments.symbolic.stratified.tangent import StratifiedTangent
from compartments.symbolic.vanishing import Vanishing

_MOST_FOR_SHARES = 20_000_000  # entries of a batch of Jacobians, which shares make dense


def timeless(links: Iterable[Link], values: Point) -> Point:
    """The values with a time among them, if it is given or the flows do not change with it."""
    if "t" not in values and any(changes_with_time(x.total, values, Vanishing(())) for x in links):
        raise MustWriteOut
    return {"t": ANY_TIME["t"][None]} | values


def disease_free_state(roles: StratifiedRoles, values: Point, initial: Floats | None) -> Floats:
    """By element and member. The occupied elements that do not bear on R0 hold 1."""
    names, point = roles.names(roles.relevant), timeless([], values)
    if not names:
        return _whole(roles, np.zeros((1, 0)))

    def agree(first: Floats, others: Iterable[Floats], tolerance: float, at: Point = point) -> bool:
        base = _jacobian(roles, at, first)
        return all(same(*aligned(base, _jacobian(roles, at, x)), tolerance) for x in others)

    probes = probe_states(len(names))
    probe, *others = (state[None] for state in probes)
    one_member = {name: value[:, :1] for name, value in point.items()}
    batched = any(value.shape[1] > 1 for value in point.values())
    if agree(probe, others, 1e-12, one_member) and (not batched or agree(probe, others, 1e-12)):
        return _whole(roles, probe)

    background = _Background(roles, values)
    background.check_births()
    starts = [probe, *others] if initial is None else [_before_infection(roles, initial)]
    shares = background.grows_in_proportion() and agree(probe, [2 * probe], 1e-12)
    state = _whole(roles, common_end(names, [background.rest(x, shares) for x in starts], agree))
    if roles.susceptible.any() and not state[roles.susceptible].any(0).all():
        raise MustWriteOut
    return state


def _whole(roles: StratifiedRoles, relevant: Floats) -> Floats:
    """The state by element and member, from the relevant part by member and element."""
    state = np.repeat(roles.occupied[:, None] * 1.0, len(relevant), 1)
    state[roles.relevant] = relevant.T
    return state


def _jacobian(roles: StratifiedRoles, values: Point, relevant: Floats) -> Slopes:
    """With a row for each cell of each link that touches the infected."""
    tangent = StratifiedTangent(roles.cells, values, _whole(roles, relevant), roles.infected)
    found, first = [], 0
    for link in roles.touching:
        slopes = tangent.over(link.total, link.over)[1]
        used = np.bincount(link.cell, minlength=roles.cells.count(link.over)) > 0
        own = slopes.only(used[slopes.rows]).merged()
        found.append(Slopes(first + own.rows, own.columns, own.entries))
        first += len(used)
    return Slopes.total(found)


def _before_infection(roles: StratifiedRoles, initial: Floats) -> Floats:
    """The relevant part, with those who are or were infected put back where they came from."""
    empty = np.flatnonzero(~roles.occupied & initial.any(1))
    state = initial
    if len(empty):
        origins = roles.origins(empty)
        total, count = origins @ initial, np.maximum(origins.sum(1), 1)[:, None]
        in_proportion = origins.T @ np.where(total > 0, initial[empty] / total, 0)
        evenly = origins.T @ np.where(total > 0, 0, initial[empty] / count)
        state = initial + initial * in_proportion + evenly
    return state[roles.relevant].T


class _Background:
    """The equations of the relevant elements without infection. States are by member."""

    def __init__(self, roles: StratifiedRoles, values: Point) -> None:
        self._roles, cells, relevant = roles, roles.cells, roles.relevant
        links = (link.only(link.touches(relevant)) for link in roles.background)
        self._links = [link for link in links if len(link.cell)]
        self._size = int(relevant.sum())
        needed = {symbol.name for link in self._links for symbol in link.total.free_symbols}
        zeros = {
            x: np.zeros(1) for x, span in cells.spans.items() if not roles.occupied[span].any()
        }
        point = timeless(self._links, values | zeros)
        self._values = {name: point[name] for name in needed - cells.spans.keys() if name in point}
        self._length = max((value.shape[1] for value in self._values.values()), default=1)
        self._ends = [
            (link.onto(link.target, cells)[relevant], link.onto(link.source, cells)[relevant])
            for link in self._links
        ]

    def check_births(self) -> None:
        roles = self._roles
        for link in (link for link in self._links if link.flow.source is None):
            few = _whole(roles, np.full((1, self._size), 1e-9))
            none = few.copy()
            none[link.target] = 0
            for state in (few, none):
                fixed = np.zeros_like(roles.relevant)
                tangent = StratifiedTangent(roles.cells, self._values, state, fixed, strict=False)
                if np.any(tangent.over(link.total, link.over)[0][link.cell] < 0):
                    raise MustWriteOut

    def grows_in_proportion(self) -> bool:
        return grows_in_proportion(partial(self._rates, self._values), self._length, self._size)

    def rest(self, start: Floats, shares: bool) -> Floats:
        """The stable equilibrium that each row leads to, or NaN."""
        if not self._links:
            return start
        start = np.broadcast_to(start, (max(len(start), self._length), self._size))
        varying = {name: value for name, value in self._values.items() if value.shape[1] > 1}
        kept, places = distinct_rows(np.vstack([start.T, *varying.values()]).T)
        values = self._values | {name: value[:, kept] for name, value in varying.items()}
        if shares and len(kept) > 1 and len(kept) * self._size**2 > _MOST_FOR_SHARES:
            raise MustWriteOut
        start = start[kept]
        group = np.zeros(self._size, int) if shares else self._roles.resting_groups
        state = start.copy()
        for blocks in blocks_alike(group, np.zeros(self._size, bool)):
            system = partial(self._in_blocks, values, start, blocks, shares)
            ends = steady_state(system, start[:, blocks].reshape(-1, blocks.shape[1]))
            state[:, blocks] = ends.reshape(-1, *blocks.shape)
        state[np.isnan(state).any(1)] = np.nan
        return state[places]

    def _in_blocks(
        self, values: Point, others: Floats, blocks: Integers, shares: bool, part: Floats
    ) -> Rates:
        state, width = others.copy(), blocks.shape[1]
        state[:, blocks] = part.reshape(-1, *blocks.shape)
        change, slopes, gross = self._rates(values, state)
        jacobian = np.empty((len(state), *blocks.shape, width))
        jacobian[:] = slopes.in_blocks(blocks, self._size)
        change, gross = (x[:, blocks].reshape(-1, width) for x in (change, gross))
        rates = change, jacobian.reshape(-1, width, width), gross
        return without_growth(part, *rates) if shares else rates

    def _rates(self, values: Point, state: Floats) -> tuple[Floats, Slopes, Floats]:
        """As `System` gives them, but for a sparse Jacobian."""
        roles = self._roles
        tangent = StratifiedTangent(roles.cells, values, _whole(roles, state), roles.relevant)
        change, gross, parts = np.zeros(state.T.shape), np.zeros(state.T.shape), []
        for link, (gains, losses) in zip(self._links, self._ends, strict=True):
            value, slopes = tangent.over(link.total, link.over)
            change += gains @ value - losses @ value
            gross += gains @ np.abs(value) + losses @ np.abs(value)
            parts.append(slopes.mapped(gains - losses))
        whole = Slopes.total(parts).merged()
        slopes = Slopes(whole.rows, (np.cumsum(roles.relevant) - 1)[whole.columns], whole.entries)
        terms = np.abs(slopes.entries * state.T[slopes.columns])
        gross += Slopes(slopes.rows, slopes.columns, terms).row_sums(self._size)
        return change.T, slopes, gross.T
