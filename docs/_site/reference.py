"""Write the reference from the docstrings of the names that api.md lists, and of no others.

autodoc would file each under the private module that defines it.
"""

import importlib
import inspect
import re
import textwrap
from collections import defaultdict
from pathlib import Path

import sympy
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, GoogleDocstring
from surface import classes, documented, has_arguments

import compartments as cm

STYLE = Config(napoleon_use_param=False)  # this keeps "start, end: ..." as one entry
RESULTS = "result"  # the prefix that `documented` gives to what calls return


def heading(text: str, rule: str) -> str:
    return f"{text}\n{rule * len(text)}\n\n"


def signature(value: object) -> str:
    """Without annotations, which name private types."""
    if not callable(value) or not has_arguments(value):
        return ""
    arguments = [
        argument.replace(annotation=argument.empty)
        for argument in inspect.signature(value).parameters.values()
        if argument.name != "self" and not argument.name.startswith("_")
    ]
    return str(inspect.Signature(arguments))


def own_docstring(value: object) -> str:
    text = inspect.getdoc(value) or ""
    # A dataclass without a docstring is given its signature as one.
    return "" if inspect.isclass(value) and text.startswith(f"{value.__name__}(") else text


def inherited_arguments(owner: type) -> str:
    """What the bases say of the arguments that a class leaves to them, such as `seed`."""
    mentioned = r"(?m)`{0}\b|^ +(\w+, )*{0}(, \w+)*: "
    missing = [
        mentioned.format(name)
        for name in inspect.signature(owner).parameters
        if not re.search(mentioned.format(name), own_docstring(owner))
    ]
    entries = [
        entry[0]
        for base in inspect.getmro(owner)[1:]
        for entry in re.finditer(r"(?m)^    \w+(, \w+)*: .*(\n {8}.*)*", own_docstring(base))
        if any(re.search(pattern, entry[0]) for pattern in missing)
    ]
    return "\n\nOther Parameters:\n" + "\n".join(entries) if entries else ""


def description(value: object) -> str:
    if value is None:  # an attribute, which its class describes
        return ""
    if isinstance(value, cm.Model):
        equations = "\n\n".join(
            rf"    \frac{{d{sympy.latex(sympy.Symbol(name))}}}{{dt}} = {sympy.latex(change)}"
            for name, change in value.odes().items()
        )
        opening = "A :py:class:`~compartments.Model` with these equations:"
        return f"{opening}\n\n.. math::\n\n{equations}"
    text = own_docstring(value)
    if inspect.isclass(value) and has_arguments(value):
        text += inherited_arguments(value)
    # reStructuredText wants a break after code, where Markdown does not: `persistence`^2.
    text = re.sub(r"(`[^`]+`)([\w^*(\[]?)", lambda m: "\\ ".join(filter(None, m.groups())), text)
    return str(GoogleDocstring(text, STYLE))


def entry(name: str, value: object, *, member: bool = False, result: bool = False) -> str:
    if inspect.isclass(value):
        kind = "exception" if issubclass(value, BaseException) else "class"
    elif callable(value):
        kind = "method" if member else "function"
    else:
        kind = "attribute" if member else "data"
    arguments = "" if result else signature(value)
    body = textwrap.indent(description(value), "   ")
    return textwrap.indent(f".. py:{kind}:: {name}{arguments}\n\n{body}\n\n", "   " * member)


def write(app: Sphinx) -> None:
    public, returned = dict(documented()), classes()
    members: dict[str, list[str]] = defaultdict(list)
    for name in public:
        members[name.rpartition(".")[0]].append(name)

    def members_of(owner: str) -> str:
        names = members.get(owner, [])
        return "".join(entry(name.rpartition(".")[2], public[name], member=True) for name in names)

    pages = {}
    results = heading("What calls return", "=") + ".. py:currentmodule:: None\n\n"
    results += "Their members are public. Do not import or construct the classes themselves.\n\n"
    for owner, names in members.items():
        if owner.startswith(f"{RESULTS}."):
            name = owner.removeprefix(f"{RESULTS}.")
            results += entry(name, returned[name], result=True) + members_of(owner)
        elif owner not in public:
            page = heading(owner, "=") + f".. py:module:: {owner}\n\n"
            page += description(importlib.import_module(owner)) + "\n\n"
            for name in names:
                page += entry(name.rpartition(".")[2], public[name]) + members_of(name)
            pages[owner] = page
    pages["results"] = results
    pages["reference"] = (
        heading("Classes and functions", "=")
        + "Each name of the :doc:`../api`, with its arguments and an example. In the examples,\n"
        + "`problem` and `fit` are of the school outbreak in :doc:`../fitting`.\n\n"
        + ".. toctree::\n   :maxdepth: 2\n\n"
        + "".join(f"   {name}\n" for name in pages)
    )
    folder = Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    for name, text in pages.items():
        (folder / f"{name}.rst").write_text(text, encoding="utf-8")


def link_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Link the names in api.md's tables to their entries. The file itself stays plain Markdown."""
    if page != "api":
        return
    lines, home = source[0].split("\n"), ""
    for place, line in enumerate(lines):
        if line.startswith("## "):
            home = f"{line.split('`')[1]}." if "`" in line else ""
        elif line.startswith("| `"):
            _, names, members, rest = line.split("|", 3)
            owner = f"{home}{names.split('`')[1]}."  # of several, the first stands for all
            lines[place] = f"|{linked(names, home)}|{linked(members, owner)}|{rest}"
    source[0] = "\n".join(lines)


def linked(cell: str, prefix: str) -> str:
    return re.sub(r"`(\w+)`", rf"{{py:obj}}`\1 <{prefix}\1>`", cell)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write)
    app.connect("source-read", link_names)
