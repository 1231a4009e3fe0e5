"""Whatever is in a model file, it is loaded or refused with the package's own error."""

import tomllib

import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from compartments import CompartmentsError
from compartments.diagram.file import read_diagram, to_table, write_diagram

TEXT = """version = 1
name = "SIR"
compartments = ["S", "I", "R"]
flows = [
    {source = "S", target = "I", rate = "beta * I / N", name = "infection", infection = true},
    {source = "I", target = "R", total = "min(gamma * I, 100)"},
]
definitions = {N = "S + I + R"}
parameters = {beta = 0.5, gamma = "1 / 4"}
"""
FUZZING = settings(max_examples=150, suppress_health_check=list(HealthCheck))
WORDS = st.sampled_from(
    [*"SINt0", "beta", "infection", "source", "rate", "total", "strata", "1/S", "log(0)", "sum(S)"]
)
VALUES = st.recursive(
    WORDS | st.text(max_size=3) | st.integers() | st.floats() | st.booleans() | st.dates(),
    lambda values: st.lists(values, max_size=3) | st.dictionaries(WORDS, values, max_size=3),
    max_leaves=4,
)


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content)
        try:
            diagram = read_diagram(path)
        except CompartmentsError as error:
            assert str(error).startswith(str(path))
            return None
        write_diagram(diagram, path)
        assert to_table(read_diagram(path)) == to_table(diagram)
        return diagram

    return load


def test_the_sample_loads(load):
    assert load(TEXT.encode()).compartments == ("S", "I", "R")


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@FUZZING
@given(st.integers(0, 21), VALUES | st.none(), WORDS | st.none())
def test_any_value_in_any_place(load, place, value, new_key):
    table = tomllib.loads(TEXT)
    holder, key = list(places(table))[place]
    if value is None:
        del holder[key]
    else:
        holder[new_key if new_key and isinstance(holder, dict) else key] = value
    load(tomli_w.dumps(table).encode())


@FUZZING
@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.binary(max_size=2) | WORDS.map(str.encode))
def test_any_damage_to_the_text(load, start, length, new):
    load(TEXT.encode()[:start] + new + TEXT.encode()[start + length :])
