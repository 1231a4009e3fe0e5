"""What both back ends share: expressions as Python text, and indented lines."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import sympy

from compartments.codegen.program import Program, Variable, all_reads
from compartments.language.functions import Expr

_LONGEST_INLINED = 70


class Printer:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.lines: list[str] = []
        self.depth = 1
        self.functions: set[str] = set()
        self.uses = Counter([*all_reads(program.statements), *program.outputs])

    def line(self, text: str) -> None:
        self.lines.append("    " * self.depth + text)

    @contextmanager
    def block(self, *headers: str) -> Iterator[None]:
        for header in headers:
            self.line(header)
            self.depth += 1
        yield
        self.depth -= len(headers)

    def can_inline(self, variable: Variable, text: str) -> bool:
        return self.uses[variable] == 1 and len(text) <= _LONGEST_INLINED

    def expression(self, value: Expr, read: Callable[[Variable], str]) -> str:
        """Python text for `value`, safe to use as an operand."""
        if value.is_Symbol:
            return read(value)
        if value.is_Atom:
            number = float(value) if value.is_extended_real else float("nan")
            return f"({number!r})" if number < 0 else repr(number)
        parts = [self.expression(argument, read) for argument in value.args]
        if value.is_Add:
            return f"({' + '.join(parts)})"
        if value.is_Mul:
            negated = value.args[0] == -1
            return f"(-{' * '.join(parts[1:])})" if negated else f"({' * '.join(parts)})"
        if not value.is_Pow:
            return self.call(value.func.__name__, parts)
        base, exponent = parts[0], value.exp
        if exponent in (2, -2):
            base = self.call("square", [base])
        elif exponent in (sympy.S.Half, -sympy.S.Half):
            base = self.call("sqrt", [base])
        elif exponent != -1:
            return self.call("power", parts)
        return f"(1.0 / {base})" if exponent < 0 else base

    def call(self, function: str, arguments: list[str]) -> str:
        self.functions.add(function)
        return f"{function}({', '.join(bare(argument) for argument in arguments)})"


def bare(operand: str) -> str:
    """An operand without the brackets that enclose the whole of it."""
    return operand[1:-1] if operand.startswith("(") else operand
