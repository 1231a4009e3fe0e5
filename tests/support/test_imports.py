import sys

import pytest

from compartments.support.imports import import_deferring

TAKES_ONE = "from slow_part import double\n"
IN_A_THREAD = """
from concurrent.futures import ThreadPoolExecutor
import slow_part
with ThreadPoolExecutor() as pool:
    double = pool.submit(lambda: slow_part.double).result()
"""


@pytest.fixture
def library(tmp_path, monkeypatch):
    def load(source):
        (tmp_path / "slow_part.py").write_text("TWO = 2\ndef double(x): return TWO * x")
        (tmp_path / "its_user.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        return import_deferring("its_user", "slow_part", "double")

    yield load
    for name in ("slow_part", "its_user"):
        sys.modules.pop(name, None)


def test_the_dependency_waits_for_the_first_call(library):
    module = library(TAKES_ONE)
    assert "slow_part" not in sys.modules
    assert module.double(x=4) == 8


@pytest.mark.parametrize("source", [TAKES_ONE + "from slow_part import TWO", IN_A_THREAD])
def test_any_other_use_imports_it_at_once(library, source):
    assert library(source).double(4) == 8
    assert sys.modules["slow_part"].__file__.endswith("slow_part.py")


def test_a_failed_import_leaves_no_stand_in(library):
    with pytest.raises(ZeroDivisionError):
        library(TAKES_ONE + "1 / 0")
    assert "slow_part" not in sys.modules
