"""A state machine that ingress feeds: it takes each event once, and knows how far each input was read."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pdma_stream.events import Acks, Events, Positions, Utilization
from pdma_stream.scheduler.state.snapshot import known_only
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.records import Batch, Close, Progress
from pdma_stream.service.log.state_machine import StateMachine


class InputStateMachine(StateMachine):
    def _restore(self, own: Mapping[str, Any]) -> None:
        self.sources = {name: Progress(*fields) for name, fields in own.get("sources", {}).items()}
        self.watermark: float = own.get("lead", -math.inf)
        self._closes: dict[str, int] = own.get("closes", {})

    def _own(self) -> dict[str, Any]:
        return {"sources": self.sources, "lead": self.watermark, "closes": self._closes}

    def closed_by(self, ingress: int) -> float:
        return self._closes.get(str(ingress), -math.inf)

    def known_users(self) -> set[str]:
        if self.state is None:
            return set()
        waiting = [
            events for events in self.state.inbox.peek() if isinstance(events, Positions | Utilization)
        ]
        return set(self.state.users.row_of).union(*(events.user.tolist() for events in waiting))

    def _new_events(self, batch: Batch, state: State) -> Events:
        had = self.sources.get(batch.source, Progress())
        if batch.end.epoch > had.epoch:
            had = Progress(batch.end.epoch)
        if batch.end.epoch < had.epoch or batch.start > had.offset:
            # An earlier batch of its writer was lost. The next writer reads both.
            return batch.events.empty()
        offset, passed = max(had.offset, batch.end.offset), max(had.passed, batch.end.passed)
        self.sources[batch.source] = Progress(had.epoch, offset, passed)
        self.watermark = max(self.watermark, batch.watermark)
        events = batch.events[batch.offsets >= had.offset]
        if batch.configuration != self.configuration:
            events = known_only(events, state.network)
        self.totals.events[events.name] += len(events)
        self.totals.rejected.update(batch.rejected_reasons[batch.rejected_offsets >= had.offset].tolist())
        if not isinstance(events, Acks):
            self.totals.late_events[events.name] += int(np.count_nonzero(events.time < state.closed))
        return events

    def _closed_by_all(self, close: Close, state: State) -> float:
        self._closes[str(close.ingress)] = int(max(close.time, self.closed_by(close.ingress)))
        self.watermark = max(self.watermark, close.time)
        time = min(map(self.closed_by, range(len(state.network.regions))))
        # Time begins at the first tick, as in a run over files.
        is_too_early = state.closed == -math.inf and time < state.inbox.first_position_tick() < math.inf
        return -math.inf if is_too_early else time
