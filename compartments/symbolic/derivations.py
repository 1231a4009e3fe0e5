"""The methods of `Model` that sympy answers.

The analyses share their options. `initial` gives the size of a closed population. `infected` (a
list of compartments) and `disease_free` (sizes by name) override the automatic choices. Without
`parameters` an answer is a formula; with them it is a number, and the defaults fill in the rest.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy

from compartments.diagram.diagram import Diagram
from compartments.language.functions import Expr
from compartments.support.errors import CompartmentsError, warn
from compartments.symbolic import endemic, inputs, thresholds
from compartments.symbolic.algebra import TooHard
from compartments.symbolic.endemic import Equilibrium
from compartments.symbolic.equations import Equations, equations
from compartments.symbolic.inputs import Given
from compartments.symbolic.next_generation import NextGeneration
from compartments.symbolic.thresholds import Question


class Derivations:
    _diagram: Diagram

    def odes(self) -> Equations:
        """The rate of change of each compartment, as a dict that a notebook typesets.

        >>> from compartments.models import sir
        >>> sir.odes()["R"]
        I*gamma
        """
        return equations(self._diagram, "ode")

    def difference_equations(self) -> Equations:
        """Each compartment's level one step later.

        >>> from compartments.models import sir
        >>> sir.difference_equations()["R"]
        I*gamma + R
        """
        return equations(self._diagram, "difference")

    def next_generation(
        self,
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> NextGeneration:
        """The derivation of R0, with what was chosen. Any `parameters` are put into the formulas.

        >>> from compartments.models import seir
        >>> derivation = seir.next_generation()
        >>> derivation.infected, derivation.F
        (('E', 'I'), Matrix([
        [0, beta],
        [0,    0]]))
        """
        return self._ask(parameters, initial, infected, disease_free).derive(parameters)

    def r0(
        self,
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> Expr:
        """The basic reproduction number as a formula. Any `parameters` are put into it.

        It warns if the formula holds a size that the diagram does not fix, or has no closed form.

        >>> from compartments.models import sir
        >>> sir.r0()
        beta/gamma
        """
        return _heeded(self._ask(parameters, initial, infected, disease_free).derive(parameters)).r0

    def r0_value(
        self,
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> Any:
        """The basic reproduction number as a float, or as an array if the values are arrays.

        >>> from compartments.models import sir
        >>> sir.r0_value({"beta": 0.5, "gamma": 0.25}, initial={"S": 999, "I": 1})
        2.0
        """
        return _plain(
            self._ask(parameters, initial, infected, disease_free).measure(parameters or {})
        )

    def type_reproduction_number(
        self,
        types: str | Sequence[str],
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> Any:
        """Cases of these types from one of them, directly or by way of the other types.

        A type is named by the compartment where its infections begin.

        >>> from compartments.models import ross_macdonald
        >>> ross_macdonald.type_reproduction_number("I_h")
        N_v*a**2*b*c/(N_h*mu*r)
        """
        question = self._ask(parameters, initial, infected, disease_free)
        types = inputs.flat_names(self._diagram, [types] if isinstance(types, str) else types)
        if parameters is None:
            return _formula(question, partial(thresholds.type_number_formula, types))
        return _plain(question.measure(parameters, partial(thresholds.type_number, types)))

    def growth_rate(
        self,
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> Any:
        """The exponential rate at which a small outbreak grows; below 0 if it fades.

        >>> from compartments.models import sir
        >>> sir.growth_rate()
        beta - gamma
        """
        question = self._ask(parameters, initial, infected, disease_free)
        if parameters is None:
            return _formula(question, thresholds.growth_rate_formula)
        return _plain(question.measure(parameters, thresholds.growth_rate))

    def doubling_time(
        self,
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> Any:
        """The time in which a small outbreak doubles; as a number, infinite if it does not grow.

        >>> from compartments.models import sir
        >>> round(sir.doubling_time({"beta": 0.5, "gamma": 0.25}), 2)
        2.77
        """
        rate = self.growth_rate(
            parameters, initial=initial, infected=infected, disease_free=disease_free
        )
        if parameters is None:
            return sympy.log(2) / rate
        with np.errstate(divide="ignore"):
            return _plain(np.log(2) / np.where(rate > 0, rate, 0))

    def elasticities(
        self,
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> dict[str, Any]:
        """For each parameter, the percentage by which R0 changes as it rises by 1%.

        >>> from compartments.models import sir
        >>> sir.elasticities()
        {'beta': 1, 'gamma': -1}
        """
        question = self._ask(parameters, initial, infected, disease_free)
        if parameters is None:
            return dict(_formula(question, thresholds.elasticity_formulas))
        return thresholds.elasticities(question, parameters)

    def critical_value(
        self,
        parameter: str,
        parameters: Given | None = None,
        *,
        between: tuple[float, float] | None = None,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
        disease_free: Given | None = None,
    ) -> Any:
        """The value of `parameter` at which R0 is 1, such as the critical coverage of a vaccine.

        A number is sought from 0 to 1e12, or `between` two ends.

        >>> from compartments.models import sir
        >>> sir.critical_value("beta")
        gamma
        """
        question = self._ask(parameters, initial, infected, disease_free)
        if parameters is None and between is None:
            return _formula(question, partial(thresholds.critical_formula, name=parameter))
        return thresholds.critical_value(question, parameter, parameters or {}, between)

    def endemic_equilibria(
        self,
        parameters: Given | None = None,
        *,
        initial: Given | None = None,
        infected: Iterable[str] | None = None,
    ) -> list[Equilibrium]:
        """The states at which infection persists, each with its stability.

        >>> from compartments.models import sis
        >>> sis.endemic_equilibria()[0].state["S"]
        N*gamma/beta
        >>> [only] = sis.endemic_equilibria({"beta": 0.5, "gamma": 0.25}, initial={"S": 100})
        >>> round(only.state["I"], 6), only.stable
        (50.0, True)
        """
        inputs.check_parameters(self._diagram, parameters, initial)
        infected = inputs.flat_names(self._diagram, infected)
        if parameters is not None:
            return endemic.endemic_states(self._diagram, parameters, initial, infected)
        try:
            return endemic.endemic_formulas(self._diagram, initial, infected)
        except TooHard as reason:
            raise _no_formula(reason) from None

    def _ask(
        self,
        parameters: Given | None,
        initial: Given | None,
        infected: Iterable[str] | None,
        disease_free: Given | None,
    ) -> Question:
        inputs.check_parameters(self._diagram, parameters, initial, disease_free)
        infected = inputs.flat_names(self._diagram, infected)
        return Question(self._diagram, initial, infected, disease_free)


def _heeded(derived: NextGeneration) -> NextGeneration:
    for doubt in derived.doubts:
        warn(doubt)
    return derived


def _formula(question: Question, find: Callable[[NextGeneration], Any]) -> Any:
    derived = question.derive()
    try:
        answer = find(derived)
    except TooHard as reason:
        raise _no_formula(reason) from None
    _heeded(derived)
    return answer


def _no_formula(reason: TooHard) -> CompartmentsError:
    return CompartmentsError(
        f"there is no useful formula for this, as {reason}. Give the parameters' values to get "
        "numbers; {} stands for the model's defaults."
    )


def _plain(result: Any) -> Any:
    return float(result) if result.ndim == 0 else result
