"""F (new infections) and V (transitions) as numbers, and the next-generation matrix."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError, listing
from compartments.symbolic.perron import largest_eigenvalue
from compartments.symbolic.roles import Roles

MOST_FLUX = 1e13  # the moves that one case makes; beyond it, V is singular but for rounding


@dataclass(frozen=True)
class Matrices:
    """For a flat batch. Infections begin in the `entries`."""

    infected: Sequence[str]
    entries: frozenset[str | None]
    F: Floats
    V: Floats

    @classmethod
    def checked(cls, roles: Roles, F: Floats, V: Floats) -> "Matrices":
        if is_negative(F):
            raise CompartmentsError(
                "the rate of new infections is below 0 at these values. Check the parameters of "
                f"{listing(arrow.flow.label for arrow in roles.infections)}."
            )
        return cls(roles.infected, frozenset(arrow.target for arrow in roles.infections), F, V)

    def next_generation(self) -> tuple[list[str], Floats]:
        """The compartments in which infections begin, and F V^-1 among them."""
        rows = [place for place, name in enumerate(self.infected) if name in self.entries]
        stays = time_spent(self.V, rows, self.infected)
        return [self.infected[row] for row in rows], self.F[:, rows] @ stays

    def radius(self) -> Floats:
        return largest_eigenvalue(self.next_generation()[1])


def is_negative(F: Floats) -> bool:
    """By more than rounding."""
    return bool(np.any(-1e-12 * np.abs(F).max(initial=0) > F))


def time_spent(V: Floats, starts: Iterable[int], infected: Iterable[str]) -> Floats:
    """The columns `starts` of each V^-1: how long a case that starts there is in each place."""
    size = V.shape[-1]
    # The last column starts everywhere: a reservoir that no infection reaches must end too.
    cases = np.c_[np.eye(size)[:, list(starts)], np.ones(size)]
    try:
        # LAPACK's overhead would dominate a large batch of single numbers.
        with np.errstate(all="ignore"):
            stays: Floats = cases / V if size == 1 else np.linalg.solve(V, cases[None])
            flux = np.abs(V) @ np.abs(stays)
        ends = flux.max() < MOST_FLUX and np.all(stays >= -1e-9 * stays.max(-2, keepdims=True))
    except np.linalg.LinAlgError:
        ends = False
    if not ends:
        raise never_ends(infected)
    return stays[..., :-1]


def never_ends(names: Iterable[str]) -> CompartmentsError:
    return CompartmentsError(
        f"infection in {listing(names)} never ends, even with no new infections, so R0 is not "
        "finite. Give it a way out at a rate above 0, and mark infected births with infection=True."
    )
