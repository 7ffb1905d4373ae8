"""What Kafka knows of the topics that we name. A cluster may have thousands of others, so none are listed."""

from collections.abc import Iterable
from typing import NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import InvalidTopicError, TopicAuthorizationFailedError, UnknownTopicOrPartitionError

from pdma_stream.wire.aiokafka_internals import Client, request_metadata

_ABSENT = (UnknownTopicOrPartitionError.errno, InvalidTopicError.errno)


class Partition(NamedTuple):
    has_leader: bool
    replicas: int


class Metadata(NamedTuple):
    brokers: int
    topics: dict[str, list[Partition]]
    """Those that exist. A topic that is being created may have no partitions yet."""
    denied: set[str]
    """Kafka does not say whether these exist."""

    def is_ready(self, topic: str) -> bool:
        partitions = self.topics.get(topic, [])
        return bool(partitions) and all(partition.has_leader for partition in partitions)


async def metadata_of(client: Client, names: Iterable[str]) -> Metadata:
    """One request, which creates no topic."""
    answer = await request_metadata(client, list(names))
    topics, denied = {}, set()
    for topic in answer["topics"]:
        if topic["error_code"] == TopicAuthorizationFailedError.errno:
            denied.add(topic["topic"])
        elif topic["error_code"] not in _ABSENT:
            topics[topic["topic"]] = [
                Partition(each["leader"] >= 0, len(each["replicas"])) for each in topic["partitions"]
            ]
    return Metadata(len(answer["brokers"]), topics, denied)


async def exists(client: Client, topic: str) -> bool:
    """A topic on which we have no right counts as missing."""
    return topic in (await metadata_of(client, [topic])).topics


async def partitions_of(client: Client, topic: str) -> list[TopicPartition]:
    """Empty if the topic does not exist. It is not created."""
    known = await metadata_of(client, [topic])
    if known.denied:
        raise TopicAuthorizationFailedError(topic)
    return [TopicPartition(topic, number) for number in range(len(known.topics.get(topic, ())))]
