"""The documentation site builds without a warning, and the gallery's notebooks run."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "docs" / "examples").glob("*.py"))


def build(folder, extra_page=None):
    """In a copy, since a build writes the reference and the notebooks among the pages."""
    pytest.importorskip("sphinx", reason="install the extra `docs`")
    shutil.copytree(ROOT / "docs", folder / "docs", ignore=shutil.ignore_patterns("generated"))
    for path in ROOT.iterdir():
        if path.name != "docs":
            (folder / path.name).symlink_to(path)
    if extra_page:
        (folder / "docs" / "extra.md").write_text(extra_page, encoding="utf-8")
    recipe = re.search(r"/sphinx-build (.*) build/docs", (ROOT / "Makefile").read_text())[1]
    command = [sys.executable, "-m", "sphinx", *recipe.split(), "site"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    done = build(folder)
    assert done.returncode == 0, done.stderr
    return folder / "site"


def test_the_contents_list_every_page_once():
    contents = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| \[.*?\]\((.*?)\)", contents, re.MULTILINE)
    assert sorted(["index.md", *rows]) == sorted(path.name for path in (ROOT / "docs").glob("*.md"))


def test_the_gallery_shows_every_example():
    page = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    files = {path.name for path in (ROOT / "docs" / "examples").glob("*.*")}
    assert set(re.findall(r"\]\(examples/(.*?)\)", page)) == files


@pytest.mark.slow
def test_the_reference_has_exactly_the_pinned_names(site):
    from sphinx.util.inventory import InventoryFile

    inventory = InventoryFile.loads((site / "objects.inv").read_bytes(), uri="").data
    kinds = [kind for kind in inventory if kind.startswith("py:") and kind != "py:module"]
    shown = {name for kind in kinds for name in inventory[kind]}
    lines = (ROOT / "tests" / "public_surface.txt").read_text(encoding="utf-8").splitlines()
    pinned = {line.removeprefix("result.") for line in lines if re.fullmatch(r"[\w.]+", line)}
    returned = {line.split(".")[1] for line in lines if line.startswith("result.")}
    assert shown == pinned | returned


@pytest.mark.slow
def test_the_site_needs_no_network(site):
    assert "<mfrac>" in (site / "glossary.html").read_text(encoding="utf-8")
    remote = re.compile(r'<(?:script|link|img)[^>]* (?:src|href)="(?:https?:)?//')
    assert not [page for page in site.rglob("*.html") if remote.search(page.read_text("utf-8"))]


@pytest.mark.slow
def test_each_name_on_the_api_page_links_to_its_entry(site):
    page = (site / "api.html").read_text(encoding="utf-8")
    cells = re.findall(r"<tr[^>]*><td>(.*?)</td>\s*<td>(.*?)</td>", page, re.DOTALL)
    names = "".join(map("".join, cells))
    assert names.count('href="generated/') == names.count("<code") > 200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("query", "first"),
    [("Rt", "delays.html#rt-from"), ("R0", "r0.html"), ("read_counts", "generated/")],
)
def test_a_search_leads_first_to_the_page_on_its_subject(query, first, site, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("install chromium")
    options = "--headless --no-sandbox --disable-gpu --disable-background-networking"
    options += " --disable-component-update --virtual-time-budget=9000 --dump-dom"
    address = f"{(site / 'search.html').as_uri()}?q={query}"
    command = [browser, *options.split(), f"--user-data-dir={tmp_path}", address]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    hits = re.findall(r'<li class="kind-\w+"><a href="(.*?)"', shown)
    assert hits[0].startswith(first) and len(hits) < 50


@pytest.mark.slow
def test_a_stray_page_and_a_broken_link_fail_the_build(tmp_path):
    done = build(tmp_path, "# Extra\n\n[Gone](fitting.md#no-such-heading)\n")
    assert done.returncode != 0
    assert "no-such-heading" in done.stderr
    assert "toctree" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_a_notebook_runs_and_shows_its_figure_once(name, site, data_folder, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("COMPARTMENTS_DATA", str(data_folder.resolve()))
    monkeypatch.delenv("MPLBACKEND")  # as in a user's notebook
    [file] = site.glob(f"_downloads/*/{name}.ipynb")
    notebook = nbformat.read(file, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=1800)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert not [output for output in outputs if "TqdmWarning" in output.get("text", "")]
