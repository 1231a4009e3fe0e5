"""Drops what no output depends on, including compartments that nothing observed depends on."""

from collections.abc import Sequence

from compartments.codegen.program import Program, Scan, Statement, Variable, reads, variables_in


def prune(program: Program) -> Program:
    return program._replace(statements=_needed(program.statements, set(program.outputs)))


def _needed(statements: Sequence[Statement], live: set[Variable]) -> tuple[Statement, ...]:
    """The statements that `live` depends on. Adds what they read to `live`."""
    kept: list[Statement] = []
    for statement in reversed(statements):
        if isinstance(statement, Scan):
            scan = _needed_of_scan(statement, live)
            if scan.body or scan.carries:
                kept.append(scan)
        elif statement.target in live:
            live.update(reads(statement))
            kept.append(statement)
    return tuple(reversed(kept))


def _needed_of_scan(scan: Scan, live: set[Variable]) -> Scan:
    while True:
        known = len(live)
        carries = tuple(c for c in scan.carries if c.state in live or c.final in live)
        for carry in carries:
            live.update(variables_in(carry.initial), variables_in(carry.next))
        body = _needed(scan.body, live)
        if len(live) == known:
            return scan._replace(carries=carries, body=body)
