"""The Faust app. Its agent applies each region's log, sends the commands, and keeps the server table.

Faust hands the records of all regions to one coroutine. That coroutine sorts them by region, and `run_region`
runs as one task for each region that the worker owns, so a slow region holds up no other.
"""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from aiokafka import TopicPartition
from faust.types import StreamT

from pdma_stream.service.log.admission import Refused
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.log.outputs import Outputs
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.log.state_machine import Outgoing, StateMachine
from pdma_stream.service.setup import Setup
from pdma_stream.service.worker.faust_internals import App
from pdma_stream.service.worker.faust_settings import faust_settings
from pdma_stream.service.worker.route_table import RouteTable
from pdma_stream.service.worker.server_table import ServerTable
from pdma_stream.service.worker.status import RegionStatus

Report: TypeAlias = Callable[[Refused], Awaitable[None]]


async def run_region(
    log: PartitionRunner[StateMachine],
    outputs: Outputs,
    servers: ServerTable,
    routes: RouteTable,
    status: RegionStatus,
    report: Report,
) -> None:
    """The agent's loop for one region. The order of its steps is what makes a crash harmless.

    No checkpoint is taken inside `applying`, so none counts a tick that was not sent in full. A worker that
    starts from an earlier checkpoint reads the same records, and sends the same bytes again.
    """
    region = log.machine
    # 1. Records come in, each once and in the order of the log.
    async for records in log.next_records():
        was_ready = log.is_ready
        # 2. Applying them stores their events. A record that closes an interval runs the tick, with its
        #    delay and overload checks.
        async with log.applying(records) as results:
            async for result in results:
                if isinstance(result, Refused):
                    await report(result)
                    continue
                if isinstance(result, Outgoing):
                    await log.send(result)  # This hands users over to other regions, and asks for room.
                    continue
                # 3. The commands go out, and we wait until the broker has them all.
                await outputs.send_commands(result)
                # 4. The server table and the users' routes change.
                servers.update(region, is_catching_up=not log.is_ready)
                await routes.update(log, result)
                status.update(region, result)
                # 5. The tick's message goes last, so whoever sees it also finds the commands and tables.
                await outputs.send_tick(result)
        if log.is_ready and not was_ready:
            # A checkpoint or a new stations file changes the servers without a tick.
            servers.update(region, is_catching_up=False)
            status.update(region)
        await routes.update(log)


async def run_router(log: PartitionRunner[StateMachine], report: Report) -> None:
    """With several regions, a router stands before each one. It sends events to the region of their user."""
    async for records in log.next_records():
        async with log.applying(records) as results:
            async for result in results:
                if isinstance(result, Refused):
                    await report(result)
                elif isinstance(result, Outgoing):
                    await log.send(result)


class Member(Protocol):
    """What the app needs from the worker that runs it."""

    def queue_of(self, partition: TopicPartition) -> AgentQueue | None:
        """The queue that this partition's `next_records` reads, or None if the worker does not own it."""

    def on_revoked(self) -> None: ...

    def on_assigned(self, partitions: set[TopicPartition]) -> None: ...

    def on_delivery_resumed(self) -> None: ...

    def on_refusal(self, error: BaseException) -> None: ...


def build_app(
    setup: Setup, member: Member, data_dir: Path, address: str, client_id: str
) -> tuple[App, ServerTable]:
    app = App(
        setup.topics["scheduler"],
        broker_timeout_s=setup.connection.broker_timeout_s,
        on_refusal=member.on_refusal,
        on_delivery_resumed=member.on_delivery_resumed,
        **faust_settings(setup, data_dir, address, client_id),
    )
    servers = ServerTable(app, setup)
    log_topics = [setup.topics[stage.log] for stage in setup.layout.stages]
    # The checkpoint holds our position. Without acks Faust commits no offsets, so no commit can fail.
    logs = app.topic(*log_topics, key_serializer="raw", value_serializer="raw", acks=False)

    @app.agent(logs)
    async def scheduler(stream: StreamT[bytes]) -> None:
        """Pass each record to the `run_region` or `run_router` of its partition, and never wait for them."""
        async for event in stream.events():
            record = event.message
            if queue := member.queue_of(TopicPartition(record.topic, record.partition)):
                queue.put(record.offset, record.value or b"")

    async def on_revoked(*_: Any, **__: Any) -> None:
        member.on_revoked()

    async def on_assigned(*arguments: Any, **__: Any) -> None:
        _, assigned = arguments
        member.on_assigned({TopicPartition(*each) for each in assigned if each.topic in log_topics})

    app.on_partitions_revoked.connect(on_revoked)
    app.on_partitions_assigned.connect(on_assigned)
    return app, servers
