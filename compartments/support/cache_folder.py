"""Makes the folders that hold compiled code and downloads, which only their owner may change."""

import os
from contextlib import suppress
from pathlib import Path

DOWNLOADS = "data"


def make_private(folder: Path) -> None:
    """Make the folder and any missing parents, closed to others whatever the umask."""
    # With parents=True, mkdir would give its mode only to the last of them.
    for each in reversed([folder, *folder.parents]):
        if not each.is_dir():
            each.mkdir(mode=0o700, exist_ok=True)


def user_cache() -> Path:
    """The default folder, which may not exist yet."""
    from platformdirs import user_cache_path

    folder = user_cache_path("compartments")
    # A download by release 0.1.0 can leave it open to the group. If it holds nothing else, nobody
    # has put code there, and it is safe to use once it is closed.
    with suppress(OSError):
        mode = folder.stat().st_mode
        if os.name == "posix" and mode & 0o022 and _only_downloads(folder):
            folder.chmod(0o700)
            if not _only_downloads(folder):  # something came in just before
                folder.chmod(mode)
    return folder


def _only_downloads(folder: Path) -> bool:
    return [entry.name for entry in folder.iterdir()] == [DOWNLOADS]
