"""A replay that goes on by itself, so that a command in the foreground gets its ticks."""

import asyncio
import json
import threading
from contextlib import AbstractContextManager

from pdma_stream.wire.topics import ensure_topics
from tests.support.worlds import START


class Ticker(AbstractContextManager):
    """Sends `places` and a mark a few times a second. A place is a station, or a position's fields."""

    def __init__(self, deployment, places, pause_s=0.4, start=START):
        self._deployment, self.places, self._pause_s, self.now = deployment, places, pause_s, start
        self._is_over, self.is_paused = threading.Event(), False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()))
        self._thread.start()

    def __exit__(self, *_):
        self._is_over.set()
        self._thread.join()

    async def _run(self):
        topics = [self._deployment.topic(name) for name in ("positions", "utilization", "links")]
        await ensure_topics(self._deployment.connection, {topic: {} for topic in topics})
        async with self._deployment.connection.producer() as producer:
            while not self._is_over.wait(self._pause_s):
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
