"""What an optimiser needs of a log-density."""

from typing import Any

import numpy as np

from compartments.support.arrays import Floats


class Density:
    """A log-density on a real vector space. Its methods take a row for each point."""

    # For a coordinate that is a logarithm or a logit, NaN; for the others, their least size.
    units: Floats

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError

    @property
    def bounded(self) -> Any:
        return np.isnan(self.units)

    def scales(self, point: Floats) -> Floats:
        """What counts as a large move in each coordinate."""
        return np.where(self.bounded, 1.0, np.maximum(np.abs(point), self.units))

    def hessian(self, point: Floats, *, gradient: Floats | None = None) -> Floats:
        """The Hessian at `point` by central differences; forward ones from a given `gradient`."""
        widths = (1e-5 if gradient is None else 1e-7) * self.scales(point)
        ahead = self.value_and_gradient(point + np.diag(widths))[1]
        if gradient is None:
            ahead = (ahead - self.value_and_gradient(point - np.diag(widths))[1]) / 2
        else:
            ahead = ahead - gradient
        matrix = np.nan_to_num(ahead / widths[:, None], posinf=0.0, neginf=0.0)
        return np.asarray((matrix + matrix.T) / 2)


class Held(Density):
    """A density over the other coordinates, with those at `places` held at `values`."""

    def __init__(self, whole: Density, places: list[int], values: Floats) -> None:
        self.whole, self.places, self.values = whole, places, values
        self.free = np.delete(np.arange(len(whole.units)), places)
        self.units = whole.units[self.free]

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        full = np.empty((len(points), len(self.whole.units)))
        full[:, self.free], full[:, self.places] = points, self.values
        values, gradients = self.whole.value_and_gradient(full)
        return values, gradients[:, self.free]
