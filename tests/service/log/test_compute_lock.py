import asyncio
from contextlib import AsyncExitStack

from pdma_stream.service.log.compute_lock import ComputeLock


def test_holders_do_not_overlap_unless_one_is_stuck():
    async def run():
        compute_lock, steps, unstuck = ComputeLock(), [], asyncio.Event()

        async def work(name, until):
            async with compute_lock.hold():
                steps.append(f"{name} begins")
                await until()
                steps.append(f"{name} ends")

        stuck = asyncio.create_task(work("stuck", unstuck.wait))
        await asyncio.gather(*(work(name, lambda: asyncio.sleep(0)) for name in "ab"))
        unstuck.set()
        await stuck
        return steps

    assert asyncio.run(run()) == ["stuck begins", "a begins", "a ends", "b begins", "b ends", "stuck ends"]


def test_each_holder_that_overruns_gives_the_next_longer():
    async def run():
        compute_lock, loop, holds_s = ComputeLock(), asyncio.get_running_loop(), []

        def at_once(seconds, callback):
            holds_s.append(seconds)
            return loop.call_soon(callback)

        loop.call_later = at_once
        async with AsyncExitStack() as slow:
            for _ in range(3):
                await slow.enter_async_context(compute_lock.hold())
        async with compute_lock.hold():
            return holds_s

    assert asyncio.run(run()) == [2, 8, 32, 2]
