"""Counts since the region began. They are kept in the checkpoint, so a takeover does not reset them."""

from collections import Counter
from typing import Any

import numpy as np

from pdma_stream.model.results import TickResult

DELAY_BUCKETS_MS = (20, 30, 40, 50, 60, 70, 80, 90, 100, 110, 120, 130, 140, 150, 175, 200, 300, 500, 1000)
_SUMMED = (
    "migration_km",
    "judged",
    "late",
    "unserved",
    "overloaded_servers",
    "deferred",
    "failed",
    "timed_out",
    "energy_kwh",
    "moved_gb",
    "downtime_s",
    "acked_moves",
    "slow_moves",
)


class Totals:
    def __init__(self, saved: dict[str, dict[str, Any]]) -> None:
        def counter(name: str) -> Counter[str]:
            return Counter(saved.get(name, {}))

        self.events, self.late_events = counter("events"), counter("late_events")
        self.rejected, self.expired = counter("rejected"), counter("expired")
        self.commands, self.migrations = counter("commands"), counter("migrations")
        self.late_by_priority, self.judged_by_priority = (
            counter("late_by_priority"),
            counter("judged_by_priority"),
        )
        self.delays, self.sums = counter("delays"), counter("sums")

    def save(self) -> dict[str, dict[str, Any]]:
        return {name: dict(counts) for name, counts in vars(self).items()}

    def add_tick(self, tick: TickResult) -> None:
        self.commands.update(command.action for command in tick.commands)
        self.migrations.update(command.reason for command in tick.commands if command.action == "migrate")
        for priority, (late, judged) in tick.late_by_priority.items():
            self.late_by_priority[priority] += late
            self.judged_by_priority[priority] += judged
        within = np.searchsorted(np.sort(tick.delays_ms), DELAY_BUCKETS_MS, side="right")
        self.delays.update(dict(zip(map(str, DELAY_BUCKETS_MS), within.tolist(), strict=True)))
        sums = {name: getattr(tick.figures, name) for name in _SUMMED}
        self.sums.update(
            sums
            | {
                "ticks": 1,
                "move_s": (tick.figures.move_s or 0) * tick.figures.acked_moves,
                "estimated_move_s": (tick.figures.estimated_move_s or 0) * tick.figures.acked_moves,
                "misplaced": tick.misplaced,
                "served": len(tick.delays_ms),
                "delay_ms": tick.delays_ms.sum().item(),
            }
        )
