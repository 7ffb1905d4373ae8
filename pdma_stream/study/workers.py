"""A pool of processes that never outlives the command that made it."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from multiprocessing.connection import Connection, wait
from multiprocessing.synchronize import Lock
from typing import TypeVar

from pdma_stream._kernels.shared import COMPILING
from pdma_stream.errors import PdmaError
from pdma_stream.settings import contradictions

Task = TypeVar("Task")
Result = TypeVar("Result")


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def worker_pool(jobs: int) -> Iterator[ProcessPoolExecutor]:
    """A failure in the block ends the workers at once, whatever they are doing."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    arguments = (lifeline, context.Lock())
    with lifeline, ProcessPoolExecutor(jobs, context, _start_worker, arguments) as pool:
        try:
            # The pool does not watch a worker until the next task after its start, so start them all first.
            for _ in range(jobs):
                pool.submit(int)
            yield pool
            pool.shutdown()
        except BrokenProcessPool:
            raise PdmaError("a worker process died, perhaps for lack of memory; try fewer --jobs") from None
        finally:
            held.close()


def as_finished(
    work: Callable[[Task], Result], tasks: Sequence[Task], pool: ProcessPoolExecutor | None
) -> Iterator[tuple[Task, Result]]:
    """With no pool, the work is done in this process."""
    if pool is None:
        yield from zip(tasks, map(work, tasks), strict=True)
        return
    submitted = {pool.submit(work, task): task for task in tasks}
    for finished in as_completed(submitted):
        yield submitted.pop(finished), finished.result()


def _start_worker(lifeline: Connection, may_say_compiling: Lock) -> None:
    def end_when_cut() -> None:
        wait([lifeline])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which then cuts the line.
    lines = logging.StreamHandler()
    lines.addFilter(lambda record: record.msg != COMPILING or may_say_compiling.acquire(block=False))
    logging.basicConfig(handlers=[lines], format="pdma: warning: %(message)s")
    contradictions.log.disabled = True  # The command has warned of them already.
    threading.Thread(target=end_when_cut, daemon=True).start()
