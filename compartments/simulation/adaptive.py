"""Solves the ODEs to a tolerance: explicitly where that works, and by scipy if they are stiff."""

from functools import cached_property

import numpy as np
import sympy

from compartments.codegen.kernel import Kernel
from compartments.codegen.program import Shape, all_reads, shape_of
from compartments.language.calendar import moment_text
from compartments.simulation.dormand_prince import Control, Tableau, integrate
from compartments.simulation.rates import supplied_environment
from compartments.simulation.scope import Scope
from compartments.simulation.steps import change, transferred
from compartments.support.arrays import Floats
from compartments.support.errors import CompartmentsError


class AdaptiveSolver:
    def __init__(self, scope: Scope, tolerance: float, backend: str) -> None:
        self.scope, self.tolerance, self.backend = scope, tolerance, backend
        self.env = supplied_environment(scope)
        build, rates = self.env.scope.build, change(self.env)
        self.outputs = [
            build.let(value, Shape(None, scope.strata_of(name)))
            for name, value in (*rates.compartments.items(), *rates.flows.items())
        ]
        self.kernel = Kernel(*build.finish(self.outputs), backend)
        self.handle = self.kernel.handle()
        # A transfer's row is a phase of its own, so the state can jump only where a phase begins.
        count = len(scope.phase_starts)
        self._transfers, self._stretches = None, [slice(0, count)]
        if scope.diagram.transfers:
            after = [
                build.let(value, Shape(None, scope.strata_of(name)))
                for name, value in transferred(self.env).items()
            ]
            self._transfers = Kernel(*build.finish(after), "numpy")
            self._stretches = [slice(phase, phase + 1) for phase in range(count)]
        self.tableau = Tableau.load()
        self.phase_ends = np.r_[scope.phase_starts[1:], scope.timeline.rows]
        # A rate that names t may hold a pulse, which a long step could pass over unseen.
        forced = self.kernel.program.inputs[0] in all_reads(self.kernel.program.statements)
        self.longest_step = scope.timeline.step if forced else np.inf

    def solve(self, initial: Floats, table: Floats, results: Floats) -> None:
        """Fill zeros with a row for each row of the timeline: compartments, then named flows."""
        timeline, size = self.scope.timeline, len(initial)
        results[0, :size] = initial
        self._check_rates(np.r_[0.0, initial, table[0]])
        smallest = min(1.0, initial[initial > 0].min(initial=1.0))
        control = Control(
            self.tolerance,
            1e-4 * self.tolerance * smallest,
            self.longest_step,
            5_000 + 100 * timeline.rows,
        )
        for phases in self._stretches:
            first = self.scope.phase_starts[phases.start]
            recorded = results[first, :size].copy()
            if self._transfers is not None:
                inputs = np.r_[first * timeline.step, recorded, table[phases.start]]
                results[first, :size] = self._transfers(inputs[None])[0]
            if not integrate(
                self.handle, self.tableau, control, table[phases], self.phase_ends[phases], first,
                timeline.step, size, results,
            ):  # fmt: skip
                self._solve_stiff(control, table, phases, size, results)
            results[first, :size] = recorded

    def _check_rates(self, inputs: Floats) -> None:
        slopes = self.kernel.split(self.kernel(inputs[None]))
        for name, slope in zip(self.scope.diagram.compartments, slopes, strict=False):
            if not np.isfinite(slope).all():
                raise CompartmentsError(
                    f"the flows of {name!r} are not finite at the start. Look for a division by "
                    "zero, such as an empty population, and check initial and parameters."
                )

    @cached_property
    def _weighted_gradient(self) -> Kernel:
        """Its gradient is one row of the Jacobian, when the weights pick that row."""
        build = self.env.scope.build
        terms = [build.input(output.over) * output for output in self.outputs]
        total = build.let(sympy.Add(*(build.sum(term, shape_of(term)) for term in terms)))
        return Kernel(*build.finish([total]), self.backend, gradient=True)

    def _solve_stiff(
        self, control: Control, table: Floats, phases: slice, size: int, results: Floats
    ) -> None:
        from scipy.integrate import solve_ivp

        timeline, width = self.scope.timeline, results.shape[1]

        def slope(time: float, y: Floats, values: Floats) -> Floats:
            return np.asarray(self.kernel(np.concatenate([[time], y[:size], values])[None])[0])

        def jacobian(time: float, y: Floats, values: Floats) -> Floats:
            inputs = np.tile(np.r_[time, y[:size], values], (width, 1))
            gradients = self._weighted_gradient(np.c_[inputs, np.eye(width)])
            return np.pad(gradients[:, 2 : 2 + size], ((0, 0), (0, width - size)))

        for values, first, last in zip(
            table[phases], self.scope.phase_starts[phases], self.phase_ends[phases], strict=True
        ):
            times = np.arange(first, last + 1) * timeline.step
            start = np.r_[results[first, :size], np.zeros(width - size)]
            try:
                with np.errstate(all="ignore"):
                    solution = solve_ivp(
                        slope, times[[0, -1]], start, "Radau", times, args=(values,), jac=jacobian,
                        rtol=control.relative, atol=control.absolute, max_step=control.longest_step,
                    )  # fmt: skip
                reached = first + max(len(solution.t), 1) - 1
            except ValueError:  # scipy refuses a Jacobian that is not finite
                reached = first
            if reached < last:
                raise CompartmentsError(
                    f"the solver cannot get past {moment_text(timeline.index[reached])}: a "
                    "compartment grows without bound, or a rate stops being finite. Check the "
                    "flows and parameters."
                )
            results[first + 1 : last + 1, :size] = solution.y[:size, 1:].T
            results[first + 1 : last + 1, size:] = np.diff(solution.y[size:]).T
