"""The time that acks and reports are stamped with. In a replay it is the scheduler's, not the wall's."""

import math
import time

_LIVE_WITHIN_S = 120


class Clock:
    def __init__(self) -> None:
        self._tick, self._sent_at = -math.inf, 0.0
        self.is_replay = False

    def hear(self, tick: float, sent_at: float) -> None:
        if tick > self._tick:
            self._tick, self._sent_at = tick, sent_at
            self.is_replay = sent_at - tick > _LIVE_WITHIN_S

    def now(self) -> float:
        wall = time.time()
        # Within a second of the tick, so that the next one sees it, and yet always rising.
        elapsed_s = max(0.0, wall - self._sent_at)
        after_tick = self._tick + elapsed_s / (elapsed_s + 60)
        return after_tick if self.is_replay else max(wall, after_tick)
