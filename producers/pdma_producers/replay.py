"""Plays a schedule into Kafka.

The service decides exactly as the simulator does because of one rule: every event before a tick, on every
topic, is acknowledged before that tick's mark or any later event is sent. Whatever tells the service that a
tick has come thus also tells it that the tick's events are all there to be read.
"""

import asyncio
from collections.abc import Callable, Iterable

from pdma_producers.outbox import Outbox
from pdma_producers.packing import MAX_BATCH, MAX_BYTES, Packer
from pdma_producers.schedule import Schedule, Step
from pdma_stream.events import FILE_KINDS
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import REPORT_INPUTS, Topics, ensure_topics

MAX_OUTAGE_S = 120.0


async def replay(
    steps: Iterable[Step],
    connection: Connection,
    topics: Topics,
    *,
    batch: int = MAX_BATCH,
    max_bytes: int = MAX_BYTES,
    max_outage_s: float = MAX_OUTAGE_S,
    on_sent: Callable[[Step], None] = lambda step: None,
) -> None:
    packer = Packer(await partitions_for(steps, connection, topics), batch, max_bytes)
    async with connection.producer() as producer:
        outbox = Outbox(producer, topics, connection.address, max_outage_s)
        await play(steps, packer, outbox, on_sent)


async def partitions_for(steps: Iterable[Step], connection: Connection, topics: Topics) -> dict[str, int]:
    """Asks for an optional topic, and so for the rights to it, only if the scenario uses it."""
    used = steps.inputs if isinstance(steps, Schedule) else set()
    if not used.isdisjoint(REPORT_INPUTS):  # A worker that awaits reports needs a mark on each of these.
        used = used.union(REPORT_INPUTS)
    kinds = [name for name, kind in FILE_KINDS.items() if name in used or not kind.topic_is_optional]
    partitions = await ensure_topics(connection, {topics[kind]: {} for kind in kinds})
    return {kind: partitions[topics[kind]] for kind in kinds}


async def play(
    steps: Iterable[Step], packer: Packer, outbox: Outbox, on_sent: Callable[[Step], None]
) -> None:
    clock = asyncio.get_running_loop().time
    start = clock()
    for step in steps:
        await asyncio.sleep(start + step.due_s - clock())  # From the start, so that delays do not add up.
        for events in step.events:
            for message in packer.messages(events):
                await outbox.send(message)
        if step.mark is not None:
            await outbox.acknowledged()
            for message in packer.marks(step.mark):
                await outbox.send(message)
        on_sent(step)
    await outbox.acknowledged()
