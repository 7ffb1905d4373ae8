"""The `pdma-replay` command."""

import asyncio
import time
from typing import Annotated

import typer

from pdma_producers.guard import refuse_live_prefix
from pdma_producers.packing import MAX_BATCH
from pdma_producers.progress import progress_bar
from pdma_producers.replay import MAX_OUTAGE_S, replay
from pdma_producers.schedule import Schedule
from pdma_stream import options
from pdma_stream.errors import InputError
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics

Speed = Annotated[
    str, typer.Option(metavar="N|max", envvar="PDMA_SPEED", help="Times real time, or max for flat out.")
]
Batch = Annotated[
    int,
    typer.Option(
        metavar="N",
        envvar="PDMA_BATCH",
        help=f"Most events in a message, up to {MAX_BATCH}. With 1, each is a keyed message of its own.",
    ),
]
MaxOutage = Annotated[
    float,
    typer.Option(
        metavar="SECONDS",
        envvar="PDMA_MAX_OUTAGE",
        help="How long to wait for a broker that has stopped answering.",
        rich_help_panel="Kafka",
    ),
]
Force = Annotated[
    bool,
    typer.Option(
        "--force",
        envvar="PDMA_FORCE",
        help="Play even into a prefix that has a live feed.",
        rich_help_panel="Kafka",
    ),
]

app = options.new_app("Send a scenario to Kafka.")


@app.command(no_args_is_help=True)
@options.with_flags
def replay_scenario(
    broker: options.BrokerAddress,
    files: options.ScenarioFlags,
    flags: options.SettingsFlags,
    prefix: options.Prefix = "pdma",
    speed: Speed = "60",
    batch: Batch = MAX_BATCH,
    max_outage: MaxOutage = MAX_OUTAGE_S,
    force: Force = False,
) -> None:
    """Send everything that `pdma simulate` reads to Kafka, in time order, and mark each tick."""
    times_real_time = options.parse_speed(speed)
    if not 1 <= batch <= MAX_BATCH:
        raise InputError(f"--batch takes a number from 1 to {MAX_BATCH}, not {batch}")
    if not max_outage > 0:
        raise InputError(f"--max-outage takes a number of seconds above 0, not {max_outage:g}")
    settings = flags.load()
    connection, topics = Connection(broker, settings.kafka), Topics(prefix)
    schedule = Schedule(files.load(settings), settings.time.interval_s, times_real_time)
    schedule.check_not_ahead(time.time(), settings.input.max_future_s)
    if not force:
        asyncio.run(refuse_live_prefix(connection, topics, settings.time.presence_s))

    with progress_bar(len(schedule.ticks)) as advance:
        asyncio.run(
            replay(
                schedule,
                connection,
                topics,
                batch=batch,
                max_bytes=settings.input.max_message_bytes,
                max_outage_s=max_outage,
                on_sent=advance,
            )
        )
    print(f"Sent {schedule.event_count:,} events and {len(schedule.ticks):,} ticks to {prefix}.* at {broker}")


def main() -> None:
    options.run_app(app, "pdma-replay")
