import subprocess
import sys

import compartments as cm
from compartments.language.declarations import Declaration


def test_a_file_can_name_every_kind_whatever_has_been_imported():
    classes = [value for name in cm.__all__ if isinstance(value := getattr(cm, name), type)]
    wanted = {
        kind.__name__
        for kind in classes
        if issubclass(kind, Declaration) and ".language." in kind.__module__
    }
    script = "from compartments.language.declarations import _kinds; print(*_kinds())"
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert set(found.stdout.split()) == wanted
