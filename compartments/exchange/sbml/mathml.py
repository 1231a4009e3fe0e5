"""Turns libsbml's trees of MathML into expressions. No text of the file is ever parsed as one."""

import math
from collections.abc import Callable, Mapping, Sequence
from decimal import Context, Decimal
from functools import partial
from itertools import chain, pairwise
from typing import Any

import sympy

from compartments.exchange.sbml import library, unsupported
from compartments.language.functions import TIME, Expr
from compartments.language.parser import balanced, parse_expression
from compartments.support.errors import CompartmentsError, shorten
from compartments.support.limits import check_limit
from compartments.symbolic.algebra import size

_AVOGADRO = 6.02214179e23  # as SBML level 3 fixes it
_EXACT = Context(traps=[])
_TERMS, _STEPS, _ALL_STEPS = 10_000, 20_000, 400_000
_SIMPLIFY = "Split it by assignment rules."

_ARCSIN = "2 * atan({x} / (1 + sqrt(1 - {x}^2)))"
_QUOTIENT = "where(a / b >= 0, floor(a / b), -floor(-a / b))"
# Stirling's series at a + 9, where it is good to 1e-13, and the recurrence back from there.
_FACTORIAL = (
    "sqrt(2 * PI) * exp((a + 17/2) * log({z}) - {z} + 1 / (12 * {z}) - 1 / (360 * {z}^3) + "
    "1 / (1260 * {z}^5) - 1 / (1680 * {z}^7) + 1 / (1188 * {z}^9))".format(z="(a + 9)")
) + "".join(f" / (a + {k})" for k in range(1, 9))

# By the name of libsbml's type of node. The parser's guards then hold for each operation.
# fmt: off
UNARY = {
    "ABS": "abs(a)", "EXP": "exp(a)", "LN": "log(a)", "FLOOR": "floor(a)", "CEILING": "-floor(-a)",
    "FACTORIAL": _FACTORIAL, "NOT": "(not a)", "MINUS": "-a",
    "SIN": "sin(a)", "COS": "cos(a)", "TAN": "sin(a) / cos(a)",
    "SEC": "1 / cos(a)", "CSC": "1 / sin(a)", "COT": "cos(a) / sin(a)",
    "SINH": "(exp(a) - exp(-a)) / 2", "COSH": "(exp(a) + exp(-a)) / 2", "TANH": "tanh(a)",
    "SECH": "2 / (exp(a) + exp(-a))", "CSCH": "2 / (exp(a) - exp(-a))", "COTH": "1 / tanh(a)",
    "ARCSIN": _ARCSIN.format(x="a"), "ARCCOS": "PI / 2 - " + _ARCSIN.format(x="a"),
    "ARCCSC": _ARCSIN.format(x="(1 / a)"), "ARCSEC": "PI / 2 - " + _ARCSIN.format(x="(1 / a)"),
    "ARCTAN": "atan(a)", "ARCCOT": "atan(1 / a)",
    "ARCSINH": "log(a + sqrt(a^2 + 1))", "ARCCOSH": "log(a + sqrt(a^2 - 1))",
    "ARCCSCH": "log(1 / a + sqrt(1 / a^2 + 1))", "ARCSECH": "log(1 / a + sqrt(1 / a^2 - 1))",
    "ARCTANH": "log((1 + a) / (1 - a)) / 2", "ARCCOTH": "log((a + 1) / (a - 1)) / 2",
    "ROOT": "sqrt(a)", "LOG": "log(a) / log(10)",
}
_BINARY = {
    "MINUS": "a - b", "DIVIDE": "a / b", "POWER": "a^b", "ROOT": "b^(1 / a)",
    "LOG": "log(b) / log(a)", "QUOTIENT": _QUOTIENT, "REM": f"a - b * {_QUOTIENT}",
    "IMPLIES": "(not a or b)", "NEQ": "(a != b)",
}
_COMPARISONS = {"EQ": "==", "GT": ">", "GEQ": ">=", "LT": "<", "LEQ": "<="}
# What joins any number of operands, and the value without any.
_JOINED = {
    "PLUS": ("a + b", 0), "TIMES": ("a * b", 1), "AND": ("(a and b)", 1), "OR": ("(a or b)", 0),
    "XOR": ("(a and not b or b and not a)", 0), "MIN": ("min(a, b)", None),
    "MAX": ("max(a, b)", None),
}
_CONSTANTS = {"E": math.e, "PI": math.pi, "TRUE": 1, "FALSE": 0, "AVOGADRO": _AVOGADRO}
# fmt: on


def number(value: float) -> Expr:
    """A whole number is exact, so that x^2.0 is a square and 1.0 * x is x."""
    if not math.isfinite(value):
        raise unsupported("a value that is infinite or not a number", "Give a finite one.")
    whole = abs(value) < 1e15 and value == int(value)
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


def bounded(value: Expr) -> Expr:
    check_limit("terms in a formula", size(value), _TERMS, _SIMPLIFY)
    return value


def formula(template: str, *operands: Expr) -> Expr:
    """One of our own texts, in which a, b and c stand for the operands."""
    known = dict(zip("abc", operands, strict=False), PI=sympy.Float(math.pi))
    try:
        value = parse_expression(template, known)
    except CompartmentsError as error:  # without the quotation of our own text
        raise CompartmentsError(str(error).splitlines()[0]) from None
    # An exact fraction would grow with each operation.
    if (factor := value.as_coeff_Mul()[0]).is_Rational and max(abs(factor.p), factor.q) > 1e15:
        value = value / factor * sympy.Float(float(factor))
    return number(float(value)) if value.is_number and not value.is_Rational else value


def joined(template: str, operands: Sequence[Expr]) -> Expr:
    return balanced(partial(formula, template), operands)


class MathReader:
    """`named` gives the expression for an id, and `rate_of` that for a symbol's rate of change."""

    def __init__(
        self, model: Any, named: Callable[[str], Expr], rate_of: Callable[[Expr], Expr]
    ) -> None:
        sbml = library()
        self._kinds = {
            getattr(sbml, name): name.rpartition("_")[2] for name in dir(sbml) if name[:4] == "AST_"
        }
        self._kinds |= {sbml.AST_NAME: "NAME", sbml.AST_FUNCTION: "CALL", sbml.AST_REAL_E: "REAL"}
        self._functions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        # In a formula of level 1, libsbml takes a name such as Pi for the constant.
        own = (model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters())
        self._level_1_ids = {x.getId() for x in chain(*own)} if model.getLevel() == 1 else None
        self._named, self._rate_of = named, rate_of
        self._calling: list[str] = []
        self._steps = self._first_step = 0

    def read(self, node: Any, local: Mapping[str, Expr] | None = None) -> Expr:
        self._first_step = self._steps
        return self._value(node, local or {})

    def _value(self, node: Any, local: Mapping[str, Expr]) -> Expr:
        # Functions that each call the last one twice would double the work, or the size, each time.
        self._steps += 1
        check_limit("operations in a formula", self._steps - self._first_step, _STEPS, _SIMPLIFY)
        check_limit("operations in all formulas", self._steps, _ALL_STEPS, "Use a smaller model.")
        value = self._operation(node, self._kinds.get(node.getType(), ""), local)
        return bounded(value)

    def _operation(self, node: Any, kind: str, local: Mapping[str, Expr]) -> Expr:
        if kind == "NAME" or (kind in _CONSTANTS and self._is_shadowed(node.getName(), local)):
            return local[name] if (name := node.getName()) in local else self._named(name)
        if kind == "TIME":
            return TIME
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if kind in ("INTEGER", "REAL", "RATIONAL"):
            return _literal(node)
        if kind == "DELAY":
            raise unsupported("the function delay", "Model the wait with further species.")
        operands = [self._value(child, local) for child in _children(node, kind)]
        if kind == "CALL":
            return self._call(node.getName(), operands)
        if kind == "PIECEWISE" and operands:
            return _piecewise(operands)
        if kind == "OF" and len(operands) == 1:  # rateOf
            return self._rate_of(operands[0])
        if kind == "FACTORIAL" and len(operands) == 1 and operands[0] in range(171):
            return number(float(math.factorial(int(operands[0]))))
        if kind in _COMPARISONS and operands:
            pairs = [formula(f"(a {_COMPARISONS[kind]} b)", *x) for x in pairwise(operands)]
            return joined("(a and b)", pairs or [sympy.S.One])
        if kind in _JOINED and (operands or _JOINED[kind][1] is not None):
            template, neutral = _JOINED[kind]
            if len(operands) < 2 and neutral is not None:  # so that and(5) is 1
                operands.append(sympy.Integer(neutral))
            return joined(template, operands)
        if text := {1: UNARY, 2: _BINARY}.get(len(operands), {}).get(kind):
            return formula(text, *operands)
        raise unsupported(
            f"the MathML function {shorten(node.getName() or kind.lower())} with "
            f"{len(operands)} argument(s)", "Write it another way.",
        )  # fmt: skip

    def _is_shadowed(self, name: str, local: Mapping[str, Expr]) -> bool:
        return self._level_1_ids is not None and (name in local or name in self._level_1_ids)

    def _call(self, name: str, operands: list[Expr]) -> Expr:
        function = self._functions.get(name)
        if function is None or function.getBody() is None or not function.getMath().isLambda():
            raise CompartmentsError(f"the function {shorten(name)} is not defined. Define it.")
        if name in self._calling:
            raise CompartmentsError(f"the function {name!r} calls itself, which SBML forbids.")
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]
        if len(names) != len(operands):
            raise CompartmentsError(
                f"the function {name!r} takes {len(names)} argument(s), but has {len(operands)}."
            )
        if name == "rateOf" and len(names) == 1 and function.getBody().isNaN():
            return self._rate_of(operands[0])  # as it was written before level 3 version 2
        self._calling.append(name)
        value = self._value(function.getBody(), dict(zip(names, operands, strict=True)))
        self._calling.pop()
        return value


def _literal(node: Any) -> Expr:
    if node.isRational():
        return formula("a / b", number(node.getNumerator()), number(node.getDenominator()))
    if node.getExponent():  # libsbml's own product is off in the last digit
        return number(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent(), _EXACT)))
    return number(node.getValue())


def _children(node: Any, kind: str) -> list[Any]:
    """libsbml nests a long sum or product to the left."""
    found: list[Any] = []
    while True:
        own = [node.getChild(place) for place in range(node.getNumChildren())]
        if not (kind in ("PLUS", "TIMES") and own and own[0].getType() == node.getType()):
            return own + found[::-1]
        node = own[0]
        found += own[:0:-1]


def _piecewise(operands: list[Expr]) -> Expr:
    """Values and their conditions in turn, and then perhaps the value otherwise."""
    if len(operands) == 1:
        return operands[0]
    if len(operands) == 2:  # where no piece applies, there is no finite value
        return formula("a / (b != 0)", *operands)
    if len(operands) < 20:
        value, condition, *rest = operands
        if condition.is_number and condition != 0:
            return value
        return formula("where(a, b, c)", condition, value, _piecewise(rest))
    half = len(operands) // 4 * 2  # so that a long table is not deep
    first, rest = _piecewise(operands[: half - 1]), _piecewise(operands[half:])
    return formula("where(a, b, c)", joined("(a or b)", operands[1:half:2]), first, rest)
