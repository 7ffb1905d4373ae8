"""What `wire/aiokafka_internals.py` relies on. After an upgrade, a failure here names the part to look at."""

import asyncio
import logging
import math
import struct
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.fetcher import READ_COMMITTED, FetchResult, PartitionRecords
from aiokafka.coordinator.protocol import ConsumerProtocolMemberMetadata
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, TopicAuthorizationFailedError
from aiokafka.protocol import admin as protocol
from aiokafka.protocol.group import SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record.memory_records import MemoryRecords

from pdma_stream.wire import aiokafka_internals as internals
from tests.support.library_source import source_of

PARTITION = TopicPartition("topic", 0)
ACCUMULATOR = "aiokafka.producer.message_accumulator"

# For each of our functions: the places in aiokafka that it relies on, and what each must contain.
RELIED_ON = {
    "limit_wait_for_each_broker": [
        ("aiokafka.client:AIOKafkaClient._get_conn", "async def _get_conn(self, node_id, *, "),
        ("aiokafka.client:AIOKafkaClient._get_conn", "request_timeout_ms=self._request_timeout_ms"),
        ("aiokafka.client:AIOKafkaClient.bootstrap", "request_timeout_ms=self._request_timeout_ms"),
        ("aiokafka.client:AIOKafkaClient.ready", "self._get_conn(node_id"),
        ("aiokafka.client:AIOKafkaClient._md_synchronizer", "timeout=self._metadata_max_age_ms / 1000"),
        ("aiokafka.conn:AIOKafkaConnection.send", "def send(self, request, expect_response=True):"),
        ("aiokafka.conn:AIOKafkaConnection.send", "return wait_for(fut, self._request_timeout)"),
        ("aiokafka.consumer.group_coordinator:CoordinatorGroupRebalance", "JoinGroupRequest("),
        ("aiokafka.consumer.group_coordinator:CoordinatorGroupRebalance", "SyncGroupRequest("),
    ],
    "set_long_poll": [
        ("aiokafka:AIOKafkaConsumer.start", "fetch_max_wait_ms=self._fetch_max_wait_ms"),
    ],
    "fail_retries_quietly": [
        (f"{ACCUMULATOR}:MessageAccumulator.__init__", "self._pending_batches = set()"),
    ],
    "never_expire_batches": [
        (f"{ACCUMULATOR}:MessageAccumulator", "MessageBatch(tp, builder, self._batch_ttl"),
        (f"{ACCUMULATOR}:MessageBatch.expired", "(time.monotonic() - self._ctime) > self._ttl"),
    ],
    "renew_logins": [
        ("aiokafka.client:AIOKafkaClient.bootstrap", "bootstrap_conn = await create_conn("),
        ("aiokafka.client:AIOKafkaClient._get_conn", "self._conns[conn_id] = await create_conn("),
        ("aiokafka.client:AIOKafkaClient._get_conn", "if not conn.connected():"),
        ("aiokafka.conn:create_conn", "await conn.connect() return conn"),
        ("aiokafka.conn:AIOKafkaConnection", "await self.send(SaslAuthenticateRequest(payload))"),
        ("aiokafka.conn:AIOKafkaConnection", "self._sasl_oauth_token_provider = sasl_oauth_token_provider"),
        ("aiokafka.conn:AIOKafkaConnection.send", "(correlation_id, request_struct, fut)"),
    ],
    "refresh_only_topics_in_use": [
        ("aiokafka.client:AIOKafkaClient._md_synchronizer", "self._metadata_update(self.cluster, topics)"),
        ("aiokafka.client:AIOKafkaClient._metadata_update", "(list(topics) if topics else None)"),
        ("aiokafka.consumer.subscription_state:SubscriptionState", "def subscribed_pattern(self)"),
    ],
    "Consumer": [
        ("aiokafka.consumer.fetcher:Fetcher", "self._records = collections.OrderedDict()"),
        ("aiokafka.consumer.fetcher:Fetcher", "self._records[tp] = FetchResult("),
    ],
    "watching_connect_failures": [
        ("aiokafka.client", 'log = logging.getLogger("aiokafka")'),
        ("aiokafka.client", """log.error('Unable connect to "%s:%s": %s', host, port, err)"""),
        ("aiokafka.client", 'log.error("Unable connect to node with id %s: %s", node_id, err)'),
        ("aiokafka.client:AIOKafkaClient.bootstrap", "Unable to bootstrap"),
    ],
    "abort_producer": [
        (f"{ACCUMULATOR}:MessageAccumulator.fail_all", "for batches in self._batches.values():"),
        (f"{ACCUMULATOR}:MessageAccumulator.fail_all", "for batch in self._pending_batches:"),
        (f"{ACCUMULATOR}:MessageBatch.failure", "self._drain_waiter.set_exception(exception)"),
        ("aiokafka.producer.sender:Sender.start", "self._sender_task.add_done_callback(self._fail_all)"),
    ],
    "close_connections": [
        ("aiokafka:AIOKafkaConsumer.stop", "await self._client.close()"),
        ("aiokafka:AIOKafkaProducer.stop", "await self.client.close()"),
    ],
}


@pytest.mark.parametrize(
    ("ours", "place", "text"), [(ours, *each) for ours, places in RELIED_ON.items() for each in places]
)
def test_the_source_that_we_rely_on_is_unchanged(ours, place, text):
    assert hasattr(internals, ours)
    assert text in source_of(place)


@pytest.fixture
def no_network(monkeypatch):
    """Clients start without a broker."""
    monkeypatch.setattr(AIOKafkaClient, "bootstrap", AsyncMock())
    monkeypatch.setattr(AIOKafkaClient, "force_metadata_update", Mock(side_effect=asyncio.Future))


@pytest.mark.parametrize("kind", [AIOKafkaConsumer, AIOKafkaProducer, AIOKafkaAdminClient])
def test_only_a_request_to_join_a_group_keeps_the_long_timeout(kind, monkeypatch):
    connection = type("Connection", (), {"send": lambda self, *_: self._request_timeout})()
    monkeypatch.setattr(AIOKafkaClient, "_get_conn", AsyncMock(return_value=connection))

    async def timeouts():
        client = kind(request_timeout_ms=40_000)
        internals.limit_wait_for_each_broker(client, 6)
        limited = await internals._network_client(client)._get_conn(0)
        await (getattr(client, "stop", None) or client.close)()
        return limited.send(MetadataRequest([])), limited.send(Mock(spec=SyncGroupRequest))

    assert asyncio.run(timeouts()) == (6, 40)


def emptied_marker():
    """A control batch without records, in Kafka's format 2, as compaction leaves it."""
    transactional_and_control = 0b110000
    after_length = struct.pack(">ibIhiqqqhii", 0, 2, 0, transactional_and_control, 0, 0, 0, 7, 0, -1, 0)
    return struct.pack(">qi", 0, len(after_length)) + after_length


async def offset_after_emptied_marker(kind):
    records = PartitionRecords(
        PARTITION, MemoryRecords(emptied_marker()), [], 0, None, None, False, READ_COMMITTED
    )
    async with kind() as consumer:
        await asyncio.sleep(0)  # A consumer cannot be stopped before its tasks have begun.
        result = FetchResult(PARTITION, assignment=None, partition_records=records, backoff=0)
        consumer._fetcher._records[PARTITION] = result
        assert list(records) == []
    return records.next_fetch_offset


def test_our_consumer_passes_an_emptied_marker_and_aiokafkas_still_does_not(no_network):
    assert asyncio.run(offset_after_emptied_marker(internals.Consumer)) == 1
    with pytest.raises(KafkaError, match="Control batch did not contain any records"):
        asyncio.run(offset_after_emptied_marker(AIOKafkaConsumer))


def test_a_message_never_expires_and_fails_when_its_producer_is_aborted(no_network):
    async def send_and_abort():
        producer = AIOKafkaProducer()
        internals.never_expire_batches(producer)
        await producer.start()
        unsent = producer._message_accumulator
        receipt = await unsent.add_message(PARTITION, None, b"stale", 1)
        assert unsent._batches[PARTITION][0]._ttl == math.inf
        await internals.abort_producer(producer)
        await asyncio.wait([producer._sender.sender_task], timeout=5)
        assert producer._sender.sender_task.done()
        await producer.stop()
        await receipt

    with pytest.raises(KafkaError, match="the producer was closed"):
        asyncio.run(send_and_abort())


@pytest.mark.parametrize("is_adapted", [True, False])
def test_our_producer_fails_a_retry_without_a_trace_and_aiokafkas_still_does_not(no_network, is_adapted):
    async def errors_of_callbacks():
        errors, producer = [], AIOKafkaProducer()
        asyncio.get_running_loop().set_exception_handler(lambda _, of: errors.append(type(of["exception"])))
        if is_adapted:
            internals.adapt(producer, 1)
        await producer.start()
        unsent = producer._message_accumulator
        receipt = await unsent.add_message(PARTITION, None, b"retried", 1)
        unsent.reenqueue(unsent._pop_batch(PARTITION))
        await internals.abort_producer(producer)
        await asyncio.gather(receipt, return_exceptions=True)
        await producer.stop()
        return errors

    assert (KeyError in asyncio.run(errors_of_callbacks())) != is_adapted


def test_the_reason_for_a_failed_connection_is_kept_and_the_logger_is_left_as_it_was(monkeypatch):
    monkeypatch.setattr("aiokafka.client.create_conn", AsyncMock(side_effect=OSError("a bad certificate")))
    filters = list(logging.getLogger("aiokafka").filters)

    async def connect():
        await AIOKafkaClient().bootstrap()

    with internals.watching_connect_failures() as failures, pytest.raises(KafkaError) as error:
        asyncio.run(connect())
    assert failures.last_reason == "a bad certificate"
    assert "certificate" not in str(error.value)
    assert logging.getLogger("aiokafka").filters == filters


def test_keys_keep_their_hashes_and_so_their_partitions():
    for key, signed in {b"21": -973932308, b"foobar": -790332482, b"abc": 479470107}.items():
        assert internals.key_hash(key) == signed & 0x7FFFFFFF


def received(kind, *fields):
    response = kind(*fields)
    return kind.decode(response.encode())


def test_the_admin_clients_raw_responses_are_unpacked():
    metadata = ConsumerProtocolMemberMetadata(0, ["log"], b"from the assignor")
    members = [("1", "joined", "host", metadata.encode(), b""), ("2", "rebalancing", "host", b"", b"")]
    entries = [("own", "a", False, 1, False, []), ("default", "b", False, 5, False, [])]
    entries += [("withheld", None, False, 1, True, [])]
    created = received(protocol.CreateTopicsResponse_v3, 0, [("new", 0, None), ("old", 36, "it exists")])
    configs = received(protocol.DescribeConfigsResponse_v2, 0, [(0, None, 2, "topic", entries)])
    altered = received(protocol.AlterConfigsResponse_v1, 0, [(29, "denied", 2, "topic")])
    groups = received(protocol.DescribeGroupsResponse_v1, 0, [(0, "group", "Stable", "", "", members)])
    admin = SimpleNamespace(
        create_topics=AsyncMock(return_value=created),
        alter_configs=AsyncMock(return_value=[altered]),
        describe_consumer_groups=AsyncMock(return_value=[groups]),
    )

    [error] = asyncio.run(internals.create_topics(admin, []))
    assert (type(error), error.args) == (TopicAlreadyExistsError, ("old", "it exists"))
    first_entries = [("own", "a", False, False, False), ("default", "b", False, True, False)]
    first_version = received(protocol.DescribeConfigsResponse_v0, 0, [(0, None, 2, "topic", first_entries)])
    for response in (configs, first_version):
        admin.describe_configs = AsyncMock(return_value=[response])
        assert asyncio.run(internals.describe_topic_configs(admin, ["topic"])) == {
            "topic": (0, {"own": "a", "default": "b"}, {"own": "a"})
        }
    with pytest.raises(TopicAuthorizationFailedError, match="'topic', 'denied'"):
        asyncio.run(internals.replace_topic_config(admin, "topic", {}))
    group = asyncio.run(internals.describe_group(admin, "group"))
    assert group == (0, [("joined", b"from the assignor"), ("rebalancing", b"")])


@pytest.mark.parametrize(
    ("method", "returns"),
    [
        ("create_topics", "-> Response:"),
        ("describe_configs", "-> list[Response]:"),
        ("alter_configs", "-> list[Response]:"),
        ("describe_consumer_groups", "-> list[Response]:"),
    ],
)
def test_the_admin_client_still_returns_raw_responses(method, returns):
    assert returns in source_of(f"aiokafka.admin:AIOKafkaAdminClient.{method}")
