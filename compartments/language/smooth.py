"""Parameters that wander about a level: link(value) = link(level) + scale * basis @ normals."""

from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import sympy

from compartments.language.calendar import Timeline
from compartments.language.functions import Expr, logistic
from compartments.language.varying import Positions, Varying
from compartments.support.arrays import Floats, whole_number
from compartments.support.errors import CompartmentsError, check_known
from compartments.support.limits import check_limit

_MOST_ENTRIES = 20_000_000
_LINKS: dict[str, Any] = {
    "log": lambda level, shift: level * sympy.exp(shift),
    "logit": lambda level, shift: logistic(sympy.log(level) - sympy.log(1 - level) + shift),
    "identity": lambda level, shift: level + shift,
}


@dataclass(frozen=True, init=False)
class Smooth(Varying):
    level: Any
    scale: Any
    _: KW_ONLY
    link: str = "log"
    cumulative: ClassVar[bool] = False  # whether basis @ normals is summed along the positions

    def __post_init__(self) -> None:
        check_known("link", [self.link], _LINKS)

    def lower(self, curve: Any) -> Expr:
        level, scale = curve.part("level"), curve.part("scale", shared=True)
        shift = curve.normals(self.basis(curve.size))
        shift = curve.running_total(shift) if self.cumulative else shift
        return _LINKS[self.link](level, scale * shift)

    def basis(self, count: int) -> Any:
        """A matrix with a row for each of `count` positions and a column for each normal."""
        raise NotImplementedError


@dataclass(frozen=True)
class RandomWalk(Smooth):
    """A parameter that takes normal steps, and goes on doing so in a forecast.

    Args:
        level: Its first value: a number, an expression or a prior.
        scale: The standard deviation of a step, on the scale of the link.
        link: "log" (the default), "logit" or "identity".
        every: The rows between steps; by default 1.

    >>> import compartments as cm
    >>> beta = RandomWalk(cm.LogNormal(-1, 1), cm.HalfNormal(0.2), every=7)
    """

    _: KW_ONLY
    every: int = 1
    cumulative = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.every, "RandomWalk's every")

    def positions(self, timeline: Timeline, fitted: int) -> Positions:
        of_row = np.arange(timeline.rows) // self.every
        return Positions("time", timeline.index[1 :: self.every], of_row)

    def basis(self, count: int) -> Any:
        from scipy import sparse

        if count < 2:
            raise CompartmentsError("the walk takes no step within the data. Lower every.")
        return sparse.eye_array(count, count - 1, k=-1)


@dataclass(frozen=True)
class Spline(Smooth):
    """A parameter that follows a penalised cubic spline. A forecast holds its last value.

    Args:
        level: Its average, taken on the scale of the link.
        scale: Its typical distance from that level, on the same scale.
        link: "log" (the default), "logit" or "identity".
        knots: How many, evenly spaced; by default 10.

    >>> import compartments as cm
    >>> reported = Spline(cm.Beta(2, 2), cm.HalfNormal(1), knots=12, link="logit")
    """

    _: KW_ONLY
    knots: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.knots, "Spline's knots", least=2)

    def positions(self, timeline: Timeline, fitted: int) -> Positions:
        of_row = np.minimum(np.arange(timeline.rows), fitted - 1)
        return Positions("time", timeline.index[1 : fitted + 1], of_row)

    def basis(self, count: int) -> Any:
        if count < 2:
            raise CompartmentsError("a spline needs at least two rows of data.")
        check_limit("rows times knots", count * self.knots, _MOST_ENTRIES, "Use fewer knots.")
        return _spline_basis(self.knots, count)


@lru_cache(maxsize=8)  # regions that are fitted in turn share one
def _spline_basis(knots: int, count: int) -> Floats:
    from scipy.interpolate import BSpline

    times = np.linspace(0, knots - 1, count)
    splines = BSpline.design_matrix(times, np.arange(-3.0, knots + 3), 3).toarray()
    # The coefficients walk, so each normal lifts all the B-splines after it.
    basis: Floats = np.cumsum(splines[:, :0:-1], axis=1)[:, ::-1].copy()
    basis -= basis.mean(axis=0)
    basis /= np.sqrt(np.mean(np.sum(basis**2, axis=1)))
    basis.flags.writeable = False
    return basis


@dataclass(frozen=True)
class Weekday(Smooth):
    """A parameter with an effect for each day of the week. The effects cancel over the week.

    Args:
        level: Its value without the effects.
        scale: The effects' standard deviation, on the scale of the link.
        link: "log" (the default), "logit" or "identity".

    >>> import compartments as cm
    >>> reporting = Weekday(1, cm.HalfNormal(0.3))
    """

    def positions(self, timeline: Timeline, fitted: int) -> Positions:
        if not timeline.dated or timeline.spacing > 1:
            raise CompartmentsError("a weekday effect needs daily dates. Use Periodic instead.")
        days = pd.Index(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
        return Positions("weekday", days, np.asarray(timeline.index[1:].day_of_week))

    def basis(self, count: int) -> Any:
        from scipy.linalg import helmert

        return helmert(count).T * np.sqrt(count / (count - 1))
