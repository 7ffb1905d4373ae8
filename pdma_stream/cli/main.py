"""Gathers the subcommands. Only the one that runs is imported and built, so that none pays for another."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from pdma_stream.collector import collector_paused
from pdma_stream.version import version

COMMANDS = (
    "demo",
    "serve",
    "status",
    "explain",
    "freeze",
    "resume",
    "drain",
    "undrain",
    "move",
    "forget",
    "recover",
    "record",
    "stations",
    "regions",
    "simulate",
    "compare",
    "experiment",
    "ratio",
    "export",
    "settings",
    "kube",
)
"""Each has a module in this package, with a function of its name or an `app` of further subcommands."""
_SHARED_MODULES = dict.fromkeys(("freeze", "resume", "drain", "undrain", "move", "forget"), "controls")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"pdma-stream {version()}")
        raise typer.Exit


def _common(
    show_version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # Imports make many objects and almost no garbage, so collecting meanwhile would only cost time.
    with collector_paused():
        from pdma_stream import options

        app = options.new_app("Decides, every minute, which edge services to move and where.")
        app.callback()(_common)
        for name in [name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS:
            module = import_module(f"{__package__}.{_SHARED_MODULES.get(name, name)}")
            if hasattr(module, name):
                app.command()(getattr(module, name))
            else:
                app.add_typer(module.app, name=name)
    options.run_app(app, "pdma")
