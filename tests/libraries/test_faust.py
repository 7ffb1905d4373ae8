"""What `worker/faust_internals.py` relies on. After an upgrade, a failure here names the part to look at."""

import asyncio
from unittest.mock import AsyncMock, Mock

import pytest
from aiokafka.errors import TopicAuthorizationFailedError
from faust.transport.drivers import aiokafka as driver
from faust.transport.producer import ProducerBuffer
from faust.types import TP

from pdma_stream.service.worker import faust_internals as internals
from tests.support.library_source import source_of

DRIVER = "faust.transport.drivers.aiokafka"
RESUME = "faust.tables.recovery:Recovery._resume_streams"

# For each of our names: the places in Faust that it relies on, and what each must contain.
RELIED_ON = {
    "App": [
        ("faust:App.on_rebalance_start", "self.rebalancing_count += 1"),
        ("faust:App.on_rebalance_end", "def on_rebalance_end(self) -> None:"),
        ("faust.tables.recovery:Recovery", "self.app.on_rebalance_end()"),
        ("faust:App._crash", "self.crash_reason = reason"),
    ],
    "_ConsumerThread": [
        (f"{DRIVER}:AIOKafkaConsumerThread.on_start", "self._consumer = self._create_consumer("),
        (f"{DRIVER}:AIOKafkaConsumerThread._create_worker_consumer", "fetch_max_wait_ms=1500"),
    ],
    "_Producer": [
        (f"{DRIVER}:Producer.on_start", "self._new_producer()"),
        ("faust.topics:Topic.publish_message", "await producer.send( topic,"),
    ],
    "MOST_CHANGELOG_WRITES_AT_ONCE": [
        ("faust.transport.producer:ProducerBuffer.wait_until_ebb", "if self.size > self.max_messages:"),
    ],
}


@pytest.mark.parametrize(
    ("ours", "place", "text"), [(ours, *each) for ours, places in RELIED_ON.items() for each in places]
)
def test_the_source_that_we_rely_on_is_unchanged(ours, place, text):
    assert hasattr(internals, ours)
    assert text in source_of(place)


def test_only_the_end_of_a_rebalance_comes_after_faust_has_sought_and_resumed():
    steps = ["on_rebalance_complete.send()", "perform_seek()", "resume_flow()", "app.on_rebalance_end()"]
    assert sorted(steps, key=source_of(RESUME).index) == steps


def test_our_writes_fit_in_the_producers_buffer():
    assert ProducerBuffer.max_messages >= internals.MOST_CHANGELOG_WRITES_AT_ONCE


@pytest.fixture
def with_app(tmp_path):
    """Runs a coroutine function on an app and its table. The app is not started, so it connects nowhere."""

    async def run(test):
        app = internals.App(
            "test",
            broker_timeout_s=6,
            on_refusal=Mock(),
            on_delivery_resumed=Mock(),
            broker="kafka://127.0.0.1:9092",
            canonical_url="http://127.0.0.1:8000",
            datadir=tmp_path,
            store="memory://",
            web_enabled=False,
        )
        changelog = app.topic("changelog", key_type=str, key_serializer="raw")
        await test(app, app.Table("servers", key_type=str, partitions=2, changelog_topic=changelog))

    return lambda test: asyncio.run(run(test))


def test_fausts_own_clients_get_our_timeouts(with_app):
    async def check(app, table):
        consumer, producer = app.consumer._thread._create_consumer(app.loop), app.producer._new_producer()
        assert consumer._fetch_max_wait_ms == internals.LONG_POLL_MS
        assert consumer._client._request_timeout_ms == producer.client._request_timeout_ms == 3000
        assert {app.log.logger.name, app.consumer.log.logger.name, app.producer.log.logger.name} == {"faust"}
        await consumer.stop()
        await producer.stop()

    with_app(check)


@pytest.mark.parametrize("is_overtaken", [False, True])
def test_delivery_is_reported_once_the_logs_positions_are_known(with_app, is_overtaken):
    async def check(app, table):
        app.consumer.assignment = lambda: {TP("log", 0), TP("changelog", 0)}
        app.consumer.position = AsyncMock(side_effect=lambda _: is_overtaken and app.on_rebalance_start())
        app.tables._changelogs["changelog"] = table
        app.on_rebalance_start()
        app.on_rebalance_end()
        await asyncio.sleep(0.01)
        app.consumer.position.assert_awaited_once_with(TP("log", 0))
        assert app.on_delivery_resumed.called is not is_overtaken

    with_app(check)


def test_the_store_and_the_changelog_are_written_apart(with_app):
    async def check(app, table):
        internals.table_contents(table)["a"] = {"services": 1}
        assert (table["a"], internals.has_unsent_changelog(table)) == ({"services": 1}, False)

        internals.write_changelog(table, 1, "a", {"services": 2})
        internals.write_changelog(table, 1, "b", None)
        assert (table["a"], internals.has_unsent_changelog(table)) == ({"services": 1}, True)
        queued = [app.producer.buffer.pending.get_nowait().message for _ in range(2)]
        assert [(each.partition, each.key, each.value) for each in queued] == [
            (1, b"a", b'{"services":2}'),
            (1, b"b", None),
        ]

    with_app(check)


def test_a_refused_write_is_reported(with_app, monkeypatch):
    async def check(app, table):
        receipt = asyncio.Future()
        monkeypatch.setattr(driver.Producer, "send", AsyncMock(return_value=receipt))
        await app.producer.send("changelog", b"a", b"{}", 0, None, None)
        receipt.set_exception(TopicAuthorizationFailedError())
        await asyncio.sleep(0)
        assert "refuses us changelog" in str(app.on_refusal.call_args.args[0])

    with_app(check)


def test_the_workers_urls_are_read_from_the_assignor(with_app):
    async def check(app, table):
        assert internals.member_url(app.assignor.metadata({"log"}).user_data) == "http://127.0.0.1:8000"
        assert internals.member_url(b"") is None
        app.assignor.changelog_distribution = {"one": {"changelog": [1]}, "two": {"changelog": [0], "x": [1]}}
        assert app.owner_urls("changelog") == {0: "two", 1: "one"}

    with_app(check)
