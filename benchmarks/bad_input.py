"""A producer of bad input for a live feed. It sends a little all the time, and much when it is asked to."""

import asyncio
import queue
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from itertools import count
from random import Random

import orjson
from aiokafka.errors import KafkaError

from pdma_stream.events import KINDS

MAX_USERS = 100_000
"""The workers' `input.max_users`. The floods of needs and placements go far beyond it."""
_EVERY_S = 0.25
_IDS_A_MESSAGE = 10_000
_JUNK = (b"{}", b"0", b"[[[[[]]]]]", b'{"time":"x#","user":0}', b'{"time":1,"user":""}', b'{"mark":"x#"}')
"""A number stands for each `#`, so that no two neighbours are alike."""
_FLOODS = {
    "positions": 8_000,
    "utilization": 250_000,
    "links": 20_000,
    "servers": 20_000,
    "acks": 50_000,
    "placements": 30_000,
    "services": 30_000,
    "latencies": 30_000,
    "controls": 10_000,
}
"""New ids in one flood."""


class BadInput:
    """Each kind gives messages for one topic. All its users' names begin with `bad`."""

    def __init__(self, seed):
        self._random, self._numbers = Random(seed), count()

    def stray_marks(self, topic, is_heavy):
        ahead_s = (0, 290, -3600, 60, 4e9)
        for seconds in ahead_s if is_heavy else self._random.sample(ahead_s, 1):
            yield orjson.dumps({"mark": time.time() + seconds})

    def junk_arrays(self, topic, is_heavy):
        """Of 1 MB each."""
        if topic == "services":
            yield orjson.dumps({"time": time.time(), "user": "bad-a", "zones": [{}] * 330_000})
        for item in self._random.sample(_JUNK, 3 if is_heavy else 1):
            some = b",".join(item.replace(b"#", b"%d" % number) for number in range(5000))
            yield b"[%s]" % b",".join([some] * (990_000 // (len(some) + 1)))

    def absurd_values(self, topic, is_heavy):
        """They pass validation. Those about a server or a link keep to one, as they are believed."""
        choose = self._random.choice
        for _ in range(20 if is_heavy else 1):
            user = {"user": choose(["bad-a", "bad-b"])}
            fields = {
                "positions": user | {"lat": choose([0, 90]), "lon": -180, "station": choose(["s1", "s4"])},
                "utilization": user
                | {
                    "cpu": choose([45, 1e4]),
                    "mips": choose([1e-3, 2500, 1e9]),
                    "memory_gb": choose([0, 1e9]),
                },
                "links": {"a": "s0", "b": "s5", "ms": choose([0, 1e9, None])},
                "servers": {"server": "s4", "other_mips": choose([0, 1e9]), "other_gb": choose([0, 1e9])},
                "acks": {"id": choose(["r0-0-0", "-", "x" * 128]), "status": "failed"},
                "placements": user | {"server": choose(["s1", "s4", None])},
                "latencies": user | {"server": choose(["s1", None]), "ms": choose([0, 60_000])},
                "controls": user
                | choose([{"action": "forget"}, {"action": "move", "server": "s4", "until": 3e10}]),
                "services": user
                | {"max_delay_ms": choose([1e-3, 1e9]), "priority": choose([-1e9, 1e9])}
                | {"pinned": choose([True, False]), "zones": "* " * 100_000},
            }
            yield orjson.dumps({"time": time.time()} | fields[topic])

    def wrong_clocks(self, topic, is_heavy):
        now = time.time()
        times = [0, now + 299, now + 3600, now * 1000, *(self._random.uniform(0, now) for _ in range(5000))]
        chosen = times if is_heavy else self._random.sample(times[:6], 2)
        yield orjson.dumps([self._event(topic, "bad-clock", at) for at in chosen])

    def new_ids(self, topic, is_heavy):
        left = _FLOODS[topic] if is_heavy else 20
        while left:
            now, size = time.time(), min(left, _IDS_A_MESSAGE)
            yield orjson.dumps([self._event(topic, f"bad-{next(self._numbers)}", now) for _ in range(size)])
            left -= size

    def _event(self, topic, name, at):
        """One new user in fifty is in range and takes a service. More would simply fill the servers."""
        match topic:
            case "positions":
                fields = {"user": name, "lat": 0 if self._random.random() < 0.02 else 9, "lon": 0.1}
            case "utilization":
                fields = {"user": name, "cpu": 0.5}
            case "links":
                fields = {"a": "s0", "b": "s5" if name == "bad-clock" else name, "ms": 50}
            case "servers":
                fields = {"server": "s4" if name == "bad-clock" else name, "other_gb": 0}
            case "acks":
                fields = {"id": f"r0-{name[4:]}-0", "status": "completed"}
            case "placements":
                fields = {"user": name, "server": "s7" if self._random.random() < 0.02 else None}
            case "latencies":
                fields = {"user": name, "ms": 20}
            case "controls":
                fields = {"user": name} | self._random.choice(
                    [{"action": "forget"}, {"action": "move", "server": "s4"}]
                )
            case "services":
                fields = {"user": name, "priority": 1}
        return {"time": at} | fields


BAD_KINDS = {
    "stray marks": BadInput.stray_marks,
    "junk arrays": BadInput.junk_arrays,
    "absurd values": BadInput.absurd_values,
    "wrong clocks": BadInput.wrong_clocks,
    "new ids": BadInput.new_ids,
}


class BadProducer(ExitStack):
    """It has a thread of its own, and so goes on during the other faults."""

    def __init__(self, deployment, seed):
        super().__init__()
        self._deployment, self._input, self._random = deployment, BadInput(seed), Random(seed)
        self._asked, self._failure, self._is_stopping = queue.Queue(), None, False
        self.bytes_sent = Counter()

    def __enter__(self):
        thread = threading.Thread(target=self._run, daemon=True)
        thread.start()
        self.callback(thread.join, 20)
        self.callback(setattr, self, "_is_stopping", True)
        return self

    def strike(self, kind):
        """Sends much of this kind to every input topic, as fast as the brokers take it."""
        self._asked.put((kind, is_done := threading.Event()))
        while not is_done.wait(0.1):
            if self._failure:
                raise self._failure

    def _run(self):
        try:
            asyncio.run(self._produce())
        except Exception as error:
            self._failure = error

    async def _produce(self):
        async with self._deployment.connection.producer() as producer:
            while not self._is_stopping:
                await asyncio.sleep(_EVERY_S)
                with suppress(KafkaError):  # Its brokers fail too.
                    kind, topic = self._random.choice(list(BAD_KINDS)), self._random.choice(list(KINDS))
                    await self._send(producer, kind, topic, is_heavy=False)
                if not self._asked.empty():
                    kind, is_done = self._asked.get()
                    for topic in KINDS:
                        await self._send(producer, kind, topic, is_heavy=True)
                    is_done.set()

    async def _send(self, producer, kind, topic, is_heavy):
        for message in BAD_KINDS[kind](self._input, topic, is_heavy):
            await producer.send_and_wait(self._deployment.topic(topic), message)
            self.bytes_sent[kind] += len(message)
