"""Opens an untrusted SBML file, and refuses the parts of the standard that are not supported."""

import re
from pathlib import Path
from typing import Any, NoReturn
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from compartments.exchange.sbml import ANNOTATION, MATHML, library, unsupported
from compartments.exchange.sbml.grammar import Opened, math_fault, number_fault
from compartments.support.errors import CompartmentsError, located, shorten, warn
from compartments.support.files import PathLike
from compartments.support.limits import check_limit

_BYTES, _ELEMENTS = 50_000_000, 500_000
# libsbml recurses through nested elements, the operands of a sum, and a formula of level 1.
_DEPTH, _OPERANDS, _CHARACTERS = 200, 2_000, 10_000
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_LEVEL = "http://www.sbml.org/sbml/level"
_CORES = {("1", "1"): f"{_LEVEL}1", ("1", "2"): f"{_LEVEL}1", ("2", "1"): f"{_LEVEL}2"}
_CORES |= {("2", version): f"{_LEVEL}2/version{version}" for version in "2345"}
_CORES |= {("3", version): f"{_LEVEL}3/version{version}/core" for version in "12"}
_ONLY_DESCRIBE = ("layout", "render", "groups")  # packages that leave the mathematics alone
_NO_MATHEMATICS = ("notes", "annotation", "annotation-xml", "message", "listOfUnitDefinitions")
_SIMPLIFY = "Is it the right file?"


class _Copier:
    """Copies the XML that bears on the model, line for line, so libsbml sees only what is safe."""

    def __init__(self) -> None:
        self.parts = ['<?xml version="1.0" encoding="UTF-8"?>']
        self._parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartDoctypeDeclHandler = self._doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        self._open: list[Opened] = []
        self._skipped = self._elements = 0
        self._line = 1
        self._core = ""  # the namespace of SBML itself

    def read(self, content: bytes) -> str:
        try:
            self._parser.Parse(content, True)
        except CompartmentsError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise CompartmentsError(f"not valid XML: {error}. {_SIMPLIFY}") from None
        return "".join(self.parts)

    def _doctype(self, *_: Any) -> NoReturn:
        raise CompartmentsError(
            "it has a DOCTYPE, whose entities could read other files. SBML needs none. Remove it."
        )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        space, _, name = tag.rpartition(" ")
        if self._core and (self._skipped or _only_describes(space) or name in _NO_MATHEMATICS):
            self._skipped += 1
            if space == ANNOTATION and self._open[-1].name == "reaction":
                self._mark(attributes.get("infection"))
            return
        self._core = self._core or _core_namespace(space, name, attributes)
        for used in (
            space,
            *(key.rpartition(" ")[0] for key in attributes if "required" not in key),
        ):
            if (package := _PACKAGE.fullmatch(used)) and not _only_describes(used):
                fix = "Flatten the model" if package[1] == "comp" else "Export it as core SBML"
                raise unsupported(f"the SBML package {package[1]!r}", f"{fix} first.")
        line = self._parser.CurrentLineNumber
        if space not in (self._core, MATHML):
            raise CompartmentsError(
                f"line {line} is not valid SBML: {shorten(name)} is neither SBML nor MathML. "
                "Remove it."
            )
        attributes = {key.removeprefix(f"{space} "): x for key, x in attributes.items()}
        self._enter(Opened(name, attributes))
        if "formula" in attributes:
            _check_formula(attributes["formula"], line)
        own = {
            key: value for key, value in attributes.items() if " " not in key and key != "metaid"
        }
        if name == "cn" and own.get("type") == "integer":
            del own["type"]  # libsbml's integers end at 2^31, below the world's population
        own |= {"xmlns": space} if name in ("sbml", "math") else {}
        text = "".join(f" {key}={quoteattr(value)}" for key, value in own.items())
        check_limit("characters in a tag", len(text), _CHARACTERS, _SIMPLIFY)
        self.parts.append("\n" * (line - self._line) + f"<{name}{text}>")
        self._line = line

    def _mark(self, infection: str | None) -> None:
        """The one annotation that is kept."""
        if infection not in ("true", "false"):
            raise CompartmentsError(
                f"line {self._parser.CurrentLineNumber}: infection must be true or false."
            )
        self.parts.append(
            f'<annotation><flow xmlns="{ANNOTATION}" infection="{infection}"/></annotation>'
        )

    def _enter(self, element: Opened) -> None:
        self._elements += 1
        check_limit("elements", self._elements, _ELEMENTS, _SIMPLIFY)
        check_limit("levels of nesting", len(self._open), _DEPTH, "Split the formula by rules.")
        for parent in (x for x in self._open[-1:] if not x.name.startswith("listOf")):
            parent.children.append(element.name)
            parent.text += ";" if parent.name == "cn" else ""
            check_limit("operands", len(parent.children), _OPERANDS, "Split the formula by rules.")
        self._open.append(element)

    def _end(self, _: str) -> None:
        if self._skipped:
            self._skipped -= 1
            return
        element = self._open.pop()
        in_math = element.name == "math" or any(x.name == "math" for x in self._open)
        if in_math and (fault := math_fault(element)):
            raise CompartmentsError(f"line {self._line} is not valid SBML: {fault}. Correct it.")
        text = escape(element.text.strip() or " ") if element.name in ("ci", "csymbol") else ""
        self.parts.append(f"{text}</{element.name}>")

    def _text(self, text: str) -> None:
        if self._open and not self._skipped and (text.strip() or self._open[-1].text.strip()):
            element = self._open[-1]
            element.text += text if text.strip() else " "
            check_limit("characters in an element", len(element.text), _CHARACTERS, _SIMPLIFY)
            self.parts += [escape(text.strip())] if element.name == "cn" else []


def _check_formula(text: str, line: int) -> None:
    """libsbml reports no fault in a formula of level 1, and reads a broken one as none."""
    check_limit("characters in a tag", len(text), _CHARACTERS, _SIMPLIFY)
    fault = number_fault(text)
    if not fault and library().parseFormula(text) is None:
        fault = f"{shorten(text)} is no formula of level 1"
    if fault:
        raise CompartmentsError(f"line {line} is not valid SBML: {fault}. Correct it.")


def _only_describes(space: str) -> bool:
    package = _PACKAGE.fullmatch(space)
    return package is not None and package[1] in _ONLY_DESCRIBE


def _core_namespace(space: str, name: str, attributes: dict[str, str]) -> str:
    """That of the root. libsbml ends the whole process if it does not suit the level."""
    if name != "sbml":
        raise CompartmentsError(f"it is XML of the kind {shorten(name)}, not SBML. {_SIMPLIFY}")
    level, version = (attributes.get(key, "") for key in ("level", "version"))
    if space != _CORES.get((level, version)):
        raise CompartmentsError(
            f"level {shorten(level)} and version {shorten(version)} are no SBML with the namespace "
            f"{shorten(space)}. Correct the tag <sbml>."
        )
    return space


def read_document(path: PathLike) -> Any:
    """libsbml's document, which owns its model. The caller puts the file's name before errors."""
    sbml = library()
    try:
        with Path(path).open("rb") as file:
            content = file.read(_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise CompartmentsError(f"cannot be read ({cause}). Check the path.") from None
    check_limit("bytes in the file", len(content), _BYTES, _SIMPLIFY)
    document = sbml.readSBMLFromString(_Copier().read(content))
    harmless: tuple[int, ...] = (
        sbml.InvalidSBOTermSyntax,
        sbml.InvalidUnitIdSyntax,
    )
    harmless += (sbml.EmptyListElement, sbml.EmptyListInReaction, sbml.EmptyListInKineticLaw)
    for fault in map(document.getError, range(document.getNumErrors())):
        if fault.getSeverity() >= sbml.LIBSBML_SEV_ERROR and fault.getErrorId() not in harmless:
            detail = fault.getMessage().strip().splitlines()[-1].strip()
            raise CompartmentsError(
                f"line {fault.getLine()} is not valid SBML: {fault.getShortMessage()}. "
                f"{detail[:300]} Mend it, or export the model again."
            )
    if document.getModel() is None:
        raise CompartmentsError(f"it holds no model. {_SIMPLIFY}")
    _check_supported(document.getModel())
    return document


def _check_supported(model: Any) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("an algebraic rule", "Solve it, and write it as an assignment rule.")
    for reaction in model.getListOfReactions():
        with located(f"reaction {shorten(reaction.getId())}"):
            if reaction.isSetFast() and reaction.getFast():
                raise unsupported("a fast reaction", "Give it large rate constants instead.")
    if model.getNumConstraints():
        warn("the SBML file has a constraint, which changes no result, and is not checked.")
