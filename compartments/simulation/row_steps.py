"""Fixed steps through one row at a time, for callers that change the state between rows."""

import numpy as np

from compartments.codegen.kernel import Kernel
from compartments.codegen.program import Shape
from compartments.simulation.rates import supplied_environment
from compartments.simulation.scope import Scope
from compartments.simulation.steps import advance, transferred
from compartments.support.arrays import Floats


class RowSteps:
    def __init__(self, scope: Scope, method: str, substeps: int) -> None:
        self.scope, self.substeps = scope, substeps
        self.length = scope.timeline.step / substeps
        env = supplied_environment(scope)
        build = env.scope.build
        state = transferred(env, build.input())  # the input is 1 as a row begins
        moved = advance(env.scope, state, env.name("t"), build.constant(self.length), method)
        outputs = [
            build.let(value, Shape(None, env.scope.strata_of(name)))
            for name, value in (moved.compartments | moved.flows).items()
        ]
        self.kernel = Kernel(*build.finish(outputs), "numpy")

    def after(self, row: int, states: Floats, table: Floats) -> tuple[Floats, Floats]:
        """From the states at the end of `row`, the next row's states and counts, by member."""
        scope, members = self.scope, len(states)
        values = table[:, scope.build.arguments.parents[scope.row][row]]
        totals = np.zeros((members, self.kernel.output_size - states.shape[1]))
        for substep in range(self.substeps):
            time = np.full(members, row * scope.timeline.step + substep * self.length)
            inputs = np.c_[time, states, values, np.full(members, substep == 0)]
            states, counts = np.split(self.kernel(inputs), [states.shape[1]], axis=1)
            totals += counts
        return states, totals
