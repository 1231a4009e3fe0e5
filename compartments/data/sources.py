"""Finds the public files that the studies and examples use, or downloads them once."""

import csv
import io
import logging
import os
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from compartments.support.cache_folder import DOWNLOADS, make_private, user_cache
from compartments.support.errors import CompartmentsError, check_known
from compartments.support.files import replacing
from compartments.support.progress import progress_bar
from compartments.support.toml import read_toml

_HOST = "https://raw.githubusercontent.com"


def public_files() -> dict[str, Any]:
    return read_toml(Path(__file__).with_name("sources.toml"))


def public_file(name: str) -> Path:
    """The path of a local copy of a public data file that docs/data-sources.md lists.

    It is taken from the folder named by COMPARTMENTS_DATA if it is there, and otherwise is
    downloaded once into the user's cache.

    Args:
        name: The file's name in that list, such as "jhu_deaths_global.csv". It has no default.

    >>> public_file("ebola.csv")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    compartments.support.errors.CompartmentsError: unknown public file 'ebola.csv'. Did you ...
    """
    sources = public_files()
    check_known("public file", [name], sources)
    source, folder = sources[name], os.environ.get("COMPARTMENTS_DATA")
    if folder and (own := Path(folder).expanduser() / name).is_file():
        return own
    cached: Path = _cache() / source["commit"][:12] / name
    if cached.is_file():
        return cached
    url = f"{_HOST}/{source['repository']}/{source['commit']}/{quote(source['path'])}"
    place = (
        f"as {Path(folder) / name}"
        if folder
        else f"as {name} in a folder, and set COMPARTMENTS_DATA to that folder"
    )
    if "sha256" not in source and "keep" not in source:
        raise CompartmentsError(
            f"{name} cannot be downloaded, since it is published as R data: {url}. Write it out "
            f"as CSV (docs/data-sources.md shows how) and save it {place}."
        )
    try:
        content = _download(url, source.get("sha256"), name)
        if "keep" in source:
            content = _cut(content, **source["keep"])
    except (OSError, ValueError, csv.Error) as error:
        cause = (
            "no connection, or the server refused"
            if isinstance(error, OSError)
            else "it is not the expected file"
        )
        keep = source.get("keep")
        cut = f", keep the rows for {' and '.join(keep['values'])}," if keep else ""
        raise CompartmentsError(
            f"{name} could not be downloaded ({cause}). Fetch {url}{cut} and save it {place}."
        ) from error
    with suppress(OSError):  # writing the file reports it
        make_private(cached.parent)
    with replacing(cached) as scratch:
        scratch.write_bytes(content)
    return cached


def _cache() -> Path:
    return user_cache() / DOWNLOADS


def _download(url: str, sha256: str | None, name: str) -> bytes:
    import pooch

    # A file with no known hash is pinned by its commit, so pooch's advice to add one is noise.
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory() as folder, progress_bar(name, 0, unit="B") as bar:
            # pooch tests the bar's truth, which for tqdm is whether it has a total.
            bar.total = 1
            downloader: Any = pooch.HTTPDownloader(progressbar=bar, timeout=30)
            return Path(pooch.retrieve(url, sha256, name, folder, None, downloader)).read_bytes()
    finally:
        logger.setLevel(level)


def _cut(content: bytes, column: str, values: list[str]) -> bytes:
    """The header, and the rows whose `column` holds one of `values`."""
    header, *rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
    position = header.index(column)
    kept = [row for row in rows if len(row) > position and row[position] in values]
    if not kept:
        raise ValueError("none of the expected rows")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *kept])
    return text.getvalue().encode()
