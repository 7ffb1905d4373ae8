"""`pdma recover`."""

import asyncio
import logging
import math
from typing import Annotated

import typer

from pdma_stream import options
from pdma_stream.cli.serve import ConfirmRemoval, read_setup
from pdma_stream.notation import utc

log = logging.getLogger(__name__)


@options.with_flags
def recover(
    flags: options.SettingsFlags,
    stations: options.StationsFile = None,
    broker: options.BrokerAddress = "127.0.0.1:9092",
    links: options.LinksFile = None,
    prefix: options.Prefix = "pdma",
    write: Annotated[bool, typer.Option("--write", help="Replace the stored checkpoint.")] = False,
    state_format: Annotated[
        int, typer.Option(min=2, max=3, metavar="N", help="Give 2 to go back to release 0.1.0.")
    ] = 3,
    confirm_removal: ConfirmRemoval = False,
) -> None:
    """Rebuild the state from the commands sent, when `serve` refuses what is stored. Takes serve's flags."""
    from pdma_stream.policies import load_policy
    from pdma_stream.service.recovery import recover as recovery

    settings = flags.load(load_policy)
    setup = read_setup(stations, links, settings, broker, prefix, confirm_removal)
    found = asyncio.run(recovery.recover(setup, write, state_format))
    if found.unreadable and found.knows_services:
        print(f"Joining the regions' checkpoints, as {found.unreadable}.")
    elif found.unreadable:
        print(f"Starting from nothing, as {found.unreadable}.")
    print(
        f"{found.commands:,} commands were sent since the checkpoint; {found.services:,} services are placed."
    )
    if found.held:
        log.warning(
            "needs and sessions are lost. %d services are neither moved nor released until theirs are sent "
            "again, or a new mark on %s.services says that all have been",
            found.held,
            prefix,
        )
    elif not found.has_needs:
        print(
            "No checkpoint gave needs or sessions. If you use them, send them again before the workers start."
        )
    for loss in found.losses:
        log.warning("%s", loss)
    if math.isfinite(found.closed):
        print(f"Ticks will go on after {utc(found.closed)}.")
    print(
        "Wrote the checkpoint; start the workers." if write else "Nothing was changed; add --write to do it."
    )
