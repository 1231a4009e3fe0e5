"""The public names, as docs/api.md lists them."""

import importlib
import inspect
import re
from pathlib import Path

from modules import every_module

import compartments as cm

HERE = Path(__file__).parent


def classes():
    """By name, wherever each lives."""
    return {
        name: value
        for module in every_module()
        for name, value in vars(module).items()
        if inspect.isclass(value) and value.__module__ == module.__name__
    }


def member_of(owner, name):
    """None for an attribute that each instance is given."""
    setting = rf"(?m)^    {name}:|self\.{name}(: \w+)? = "
    declared = inspect.isclass(owner) and re.search(setting, inspect.getsource(owner))
    return None if declared else getattr(owner, name)


def documented():
    """The dotted name and the object of each entry in the API page's tables."""
    page, returned = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8"), classes()
    for section in page.split("\n## ")[1:]:
        home = section.split("`")[1] if section.startswith("`") else "result"
        for row in re.findall(r"^\| (`.*?) \|(.*?)\|", section, re.MULTILINE):
            names, members = (re.findall(r"`(.*?)`", cell) for cell in row)
            for name in names:
                if home == "result":
                    owner = returned[name]
                elif home.endswith("studies"):
                    owner = importlib.import_module(f"{home}.{name}")
                else:
                    yield f"{home}.{name}", (owner := getattr(importlib.import_module(home), name))
                for member in members:
                    yield f"{home}.{name}.{member}", member_of(owner, member)


def has_arguments(value):
    """Users do not construct results or errors."""
    return callable(value) and value not in (
        cm.Fit,
        cm.Forecast,
        cm.CompartmentsError,
        cm.CompartmentsWarning,
    )
