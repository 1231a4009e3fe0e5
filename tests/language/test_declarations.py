import dataclasses
import subprocess
import sys

import compartments as cm
from compartments.language.declarations import Declaration


def test_a_file_can_name_every_kind_whatever_has_been_imported():
    classes = [value for name in cm.__all__ if isinstance(value := getattr(cm, name), type)]
    wanted = {
        kind.__name__
        for kind in classes
        if issubclass(kind, Declaration) and dataclasses.is_dataclass(kind)
    }
    script = "from compartments.language.kinds import BUILT_IN; print(*BUILT_IN)"
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert set(found.stdout.split()) == wanted
