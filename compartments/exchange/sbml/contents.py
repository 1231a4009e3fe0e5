"""What an SBML model says, in our names and expressions, before any of it is made a diagram."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy

from compartments.exchange.sbml import unsupported
from compartments.exchange.sbml.mathml import MathReader, number
from compartments.exchange.sbml.names import RESERVED, Names
from compartments.language.functions import Expr
from compartments.support.errors import (
    CompartmentsError,
    check_known,
    located,
    shorten,
    suggestion,
    warn,
)


@dataclass
class Quantity:
    """A species, a volume, a parameter, a stoichiometry or a reaction's rate."""

    kind: str
    start: Expr | None = None  # its value, or its initial assignment
    rule: Expr | None = None  # its assignment rule
    rate: Expr | None = None  # its rate rule
    volume: Expr | None = None  # of a species whose id stands for a concentration
    reacts: bool = False  # whether it is a species that reactions may change
    factor: Expr = sympy.S.One  # a species' conversion factor


class Reaction(NamedTuple):
    name: str
    law: Expr
    reactants: list[tuple[str, Expr]]  # each species that it changes, and its stoichiometry
    products: list[tuple[str, Expr]]
    pools: set[str]  # the reactants that it leaves as they are
    is_counted: bool
    infection: bool | None


@dataclass
class Trigger:
    """An SBML event."""

    name: str
    condition: Expr
    at_start: bool
    persistent: bool
    values_when_triggered: bool
    priority: Expr | None
    values: dict[str, Expr] = field(default_factory=dict)


class Contents:
    def __init__(self, model: Any, counted: bool | Sequence[str] = False) -> None:
        self._model = model
        self.title: str | None = model.getName() or model.getId() or None
        self.quantities: dict[str, Quantity] = {}
        self.rates_of: dict[str, str] = {}  # for each name in a rateOf(), the name of that rate
        self.mentioned: set[str] = set()
        elements = list(_elements(model))
        ids = [x.getId() for _, x in elements]
        _check_unique(ids)
        _check_unique(x.getId() for x in model.getListOfFunctionDefinitions())
        self.fresh = Names([*ids, *RESERVED])
        self.names = {x: self.fresh.new(x) if x in RESERVED else x for x in ids}  # by id
        # A counted reaction's name goes to its flow, so its rate in formulas needs another.
        self._counted = {x: self.names[x] for x in _chosen_reactions(model, counted)}
        self.names |= {x: self.fresh.new(f"{name}_rate") for x, name in self._counted.items()}
        self.quantities = {self.names[x.getId()]: Quantity(kind) for kind, x in elements}
        self._math = MathReader(model, self.symbol, self._rate_of)
        self._read_rules()
        for kind, element in elements:
            with located(f"{kind} {element.getId()!r}"):
                self._read_value(kind, element)
        self.reactions = [self._reaction(x) for x in model.getListOfReactions()]
        self.events = [x for x in map(self._event, model.getListOfEvents()) if x]

    def name(self, identifier: str) -> str:
        if identifier not in self.names:
            raise CompartmentsError(
                f"nothing has the id {shorten(identifier)}. {suggestion(identifier, self.names)}"
            )
        return self.names[identifier]

    def symbol(self, identifier: str) -> Expr:
        self.mentioned.add(name := self.name(identifier))
        return sympy.Symbol(name)

    def _rate_of(self, symbol: Expr) -> Expr:
        if not symbol.is_Symbol or symbol.name not in self.quantities:
            raise CompartmentsError("rateOf takes one id. Give it that of a species or parameter.")
        return self.rate_name(symbol.name)

    def rate_name(self, name: str) -> Expr:
        if name not in self.rates_of:
            self.rates_of[name] = self.fresh.new(f"{name}_rate")
        return sympy.Symbol(self.rates_of[name])

    def _target(self, identifier: str) -> Quantity:
        quantity = self.quantities[self.symbol(identifier).name]
        if quantity.kind == "reaction":
            raise CompartmentsError("a reaction's rate is its kinetic law. Set that instead.")
        return quantity

    def _read_rules(self) -> None:
        """One without a formula has no effect, as the standard says."""
        model = self._model
        given = [(x, x.getSymbol(), "start") for x in model.getListOfInitialAssignments()]
        given += [(x, x.getVariable(), "rate" if x.isRate() else "rule") for x in model.rules]
        for element, identifier, part in given:
            kind = "initial assignment" if part == "start" else "rule"
            with located(f"the {kind} for {shorten(identifier)}"):
                if element.getMath() is None:
                    continue
                target = self._target(identifier)
                if getattr(target, part) is not None or target.rule is not None:
                    raise CompartmentsError("it is the second for that id. Remove one.")
                setattr(target, part, self._math.read(element.getMath()))
                if target.rule is not None and target.rate is not None:
                    raise CompartmentsError("it is the second for that id. Remove one.")

    def _read_value(self, kind: str, element: Any) -> None:
        quantity = self.quantities[self.names[element.getId()]]
        if kind == "species":
            self._read_species(element, quantity)
        elif quantity.start is not None or quantity.rule is not None:
            return
        elif kind == "parameter":  # one without a value is the user's to give
            quantity.start = _value(element)
        elif kind == "stoichiometry":
            quantity.start = self._stoichiometry(element)
        elif kind == "compartment":
            size = element.getSize()
            is_set = (element.isSetSize() or element.getLevel() == 1) and not math.isnan(size)
            quantity.start = number(size if is_set else 1)
            if not is_set and element.getSpatialDimensionsAsDouble() != 0:
                warn(f"the SBML compartment {element.getId()!r} has no size, so it is taken as 1.")

    def _read_species(self, species: Any, quantity: Quantity) -> None:
        home = self._model.getCompartment(species.getCompartment())
        if home is None:
            raise CompartmentsError("its compartment does not exist. Declare it.")
        volume = self.symbol(home.getId())
        is_point = home.getSpatialDimensionsAsDouble() == 0 and not home.isSetSize()
        if not (species.getHasOnlySubstanceUnits() or is_point):
            quantity.volume = volume
        quantity.reacts = not (species.getBoundaryCondition() or species.getConstant())
        if factor := species.getConversionFactor() or self._model.getConversionFactor():
            quantity.factor = self.symbol(factor)
        if quantity.start is not None or quantity.rule is not None:
            return
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            raise CompartmentsError("it has both an initial amount and a concentration. Keep one.")
        if species.isSetInitialAmount():
            quantity.start = number(species.getInitialAmount()) / (quantity.volume or 1)
        elif species.isSetInitialConcentration():
            per_volume = number(species.getInitialConcentration())
            quantity.start = per_volume if quantity.volume else per_volume * volume
        else:
            quantity.start = sympy.S.Zero
            warn(f"the species {species.getId()!r} has no initial value, so it is taken as 0.")

    def _stoichiometry(self, reference: Any) -> Expr:
        if reference.isSetStoichiometryMath():
            if (node := reference.getStoichiometryMath().getMath()) is None:
                raise CompartmentsError("a stoichiometry has no formula. Give it one.")
            return self._math.read(node)
        if reference.getLevel() == 3 and not reference.isSetStoichiometry():
            warn(f"a reaction gives {reference.getSpecies()!r} no stoichiometry, so it is 1.")
            return sympy.S.One
        if reference.getDenominator() == 0:
            raise CompartmentsError("a stoichiometry has a denominator of 0. Correct it.")
        return number(reference.getStoichiometry()) / number(reference.getDenominator())

    def _reaction(self, reaction: Any) -> Reaction:
        of_rate, law = self.names[reaction.getId()], reaction.getKineticLaw()
        name = self._counted.get(reaction.getId(), of_rate)
        with located(f"reaction {reaction.getId()!r}"):
            if law is None or law.getMath() is None:
                raise unsupported("a reaction without a kinetic law", "Give it one, or remove it.")
            local, parameters = {}, [*map(law.getParameter, range(law.getNumParameters()))]
            _check_unique(x.getId() for x in parameters)
            for parameter in parameters:
                own = self.fresh.new(f"{name}_{parameter.getId()}")
                self.quantities[own] = Quantity("local parameter", _value(parameter))
                local[parameter.getId()] = sympy.Symbol(own)
            self.quantities[of_rate].rule = rate = self._math.read(law.getMath(), local)
            sides = reaction.getListOfReactants(), reaction.getListOfProducts()
            reactants, products = (list(self._changed(side)) for side in sides)
            pools = {self.name(x.getSpecies()) for x in sides[0]} - dict(reactants).keys()
            marks = name != of_rate, _marked_infection(reaction)
            return Reaction(name, rate, reactants, products, pools, *marks)

    def _changed(self, references: Any) -> Iterator[tuple[str, Expr]]:
        for reference in references:
            species = self.quantities[name := self.name(reference.getSpecies())]
            if species.kind != "species":
                raise CompartmentsError(f"{name!r} is not a species. Declare it as one.")
            if not species.reacts:
                continue
            if species.rule is not None or species.rate is not None:
                raise CompartmentsError(
                    f"it changes {name!r}, which has a rule too. Make that a boundary species."
                )
            if _has_own_id(reference):
                yield name, sympy.Symbol(self.names[reference.getId()])
            else:
                yield name, self._stoichiometry(reference)

    def _event(self, event: Any) -> Trigger | None:
        """One without a trigger never fires, as the standard says."""
        with located(f"event {shorten(event.getId() or event.getName())}"):
            trigger, read = event.getTrigger(), self._optional
            if (condition := read(trigger)) is None:
                return None
            if read(event.getDelay()) not in (None, 0):
                raise unsupported("an event with a delay", "Put the wait into its trigger.")
            found = Trigger(
                event.getId() or "event", condition, not trigger.getInitialValue(),
                trigger.getPersistent(), event.getUseValuesFromTriggerTime(),
                read(event.getPriority()),
            )  # fmt: skip
            for assignment in event.getListOfEventAssignments():
                if (value := read(assignment)) is None:
                    continue
                name = self.name(assignment.getVariable())
                if self._target(assignment.getVariable()).rule is not None or name in found.values:
                    raise CompartmentsError(
                        f"it sets {name!r} twice, or against an assignment rule. Remove one."
                    )
                found.values[name] = value
            return found if found.values else None

    def _optional(self, element: Any) -> Expr | None:
        has_math = element is not None and element.getMath() is not None
        return self._math.read(element.getMath()) if has_math else None


def _check_unique(ids: Iterable[str]) -> None:
    """libsbml does not, when it reads."""
    for repeated in (x for x, count in Counter(ids).items() if count > 1):
        raise CompartmentsError(f"the id {shorten(repeated)} is used twice. Change one.")


def _chosen_reactions(model: Any, counted: bool | Sequence[str]) -> Sequence[str]:
    ids = [x.getId() for x in model.getListOfReactions()]
    if isinstance(counted, bool):
        return ids if counted else []
    if not (isinstance(counted, list | tuple) and all(isinstance(x, str) for x in counted)):
        raise CompartmentsError(f"counted must be true or a list of ids: {shorten(counted)}.")
    with located("counted"):
        check_known("reaction", counted, ids)
    return counted


def _marked_infection(reaction: Any) -> bool | None:
    notes = reaction.getAnnotation()
    return None if notes is None else bool(notes.getChild(0).getAttrValue("infection") == "true")


def _value(parameter: Any) -> Expr | None:
    is_set = parameter.isSetValue() and not math.isnan(parameter.getValue())
    return number(parameter.getValue()) if is_set else None


def _has_own_id(reference: Any) -> bool:
    """Only from level 3 does the id of a reactant or product stand for its stoichiometry."""
    return bool(reference.getLevel() == 3 and reference.isSetId())


def _elements(model: Any) -> Iterator[tuple[str, Any]]:
    """All whose id may stand in a formula."""
    yield from (("compartment", x) for x in model.getListOfCompartments())
    yield from (("species", x) for x in model.getListOfSpecies())
    yield from (("parameter", x) for x in model.getListOfParameters())
    for reaction in model.getListOfReactions():
        yield "reaction", reaction
        references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        yield from (("stoichiometry", x) for x in references if _has_own_id(x))
