"""How fast a fitted epidemic is growing at the end of its data."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy import special

from compartments.diagram.flatten import flatten
from compartments.diagram.renewal import stand_ins
from compartments.results.figures import series_of
from compartments.results.projection import Projection
from compartments.simulation.delays import weights_of
from compartments.simulation.values import names_reached, symbols
from compartments.spec import ProblemSpec
from compartments.support.arrays import Floats
from compartments.symbolic.roles import roles_of

_NOISY_STEPS = 7  # over which growth is taken where a single step would say little
_LONGEST_LAG, _LEAST_WEIGHT, _FASTEST = 1000, 1e-9, 30.0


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
    names = _infected_hosts(spec)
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
    wholes = list(dict.fromkeys(map(_whole, names)))
    # What is left of an epidemic that is long over is only the solver's error.
    if not np.all(totals > 1e-6 * max(float(paths[name].max()) for name in wholes)):
        return None
    return Growth(
        wholes, since, until, np.log(totals[:, 1] / totals[:, 0]) / (steps * timeline.step)
    )


def _whole(name: str) -> str:
    return name.partition("[")[0]


def _infected_hosts(spec: ProblemSpec) -> list[str]:
    """Those of one population, by preference the observed. Vectors and pathogens are no cases."""
    diagram, roles = spec.diagram, roles_of(flatten(spec.diagram))
    moves = nx.Graph()
    moves.add_nodes_from(diagram.compartments)
    for arrow in roles.arrows:
        if arrow.donor and arrow.target:
            moves.add_edge(_whole(arrow.donor), _whole(arrow.target))
    roots = [x for series in spec.series for x in (series.family, *symbols(series.transitions))]
    seen = names_reached(roots, diagram, spec.values)
    seen |= {flow.target or "" for name, flow in diagram.named_flows.items() if name in seen}
    newly = {_whole(str(arrow.target)) for arrow in roles.infections if arrow.donor}
    infected = set(map(_whole, roles.infected))
    hosts = max(
        nx.connected_components(moves),
        key=lambda part: [bool(part & x) for x in (infected, newly, seen)],
    )
    return [name for name in roles.infected if _whole(name) in hosts]


def implied_growth(projection: Projection, rt: Floats) -> ImpliedGrowth | None:
    """By the Euler-Lotka equation; None unless one delay is the whole generation interval.

    A renewal equation's own path would not do, since its incidence jumps with each step of Rt.
    """
    diagram, scope = projection.spec.diagram, projection.scope
    calls = stand_ins(diagram)
    if len(calls) != 1 or not np.all(rt > 0):
        return None
    ((call, stand_in),) = calls.items()
    if set(map(_whole, roles_of(flatten(diagram)).infected)) != {stand_in}:
        return None
    variable = weights_of(scope, call.args[1].name, _LONGEST_LAG)
    if variable.over.strata:
        return None
    (weights,) = scope.evaluate([variable], projection.points)
    # Rounding error in the tail would outweigh all else in a decline.
    weights = np.where(weights > _LEAST_WEIGHT, weights, 0.0)
    weights = weights[:, : np.flatnonzero(weights.any(axis=0))[-1] + 1]
    weights = weights / weights.sum(axis=1, keepdims=True)
    lags = np.maximum(np.arange(weights.shape[1]), 1)  # nothing acts within its own row
    rates, width = np.zeros(len(rt)), _FASTEST
    while (width := width / 2) > 1e-12:  # bisection of Rt * sum(weight * exp(-rate * lag)) = 1
        excess = np.log(rt) + special.logsumexp(-rates[:, None] * lags, axis=1, b=weights)
        rates += width * np.sign(excess)
    step = scope.timeline.step
    return ImpliedGrowth(float(np.median(weights @ lags)) * step, rates / step)
