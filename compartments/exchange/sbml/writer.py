"""Writes a model as SBML level 3 version 2.

The XML is built directly, since libsbml would round each number to 15 digits.
"""

import re
import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from compartments.diagram.diagram import Diagram
from compartments.diagram.flow import Flow
from compartments.exchange.sbml import ANNOTATION
from compartments.exchange.sbml.formulas import MathWriter
from compartments.exchange.sbml.names import Names
from compartments.exchange.sbml.plain import Change, Plain, plain_model
from compartments.language.expressions import as_expression, names_in
from compartments.language.functions import Expr
from compartments.support.errors import located
from compartments.support.files import PathLike, write_bytes

_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_LISTS = (
    "Compartments",
    "Species",
    "Parameters",
    "InitialAssignments",
    "Rules",
    "Reactions",
    "Events",
)


def write_sbml(
    diagram: Diagram, path: PathLike, parameters: Mapping[str, Any], initial: Mapping[str, Any]
) -> None:
    with located(str(path)):
        root = _Writer(plain_model(diagram, parameters, initial)).document(diagram.name)
    indent(root)
    write_bytes(path, tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n")


def _add(parent: Element, tag: str, *children: Element, **attributes: Any) -> Element:
    texts = {k: str(x).lower() if isinstance(x, bool) else str(x) for k, x in attributes.items()}
    element = SubElement(parent, tag, texts)
    element.extend(children)
    return element


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


class _Writer:
    def __init__(self, plain: Plain) -> None:
        self.plain = plain
        names = [*plain.initial, *plain.rules, *plain.constants]
        names += [flow.name for flow in plain.flows if flow.name]
        self.labels = labels = {name: plain.labels.get(name, name) for name in names}
        self.ids = {name: x for name, x in labels.items() if _ID.fullmatch(x) and x != "time"}
        self.fresh = Names([*self.ids.values(), "time"])
        self.ids |= {name: self.fresh.new(x) for name, x in labels.items() if name not in self.ids}
        self.math = MathWriter(self.ids.__getitem__).math
        self.lists = {name: Element(f"listOf{name}") for name in _LISTS}
        self.species = {*plain.outputs} | plain.initial.keys() - plain.settings
        self.volume = self.fresh.new("population")

    def document(self, title: str | None) -> Element:
        plain = self.plain
        _add(
            self.lists["Compartments"], "compartment", id=self.volume, size=1, spatialDimensions=3,
            constant=True,
        )  # fmt: skip
        for name, start in plain.initial.items():
            self._quantity(name, start, constant=False)
        for name, value in plain.constants.items():
            self._quantity(name, value, constant=True)
        for name, rule in plain.rules.items():
            self._quantity(name, None, constant=False)
            _add(self.lists["Rules"], "assignmentRule", self.math(rule), variable=self.ids[name])
        for number, flow in enumerate(plain.flows, start=1):
            self._reaction(flow, self.ids.get(flow.name or "") or self.fresh.new(f"flow_{number}"))
        setters = Counter(name for x in plain.changes if x.is_ranked for name in x.values)
        for place, change in enumerate(plain.changes):
            # The later of two that are due together runs last. Others need no order.
            clashes = change.is_ranked and max(setters.values()) > 1
            self._event(change, place + 1, len(plain.changes) - place if clashes else None)
        root = Element(
            "sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2"
        )
        model = _add(root, "model", *(x for x in self.lists.values() if len(x)))
        if title:
            model.set("name", _printable(title))
        return root

    def _quantity(self, name: str, start: Expr | None, *, constant: bool) -> None:
        own: dict[str, Any] = {"id": self.ids[name], "constant": constant}
        if own["id"] != self.labels[name]:
            own["name"] = _printable(self.labels[name])
        key = "initialAmount" if name in self.species else "value"
        # libsbml reads a subnormal number in a formula, but not in an attribute.
        if start is not None and (not start.is_number or 0 < abs(start) < sys.float_info.min):
            _add(
                self.lists["InitialAssignments"], "initialAssignment", self.math(start),
                symbol=own["id"],
            )  # fmt: skip
        elif start is not None or constant:  # simulators load NaN, and refuse a missing value
            own[key] = "NaN" if start is None else repr(float(start))
        if name not in self.species:
            _add(self.lists["Parameters"], "parameter", **own)
            return
        _add(
            self.lists["Species"], "species", **own, compartment=self.volume,
            hasOnlySubstanceUnits=True, boundaryCondition=name not in self.plain.initial,
        )  # fmt: skip

    def _reaction(self, flow: Flow, identifier: str) -> None:
        # Only a rate per member is sure not to be a net one, which may turn back.
        reaction = _add(
            self.lists["Reactions"], "reaction", id=identifier, reversible=flow.rate is None
        )
        if flow.infection is not None:
            _add(_add(reaction, "annotation"), "flow", xmlns=ANNOTATION, infection=flow.infection)
        for tag, side in (("listOfReactants", flow.sources), ("listOfProducts", flow.targets)):
            references = _add(reaction, tag) if side else reaction
            for name, amount in side.items():
                own: dict[str, Any] = {"constant": not isinstance(amount, str)}
                if own["constant"]:
                    own["stoichiometry"] = repr(amount)
                else:
                    own["id"] = self.fresh.new(f"{identifier}_{name}")
                    formula = self.math(as_expression(amount))
                    _add(self.lists["Rules"], "assignmentRule", formula, variable=own["id"])
                _add(references, "speciesReference", species=self.ids[name], **own)
        others = self.species.intersection(names_in(flow.expression)) - {
            *flow.sources,
            *flow.targets,
        }
        modifiers = _add(reaction, "listOfModifiers") if others else reaction
        for name in sorted(others):
            _add(modifiers, "modifierSpeciesReference", species=self.ids[name])
        _add(reaction, "kineticLaw", self.math(flow.expression))

    def _event(self, change: Change, number: int, priority: int | None) -> None:
        event = _add(
            self.lists["Events"], "event", id=self.fresh.new(f"event_{number}"),
            useValuesFromTriggerTime=not change.adds,
        )  # fmt: skip
        condition = self.math(change.condition, is_condition=True)
        _add(event, "trigger", condition, initialValue=not change.at_start, persistent=True)
        if priority is not None:
            _add(event, "priority", self.math(as_expression(priority)))
        assignments = _add(event, "listOfEventAssignments")
        for name, value in change.values.items():
            _add(assignments, "eventAssignment", self.math(value), variable=self.ids[name])
