"""Keeps compiled code on disk, by a hash of its source.

The cache only saves time: if it is unsafe, unwritable, full or corrupt, code is compiled afresh.
"""

import hashlib
import os
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import platformdirs

from compartments.support.errors import CompartmentsError, warn
from compartments.support.files import write_text
from compartments.support.progress import mention_compiling

_LOCK = threading.Lock()


def cache_folder() -> Path | None:
    """The folder, if only this user can write to it. What lies there is run as code."""
    named = os.environ.get("COMPARTMENTS_CACHE")
    folder = Path(named) if named else platformdirs.user_cache_path("compartments")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        warn(
            f"others can write to the cache {folder}, so it is not used and every run compiles "
            "afresh. Run chmod 700 on it, or name another folder in COMPARTMENTS_CACHE."
        )
        return None
    return folder


def keep_on_disk(compiler: Any, function: Any) -> None:
    """Give a numba dispatcher or cfunc a disk cache whose failures are only misses."""
    from numba.core import caching, config

    class Sealed(caching.IndexDataCacheFile):  # type: ignore[misc]
        """Damaged machine code still unpickles, so each file ends with a hash of the rest."""

        def _dump(self, value: Any) -> bytes:
            content = bytes(super()._dump(value))
            return content + hashlib.sha256(content).digest()

        def _load_data(self, name: str) -> Any:
            content = Path(self._data_path(name)).read_bytes()
            if hashlib.sha256(content[:-32]).digest() != content[-32:]:
                raise ValueError("damaged")
            return super()._load_data(name)

    class Forgiving(caching.FunctionCache):  # type: ignore[misc]
        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self._cache_file.__class__ = Sealed

        def load_overload(self, signature: Any, context: Any) -> Any:
            try:
                found = super().load_overload(signature, context)
            except Exception:  # a damaged pickle can raise anything
                found = None
                with suppress(OSError):
                    self.flush()
            if found is None:
                mention_compiling()
            return found

        def save_overload(self, signature: Any, data: Any) -> None:
            with suppress(Exception):
                super().save_overload(signature, data)

    folder = cache_folder()
    if folder is None:
        return
    # numba reads its folder from a global, and notices changes only to a function's own file.
    with _LOCK, suppress(OSError, RuntimeError):
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder / _fingerprint(function))
        try:
            compiler._cache = Forgiving(function)
        finally:
            config.CACHE_DIR = usual


def _fingerprint(function: Any) -> str:
    """Changes with the compiled code that the function's module imports from other files."""
    files = {
        Path(__file__).with_name(name)
        for name in ("jit.py", "lanes.py", "products.py", "runtime.py")
    }
    for value in function.__globals__.values():
        if type(value).__name__ == "CPUDispatcher":
            files.add(Path(value.py_func.__code__.co_filename))
    return hashlib.sha256(b"".join(map(_contents, sorted(files)))).hexdigest()[:16]


_contents = cache(Path.read_bytes)


def load_source(source: str, *, on_disk: bool = False) -> ModuleType:
    """Run generated source as a module. numba caches only functions that have a file."""
    name = f"compartments_kernel_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    module, filename = ModuleType(name), f"<{name}>"
    if on_disk:
        sys.modules[name] = module
        if folder := cache_folder():
            path = folder / f"{name}.py"
            with suppress(OSError, CompartmentsError):
                if not path.exists() or path.read_bytes() != source.encode():
                    write_text(path, source)
                filename = str(path)
    exec(compile(source, filename, "exec"), module.__dict__)
    return module


@cache
def compile_kernel(source: str) -> Any:
    """The compiled `kernel` of the source. It lives as long as the process, as must its address."""
    from numba import types
    from numba.core.ccallback import CFunc

    function = load_source(source, on_disk=True).kernel
    arguments = (types.CPointer(types.float64), types.CPointer(types.int64))
    # Not "nnan" or "ninf": an impossible point must still come out as NaN or infinite.
    options = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
    kernel = CFunc(function, (arguments, types.none), locals={}, options=options)
    keep_on_disk(kernel, function)
    kernel.compile()
    return kernel
