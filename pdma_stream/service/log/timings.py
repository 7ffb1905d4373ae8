"""What a worker has measured by the wall clock since it took its region."""

import time
from bisect import bisect_left

TICK_BUCKETS_S = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0)


class Timings:
    def __init__(self) -> None:
        self.ticked_at = self.checkpointed_at = time.time()
        self.ticks_by_bucket = [0] * (len(TICK_BUCKETS_S) + 1)
        self.tick_seconds = 0.0

    def add_tick(self, seconds: float) -> None:
        self.ticked_at = time.time()
        self.ticks_by_bucket[bisect_left(TICK_BUCKETS_S, seconds)] += 1
        self.tick_seconds += seconds
