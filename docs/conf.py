"""Sphinx's settings for `make docs`. The order of the pages is that of index.md."""

import sys
from importlib import metadata
from pathlib import Path

HERE = Path(__file__).parent
# The reference lists the same names that the tests pin, by way of tests/surface.py.
sys.path[:0] = [str(HERE), str(HERE.parent / "tests")]

project = "compartments"
release = metadata.version(project)

extensions = [
    "myst_parser",
    "sphinx.ext.napoleon",
    "_site.gallery",
    "_site.mathml",
    "_site.navigation",
    "_site.reference",
]
default_role = "literal"  # docstrings mark code as Markdown does
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
toc_object_entries_show_parents = "hide"
add_module_names = False

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_search_scorer = str(HERE / "_site" / "scorer.js")
html_static_path = ["_site/site.css"]
html_css_files = ["site.css"]
