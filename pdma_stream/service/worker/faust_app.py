"""The Faust app: it shares the logs among workers, runs the agent, and keeps the server table."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import faust
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from faust.types import StreamT

from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import SERVER_TABLE
from pdma_stream.service.worker.server_table import ServerTable
from pdma_stream.service.worker.transport import FAUST_LOG, Transport
from pdma_stream.wire.connection import Connection


class Listener(Protocol):
    def on_revoked(self) -> None: ...

    def on_assigned(self, partitions: set[TopicPartition]) -> None: ...

    def on_resumed(self) -> None:
        """The table is recovered, and the agent will be given every record that is appended from now on."""

    def on_record(self, partition: TopicPartition, offset: int, message: bytes) -> None: ...

    def on_refusal(self, error: BaseException | None) -> None: ...


class _App(faust.App):
    """Faust still discards records after its signal that a rebalance is complete. This hook is later."""

    logger = FAUST_LOG
    after_rebalance: Callable[[], object]

    def on_rebalance_end(self) -> None:
        super().on_rebalance_end()
        self.after_rebalance()


def build_app(
    setup: Setup, member: Listener, data_dir: Path, address: str, client_id: str
) -> tuple[faust.App, ServerTable]:
    app = _configured_app(setup, data_dir, address, client_id)
    transport = Transport(app.conf.broker_consumer, app)
    transport.broker_timeout_s = setup.connection.broker_timeout_s
    transport.on_refusal = member.on_refusal
    app.transport = app.producer_transport = transport
    table = ServerTable(app, setup)
    log_topics = [setup.topics[stage.log] for stage in setup.layout.stages]
    # Without acks Faust commits nothing, so no failed commit can crash it.
    logs = app.topic(*log_topics, key_serializer="raw", value_serializer="raw", acks=False)

    @app.agent(logs)
    async def scheduler(stream: StreamT[bytes]) -> None:
        async for event in stream.events():
            record = event.message
            member.on_record(
                TopicPartition(record.topic, record.partition), record.offset, record.value or b""
            )

    async def on_revoked(*_: Any, **__: Any) -> None:
        member.on_revoked()

    async def on_assigned(*arguments: Any, **__: Any) -> None:
        _, assigned = arguments
        member.on_assigned({TopicPartition(*each) for each in assigned if each.topic in log_topics})

    async def resume() -> None:
        rebalances = app.rebalancing_count
        with suppress(KafkaError):  # Then the next rebalance has begun, which ends here too.
            for partition in app.consumer.assignment():
                if partition.topic in log_topics:
                    await app.consumer.position(partition)  # Waits until Faust has chosen where to start.
            if rebalances == app.rebalancing_count:
                member.on_resumed()

    app.on_partitions_revoked.connect(on_revoked)
    app.on_partitions_assigned.connect(on_assigned)
    app.after_rebalance = lambda: app.add_future(resume())
    return app, table


def _configured_app(setup: Setup, data_dir: Path, address: str, client_id: str) -> _App:
    session_s = setup.settings.kafka.session_timeout_s
    return _App(
        setup.topics["scheduler"],
        broker=[f"kafka://{server}" for server in setup.connection.servers],
        broker_credentials=_credentials(setup.connection),
        broker_client_id=client_id,
        broker_session_timeout=session_s,
        broker_heartbeat_interval=min(1.0, session_s / 3),
        broker_rebalance_timeout=max(session_s, 10),
        broker_request_timeout=max(session_s, 10) + 5,
        broker_max_poll_records=64,
        canonical_url=f"http://{address}",  # The group's leader tells it to all members.
        # The checkpoint says where we are. Faust starts at the end, and the runner reads what lies between.
        consumer_auto_offset_reset="latest",
        datadir=data_dir,
        processing_guarantee="at_least_once",  # Its exactly_once leaves out topics that we only write.
        store="memory://",
        stream_buffer_maxsize=64,
        stream_recovery_delay=0,
        stream_wait_empty=False,
        table_standby_replicas=0,  # With standby replicas, some takeovers hang.
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,
    )


def owners(app: faust.App, setup: Setup) -> dict[int, str]:
    """The URL of the worker that has each partition."""
    changelog = setup.topics[SERVER_TABLE]
    by_worker = app.assignor.table_metadata(changelog)
    return {number: url for url, topics in by_worker.items() for number in topics.get(changelog, ())}


def _credentials(connection: Connection) -> Any:
    kafka = connection.settings
    if "SASL" in kafka.security_protocol:
        return faust.SASLCredentials(
            username=kafka.username,
            password=connection.password,
            ssl_context=connection.ssl_context,
            mechanism=kafka.sasl_mechanism,
        )
    return connection.ssl_context and faust.SSLCredentials(connection.ssl_context)
