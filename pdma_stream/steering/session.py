"""Sends one control, and waits for the tick that answers it."""

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import orjson
from aiokafka import AIOKafkaConsumer
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from pdma_stream.errors import BrokerError, InputError, PdmaError, quoted
from pdma_stream.events import MAX_ID_LENGTH, Controls, ServerStates
from pdma_stream.steering.ticks import Tick, Ticks
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.messages import event_rows, outcome_id
from pdma_stream.wire.metadata import partitions_of
from pdma_stream.wire.refusals import as_refusal
from pdma_stream.wire.topics import Topics, ensure_topics
from pdma_stream.wire.transfer import partition_of, send_placed

_STILL_THERE = "It stays on the topic, and may yet take effect"


class Answer(NamedTuple):
    time: int
    """That of the tick, or of the latest if regions differ."""
    regions: int


class Session:
    def __init__(self, connection: Connection, topics: Topics, ticks: Ticks, timeout_s: float) -> None:
        self._connection, self._topics, self.ticks, self.timeout_s = connection, topics, ticks, timeout_s

    def now(self) -> float:
        """By the deployment's clock, so that the next tick sees it, and no earlier control outranks it."""
        last = self.ticks.last
        if last and not last.get("live"):
            return float(last["time"])
        return max(time.time(), last["time"] if last else 0)

    async def send(self, event: Controls | ServerStates) -> Answer:
        """Returns once it has taken effect, and otherwise raises the cause."""
        [message], topic = event_rows(event), self._topics[event.name]
        user, server = (event.columns().get(name, [""])[0] or None for name in ("user", "server"))
        action = event.action[0] if isinstance(event, Controls) else event.state[0]
        async with self._connection.consumer() as rejections:
            may_read = await _assign_at_end(rejections, self._topics["rejected"])
            key = await self._produce(topic, (user or server or "").encode(), orjson.dumps(message))
            name, deadline = (
                outcome_id(event.time[0], action, user, server),
                time.monotonic() + self.timeout_s,
            )
            answered: dict[str, int] = {}
            while time.monotonic() < deadline:
                for tick in await self.ticks.poll():
                    if _is_answered(tick, name, user):
                        answered[tick["region"]] = tick["time"]
                        if user or server or len(answered) >= tick["regions"]:
                            return Answer(max(answered.values()), tick["regions"])
                may_read = may_read and await _check_not_rejected(rejections, key)
        raise PdmaError(self._why_no_answer(topic, answered))

    async def _produce(self, topic: str, key: bytes, value: bytes) -> bytes:
        """Returns the key that a report of its rejection would have."""
        count = (await ensure_topics(self._connection, {topic: {}}))[topic]
        partition = partition_of(key, list(range(count)))
        async with self._connection.producer() as producer:
            [stored] = await send_placed(producer, topic, [(partition, key, value)])
        return f"{topic}/{partition}/{stored.start}".encode()

    def _why_no_answer(self, topic: str, answered: dict[str, int]) -> str:
        if answered:
            cause = (
                f"it has taken effect only in {', '.join(sorted(answered))}; see `pdma status` for the others"
            )
        elif self.ticks.have_come:
            cause = f"no tick has answered; check the names, this clock, and that workers may read {topic}"
        else:
            cause = "no tick has run; see `pdma status`"
        return f"after {self.timeout_s:g} s (--timeout), {cause}. {_STILL_THERE}"


@asynccontextmanager
async def session(connection: Connection, topics: Topics, timeout_s: float) -> AsyncIterator[Session]:
    try:
        async with connection.consumer() as reader:
            await (ticks := Ticks(reader, topics)).start()
            yield Session(connection, topics, ticks, timeout_s)
    except KafkaError as error:
        raise as_refusal(error) or BrokerError(f"Kafka at {connection.address} fails: {error}") from None


def _is_answered(tick: Tick, name: str, user: str | None) -> bool:
    if "regions" not in tick:
        raise PdmaError(
            f"the workers are of a release before 0.2.0, which answers no control. {_STILL_THERE}"
        )
    for outcome in tick.get("controls", ()):
        if outcome["id"] == name:
            if outcome["refusal"]:
                whose = f" for {quoted(user, 2 * MAX_ID_LENGTH)}" if user else ""
                raise PdmaError(f"refused{whose} ({outcome['refusal']}): {outcome['why']}")
            return True
    return False


async def _assign_at_end(reader: AIOKafkaConsumer, topic: str) -> bool:
    """False if we may not read the topic. A rejection then shows only as a timeout."""
    with suppress(TopicAuthorizationFailedError):
        if partitions := await partitions_of(reader, topic):
            reader.assign(partitions)
            for partition, end in (await reader.end_offsets(partitions)).items():
                reader.seek(partition, end)
            return True
    return False


async def _check_not_rejected(reader: AIOKafkaConsumer, key: bytes) -> bool:
    """Returns whether we may go on reading."""
    try:
        fetched: dict[Any, Any] = await reader.getmany()
    except TopicAuthorizationFailedError:
        return False
    for record in (record for records in fetched.values() for record in records if record.key == key):
        raise InputError(f"rejected: {orjson.loads(record.value)['error']}")
    return True
