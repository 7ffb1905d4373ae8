"""Imports the given library modules, then all of ours, and prints what that changed in the libraries.

It must run in a fresh process: `python -m tests.support.import_effects MODULE...`.
"""

import importlib
import logging
import pkgutil
import sys
from types import ModuleType

LIBRARIES = ("aiokafka", "faust", "mode", "numba")


def attributes():
    """Each attribute of the libraries' loaded modules, and of the classes that those modules define."""
    found = {}
    for module_name, module in list(sys.modules.items()):
        if module_name.partition(".")[0] not in LIBRARIES:
            continue
        for name, value in list(vars(module).items()):
            if not isinstance(value, ModuleType):  # Importing a submodule adds it to its package.
                found[module_name, name] = value
            if isinstance(value, type) and value.__module__ == module_name:
                found |= {(f"{module_name}.{name}", key): member for key, member in vars(value).items()}
    return found


def logging_setup():
    loggers = map(logging.getLogger, LIBRARIES)
    return [(each.level, each.propagate, list(each.filters), list(each.handlers)) for each in loggers]


def changes_by(action):
    before, logging_before = attributes(), logging_setup()
    action()
    after, owners, missing = attributes(), {owner for owner, _ in before}, object()
    changed = [
        f"{owner}.{name}"
        for owner, name in before.keys() | after.keys()
        if owner in owners and before.get((owner, name), missing) is not after.get((owner, name), missing)
    ]
    return sorted(changed) + ([] if logging_setup() == logging_before else ["a logger"])


def import_our_packages():
    for package in map(importlib.import_module, ("pdma_stream", "pdma_producers")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith(".__main__"):  # Importing one of these runs its command.
                importlib.import_module(module.name)


if __name__ == "__main__":
    for library_module in sys.argv[1:]:
        importlib.import_module(library_module)
    faust = importlib.import_module("faust")
    for exported in faust.__all__:  # Faust loads these on first use, which would look like a change.
        getattr(faust, exported)
    print(*changes_by(import_our_packages), sep="\n")
