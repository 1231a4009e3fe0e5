"""Reproduction numbers as numbers, for whole arrays of parameters and states at once."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np

from compartments.diagram.diagram import Diagram
from compartments.language.functions import Expr
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, listing
from compartments.symbolic import inputs
from compartments.symbolic.arrows import Arrow
from compartments.symbolic.disease_free import disease_free_state
from compartments.symbolic.inputs import Given, Point
from compartments.symbolic.roles import Roles, roles_of
from compartments.symbolic.seasons import ANY_TIME, refuse_time
from compartments.symbolic.steady_state import eigenvalues
from compartments.symbolic.tangent import Tangent, add, scale


@dataclass(frozen=True)
class Matrices:
    """F (new infections) and V (transitions) for a flat batch."""

    roles: Roles
    F: Floats
    V: Floats

    def __post_init__(self) -> None:
        if np.any(-1e-12 * np.abs(self.F).max() > self.F):
            raise CompartmentsError(
                "the rate of new infections is below 0 at these values. Check the parameters of "
                f"{listing(arrow.flow.label for arrow in self.roles.infections)}."
            )

    def next_generation(self) -> tuple[list[str], Floats]:
        """The compartments in which infections begin, and F V^-1 among them."""
        targets = {arrow.target for arrow in self.roles.infections}
        rows = [place for place, name in enumerate(self.roles.infected) if name in targets]
        try:
            # The last column starts everywhere: a reservoir that no infection reaches must end too.
            starts = np.c_[np.eye(self.V.shape[1])[:, rows], np.ones(self.V.shape[1])]
            stays = np.linalg.solve(self.V, starts[None])
            flux = np.abs(self.V) @ np.abs(stays)
            ends = flux.max() < 1e13 and np.all(stays >= -1e-9 * stays.max(1, keepdims=True))
        except np.linalg.LinAlgError:
            ends = False
        if not ends:
            raise never_ends(self.roles.infected)
        return [self.roles.infected[row] for row in rows], self.F[:, rows] @ stays[:, :, :-1]

    def radius(self) -> Floats:
        return largest_eigenvalue(self.next_generation()[1])


def largest_eigenvalue(matrices: Floats) -> Floats:
    radius: Floats = np.abs(eigenvalues(matrices)).max(-1)
    return radius


def reproduction_number(diagram: Diagram, values: Given | None, initial: Given | None) -> Floats:
    """R0, in the shape to which `values` and `initial` broadcast.

    >>> from compartments.models import sir
    >>> reproduction_number(sir._diagram, {"beta": [0.5, 1], "gamma": 0.25}, {"S": 99, "I": 1})
    array([2., 4.])
    """
    return at_disease_free(Matrices.radius, diagram, values, initial, None, None)


def at_disease_free(
    measure: Callable[[Matrices], Floats],
    diagram: Diagram,
    values: Given | None,
    initial: Given | None,
    infected: Iterable[str] | None,
    disease_free: Given | None,
) -> Floats:
    """Any measure of F and V at the disease-free state, over a batch."""
    diagram, values, initial, disease_free = inputs.without_strata(
        diagram, values, initial, disease_free
    )
    roles = roles_of(diagram, infected)
    point = inputs.parameter_values(diagram, values)
    given, what = (initial, "initial") if disease_free is None else (disease_free, "disease_free")
    state = inputs.state_values(diagram, given, point, what) if given else {}
    return _over_batch(
        lambda *piece: measure(linearise(roles, *piece, chosen=disease_free is not None)),
        roles, point, state,
    )  # fmt: skip


def linearise(roles: Roles, values: Point, state: Point, *, chosen: bool) -> Matrices:
    """F and V at `state` if it is `chosen`, or else at the disease-free state that it leads to."""
    refuse_time(roles.reader, roles.touching, values)
    if not chosen:
        state = disease_free_state(roles, values, state or None)
    elif not state or any(np.any(state[name]) for name in roles.infected):
        raise not_disease_free(roles)
    tangent = Tangent(ANY_TIME | values | state, roles.infected)
    if not (chosen or roles.chosen_by_user):
        for arrow in roles.imports:
            if np.any(tangent(arrow.total)[0] > 0):
                raise imported(roles, arrow)
    return _assemble(roles, lambda arrow: tangent(arrow.total)[1])


def never_ends(names: Iterable[str]) -> CompartmentsError:
    return CompartmentsError(
        f"infection in {listing(names)} never ends, even with no new infections, so R0 is not "
        "finite. Give it a way out at a rate above 0, and mark infected births with infection=True."
    )


def not_disease_free(roles: Roles) -> CompartmentsError:
    return CompartmentsError(
        f"disease_free must give the uninfected their sizes, and leave {listing(roles.infected)} "
        "empty. Correct it, or name other compartments with infected=."
    )


def imported(roles: Roles, arrow: Arrow) -> CompartmentsError:
    return CompartmentsError(
        f"{arrow.flow.label} brings infection when nobody is infected, so there is no "
        "disease-free state and no R0. For the R0 of local transmission, set the imports to 0, "
        f"or have them left out by naming the infected: infected=[{listing(roles.infected)}]."
    )


def effective_reproduction_number(diagram: Diagram, values: Given | None, states: Given) -> Floats:
    """The cases that one case would cause if each of `states` lasted. `values` may hold "t".

    Each flow is shared out among the infected who cause it, at the state as it is. So the infected
    still count in N, and the number is 1 at an endemic equilibrium.

    >>> from compartments.models import sir
    >>> states = {"S": [100, 50], "I": [0, 20], "R": [0, 30]}
    >>> effective_reproduction_number(sir._diagram, {"beta": 0.5, "gamma": 0.25}, states)
    array([2., 1.])
    """
    diagram, values, states = inputs.without_strata(diagram, values, states)
    roles = roles_of(diagram)
    point = inputs.parameter_values(diagram, values)
    refuse_time(roles.reader, roles.touching, point)
    # A solver may leave a compartment a rounding error below zero.
    sizes = {name: np.maximum(size, 0) for name, size in states.items()}
    return _over_batch(
        lambda *piece: _per_case(roles, *piece).radius(),
        roles, point, inputs.state_values(diagram, sizes, point, "state"),
    )  # fmt: skip


def _per_case(roles: Roles, values: Point, state: Point) -> Matrices:
    values = ANY_TIME | values
    actual = Tangent(values | state, ())
    cleared = Tangent(values | state | dict.fromkeys(roles.infected, np.zeros(1)), roles.infected)
    cases = np.stack(np.broadcast_arrays(*(state[name] for name in roles.infected)), axis=1)

    def driven(node: Expr) -> bool:
        return roles.reader.vanishes(node, roles.infected_set)

    @cache
    def shares(node: Expr) -> Any:
        """Coefficients, one for each infected compartment, whose sum over the cases is `node`."""
        if node.is_Add and any(map(driven, node.args)):
            return add(shares(term) for term in node.args if driven(term))
        if node.is_Mul:
            drivers = [f for f in node.args if driven(f)] or [f for f in node.args if f.is_Add]
            if len(drivers) == 1:
                others = (actual(factor)[0] for factor in node.args if factor != drivers[0])
                return scale(shares(drivers[0]), prod(others, start=np.ones(1)))
        base, gradient = cleared(node)
        if node.is_Symbol or not roles.reader.names(node) & roles.infected_set:
            return gradient
        excess = actual(node)[0] - base
        gradient = np.zeros((1, len(roles.infected))) if gradient is None else gradient
        linear = (gradient * cases).sum(1)
        # A term such as I^2 has no slope without cases, so its slope at the state shares it out.
        if np.any(flat := (linear == 0) & (excess != 0) & driven(node)):
            slope = Tangent(values | state, roles.infected)(node)[1]
            gradient = np.where(flat[:, None], slope, gradient)
            linear = (gradient * cases).sum(1)
        return scale(gradient, np.where((linear > 1e-9) | flat & (linear > 0), excess / linear, 1))

    def coefficients(arrow: Arrow) -> Any:
        source = arrow.donor
        if source is None or source not in roles.infected_set:
            return shares(arrow.total)
        # Whatever else its rate depends on, a move out of a compartment befalls its own members.
        unit = np.array([[name == source for name in roles.infected]], dtype=float)
        rate = actual(arrow.total)[0] / state[source]
        if np.any(state[source] < 1e-200):
            limit = Tangent(values | state, [source])(arrow.total)[1]
            rate = np.where(state[source] < 1e-200, 0 if limit is None else limit[:, 0], rate)
        return scale(unit, rate)

    return _assemble(roles, coefficients)


def _assemble(roles: Roles, coefficients: Callable[[Arrow], Any]) -> Matrices:
    places = {name: place for place, name in enumerate(roles.infected)}
    rows = {arrow: row for arrow in roles.touching if (row := coefficients(arrow)) is not None}
    infections = set(roles.infections)

    def zeros(arrows: Iterable[Arrow]) -> Floats:
        length = max((len(rows[arrow]) for arrow in arrows), default=1)
        return np.zeros((length, len(places), len(places)))

    # Often only F differs within the batch, and then V is solved once.
    F = zeros(arrow for arrow in rows if arrow in infections)
    V = zeros(a for a in rows if a not in infections or a.source in places)
    for arrow, row in rows.items():
        if not np.isfinite(row).all():
            raise CompartmentsError(
                f"{arrow.flow.label} has no finite rate per case at this state. Look for a "
                "division by an empty population, or a power of the infected below 1."
            )
        if arrow.source in places:
            V[:, places[arrow.source]] += row
        if arrow.target in places:
            if arrow in infections:
                F[:, places[arrow.target]] += row
            else:
                V[:, places[arrow.target]] -= row
    return Matrices(roles, F, V)


def _over_batch(
    measure: Callable[[Point, Point], Floats], roles: Roles, values: Point, state: Point
) -> Floats:
    shape = inputs.batch_shape(values, state)
    width = len(roles.diagram.compartments) * len(roles.arrows)
    results = [np.zeros(0)]
    with np.errstate(all="ignore"):
        for piece in inputs.chunks(width, values, state):
            length = inputs.batch_shape(*piece) or (1,)
            results.append(np.broadcast_to(measure(*piece), length))
    return np.concatenate(results).reshape(shape)
