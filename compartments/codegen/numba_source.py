"""Prints a program as loops for numba.

Every kernel is `kernel(w, n)`: `w` points to all its floats and `n` to its sizes, offsets and
indices. It allocates nothing, compiles quickly, and any compiled driver can call it by address.
A wide kernel holds each varying value as a SIMD vector, which makes the batch the innermost loop.
A narrow one spends its lanes on time instead, wherever the rows are independent.
"""

from collections import Counter
from typing import NamedTuple

from compartments.codegen.jit import LANES
from compartments.codegen.printer import Printer, bare
from compartments.codegen.program import (
    Apply,
    Assign,
    Axis,
    Mix,
    Program,
    Scan,
    Shape,
    Variable,
    all_reads,
    leaves,
    reads,
    variables_in,
)
from compartments.codegen.schedule import Loop, Unit, schedule


class NumbaSource(NamedTuple):
    text: str
    slots: tuple[str, ...]  # what each of the first entries of `n` holds
    stored: dict[Variable, Shape]  # what lives in `w`; a step's scratch has no leading axis


def numba_source(program: Program, lanes: int) -> NumbaSource:
    """`program` holds only statements that vary; the rest reach it as constants."""
    printer = _NumbaPrinter(program, lanes)
    for unit in schedule(program.statements):
        printer.unit(unit)
    header = [f"    {slot} = n[{place}]" for place, slot in enumerate(printer.slots)]
    header.append(f"    zero = {printer.call('splat', ['0.0']) if lanes > 1 else '0.0'}")
    imports = ["inf", "nan", *sorted(printer.functions)]
    text = "\n".join(
        [
            "from compartments.codegen.products import product",
            f"from compartments.codegen.runtime import {', '.join(imports)}\n\n",
            "def kernel(w, n):",
            *header,
            *printer.preamble,
            *printer.lines,
        ]
    )
    return NumbaSource(text + "\n", tuple(printer.slots), printer.stored)


class _NumbaPrinter(Printer):
    def __init__(self, program: Program, lanes: int) -> None:
        super().__init__(program)
        self.lanes = lanes
        self.slots: dict[str, None] = {}
        self.stored = {v: v.over for v in (*program.inputs, *program.outputs)}
        self.preamble: list[str] = []
        self.held: dict[Variable, str] = {}  # the local or inlined text that holds each, for now
        self.scanning: Axis | None = None
        self.scratch: set[Variable] = set()  # used only within a step, so stored without history
        self.loads = 0  # numbers the locals that hold loaded elements
        self.striding = False  # whether the current loop takes a vector of rows at a time

    def slot(self, name: str) -> str:
        """Ask for an integer of this name, which `workspace.lay_out` supplies."""
        self.slots[name] = None
        return name

    def size(self, axis: Axis) -> str:
        return self.slot(f"n_{axis.name}")

    def ranges(self, axes: tuple[Axis, ...]) -> list[str]:
        return [f"for i_{axis.name} in range({self.size(axis)}):" for axis in axes]

    def element(self, variable: Variable, index: str) -> str:
        start = self.slot(f"at_{variable.name}")
        if variable.varies and self.lanes > 1:
            return f"{start} + {self.lanes} * ({index})" if index else start
        return f"{start} + {index}" if index else start

    def address(self, variable: Variable, moved: Axis | None = None) -> str:
        """Where the current element lies. Along `moved`, the position is j and not i."""
        shape = Shape(None, variable.over.strata) if variable in self.scratch else variable.over
        index = ""
        for axis in self.stored.setdefault(variable, shape).axes:
            position = "j" if axis == moved else f"i_{axis.name}"
            index = f"({index}) * {self.size(axis)} + {position}" if index else position
        return self.element(variable, index)

    def load(self, variable: Variable, address: str) -> str:
        wide = variable.over.lead if self.striding else variable.varies and self.lanes > 1
        return self.call("load", ["w", address]) if wide else f"w[{address}]"

    def store(self, address: str, text: str) -> None:
        wide = self.striding or self.lanes > 1
        self.line(
            self.call("store", ["w", address, text]) if wide else f"w[{address}] = {bare(text)}"
        )

    def accumulate(self, variable: Variable, text: str) -> None:
        address = self.address(variable)
        self.store(address, f"({self.load(variable, address)} + {text})")

    def read(self, variable: Variable) -> str:
        if variable in self.held:
            return self.held[variable]
        loaded = self.load(variable, self.address(variable))
        if variable.over.axes:
            self.loads += 1
            self.held[variable] = f"{variable.name}_{self.loads}"
            self.line(f"{self.held[variable]} = {loaded}")
        else:
            self.held[variable] = variable.name
            self.preamble.append(f"    {variable.name} = {loaded}")
        return self.held[variable]

    def is_local(self, variable: Variable) -> bool:
        """Whether one number holds it for as long as the current block runs."""
        return not variable.over.strata and variable.over.lead in (None, self.scanning)

    def forget_arrays(self) -> None:
        self.held = {v: text for v, text in self.held.items() if self.is_local(v)}

    def forget_since(self, before: dict[Variable, str]) -> None:
        """A loop may run no times, so the elements that it loaded stay inside it."""
        self.held = before | {v: text for v, text in self.held.items() if not v.over.axes}

    def look_up_ancestors(self, lead: Axis, touched: list[Variable]) -> None:
        for ancestor in lead.ancestors:
            if any(variable.over.lead == ancestor for variable in touched):
                table = self.slot(f"{ancestor.name}_of_{lead.name}")
                self.line(f"i_{ancestor.name} = n[{table} + i_{lead.name}]")

    def clear(self, variable: Variable) -> None:
        if self.is_local(variable):
            self.line(f"{variable.name} = zero")
            self.held[variable] = variable.name
            return
        axes = tuple(axis for axis in variable.over.axes if axis != self.scanning)
        with self.block(*self.ranges(axes)):
            self.store(self.address(variable), "zero")

    def publish(self, variable: Variable) -> None:
        """Store a local that is wanted outside the block that holds it."""
        stepwise = variable.over.lead is not None and variable not in self.scratch
        if stepwise or variable in self.program.outputs:
            self.store(self.address(variable), variable.name)

    def unit(self, unit: Unit) -> None:
        if isinstance(unit, Loop) and self.can_stride(unit):
            self.strided_loop(unit)
        elif isinstance(unit, Loop):
            self.loop(unit)
        elif isinstance(unit, Scan):
            self.scan(unit)
        elif isinstance(unit, Apply):
            self.apply(unit)
        else:
            self.mix(unit)

    def loop(self, loop: Loop) -> None:
        lead = None if self.scanning else loop.over.lead
        # A sum across the steps of a scan was cleared before the scan began.
        sums = [
            statement.target
            for statement in loop.body
            if statement.sums and (not self.scanning or statement.target.over.lead == self.scanning)
        ]
        for target in sums:
            self.clear(target)
        here = Counter(all_reads(loop.body))
        with self.block(*self.ranges((lead,) if lead else ())):
            if lead:
                self.look_up_ancestors(lead, [*here, *(s.target for s in loop.body)])
            with self.block(*self.ranges(loop.over.strata)):
                before = dict(self.held)
                for statement in loop.body:
                    self.assign(statement, here)
        if lead or loop.over.strata:
            self.forget_since(before)
        for target in filter(self.is_local, sums):
            self.publish(target)

    def can_stride(self, loop: Loop) -> bool:
        """The last stride spills into padding, which every array has but the outputs."""
        targets = [statement.target for statement in loop.body]
        leads = {variable.over.lead for variable in (*targets, *all_reads(loop.body))}
        along_time = loop.over.lead is not None and not loop.over.strata and not self.scanning
        direct = leads <= {None, loop.over.lead} and set(targets).isdisjoint(self.program.outputs)
        return self.lanes == 1 and along_time and direct

    def strided_loop(self, loop: Loop) -> None:
        assert loop.over.lead is not None
        index, size = f"i_{loop.over.lead.name}", self.size(loop.over.lead)
        sums = [statement.target for statement in loop.body if statement.sums]
        for target in sums:
            self.line(f"{target.name}_wide = {self.call('splat', ['0.0'])}")
        here, self.striding = Counter(all_reads(loop.body)), True
        with self.block(f"for {index} in range(0, {size}, {LANES}):"):
            for statement in loop.body:
                if statement.sums:
                    term = self.expression(statement.value, self.read)
                    kept = self.call("first_lanes", [term, f"{size} - {index}"])
                    self.line(f"{statement.target.name}_wide += {kept}")
                else:
                    self.assign(statement, here)
        self.striding = False
        self.forget_arrays()
        for target in sums:
            self.line(f"{target.name} = {self.call('total', [f'{target.name}_wide'])}")
            self.held[target] = target.name

    def assign(self, statement: Assign, here: Counter[Variable]) -> None:
        """`here` counts the uses within the current loop."""
        target, text = statement.target, self.expression(statement.value, self.read)
        if statement.sums:
            if self.is_local(target):
                self.line(f"{target.name} += {bare(text)}")
            else:
                self.accumulate(target, text)
        elif here[target] == 1 and self.can_inline(target, text) and not statement.value.is_Atom:
            self.held[target] = text
        else:
            self.line(f"{target.name} = {bare(text)}")
            self.held[target] = target.name
            if self.is_local(target):
                self.publish(target)
            elif self.uses[target] > here[target]:
                self.store(self.address(target), target.name)

    def apply(self, statement: Apply) -> None:
        target, source, matrix = statement.target, statement.value, statement.matrix
        assert target.over.lead and source.over.lead
        rows, columns = ("columns", "rows") if statement.transposed else ("rows", "columns")
        self.clear(target)
        with self.block(f"for k in range({self.slot(f'entries_{matrix}')}):"):
            self.line(f"i_{target.over.lead.name} = n[{self.slot(f'{rows}_{matrix}')} + k]")
            self.line(f"j = n[{self.slot(f'{columns}_{matrix}')} + k]")
            with self.block(*self.ranges(target.over.strata)):
                value = self.load(source, self.address(source, moved=source.over.lead))
                self.accumulate(target, f"w[{self.slot(f'values_{matrix}')} + k] * {value}")

    def mix(self, statement: Mix) -> None:
        target, source, axis = statement.target, statement.value, statement.axis
        axes = tuple(a for a in target.over.axes if a != self.scanning)
        place, size = axes.index(axis), self.size(axis)
        before = " * ".join(map(self.size, axes[:place])) or "1"
        after = " * ".join([*map(self.size, axes[place + 1 :]), str(self.lanes)])
        # The matrix stands on whichever side leaves the product's rows contiguous.
        on_right = after == "1"
        table = self.slot(
            f"{'values' if statement.transposed == on_right else 'flipped'}_{statement.matrix}"
        )
        self.line(" = ".join([*(f"i_{a.name}" for a in axes), "0"]))
        out, value = self.address(target), self.address(source)
        if on_right:
            self.line(f"product(w, {out}, {value}, {table}, {before}, {size}, {size})")
            return
        with self.block(f"for k in range({before}):"):
            self.line(f"j = k * {size} * {after}")
            self.line(f"product(w, {out} + j, {table}, {value} + j, {size}, {size}, {after})")

    def carry_over(self, final: Variable, value: Variable) -> None:
        before = dict(self.held)
        with self.block(*self.ranges(final.over.strata)):
            text = self.expression(value, self.read)
            if final.over.strata:
                self.store(self.address(final), text)
            else:
                constant = not any(variable.varies for variable in variables_in(value))
                self.line(f"{final.name} = {f'zero + {text}' if constant else bare(text)}")
        self.forget_since(before)
        if not final.over.strata:
            self.held[final] = final.name

    def scan(self, scan: Scan) -> None:
        body = [Assign(c.state, c.final, c.state.over) for c in scan.carries] + [*leaves(scan.body)]
        totals = [inner.target for inner in body if inner.target.over.lead != scan.axis]
        for total in totals:
            self.clear(total)
        for carry in scan.carries:
            self.carry_over(carry.final, carry.initial)
            self.uses[carry.final] += 1
        here = Counter(reads(scan))
        self.scratch |= {
            inner.target
            for inner in body
            if inner.target not in totals and self.uses[inner.target] == here[inner.target]
        }
        size = self.size(scan.axis)
        steps = f"range({size} - 1, -1, -1)" if scan.backwards else f"range({size})"
        self.scanning = scan.axis
        with self.block(f"for i_{scan.axis.name} in {steps}:"):
            self.look_up_ancestors(scan.axis, [*here, *totals])
            for unit in schedule(body, in_scan=True):
                self.unit(unit)
            for carry in scan.carries:
                self.carry_over(carry.final, carry.next)
        self.scanning = None
        self.forget_arrays()
