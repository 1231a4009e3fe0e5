import pytest

import compartments as cm


@pytest.fixture(scope="session")
def draw():
    """A model from lines such as `S > I: beta * I` (a rate) and `> S = Lambda` (a total).

    `* >: mu` is an exit from every compartment, a line ending in `!` is marked as an infection and
    one ending in `~` as none, and other keywords are definitions.
    """

    def build(compartments, lines, parameters=None, **definitions):
        names, flows = compartments.split(), []
        for line in filter(None, map(str.strip, lines.replace(";", "\n").splitlines())):
            key, sign = ("rate", ":") if ":" in line else ("total", "=")
            ends, text = line.rstrip("!~").split(sign)
            source, target = (end.strip() or None for end in ends.split(">"))
            marked = {"!": True, "~": False}.get(line[-1])
            for start in names if source == "*" else [source]:
                flows.append(cm.Flow(start, target, **{key: text.strip()}, infection=marked))
        return cm.Model(names, flows, definitions=definitions, parameters=parameters)

    return build
