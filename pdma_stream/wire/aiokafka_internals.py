"""The only file that uses aiokafka's private or undocumented parts.

Each correction changes one client, and never a class or module of aiokafka, so other clients in the same
process behave as they did. `tests/libraries/test_aiokafka.py` fails if aiokafka changes what is used here.
"""

import asyncio
import logging
import math
import random
import struct
import time
from collections import OrderedDict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from types import FunctionType, MethodType
from typing import Any, NamedTuple, TypeAlias

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.conn import AIOKafkaConnection
from aiokafka.consumer.fetcher import FetchResult
from aiokafka.coordinator.protocol import ConsumerProtocolMemberMetadata
from aiokafka.errors import (
    IncompatibleBrokerVersion,
    KafkaError,
    NodeNotReadyError,
    SaslAuthenticationFailed,
    for_code,
)
from aiokafka.partitioner import murmur2
from aiokafka.protocol.admin import SaslAuthenticateRequest
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.group import JoinGroupRequest, SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords

from pdma_stream.wire.futures import ignore_failure

Client: TypeAlias = AIOKafkaConsumer | AIOKafkaProducer | AIOKafkaAdminClient

_METADATA_MAX_AGE_MS = 10_000  # An idle client then learns of a lost broker before it is used again.
_USED_SHARE_OF_LOGIN = 0.5  # The rest is a margin for slow requests, and for clocks that differ.
_LEAST_LOGIN_S = 0.25
_BATCH_START = struct.Struct(">qi")  # Its first offset, and the length of the rest.
_SOURCE_IS_TOPIC = 1  # Kafka's code for a setting that was made on the topic itself.


def adapt(client: Client, broker_timeout_s: float) -> None:
    """Make the corrections that each of our clients needs, before it starts."""
    renew_logins(client)
    limit_wait_for_each_broker(client, broker_timeout_s)
    refresh_only_topics_in_use(client)
    if isinstance(client, AIOKafkaProducer):
        fail_retries_quietly(client)


# Timeouts


def limit_wait_for_each_broker(client: Client, timeout_s: float) -> None:
    """Make a client that has not started give up on one broker after this long, and try the others.

    aiokafka has one timeout for both a request and the call that retries it, so a broker that hangs would use
    up the whole call. Requests to join a group keep the long timeout, because they wait for other members.
    """
    network = _network_client(client)
    whole_call_s, get_connection = network._request_timeout_ms / 1000, network._get_conn
    # A new connection takes several steps, and this timeout applies to each of them.
    network._request_timeout_ms = int(timeout_s * 1000 / 2)
    network._metadata_max_age_ms = _METADATA_MAX_AGE_MS

    def send_with_timeout(connection: Any) -> Any:
        original_send = connection.send

        def send(request: Any, expect_response: bool = True) -> Any:
            waits_for_other_members = isinstance(request, JoinGroupRequest | SyncGroupRequest)
            connection._request_timeout = whole_call_s if waits_for_other_members else timeout_s
            return original_send(request, expect_response)

        return send

    async def get_limited_connection(node: int, **options: Any) -> Any:
        connection = await get_connection(node, **options)
        if connection and "send" not in vars(connection):
            connection.send = send_with_timeout(connection)
        return connection

    network._get_conn = get_limited_connection


def set_long_poll(consumer: AIOKafkaConsumer, wait_ms: int) -> None:
    """Set `fetch_max_wait_ms` on a consumer that another library has made, and has not started yet."""
    consumer._fetch_max_wait_ms = wait_ms


def never_expire_batches(producer: AIOKafkaProducer) -> None:
    """Keep unsent messages through an outage of any length.

    Otherwise aiokafka drops them if the broker comes back before their partition has a leader again.
    """
    producer._message_accumulator._batch_ttl = math.inf


def _network_client(client: Client) -> Any:
    return client.client if isinstance(client, AIOKafkaProducer) else client._client


# Logins


def renew_logins(client: Client) -> None:
    """Make a client that has not started replace each connection before its SASL login runs out.

    aiokafka never logs in again (KIP-368). So a broker would cut the connection at its next request, or deny
    every right once the token has expired. Call this before any other correction.
    """
    network = _network_client(client)
    if "SASL" not in network._security_protocol:
        return
    network.bootstrap = _with_sasl_connections(network.bootstrap)
    get_connection = _with_sasl_connections(network._get_conn)

    async def get_fresh_connection(node: int, **options: Any) -> Any:
        connection = await get_connection(node, **options)
        if connection and time.monotonic() >= connection.renew_at:
            await connection.close_when_answered()
            connection = await get_connection(node, **options)
        return connection

    network._get_conn = get_fresh_connection


def _with_sasl_connections(method: Any) -> Any:
    """A copy of the method that opens our kind of connection."""

    async def create_conn(host: str, port: int, **options: Any) -> _SaslConnection:
        connection = _SaslConnection(host, port, **options)
        await connection.connect()
        return connection

    return _with_names(method, create_conn=create_conn)


def _with_names(method: Any, **names: Any) -> Any:
    """A copy of the method for which these global names mean ours. aiokafka has no way to name a class."""
    copy = FunctionType(method.__code__, method.__globals__ | names)
    copy.__kwdefaults__ = method.__kwdefaults__
    return MethodType(copy, method.__self__)


class _SaslConnection(AIOKafkaConnection):  # type: ignore[misc]
    """Reads the broker's whole answer to the login. aiokafka looks only at its error code."""

    renew_at = math.inf

    def send(self, request: Any, expect_response: bool = True) -> Any:
        answer = super().send(request, expect_response)
        return self._read_login(answer) if isinstance(request, SaslAuthenticateRequest) else answer

    async def _read_login(self, answer: Any) -> Any:
        response, tokens = await answer, self._sasl_oauth_token_provider
        lifetimes_s = [getattr(response, "session_lifetime_ms", 0) / 1000]
        if tokens:
            # A refusal may come without an error code, as a JSON object (RFC 7628, 3.2.2).
            if response.error_code or response.sasl_auth_bytes.startswith(b"{"):
                reason = response.error_message or response.sasl_auth_bytes.decode(errors="replace")
                raise SaslAuthenticationFailed(tokens.note_refusal(reason))
            lifetimes_s.append(tokens.seconds_left)
        lifetime_s = min((seconds for seconds in lifetimes_s if seconds > 0), default=math.inf)
        self.renew_at = time.monotonic() + max(_USED_SHARE_OF_LOGIN * lifetime_s, _LEAST_LOGIN_S)
        return response

    async def close_when_answered(self) -> None:
        """A broker answers in order, so a new request would have waited as long on this connection."""
        while unanswered := [answer for *_, answer in self._requests if not answer.done()]:
            await asyncio.wait(unanswered)
        self.close()


# Metadata


class _NoTopics(frozenset[str]):
    """aiokafka takes a false set of topics to mean all of them."""

    def __bool__(self) -> bool:
        return True


def refresh_only_topics_in_use(client: Client) -> None:
    """Make a client that uses no topic ask only for the brokers, when it refreshes its metadata.

    aiokafka would fetch every topic of the cluster, for an admin client and an idle producer or consumer.
    """
    network = _network_client(client)
    update = network._metadata_update

    def update_topics_in_use(cluster: Any, topics: set[str] | None) -> Any:
        has_pattern = isinstance(client, AIOKafkaConsumer) and client._subscription.subscribed_pattern
        return update(cluster, _NoTopics() if topics == set() and not has_pattern else topics)

    network._metadata_update = update_topics_in_use


async def request_metadata(client: Client, topics: list[str]) -> dict[str, Any]:
    """The admin client's `describe_topics` lets a broker create them."""
    return await _ask_any_broker(client, MetadataRequest(topics, allow_auto_topic_creation=False))


async def _ask_any_broker(client: Client, request: Any) -> dict[str, Any]:
    network, failure = _network_client(client), NodeNotReadyError("no broker is known")
    nodes = [broker.nodeId for broker in network.cluster.brokers()]
    for node in random.sample(nodes, len(nodes)):
        try:
            response = await network.send(node, request)
        except KafkaError as error:
            failure = error
        else:
            return dict(response.to_object())
    raise failure


# Asking for our rights. aiokafka knows no version of the request for topics that can.


class _RightsResponse(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 8
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("node_id", Int32), ("host", String()), ("port", Int32), ("rack", String()))),
        ("cluster_id", String()),
        ("controller_id", Int32),
        (
            "topics",
            Array(
                ("error_code", Int16),
                ("topic", String()),
                ("is_internal", Boolean),
                (
                    "partitions",
                    Array(
                        ("error_code", Int16),
                        *((name, Int32) for name in ("partition", "leader", "leader_epoch")),
                        *((name, Array(Int32)) for name in ("replicas", "isr", "offline_replicas")),
                    ),
                ),
                ("operations", Int32),
            ),
        ),
        ("cluster_operations", Int32),
    )


class _RightsStruct(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 8, _RightsResponse
    SCHEMA = Schema(
        ("topics", Array(String())),
        *((name, Boolean) for name in ("may_create", "with_cluster_operations", "with_topic_operations")),
    )


class _RightsRequest(Request[_RightsStruct]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, struct: type[_RightsStruct]) -> _RightsStruct:
        return struct(self._topics, False, False, True)


async def topic_operations(client: Client, topics: list[str]) -> dict[str, int]:
    """A bit for each operation that we may do. A topic of which the broker says nothing is left out."""
    try:
        answer = await _ask_any_broker(client, _RightsRequest(topics))
    except (NotImplementedError, KafkaError):
        return {}
    return {topic["topic"]: topic["operations"] for topic in answer["topics"] if topic["operations"] >= 0}


async def group_operations(admin: AIOKafkaAdminClient, name: str) -> int | None:
    """As `topic_operations`. None if the broker does not say."""
    try:
        [response] = await admin.describe_consumer_groups([name], include_authorized_operations=True)
    except IncompatibleBrokerVersion:
        return None
    answer = response.to_object()
    operations = answer["groups"][0].get("authorized_operations", answer.get("authorized_operations"))
    return operations if isinstance(operations, int) and operations >= 0 else None


# Reading past what aiokafka cannot parse


class Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    """A consumer that can read past two things at which aiokafka's own raises an error, at every attempt.

    One is a transaction's marker that compaction has emptied. The other is a header whose name is no UTF-8.
    """

    async def start(self) -> None:
        await super().start()
        fetcher = self._fetcher
        fetcher._records = _TolerantFetchResults(fetcher._records)
        fetcher._proc_fetch_request = _with_names(fetcher._proc_fetch_request, MemoryRecords=_Batches)


class _TolerantFetchResults(OrderedDict[TopicPartition, Any]):
    """The consumer stores each fetch here before it parses it, so this is where the parser is corrected."""

    def __setitem__(self, partition: TopicPartition, result: Any) -> None:
        if isinstance(result, FetchResult):
            fetched = result._partition_records
            fetched._contains_abort_marker = _contains_abort_marker
            if isinstance(fetched._records, _Batches):
                fetched._records_iterator = _records_with_any_headers(fetched)
        super().__setitem__(partition, result)


def _contains_abort_marker(control_batch: Any) -> bool:
    marker = next(control_batch, None)
    return marker is not None and bool(ControlRecord.parse(marker.key) == ABORT_MARKER)


class _Batches:
    """aiokafka's compiled parser of a fetch, and the bytes, which that does not give back."""

    def __init__(self, data: bytes) -> None:
        self.data, parser = data, MemoryRecords(data)
        self.has_next, self.next_batch = parser.has_next, parser.next_batch
        self.size_in_bytes = parser.size_in_bytes


def _records_with_any_headers(fetched: Any) -> Iterator[Any]:
    try:
        yield from fetched._unpack_records()
    except UnicodeDecodeError:
        fetched._records = _LenientBatches(fetched._records.data, fetched.next_fetch_offset)
        yield from fetched._unpack_records()


class _LenientBatches:
    """The batches from this offset on, for aiokafka's slower parser, whose decoding we can change."""

    def __init__(self, data: bytes, offset: int) -> None:
        self._batches, start = deque[Any](), 0
        while start + _BATCH_START.size <= len(data):
            end = start + _BATCH_START.size + _BATCH_START.unpack_from(data, start)[1]
            if end <= len(data) and (batch := _LenientBatch(data[start:end])).next_offset > offset:
                self._batches.append(batch)
            start = end
        self.next_batch = self._batches.popleft

    def has_next(self) -> bool:
        return bool(self._batches)


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    _buffer: bytearray

    def __iter__(self) -> Any:
        super().__iter__()  # This decompresses the buffer.
        self._buffer = _LenientBytes(self._buffer)
        return self


class _LenientBytes(bytearray):
    def __getitem__(self, place: Any) -> Any:
        part = super().__getitem__(place)
        return _LenientBytes(part) if isinstance(place, slice) else part

    def decode(self, encoding: str = "utf-8", errors: str = "replace") -> str:
        return super().decode(encoding, errors)


# Connecting and closing


class ConnectFailures(logging.Filter):
    """Remembers the last reason that aiokafka logged for failing to connect, such as a bad certificate."""

    last_reason = ""

    def filter(self, record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("Unable connect") and isinstance(record.args, tuple):
            self.last_reason = str(record.args[-1])
        return True


@contextmanager
def watching_connect_failures() -> Iterator[ConnectFailures]:
    """aiokafka only logs why it could not connect. The error that it then raises leaves the reason out."""
    failures, logger = ConnectFailures(), logging.getLogger("aiokafka")
    logger.addFilter(failures)
    try:
        yield failures
    finally:
        logger.removeFilter(failures)


class _PendingBatches(set[Any]):
    remove = set.discard


def fail_retries_quietly(producer: AIOKafkaProducer) -> None:
    """A batch that waits for a retry is not pending. If it fails then, aiokafka logs a KeyError's trace."""
    producer._message_accumulator._pending_batches = _PendingBatches()


async def abort_producer(producer: AIOKafkaProducer) -> None:
    """Fail the messages that a producer still holds, and stop it without waiting for the broker.

    If its sender were left running, it would deliver those stale messages once the broker is back.
    """
    unsent = producer._message_accumulator
    unsent.fail_all(KafkaError("the producer was closed"))
    for batch in chain(unsent._pending_batches, *unsent._batches.values()):
        ignore_failure(batch._drain_waiter)
    sender = producer._sender.sender_task
    # This callback crashes in an idempotent producer that has no transaction.
    sender.remove_done_callback(producer._sender._fail_all)
    sender.add_done_callback(ignore_failure)
    sender.cancel()
    await close_connections(producer)


async def close_connections(client: Client) -> None:
    """Close a client's sockets, which is the last step of its `stop`."""
    await _network_client(client).close()


# Partitioning


def key_hash(key: bytes) -> int:
    """The hash of Kafka's default partitioner. A key's partition is this, modulo the partition count."""
    return int(murmur2(key)) & 0x7FFFFFFF


# The admin client returns raw protocol messages. These functions unpack them.


class TopicConfig(NamedTuple):
    error_code: int
    values: dict[str, str]
    overrides: dict[str, str]
    """The values that were set on the topic itself, and are not the broker's defaults."""


class DescribedMember(NamedTuple):
    client_id: str
    user_data: bytes
    """What the member's partition assignor sent when it joined. It is empty during a rebalance."""


class DescribedGroup(NamedTuple):
    error_code: int
    members: list[DescribedMember]


async def create_topics(
    admin: AIOKafkaAdminClient, topics: Sequence[NewTopic], validate_only: bool = False
) -> list[KafkaError]:
    """Returns an error for each topic that was not created, with the topic and the broker's reason."""
    response = await admin.create_topics(topics, validate_only=validate_only)
    return [for_code(code)(name, *detail) for name, code, *detail in response.topic_errors if code]


async def describe_topic_configs(admin: AIOKafkaAdminClient, topics: Sequence[str]) -> dict[str, TopicConfig]:
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic) for topic in topics]
    configs = {}
    for response in await admin.describe_configs(resources):
        for error_code, _, _, topic, entries in response.resources:
            entries = [entry for entry in entries if entry[1] is not None]  # A broker may withhold a value.
            values = {name: value for name, value, *_ in entries}
            # Where later versions give the source, the first says whether the value is a default.
            own = _SOURCE_IS_TOPIC if response.API_VERSION else False
            overrides = {name: value for name, value, _, source, *_ in entries if source == own}
            configs[topic] = TopicConfig(error_code, values, overrides)
    return configs


async def replace_topic_config(admin: AIOKafkaAdminClient, topic: str, values: Mapping[str, str]) -> None:
    """Replace everything that is set on the topic. A refusal is raised, with the topic and the reason."""
    for response in await admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, topic, values)]):
        for error_code, reason, *_ in response.resources:
            if error_code:
                raise for_code(error_code)(topic, reason)


async def describe_group(admin: AIOKafkaAdminClient, name: str) -> DescribedGroup:
    [response] = await admin.describe_consumer_groups([name])
    [group] = response.to_object()["groups"]
    members = [
        DescribedMember(member["client_id"], _user_data(member["member_metadata"]))
        for member in group["members"]
    ]
    return DescribedGroup(group["error_code"], members)


def _user_data(member_metadata: bytes) -> bytes:
    try:
        return ConsumerProtocolMemberMetadata.decode(member_metadata).user_data or b""
    except (ValueError, TypeError):
        return b""
