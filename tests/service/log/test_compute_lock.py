import asyncio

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
