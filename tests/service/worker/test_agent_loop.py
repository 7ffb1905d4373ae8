"""The agent's loop for one region, with the real runner and state machine, and no broker."""

import asyncio
import math
from contextlib import asynccontextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from aiokafka import TopicPartition

from pdma_stream import Links, Positions, Settings
from pdma_stream.errors import BrokerError
from pdma_stream.service.log import runner as runner_module
from pdma_stream.service.log.agent_queue import AgentQueue
from pdma_stream.service.log.compute_lock import ComputeLock
from pdma_stream.service.log.layout import layout_for
from pdma_stream.service.log.records import Batch, Close, Configuration, Progress, Takeover, encode
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.log.single_region import SingleRegionMachine
from pdma_stream.service.log.takeover import SupersededError
from pdma_stream.service.worker.faust_app import run_region
from pdma_stream.service.worker.route_table import RouteTable
from pdma_stream.service.worker.status import RegionStatus
from pdma_stream.wire.topics import Topics
from tests.support.worlds import stations_at

CONFIGURATION = Configuration(stations_at({"a": 0, "b": 10}), Settings(), Links.empty())


@pytest.fixture(autouse=True)
def plain_consumer_reads_a_list(monkeypatch):
    async def read_to_end(reader, partition, start):
        messages = [SimpleNamespace(offset=n, value=value) for n, value in enumerate(reader.log)]
        if messages[start:]:
            yield messages[start:]

    monkeypatch.setattr(runner_module, "read_to_end", read_to_end)


class Region:
    """Stands in for the log, the outputs, the table and the checkpoints. `steps` lists their use."""

    def __init__(self, compute_lock):
        self.log = [*encode(Takeover("ours")), *encode(CONFIGURATION)]
        self.steps, self.queue, self.broker_error = [], AgentQueue(), None
        self.broker_answers, self.is_sending = asyncio.Event(), asyncio.Event()
        self.broker_answers.set()
        self.queue.resume()
        setup = SimpleNamespace(
            configuration=CONFIGURATION,
            release="ours",
            compute_lock=compute_lock,
            topics=Topics("test"),
            layout=layout_for(1),
            regions=["main"],
        )
        partition, machine = TopicPartition("log", 0), SingleRegionMachine()
        self.runner = PartitionRunner(setup, partition, machine, self.queue, self, None, self, 0)
        routes = RouteTable(setup, None)  # No station has an address, so it does nothing.
        self.loop = asyncio.create_task(run_region(self.runner, self, self, routes, RegionStatus(), None))

    def append_tick(self, time):
        """Append a new user's position and the close of its interval. Returns the two offsets."""
        fix, start = Positions.of(time=[time - 1], user=f"user-{time}", station="a"), len(self.log)
        none, offsets = np.empty(0, np.int64), np.array([start])
        end = Progress(0, start + 1)
        batch = Batch("positions/0", 0, end, -math.inf, "", fix, offsets, none, none.astype(object))
        self.log += [*encode(batch), *encode(Close(time))]
        return start, start + 1

    def deliver(self, *offsets):
        for offset in offsets:
            self.queue.put(offset, self.log[offset])

    async def send_commands(self, tick):
        self.is_sending.set()
        await self.broker_answers.wait()
        if self.broker_error:
            raise self.broker_error
        self.steps += [f"{command.action} {command.user}" for command in tick.commands]

    def update(self, region, *, is_catching_up):
        self.steps.append("table, catching up" if is_catching_up else "table")

    async def send_tick(self, tick):
        self.steps.append(f"tick {tick.figures.time}")

    async def save(self, offset, packed, lasting):
        self.steps.append(f"checkpoint {offset}")

    def pause(self, partition):
        pass


@asynccontextmanager
async def ready_region(compute_lock=None):
    region = Region(compute_lock or ComputeLock())
    try:
        async with asyncio.timeout(240):
            await region.runner.until(lambda: region.runner.is_ready)
            assert region.steps.pop() == "table"
            yield region
    finally:
        region.loop.cancel()


def test_the_commands_come_first_then_the_table_the_tick_and_the_checkpoint():
    async def check():
        async with ready_region() as region:
            region.broker_answers.clear()
            region.deliver(*region.append_tick(60))
            await region.is_sending.wait()
            checkpoint = asyncio.create_task(region.runner.checkpoint())
            await asyncio.sleep(0.05)
            assert region.steps == []
            region.broker_answers.set()
            await checkpoint
            assert region.steps == ["place user-60", "table", "tick 60", "checkpoint 4"]

    asyncio.run(check())


def test_a_tick_whose_commands_were_not_sent_is_never_saved():
    async def check():
        async with ready_region() as region:
            region.broker_error = BrokerError("it is away")
            region.deliver(*region.append_tick(60))
            with pytest.raises(BrokerError):
                await region.loop
            await region.runner.finish()
            assert region.steps == []

    asyncio.run(check())


def test_repeats_are_dropped_and_a_gap_is_read_by_the_plain_consumer():
    async def check():
        async with ready_region() as region:
            first = region.append_tick(60)
            region.deliver(*first, *first)
            await region.runner.until_applied()
            region.append_tick(120)
            region.deliver(*region.append_tick(180))
            await region.runner.until_applied()
            assert [step for step in region.steps if "tick" in step] == ["tick 60", "tick 120", "tick 180"]
            assert region.runner.records_via == {"agent": 2, "catch_up": 6}

    asyncio.run(check())


def test_a_region_that_waits_for_the_broker_holds_up_no_other():
    async def check():
        lock = ComputeLock()
        async with ready_region(lock) as slow, ready_region(lock) as other:
            slow.broker_answers.clear()
            slow.deliver(*slow.append_tick(60))
            await slow.is_sending.wait()
            other.deliver(*other.append_tick(60))
            await other.runner.until_applied()
            assert (slow.steps, other.steps[-1]) == ([], "tick 60")

    asyncio.run(check())


def test_the_loop_ends_where_another_release_has_claimed_the_log():
    async def check():
        async with ready_region() as region:
            region.log += encode(Takeover("theirs"))
            region.deliver(2, *region.append_tick(60))
            with pytest.raises(SupersededError):
                await region.loop
            assert region.steps == []

    asyncio.run(check())


def test_a_region_that_stops_while_catching_up_does_not_become_ready():
    async def check():
        region = Region(ComputeLock())
        region.runner.machine.configure(CONFIGURATION)
        region.append_tick(60)
        await region.runner.finish()
        await region.loop
        assert (region.runner.is_ready, region.steps) == (False, [])

    asyncio.run(check())
