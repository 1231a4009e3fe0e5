"""A problem as an estimator sees it: a density on the whole of a real vector space."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from compartments.codegen.jit import Handle
from compartments.codegen.kernel import Kernel, optimise
from compartments.codegen.program import Arguments, Program, leaves
from compartments.inference.lowering import Block, Lowering
from compartments.inference.measurement import log_likelihood, measure
from compartments.inference.transforms import unconstrain, unstretch
from compartments.language.continuous import Flat, Normal
from compartments.language.functions import LOG_OF_ZERO
from compartments.simulation.trajectory import element_names
from compartments.support.arrays import Floats

if TYPE_CHECKING:
    from compartments.inference.mode import Mode
    from compartments.inference.problem import Problem

# Below this a log-density holds the logarithm of zero; far above 0, it has overflowed.
POSSIBLE = -LOG_OF_ZERO * 1e-50


def finite_or_impossible(values: Floats) -> Floats:
    return np.where(np.abs(values) < POSSIBLE, values, -np.inf)


class Density:
    """A generated log-density. Its methods take a row for each point, and compile on first use."""

    def __init__(
        self, program: Program, arguments: Arguments, backend: str, units: Any = None
    ) -> None:
        self._source = program, arguments, backend
        # For a coordinate that is a logarithm or a logit, NaN; for the others, their least size.
        self.units = units

    @property
    def bounded(self) -> Any:
        return np.isnan(self.units)

    def scales(self, point: Floats) -> Floats:
        """What counts as a large move in each coordinate."""
        return np.where(self.bounded, 1.0, np.maximum(np.abs(point), self.units))

    @cached_property
    def _value(self) -> Kernel:
        return Kernel(*self._source, wide=True)

    @cached_property
    def _gradient(self) -> Kernel:
        return Kernel(*self._source, gradient=True)

    def log_density(self, points: Floats) -> Floats:
        """Minus infinity where the data are impossible, and never NaN."""
        return finite_or_impossible(self._value(points)[:, 0])

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        results = self._gradient(points)
        return finite_or_impossible(results[:, 0]), results[:, 1:]

    def hessian(self, point: Floats, *, gradient: Floats | None = None) -> Floats:
        """By differences of the exact gradient: central, or forward if `gradient` is given."""
        widths = (1e-5 if gradient is None else 1e-7) * self.scales(point)
        ahead = self.value_and_gradient(point + np.diag(widths))[1]
        if gradient is None:
            ahead = (ahead - self.value_and_gradient(point - np.diag(widths))[1]) / 2
        else:
            ahead = ahead - gradient
        matrix = np.nan_to_num(ahead / widths[:, None], posinf=0.0, neginf=0.0)
        return np.asarray((matrix + matrix.T) / 2)

    def handle(self) -> Handle:
        """For a compiled sampler: the inputs are a point, the outputs its value and gradient."""
        return self._gradient.handle()

    def value_handle(self) -> tuple[Handle, int]:
        """For `call_each`: a handle that gives only values, and its number of lanes."""
        return self._value.handle(), self._value.lanes

    @cached_property
    def cost(self) -> int:
        """Roughly the operations in one evaluation: a measure of time that needs no clock."""
        program, arguments, backend = self._source
        shapes = [statement.target.over for statement in leaves(optimise(program).statements)]
        total = sum(math.prod(arguments.dimensions(shape)) for shape in shapes)
        return total * (1 if backend == "numba" else 500)


class Posterior(Density):
    """Each unknown is mapped from its prior's support to the real line, with the Jacobian.

    >>> posterior = problem.posterior
    >>> posterior.labels
    ['beta', 'gamma', 'k']
    >>> values, gradients = posterior.value_and_gradient(np.zeros((5, posterior.dimension)))
    """

    def __init__(self, problem: "Problem") -> None:
        self.scope = scope = Lowering(problem)
        self.measurements = measure(scope)
        build = scope.build
        self._weights = build.constant(1.0), build.constant(1.0)
        prior, jacobian = sympy.Add(*scope.log_prior), sympy.Add(*scope.log_jacobian)
        objective = (
            log_likelihood(scope, self.measurements)
            + self._weights[0] * prior
            + self._weights[1] * jacobian
        )
        super().__init__(*build.finish([build.let(objective)]), problem.backend)
        self._log_prior = prior + jacobian

        self.slices: dict[str, slice] = {}
        self.dimension = 0
        for block in scope.blocks:
            size = math.prod(self._dimensions(block))
            self.slices[block.name] = slice(self.dimension, self.dimension + size)
            self.dimension += size
        self.units = self._by_coordinate(_unit)
        # Latent states and the like, as opposed to parameters.
        self.latent = self._by_coordinate(lambda block: block.latent) > 0

    @cached_property
    def way_in(self) -> Density:
        """A stand-in that is finite nearly everywhere, and peaks near the posterior."""
        scope = self.scope
        closeness = sympy.Add(*(scope.total(m.closeness) for m in self.measurements))
        stand_in = scope.build.let(closeness + scope.feasibility + self._log_prior)
        return Density(*scope.build.finish([stand_in]), scope.problem.backend, self.units)

    def _by_coordinate(self, rule: Callable[[Block], float]) -> Floats:
        values = np.zeros(self.dimension)
        for block in self.scope.blocks:
            values[self.slices[block.name]] = rule(block)
        return values

    def _dimensions(self, block: Block) -> tuple[int, ...]:
        return self.scope.build.arguments.dimensions(block.value.over)

    @cached_property
    def labels(self) -> list[str]:
        """The name of each coordinate."""
        return [
            label
            for block in self.scope.blocks
            for label in element_names(
                block.name, tuple(self.scope.labels[axis] for axis in block.value.over.axes)
            )
        ]

    def weighted(self, *, prior: float, jacobian: float) -> Density:
        """The same kernel with those terms scaled; with both at 0 it is the log-likelihood."""
        program, arguments, backend = self._source
        weights = dict(zip(self._weights, map(np.array, (prior, jacobian)), strict=True))
        changed = replace(arguments, constants=arguments.constants | weights)
        return Density(program, changed, backend, self.units)

    def find_mode(self, rng: np.random.Generator) -> "Mode":
        """Its `point`, and a `root` of the normal approximation's covariance."""
        from compartments.inference.mode import find_modes

        return find_modes(self, rng)[0]

    def natural(self, points: Floats) -> dict[str, Floats]:
        """Each unknown on its own scale, with a row for each point."""
        blocks = self.scope.blocks
        arrays = self.scope.evaluate([block.value for block in blocks], points)
        return {block.name: array for block, array in zip(blocks, arrays, strict=True)}

    def draw_prior(self, rng: np.random.Generator, count: int, *, steady: bool = False) -> Floats:
        """Points from the prior; a flat one is stood in for by a normal on the real line.

        `steady` points hold each parameter constant in time, which suits a search's start. Latent
        states are not drawn: in steady points they follow the path without noise.
        """
        points = np.zeros((count, self.dimension))
        for block in self.scope.blocks:
            shape, prior = (count, *self._dimensions(block)), block.prior
            if prior is None:
                continue
            if isinstance(prior, Flat):
                free = rng.normal(0.0, 2.0, shape)
            else:
                arguments = [np.broadcast_to(x, shape) for x in self._arguments(block, points)]
                possible = np.all([np.isfinite(x) for x in arguments], axis=0)
                with np.errstate(all="ignore"):
                    values = prior.draw(rng, *(np.where(possible, x, 1.0) for x in arguments))
                bounds = prior.support(*arguments)
                free = unconstrain(values, *bounds)
                if prior.has_long_tails:
                    free = unstretch(free, *prior.tails(*arguments))
                if any(bound is not None for bound in bounds):
                    # A draw that rounded onto its bound lies somewhere in that tail.
                    free = np.where(
                        np.abs(free) < 800, free, np.sign(free) * (1 + rng.exponential(size=shape))
                    )
            if steady and block.value.over.lead:
                free = np.zeros(shape) if block.latent else np.broadcast_to(free[:, :1], shape)
            points[:, self.slices[block.name]] = free.reshape(count, -1)
        if self.scope.noise and steady:
            paths = self.scope.evaluate(self.scope.noise.noiseless(), points)
            path = np.hstack([x.reshape(count, -1) for x in paths])
            points[:, -path.shape[1] :] = path
        return points

    def _arguments(self, block: Block, points: Floats) -> list[Floats]:
        if block.prior and not block.prior.names:
            return [np.array(float(argument)) for argument in block.prior.arguments]
        spread = [self.scope.build.let(argument, block.value.over) for argument in block.arguments]
        return self.scope.evaluate(spread, points)


def _unit(block: Block) -> float:
    prior = block.prior
    if prior is None or any(bound is not None for bound in prior.support(*block.arguments)):
        return np.nan
    spread = prior.arguments[1] if isinstance(prior, Normal) else sympy.S.One
    return min(1.0, float(spread)) if spread.is_number else 1.0
