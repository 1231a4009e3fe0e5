"""Parses users' expressions against an allow-list. Their text never reaches eval or sympify."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import sympy

from compartments.language.conditions import (
    Condition,
    as_condition,
    both,
    compared,
    either,
    negated,
)
from compartments.language.functions import ACROSS, WRITTEN, Expr, Function
from compartments.support import limits
from compartments.support.errors import CompartmentsError, suggestion

# To Python a superscript is a letter, which would make I² a name of its own.
NAME = re.compile(r"[^\W\d¹²³⁰⁴-⁹][^\W¹²³⁰⁴-⁹]*")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<quoted>`[^`]+`)|(?P<sign>\*\*|[<>=!]=|[-+*/^(),=<>≤≥])"
    r"|(?P<end>\Z)|(?P<other>.))",
    re.DOTALL,
)
# As arithmetic, 2020-03-25 would be 1992.
DATE = re.compile(
    r"(?<![\w.])((19|20)\d\d-\d\d?-\d\d?|\d\d?[-/](\d\d?|[A-Z][a-z]{2})[-/](19|20)\d\d)(?![\w.])"
)
_TYPESET_SIGNS = str.maketrans("−–×·⋅∗÷", "--****/")
_COMPARISONS = {"≤": "<=", "≥": ">="} | {x: x for x in ("<", "<=", ">", ">=", "==", "!=")}
_EXACT_BITS = 50_000
_TOO_LARGE = (
    "this gives a number that is too large, undefined or not real. Check for a division by zero "
    "or a slip in a constant."
)


def _as_float(value: Expr) -> Expr:
    """A compound constant as a float: sympy's time doubles with each layer of an exact one."""
    simple = not value.is_number or (value / sympy.pi).is_Rational or value.is_Number
    return value if simple else sympy.Float(float(value))


def balanced(junction: Callable[[Expr, Expr], Expr], parts: Sequence[Expr]) -> Expr:
    """Joined by halves, so that a long run is not deep."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return junction(balanced(junction, parts[:half]), balanced(junction, parts[half:]))


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class Call(NamedTuple):
    """`Name(a, key=b)`, with each argument as the text that the user wrote."""

    name: str
    arguments: list[str]
    keywords: dict[str, str]


def parse_expression(
    text: str, known: Mapping[str, Expr] | None = None, functions: Mapping[str, Function] = WRITTEN
) -> Expr:
    """A name among the `known` stands for that expression, under the same guards.

    Another format's formulas may have other `functions`.
    """
    parser = _Parser(text, known, functions)
    expression = parser.sum()
    parser.finish()
    return expression


def parse_condition(text: str) -> Expr:
    parser = _Parser(text)
    first, condition = parser.token, parser.disjunction()
    parser.finish()
    if not (isinstance(condition, Condition) or parser.has_compared):
        parser.fail("a condition must compare two things, as in I > 1000.", first)
    return as_condition(condition)


def parse_call(text: str) -> Call:
    parser = _Parser(text)
    call = parser.declaration()
    parser.finish()
    return call


class _Parser:
    """Recursive descent, with Python's precedence; ^ is a power too."""

    def __init__(
        self,
        text: str,
        known: Mapping[str, Expr] | None = None,
        functions: Mapping[str, Function] = WRITTEN,
    ) -> None:
        limits.check_limit(
            "characters in an expression", len(text), limits.EXPRESSION_CHARACTERS,
            "Split it into definitions.",
        )  # fmt: skip
        self.text = text.rstrip().translate(_TYPESET_SIGNS)
        self.tokens = [
            _Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(self.text)
            if (kind := match.lastgroup)
        ]
        self.known, self.functions = known or {}, functions
        self.at = 0
        self.depth = 0
        self.angles = 0
        self.has_compared = False

    @property
    def token(self) -> _Token:
        return self.tokens[self.at]

    def fail(self, problem: str, token: _Token | None = None) -> NoReturn:
        position = (token or self.token).position
        first = max(0, position - 40)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : position + 30])
        raise CompartmentsError(f"{problem}\n    {shown}\n    {' ' * (position - first)}^")

    def take(self, *signs: str) -> str | None:
        if self.token.kind != "sign" or self.token.text not in signs:
            return None
        self.at += 1
        return self.tokens[self.at - 1].text

    def unexpected(self) -> NoReturn:
        kind, text, _ = self.token
        if kind == "end":
            self.fail("the expression ends too early. Complete it, and close every bracket.")
        if kind == "other" and text.isdigit():
            self.fail(f"{text!r} is not allowed. Write a power as in I^2, and digits as 0 to 9.")
        if kind == "other" and text in "&|!":
            self.fail(f"{text!r} is not allowed. Join conditions with the words and, or and not.")
        if kind == "other":
            self.fail(
                f"{text!r} is not allowed in an expression. Use numbers, names, + - * / ^, round "
                "brackets and functions such as exp; put a name with spaces in `backticks`."
            )
        if text in _COMPARISONS or text in ("and", "or"):
            self.fail(
                "a condition cannot stand bare in a value. Write where(I > 1000, low, high), or "
                "put it in brackets, which make it 1 where it holds and 0 elsewhere."
            )
        if kind != "sign" or text == "(":
            self.fail(f"an operator is missing before {text[:40]!r}. Write * to multiply.")
        self.fail(f"{text!r} is out of place. Remove it, or add what is missing before it.")

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            self.unexpected()

    def finish(self) -> None:
        if self.token.kind != "end":
            self.unexpected()

    def checked(self, value: Expr, token: _Token) -> Expr:
        """Keeps every constant a real float, so that no later step explodes or goes complex."""
        constants = [value] if value.is_number else [x for x in value.args if x.is_number]
        for constant in constants:
            try:
                fine = math.isfinite(float(constant))
            except (TypeError, OverflowError):
                fine = False
            if not fine or (constant.is_Rational and max(abs(constant.p), constant.q) > 10**308):
                self.fail(_TOO_LARGE, token)
        for factor in sympy.Mul.make_args(value):
            if factor.is_Pow:
                self.check_exponent(factor.exp, token)
        return value

    def check_exponent(self, exponent: Expr, token: _Token) -> None:
        if exponent.is_number and abs(float(exponent)) > limits.EXPONENT:
            self.fail(f"an exponent may be at most {limits.EXPONENT}. Check this one.", token)

    def combined(self, operation: Any, parts: list[Expr], token: _Token) -> Expr:
        if len(parts) == 1:
            return parts[0]
        exact = [c for part in parts if (c := part.as_coeff_Mul()[0]).is_Rational]
        if sum(max(abs(c.p), c.q).bit_length() - 1 for c in exact) > _EXACT_BITS:
            self.fail(_TOO_LARGE, token)
        return self.checked(operation(*parts), token)

    def take_word(self, word: str) -> bool:
        """The words of conditions are not reserved: they count only where no name could stand."""
        found = self.token[:2] == ("name", word)
        self.at += found
        return found

    def disjunction(self) -> Expr:
        return self.joined("or", either, lambda: self.joined("and", both, self.negation))

    def joined(self, word: str, junction: Any, part: Callable[[], Expr]) -> Expr:
        parts = [part()]
        while self.take_word(word):
            parts.append(part())
        return parts[0] if len(parts) == 1 else balanced(junction, list(map(as_condition, parts)))

    def negation(self) -> Expr:
        count = 0
        while self.token[:2] == ("name", "not") and self._operand_follows():
            self.at, count = self.at + 1, count + 1
        value = self.comparison()
        return negated(value) if count % 2 else as_condition(value) if count else value

    def _operand_follows(self) -> bool:
        kind, text, _ = self.tokens[self.at + 1]
        return kind in ("number", "name", "quoted") or text == "("

    def comparison(self) -> Expr:
        """As in Python, 10 < t < 20 is both of its comparisons."""
        first, left, parts = self.token, self.sum(), []
        while sign := self.take(*_COMPARISONS):
            right, self.has_compared = self.sum(), True
            parts.append(compared(_COMPARISONS[sign], _as_float(left), _as_float(right)))
            left = right
        if parts and (date := DATE.search(self.text, first.position, self.token.position)):
            self.fail(
                "a condition cannot hold a date. t is the time since the start, as in t > 24; "
                "an intervention's start and end, and a Piecewise, take dates.",
                first._replace(position=date.start()),
            )
        return balanced(both, parts) if parts else left

    def sum(self) -> Expr:
        first = self.token
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return self.combined(sympy.Add, terms, first)

    def product(self) -> Expr:
        first = self.token
        factors = [self.signed()]
        while sign := self.take("*", "/"):
            token = self.token
            factor = self.signed()
            if sign == "/":
                divisor = _as_float(factor) if factor.is_Add else factor
                factor = self.checked(sympy.Pow(divisor, -1), token)
            factors.append(factor)
        return self.combined(sympy.Mul, factors, first)

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > limits.EXPRESSION_NESTING:
            self.fail(
                f"the expression is nested more than {limits.EXPRESSION_NESTING} deep. "
                "Split it into definitions."
            )
        sign = self.take("+", "-")
        value = self.power() if sign is None else self.signed()
        self.depth -= 1
        return -value if sign == "-" else value

    def power(self) -> Expr:
        base = self.atom()
        token = self.token
        if not self.take("**", "^"):
            return base
        base, exponent = _as_float(base), _as_float(self.signed())
        self.check_exponent(exponent, token)
        if base.is_number and exponent.is_number and not exponent.is_Integer:
            base = sympy.Float(float(base))  # an exact root would factorise the base
        return self.checked(base**exponent, token)

    def atom(self) -> Expr:
        token = self.token
        if self.take("("):
            inner = self.disjunction()
            self.expect(")")
            return inner
        if token.kind not in ("number", "name", "quoted"):
            self.unexpected()
        self.at += 1
        if token.kind == "number":
            digits = token.text.replace("_", "")
            exact = digits.isdigit() and len(digits) < 19
            number = sympy.Integer(int(digits)) if exact else sympy.Float(float(digits))
            return self.checked(number, token)
        if token.kind == "quoted":
            return self.named(token.text[1:-1])
        if self.take("("):
            return self.function(token)
        # Outside an angle, pi is as likely to be a birth rate as the constant.
        if token.text in ("pi", "π") and self.angles:
            return sympy.pi
        return self.named(token.text)

    def named(self, name: str) -> Expr:
        return self.known[name] if name in self.known else sympy.Symbol(name)

    def function(self, token: _Token) -> Expr:
        name = token.text
        if name not in self.functions:
            self.fail(
                f"unknown function {name[:40]!r}. {suggestion(name, self.functions)} "
                "To multiply, write * before the bracket.",
                token,
            )
        row = self.functions[name]
        fewest, most = row.arguments
        self.angles += row.shape == "wave"
        arguments = [self.disjunction() if row.shape == "choice" else self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")")
        self.angles -= row.shape == "wave"
        if not fewest <= len(arguments) <= most:
            count = f"{fewest}" if fewest == most else f"at least {fewest}"
            self.fail(f"{name} takes {count} argument(s), but has {len(arguments)}.", token)
        labels = arguments[: row.operand] + arguments[row.operand + 1 :]
        if row.head in ACROSS and not all(label.is_Symbol for label in labels):
            self.fail(
                "write delayed(expression, delay), sum(expression, axis) or "
                "mix(matrix, expression), with a plain name for the delay, axis or matrix.",
                token,
            )
        return self.checked((row.build or row.head)(*map(_as_float, arguments)), token)

    def declaration(self) -> Call:
        if self.token.kind != "name":
            self.unexpected()
        call = Call(self.token.text, [], {})
        self.at += 1
        self.expect("(")
        while not self.take(")"):
            key = None
            if self.token.kind == "name" and self.tokens[self.at + 1].text == "=":
                key = self.token.text
                if key in call.keywords:
                    self.fail(f"{key} is given twice. Remove one.")
                self.at += 2
            elif call.keywords:
                self.fail("an argument without a name follows a named one. Name it too.")
            first = self.token.position
            self.sum()
            text = self.text[first : self.token.position].strip()
            if key is None:
                call.arguments.append(text)
            else:
                call.keywords[key] = text
            if self.token.text != ")":
                self.expect(",")
        return call
