"""Every module of the package, however it is installed."""

import importlib
import pkgutil


def every_module():
    # An editable install does not list the last two among the package's own.
    packages = map(
        importlib.import_module, ["compartments", "compartments.models", "compartments.estimators"]
    )
    names = {
        name
        for package in packages
        for name in (
            package.__name__,
            *(
                found.name
                for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
            ),
        )
    }
    return [importlib.import_module(name) for name in sorted(names - {"compartments.__main__"})]
