"""The cache only ever saves time. Each case runs in fresh processes, as a user's would."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from compartments.codegen.builder import Builder
from compartments.codegen.cache import compile_kernel
from compartments.codegen.kernel import Kernel, _split, choose_backend

build = Builder()
kernel = Kernel(*build.finish([build.let(build.input() ** 2 + 1)]), choose_backend("numba"))
print(kernel(np.array([[3.0]]))[0, 0])
if kernel.backend == "numba":
    print(compile_kernel(_split(kernel.program, 1)[1].text).cache_hits)
"""
COMPILED, LOADED = ["10.0", "0"], ["10.0", "1"]


def start(folder, before=""):
    return subprocess.Popen(
        [sys.executable, "-c", before + SCRIPT],
        env=os.environ | {"COMPARTMENTS_CACHE": str(folder), "PYTHONDONTWRITEBYTECODE": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return output.split(), errors


def test_two_compile_at_once_then_damage_is_mended(tmp_path):
    folder = tmp_path / "cache"
    for process in [start(folder), start(folder)]:
        assert finish(process)[0][0] == "10.0"
    assert folder.stat().st_mode & 0o777 == 0o700
    assert finish(start(folder))[0] == LOADED
    for path in [path for path in folder.rglob("*") if path.is_file()]:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert finish(start(folder))[0] == COMPILED
    assert finish(start(folder))[0] == LOADED
    # A few wrong bytes within the machine code would crash the process, or worse.
    for path in folder.rglob("*.nbc"):
        content = bytearray(path.read_bytes())
        at = content.index(b"\x7fELF" if sys.platform == "linux" else b"kernel") + 64
        content[at : at + 32] = b"\xff" * 32
        path.write_bytes(content)
    assert finish(start(folder))[0] == COMPILED


def test_a_folder_that_others_can_write_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    output, errors = finish(start(tmp_path))
    assert output == COMPILED
    assert "others can write" in errors
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("obstacle", ["cannot be made", "is full"])
def test_a_cache_that_takes_nothing(tmp_path, obstacle):
    (tmp_path / "file").touch()
    if obstacle == "is full":
        limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
        assert finish(start(tmp_path / "cache", limit))[0] == COMPILED
    else:
        assert finish(start(tmp_path / "file" / "cache"))[0] == COMPILED


def test_without_numba_numpy_takes_over_and_solvers_still_run(tmp_path):
    before = (
        "import sys; sys.modules['numba'] = None\n"
        "from compartments.models import sir\n"
        "run = sir.simulate({'beta': 0, 'gamma': 1}, initial={'I': 1}, end=1)\n"
        "print(round(run.to_frame()['I'][1], 6))\n"
    )
    output, errors = finish(start(tmp_path, before))
    assert output == ["0.367879", "10.0"]
    assert "numpy takes over" in errors
