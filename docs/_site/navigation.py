"""Make the sidebar from the links of index.md, which so stays plain Markdown.

A page belongs to the section whose table has a row for it. One without a row fails the build.
"""

import json
import re
from pathlib import Path

from sphinx.application import Sphinx

ROW = re.compile(r"^\| \[.*?\]\(([\w-]+)\.md\)", re.MULTILINE)


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.splitlines()[0]
        pages = ROW.findall(section)
        if "api" in pages:
            pages.insert(pages.index("api") + 1, "generated/reference")
        lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
        source[0] += "\n".join(lines)


def give_order(app: Sphinx) -> None:
    """For scorer.js, which lists equally good search results in the order of the contents."""
    pages = ROW.findall(Path(app.srcdir, "index.md").read_text(encoding="utf-8"))
    pages.sort(key="gallery".__eq__)  # last, since it repeats what other pages say
    app.add_js_file(None, body=f"const PAGE_ORDER = {json.dumps(pages)};")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", give_order)
    app.connect("source-read", add_contents)
