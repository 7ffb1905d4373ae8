"""Gathers the subcommands. Each imports what it needs when it runs, so that none pays for another."""

from typing import Annotated

import typer

from pdma_stream import options
from pdma_stream.cli import kube
from pdma_stream.cli.compare import compare
from pdma_stream.cli.demo import demo
from pdma_stream.cli.experiment import experiment
from pdma_stream.cli.explain import explain
from pdma_stream.cli.export import export
from pdma_stream.cli.ratio import ratio
from pdma_stream.cli.recover import recover
from pdma_stream.cli.regions import regions
from pdma_stream.cli.serve import serve
from pdma_stream.cli.settings import settings
from pdma_stream.cli.simulate import simulate
from pdma_stream.cli.stations import stations
from pdma_stream.cli.status import status

app = options.new_app("Decides, every minute, which edge services to move and where.")
for command in (
    demo,
    serve,
    status,
    explain,
    recover,
    stations,
    regions,
    simulate,
    compare,
    experiment,
    ratio,
    export,
    settings,
):
    app.command()(command)
app.add_typer(kube.app, name="kube")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"pdma-stream {version('pdma-stream')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    options.run_app(app, "pdma")
