"""Keeps each kernel's source on disk, since writing it takes far longer than loading its code."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import sympy

from compartments.codegen.cache import read_sealed, safe_folder, write_sealed
from compartments.codegen.program import Program, Shape, Variable, all_reads, writes
from compartments.codegen.storage import Contents, Storage


@cache
def _writer() -> str:
    """A hash of all the code that has a part in writing a kernel."""
    here = Path(__file__).parent
    files = [*here.glob("*.py"), *(here.parent / "language").glob("*.py")]
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in sorted(files))).hexdigest()


def _outline(part: Any) -> Any:
    """All that a program says, in plain values. sympy's own text is slow, and rounds numbers."""
    if isinstance(part, Variable):
        return part.name, part.over, part.varies
    if isinstance(part, sympy.Basic):
        parts = map(_outline, part.args) if part.args else [complex(part)]
        return type(part).__name__, *parts
    return (type(part).__name__, *map(_outline, part)) if isinstance(part, tuple) else part


def source_of(program: Program, storage: Storage) -> tuple[str, Contents]:
    """As `llvm_source`, from the cache if it is there."""
    key = repr((_outline(program), storage, _writer(), llvmlite.__version__))
    folder = safe_folder()
    path = folder / f"source_{hashlib.sha256(key.encode()).hexdigest()[:24]}" if folder else None
    if path and (kept := read_sealed(path)):
        text, slots, has_lead = json.loads(kept)
        made = [variable for statement in program.statements for variable in writes(statement)]
        named = {x.name: x for x in (*program.inputs, *made, *all_reads(program.statements))}
        stored = {
            named[name]: named[name].over if lead else Shape(None, named[name].over.strata)
            for name, lead in has_lead.items()
        }
        return text, Contents(tuple(slots), stored)

    from compartments.codegen.llvm_source import llvm_source

    text, contents = llvm_source(program, storage)
    if path:
        has_lead = {x.name: shape.lead is not None for x, shape in contents.stored.items()}
        write_sealed(path, json.dumps([text, contents.slots, has_lead]).encode())
    return text, contents
