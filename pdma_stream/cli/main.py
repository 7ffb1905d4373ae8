"""Gathers the subcommands. Only the one that runs is imported and built, so that none pays for another."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from pdma_stream.collector import collector_paused

COMMANDS = (
    "demo",
    "serve",
    "status",
    "explain",
    "recover",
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
"""Each is a module of this package, with a function of the same name or an `app` of further subcommands."""


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"pdma-stream {version('pdma-stream')}")
        raise typer.Exit


def _common(
    version: Annotated[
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
            module = import_module(f"{__package__}.{name}")
            if hasattr(module, name):
                app.command()(getattr(module, name))
            else:
                app.add_typer(module.app, name=name)
    options.run_app(app, "pdma")
