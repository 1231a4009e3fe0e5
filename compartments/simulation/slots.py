"""Numbers that are given only after lowering, and so become inputs of the program."""

from typing import Any, Self

import numpy as np

from compartments.codegen.builder import Builder
from compartments.codegen.program import SCALAR, Shape, Variable


class Slot(float):
    """Stands for the number at `place` among a call's. Checks take it for 0, which passes all."""

    place: int

    def __new__(cls, place: int) -> Self:
        slot = super().__new__(cls, 0.0)
        slot.place = place
        return slot


class SlotBuilder(Builder):
    """Makes an input of any constant that holds a slot.

    `places` finds each column of the inputs among the call's `count` numbers and then the `fixed`.
    """

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count
        self.places: list[int] = []
        self.fixed: list[float] = []  # those that share an array with a slot

    def constant(self, value: Any, over: Shape = SCALAR) -> Variable:
        if isinstance(value, np.ndarray) and value.dtype != object:
            return super().constant(value, over)
        entries = np.broadcast_to(np.array(value, object), self.arguments.dimensions(over)).ravel()
        if not any(isinstance(entry, Slot) for entry in entries):
            return super().constant(value, over)
        for entry in entries:
            if isinstance(entry, Slot):
                self.places.append(entry.place)
            else:
                self.places.append(self.count + len(self.fixed))
                self.fixed.append(float(entry))
        return self.input(over)

    @property
    def has_every_slot(self) -> bool:
        return set(self.places).issuperset(range(self.count))
