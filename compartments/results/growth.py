"""How fast a fitted epidemic is growing at the end of its data."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy import special

from compartments.diagram.diagram import without_labels
from compartments.diagram.flatten import flatten
from compartments.diagram.renewal import stand_ins
from compartments.language.expressions import names_in
from compartments.results.figures import series_of
from compartments.results.projection import Projection
from compartments.simulation.delays import weights_of
from compartments.simulation.values import names_reached, symbols
from compartments.spec import ProblemSpec
from compartments.support.arrays import Floats
from compartments.symbolic.arrows import Arrow
from compartments.symbolic.roles import roles_of

_NOISY_STEPS = 7  # over which growth is taken where a single step would say little
_LONGEST_LAG, _FASTEST = 2000, 30.0  # in steps, and for each step


class Growth(NamedTuple):
    """The mean exponential growth rate of prevalence between two times, for each draw."""

    compartments: list[str]
    since: Any
    until: Any
    rates: Floats  # per unit of the model's time


class ImpliedGrowth(NamedTuple):
    """The exponential growth rate to which an Rt would lead if it held, for each draw."""

    generation_time: float  # the median over the draws of the generation interval's mean
    rates: Floats


def latest_growth(projection: Projection, row: int) -> Growth | None:
    """That of the infected as `row` ends; None if a draw has none, or if they have just jumped.

    It is read from the paths, so it holds for any generation interval, which a formula in Rt
    would not.
    """
    spec, timeline = projection.spec, projection.scope.timeline
    if spec.process.states or spec.diagram.delayed_flows:
        return None
    if not (names := _infected_hosts(spec)):
        return None
    paths = projection.trajectories(by_step=True).sel(time=slice(timeline.later(row)))
    if (steps := min(_NOISY_STEPS if spec.process.is_random else 1, paths.sizes["time"] - 1)) < 1:
        return None
    ends = paths.isel(time=[-1 - steps, -1])
    since, until = ends.get_index("time")
    first, last = map(timeline.first_row_governed, (since, until))
    for x in (*spec.diagram.interventions, *spec.interventions):
        at = x.window[0] if x.instant else None
        if at is not None and first < timeline.first_row_governed(at) <= last:
            return None
    totals = np.sum([x.to_numpy() for x in series_of(ends, names).values()], axis=0)
    wholes = list(dict.fromkeys(map(without_labels, names)))
    # What is left of an epidemic that is long over is only the solver's error.
    if not np.all(totals > 1e-6 * max(float(paths[name].max()) for name in wholes)):
        return None
    return Growth(
        wholes, since, until, np.log(totals[:, 1] / totals[:, 0]) / (steps * timeline.step)
    )


def _infected_hosts(spec: ProblemSpec) -> list[str]:
    """Without vectors and pathogens, which are no cases; none if they cannot be told apart."""
    diagram, roles = spec.diagram, roles_of(flatten(spec.diagram))
    infected = set(map(without_labels, roles.infected))
    moves = nx.Graph()
    moves.add_nodes_from(diagram.compartments)
    for arrow in roles.arrows:
        if arrow.donor and arrow.target:
            moves.add_edge(without_labels(arrow.donor), without_labels(arrow.target))
    groups = [part for part in nx.connected_components(moves) if part & infected]

    def infections(part: set[str]) -> list[Arrow]:
        return [x for x in roles.infections if without_labels(str(x.target)) in part]

    def infects_itself(part: set[str]) -> bool:
        names = {without_labels(name) for x in infections(part) for name in names_in(x.total)}
        return bool(names & part & infected)

    # Shedding uses up no susceptible.
    groups = [part for part in groups if any(x.donor for x in infections(part))] or groups
    if len(groups) > 1 and not all(map(infects_itself, groups)):
        roots = [x for own in spec.series for x in (own.family, *symbols(own.transitions))]
        seen = names_reached(roots, diagram, spec.values)
        flows = [flow for name, flow in diagram.named_flows.items() if name in seen]
        seen |= {end for flow in flows for end in (flow.source, flow.target) if end}
        if len(groups := [part for part in groups if part & seen]) != 1:
            return []
    return [name for name in roles.infected if any(without_labels(name) in part for part in groups)]


def implied_growth(projection: Projection, rt: Floats) -> ImpliedGrowth | None:
    """By the Euler-Lotka equation; None unless one delay is the whole generation interval.

    A renewal equation's own path would not do, since its incidence jumps with each step of Rt.
    """
    diagram, scope = projection.spec.diagram, projection.scope
    calls = stand_ins(diagram)
    if len(calls) != 1 or not np.all(rt > 0):
        return None
    ((call, stand_in),) = calls.items()
    if set(map(without_labels, roles_of(flatten(diagram)).infected)) != {stand_in}:
        return None
    variable = weights_of(scope, call.args[1].name, _LONGEST_LAG)
    if variable.over.strata:
        return None
    (weights,) = scope.evaluate([variable], projection.points)
    if not np.all(weights.sum(axis=1) > 0.985):  # a list of weights may be 1% short
        return None
    # In a decline a long tail, as a lognormal's, leaves no steady rate: its cut would decide it.
    rates, shorter = (_euler_lotka(rt, np.where(weights > x, weights, 0)) for x in (1e-9, 1e-5))
    if np.median(np.abs(rates - shorter) - 0.1 * np.abs(rates)) > 0:
        return None
    step, lags = scope.timeline.step, np.maximum(np.arange(weights.shape[1]), 1)
    mean = np.median(weights @ lags / weights.sum(axis=1))
    return ImpliedGrowth(float(mean) * step, rates / step)


def _euler_lotka(rt: Floats, weights: Floats) -> Floats:
    """The rate for each step at which Rt * sum(weight * exp(-rate * lag)) = 1, by bisection."""
    weights = weights[:, : np.flatnonzero(weights.any(axis=0))[-1] + 1]
    weights = weights / weights.sum(axis=1, keepdims=True)
    lags = np.maximum(np.arange(weights.shape[1]), 1)  # nothing acts within its own row
    rates, width = np.zeros(len(rt)), _FASTEST
    while (width := width / 2) > 1e-10:
        excess = np.log(rt) + special.logsumexp(-rates[:, None] * lags, axis=1, b=weights)
        rates += width * np.sign(excess)
    return rates
