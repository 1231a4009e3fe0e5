import os

import platformdirs
import pytest

from compartments import CompartmentsWarning
from compartments.codegen.cache import safe_folder
from compartments.data import sources


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The default cache, two new folders deep, for a user who shares files with a group."""
    folder = tmp_path / "home" / "cache" / "compartments"
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda _: folder)
    monkeypatch.setattr(sources, "_download", lambda *_: b"day,cases")
    monkeypatch.delenv("COMPARTMENTS_CACHE", raising=False)
    monkeypatch.delenv("COMPARTMENTS_DATA", raising=False)
    before = os.umask(0o002)
    yield folder
    os.umask(before)


@pytest.mark.parametrize(
    "first", [safe_folder, lambda: sources.public_file("jhu_deaths_global.csv")]
)
def test_no_folder_is_open_to_the_group(folder, tmp_path, first):
    first()
    assert {path.stat().st_mode & 0o777 for path in tmp_path.rglob("*") if path.is_dir()} == {0o700}
    assert safe_folder() == folder


def test_an_open_folder_is_closed_only_if_it_holds_no_code(folder):
    (folder / "data").mkdir(parents=True)
    assert safe_folder() == folder and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o775)
    (folder / "kernel").touch()
    with pytest.warns(CompartmentsWarning, match="others can write"):
        assert safe_folder() is None
