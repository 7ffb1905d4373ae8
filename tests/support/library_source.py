"""Reads the source of installed libraries, for the tests that guard our use of their private parts."""

import inspect
import pkgutil


def source_of(name):
    """The source of `module:Class.member`, with each run of white space as one space."""
    found = pkgutil.resolve_name(name)
    return " ".join(inspect.getsource(found.fget if isinstance(found, property) else found).split())
