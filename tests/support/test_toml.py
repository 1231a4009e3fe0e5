import contextlib
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from compartments import CompartmentsError
from compartments.support import limits
from compartments.support.toml import check_version, read_toml

TEXT = 'name = "São"\n\n[rates]\nbeta = [0.5, 2]\n'


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_toml(tmp_path / "a.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_as_editors_save_it(read, encoding, end):
    content = TEXT.replace("\n", end).encode(encoding)
    assert read(content) == {"name": "São", "rates": {"beta": [0.5, 2]}}


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (b"a = 1\n" + TEXT.encode("cp1252"), "line 2 is not UTF-8"),
        ("```toml\na = 1", "backticks"),
        ("a = “b”", "straight quotes"),
        ("a\xa0= 1", "Retype its spaces"),
        (r'file = "C:\Users\me"', "single quotes"),
        ("a = True", "lower case"),
        ("a = 0,5", "as in 0.5"),
        ("β = 0.5", "not plain ASCII in quotes"),
        ("rate = beta * I", "expressions in quotes"),
        ("rate = 1/7", "expressions in quotes"),
        ("a = [1,", "Close every"),
    ],
)
def test_slips_get_advice(read, content, advice):
    with pytest.raises(CompartmentsError, match=re.escape(advice)):
        read(content)


HUGE = {
    "lists": "a = " + "[" * 5000 + "]" * 5000,
    "key": "a." * 200_000 + "a = 1",
    "header": "[" + '"a" . ' * 200_000 + "a]",
    "inline key": "a = {" + "a." * 200_000 + "a = 1}",
    "decimal": "a = " + "9" * 5000,
    "hexadecimal": "a = 0x" + "f" * 5000,
}


@pytest.mark.parametrize("name", HUGE)
def test_what_is_too_deep_or_too_long(read, name):
    with pytest.raises(CompartmentsError, match=r"nested|too long"):
        read(HUGE[name])


def test_unreadable_files(read, tmp_path, monkeypatch):
    for path in (tmp_path, tmp_path / "none.toml", "a\0b"):
        with pytest.raises(CompartmentsError, match="cannot be read"):
            read_toml(path)
    monkeypatch.setattr(limits, "TOML_BYTES", 10)
    with pytest.raises(CompartmentsError, match="above the limit"):
        read(TEXT)


@pytest.mark.parametrize("version", [0, 2, True, "1", 1.0])
def test_versions(version):
    with pytest.raises(CompartmentsError, match="version"):
        check_version({"version": version}, 1)


@settings(max_examples=200, suppress_health_check=list(HealthCheck))
@given(st.binary(max_size=8) | st.text("a1=.[]{},\"'\\\n\r#-:é", max_size=12).map(str.encode))
def test_anything_is_read_or_refused(read, extra):
    with contextlib.suppress(CompartmentsError):
        assert read(TEXT.encode() + extra)["name"] == "São"
