"""Turns a kernel's source into machine code, by llvmlite, which is numba's own code generator."""

import hashlib
import threading
from functools import cache
from typing import Any

import llvmlite
import numba
from llvmlite import binding as llvm

from compartments.codegen.cache import read_sealed, safe_folder, write_sealed

_LOCK = threading.Lock()
_ADDRESSES: dict[str, int] = {}


@cache
def _processor() -> tuple[str, str]:
    """Its name and features. As for numba, NUMBA_CPU_NAME asks for another than the host's."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if name is None and features is None:
        features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features or ""


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*_processor(), opt=2, reloc=relocation, jit=True)


@cache
def _engine() -> Any:
    """It lives as long as the process, as must the addresses that it gives."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())


def _object_code(source: str, name: str) -> bytes:
    machine = _target_machine()
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.get_function("kernel").name = name
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def address_of(source: str) -> int:
    """That of the source's function `kernel`, which is compiled unless the cache has it."""
    key = repr((source, llvmlite.__version__, llvm.get_process_triple(), _processor()))
    name = f"kernel_{hashlib.sha256(key.encode()).hexdigest()[:24]}"
    with _LOCK:
        if name not in _ADDRESSES:
            folder = safe_folder()
            if not (code := read_sealed(folder / name) if folder else None):
                code = _object_code(source, name)
                if folder:
                    write_sealed(folder / name, code)
            _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            _ADDRESSES[name] = _engine().get_function_address(name)
        return _ADDRESSES[name]
