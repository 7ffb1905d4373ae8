import asyncio

import pytest

from pdma_stream.demo.broker import embedded_broker
from pdma_stream.errors import InputError
from pdma_stream.settings.service import Kafka
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import ensure_topics

VALUES = [str(number).encode() for number in range(200)]


async def round_trip(address, topic):
    """What is read back, and whether the producer was idempotent."""
    connection = Connection(address, Kafka())
    await ensure_topics(connection, {topic: {}})
    async with connection.producer() as producer:
        await asyncio.gather(*[await producer.send(topic, value) for value in VALUES])
        idempotent = producer._txn_manager is not None
    async with connection.consumer(topic) as consumer:
        return [(await consumer.getone()).value for _ in VALUES], idempotent


@pytest.mark.server
def test_the_embedded_broker_gets_a_producer_without_idempotence():
    with embedded_broker() as address:
        assert asyncio.run(round_trip(address, "numbers")) == (VALUES, False)


def test_apache_kafka_gets_an_idempotent_producer(apache_kafka, prefix):
    assert asyncio.run(round_trip(apache_kafka, prefix)) == (VALUES, True)


def test_topics_are_created_once_by_racing_clients_and_then_accepted(apache_kafka, prefix):
    connection = Connection(apache_kafka, Kafka())

    async def race():
        return await asyncio.gather(*(ensure_topics(connection, {prefix: {}}) for _ in range(3)))

    assert asyncio.run(race()) == asyncio.run(race()) == [{prefix: 1}] * 3


def test_several_brokers_are_listed_with_the_usual_port_by_default():
    assert Connection("localhost, [::1]:19092", Kafka()).servers == ["localhost:9092", "[::1]:19092"]


@pytest.mark.parametrize(
    "address", ["", "localhost:0", "localhost:65536", "kafka://localhost:9092", "me:hunter2,x@localhost:9092"]
)
def test_a_bad_address_is_refused_without_showing_a_login(address):
    with pytest.raises(InputError, match="--broker takes HOST:PORT") as error:
        Connection(address, Kafka())
    assert "hunter2" not in str(error.value)


def test_a_missing_certificate_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"kafka\.ca_file .*absent\.pem: No such file"):
        Connection("localhost", Kafka(security_protocol="SSL", ca_file=tmp_path / "absent.pem"))
