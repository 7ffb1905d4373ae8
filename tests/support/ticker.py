"""A replay that goes on by itself, so that a command in the foreground gets its ticks."""

import asyncio
import json
import threading
from contextlib import AbstractContextManager

from aiokafka import TopicPartition

from pdma_stream.wire.topics import ensure_topics
from tests.support.worlds import START


class Ticker(AbstractContextManager):
    """Sends `places` and a mark a few times a second. A place is a station, or a position's fields."""

    def __init__(self, deployment, places, pause_s=0.4, start=START):
        self._deployment, self.places, self._pause_s, self.now = deployment, places, pause_s, start
        self.answer = None
        """The status with which commands are acknowledged, if any."""
        self._is_over, self.is_paused = threading.Event(), False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()))
        self._thread.start()

    def __exit__(self, *_):
        self._is_over.set()
        self._thread.join()

    async def _run(self):
        topics = [self._deployment.topic(name) for name in ("positions", "utilization", "links")]
        commands, acks = map(self._deployment.topic, ("commands", "acks"))
        await ensure_topics(self._deployment.connection, {topic: {} for topic in (*topics, commands, acks)})
        connection = self._deployment.connection
        async with connection.producer() as producer, connection.consumer() as consumer:
            consumer.assign([TopicPartition(commands, 0)])
            while not self._is_over.is_set():
                await asyncio.sleep(self._pause_s)
                for records in (await consumer.getmany()).values() if self.answer else ():
                    answers = [
                        {"id": json.loads(each.value)["id"], "status": self.answer} for each in records
                    ]
                    await producer.send_and_wait(acks, json.dumps(answers).encode())
                if self.is_paused:
                    continue
                fixes = [
                    {"time": self.now, "user": user} | ({"station": at} if isinstance(at, str) else at)
                    for user, at in dict(self.places).items()
                ]
                self.now += 60
                await producer.send_and_wait(topics[0], json.dumps(fixes).encode())
                for topic in topics:
                    await producer.send_and_wait(topic, json.dumps({"mark": self.now}).encode())
