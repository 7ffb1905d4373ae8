"""What the live fault run watches besides the commands: late ticks, memory and restarts."""

import json
import threading
from contextlib import ExitStack, suppress
from datetime import datetime
from itertools import pairwise

from benchmarks.load import peak_mb

MOST_MB = 1000


class MemoryCap(ExitStack):
    """Kills a worker whose peak goes over the cap, as a container's limit would."""

    def __init__(self):
        super().__init__()
        self.workers, self.peak_mb, self._is_stopping = [], 0.0, threading.Event()

    def __enter__(self):
        thread = threading.Thread(target=self._watch, daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(self._is_stopping.set)
        return self

    def _watch(self):
        while not self._is_stopping.wait(0.1):
            for worker in [each for each in self.workers if each.process.returncode is None]:
                with suppress(OSError, IndexError):  # It has just ended.
                    self.peak_mb = max(self.peak_mb, peak := peak_mb(worker.process.pid))
                    if peak > MOST_MB:
                        worker.process.kill()


def lateness(ticks, intervals, allowance_s, excused):
    """By how many intervals each tick was late, unless it was due or sent within an `excused` span of time.

    `ticks` has a region, a time and when it was sent. `intervals` has each interval and since when it holds.
    Late ticks merge, so a tick is measured from when the one after its region's last was due.
    """
    first_sent = {}
    for region, time, sent_at in ticks:
        first_sent.setdefault((region, time), sent_at)
    late = []
    for ((region, before), _), ((next_region, _), sent_at) in pairwise(sorted(first_sent.items())):
        interval_s = [seconds for since, seconds in intervals if since <= sent_at][-1]
        due_at = before + interval_s + allowance_s
        if region == next_region and not any(start <= sent_at and due_at <= end for start, end in excused):
            late.append((sent_at - due_at) / interval_s)
    return late


def restart_times(folder):
    """When a region started again from its checkpoint, or Faust was started again, within a worker."""
    lines = [line for path in folder.glob("worker-*.log") for line in path.read_text().splitlines()]
    restarts = [json.loads(line) for line in lines if "starting again" in line or "started again" in line]
    return [datetime.fromisoformat(line["time"]).timestamp() for line in restarts]
