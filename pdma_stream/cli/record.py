"""`pdma record`."""

import asyncio
import logging
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdma_stream import options
from pdma_stream.cli.serve import read_setup
from pdma_stream.errors import InputError
from pdma_stream.notation import counted, utc

if TYPE_CHECKING:
    from pdma_stream.service.recording.record import Recorded

log = logging.getLogger(__name__)

_PATIENCE_S = 60

Start = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="Record from this time on: ISO 8601, or Unix seconds."),
]
End = Annotated[
    str | None, typer.Option("--to", metavar="TIME", help="Record up to this time, which is itself left out.")
]
Pseudonymize = Annotated[
    bool,
    typer.Option(
        "--pseudonymize", help="Replace the users' ids with random ones. Positions still identify people."
    ),
]


@options.with_flags
def record(
    flags: options.SettingsFlags,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the scenario.")],
    stations: options.StationsFile = None,
    broker: options.BrokerAddress = "127.0.0.1:9092",
    links: options.LinksFile = None,
    prefix: options.Prefix = "pdma",
    start: Start = None,
    end: End = None,
    pseudonymize: Pseudonymize = False,
) -> None:
    """Write what the topics hold as a scenario, with where services really ran. It only reads."""
    from pdma_stream.demo.signals import exit_when_signalled
    from pdma_stream.service.recording import record as recording
    from pdma_stream.study.results import staged
    from pdma_stream.traces.text.files import reporting_os_errors

    settings = replace(flags, from_time=start, to_time=end, area=None).load()
    # The period is for the topics. The stations and the links file are read whole, as a worker reads them.
    uncut = settings.files.model_copy(update={"from_time": None, "to_time": None, "area": None})
    as_a_worker = settings.model_copy(
        update={"files": uncut, "kafka": settings.kafka.waiting_at_most(_PATIENCE_S)}
    )
    setup = read_setup(stations, links, as_a_worker, broker, prefix, confirm_removal=False)
    setup = replace(setup, settings=settings)
    with reporting_os_errors(out):
        if out.is_dir() and (found := next(out.iterdir(), None)):
            raise InputError(f"--out {out} is not empty, as it has {found.name}; choose a new folder")
    with exit_when_signalled(), staged(out) as folder:
        recorded = asyncio.run(recording.record(setup, folder, pseudonymize=pseudonymize))
    _print(recorded, out)


def _print(recorded: "Recorded", out: Path) -> None:
    from pdma_stream.traces.folder import RECORDED_SETTINGS

    for loss in recorded.losses:
        log.warning("%s", loss)
    tables = ", ".join(f"{name}.csv ({counted(rows, 'row')})" for name, rows in recorded.rows.items())
    print(f"Recorded {utc(recorded.first_time)} to {utc(recorded.last_time)}.")
    print(f"Wrote stations.csv, {tables} in {out}")
    if recorded.missing:
        print(f"Skipped, as they do not exist: {', '.join(recorded.missing)}.")
    for topic, reasons in recorded.left_out.items():
        causes = ", ".join(f"{count:,} {reason}" for reason, count in reasons.most_common())
        print(f"Left out {counted(reasons.total(), 'rejected event')} of {topic}: {causes}.")
    print(f"Expired: {', '.join(recorded.expired) or 'nothing'}.")
    if not recorded.has_stored_settings:
        print(f"No worker's settings could be read, so {RECORDED_SETTINGS} has only those given here.")
    if recorded.rows["placements"]:
        command = ["pdma", "compare", out, "--what-if"]
        if recorded.what_if_from is not None:
            command += ["--from", f"{recorded.what_if_from:.0f}"]
        print(f"Next: {shlex.join(map(str, command))}")
    else:
        log.warning("no placement was reported and no command was carried out, so --what-if has no start")
