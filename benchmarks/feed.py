"""The replay, a tick at a time, so that it cannot run out before the faults have struck."""

import asyncio
import threading
from contextlib import AsyncExitStack, ExitStack
from dataclasses import replace

from pdma_producers.outbox import Outbox
from pdma_producers.packing import MAX_BATCH, MAX_BYTES, Packer
from pdma_producers.replay import MAX_OUTAGE_S, partitions_for, play
from pdma_producers.schedule import Schedule
from pdma_stream.wire.topics import Topics

TICK_S = 0.3  # Of wall time.


class Feed(ExitStack):
    """It has a thread of its own, and so goes on sending while a fault strikes."""

    def __init__(self, scenario, interval_s, deployment):
        super().__init__()
        schedule = Schedule(scenario, interval_s, speed=interval_s / TICK_S)
        self._ticks, self._steps = schedule.ticks, iter(schedule)
        self._released, self._due_s, self._sending = 0, 0.0, None
        self._loop, clients = asyncio.new_event_loop(), AsyncExitStack()
        thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        thread.start()
        self.callback(self._loop.close)
        self.callback(thread.join)
        self.callback(self._loop.call_soon_threadsafe, self._loop.stop)
        self._start(self._open(deployment, schedule, clients)).result()
        self.callback(lambda: self._start(clients.aclose()).result())

    @property
    def ticks_left(self):
        return len(self._ticks) - self._released

    def release(self, ticks=1):
        """Begin to send so many more ticks. Returns the time of the last."""
        self.wait()
        self._released += ticks
        last, steps = self._ticks[self._released - 1], []
        while ticks and not (steps and steps[-1].mark == last):
            steps.append(next(self._steps))
        rebased = [replace(step, due_s=step.due_s - self._due_s) for step in steps]
        self._due_s = steps[-1].due_s if steps else self._due_s
        self._sending = self._start(play(rebased, self._packer, self._outbox, lambda step: None))
        return last

    def wait(self):
        """Until the broker has all that was released."""
        if self._sending:
            self._sending.result()

    def _start(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    async def _open(self, deployment, schedule, clients):
        connection, topics = deployment.connection, Topics(deployment.prefix)
        self._packer = Packer(await partitions_for(schedule, connection, topics), MAX_BATCH, MAX_BYTES)
        producer = await clients.enter_async_context(connection.producer())
        self._outbox = Outbox(producer, topics, connection.address, MAX_OUTAGE_S)
