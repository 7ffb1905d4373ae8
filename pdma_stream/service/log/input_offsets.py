"""A state machine that ingress feeds: it takes each event once, and knows how far each input was read."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdma_stream.events import Acks, Services, UserEvents
from pdma_stream.scheduler.state import compaction
from pdma_stream.scheduler.state.snapshot import names_known_stations
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.admission import Admission, Refused
from pdma_stream.service.log.records import Batch, Close, Progress
from pdma_stream.service.log.state_machine import StateMachine


class Closed(NamedTuple):
    """How far every ingress has come."""

    time: float = -math.inf
    is_live: bool = False
    has_work: bool = False


class InputStateMachine(StateMachine):
    def _restore(self, own: Mapping[str, Any]) -> None:
        self.sources = {name: Progress(*fields) for name, fields in own.get("sources", {}).items()}
        self.watermark: float = own.get("lead", -math.inf)
        self._closes: dict[str, int] = own.get("closes", {})
        self.mark: float = own.get("mark", -math.inf)
        self.is_live: bool = own.get("is_live", False)
        """From any ingress's first close by the wall clock, until `clock.feed` says otherwise."""
        self._live_ingresses: set[int] = set(own.get("live_ingresses", ()))
        self._has_work: bool = own.get("has_work", False)
        self._admission = Admission()

    def _own(self) -> dict[str, Any]:
        return {
            "sources": self.sources,
            "lead": self.watermark,
            "closes": self._closes,
            "mark": self.mark,
            "is_live": self.is_live,
            "live_ingresses": sorted(self._live_ingresses),
            "has_work": self._has_work,
        }

    def closed_by(self, ingress: int) -> float:
        return self._closes.get(str(ingress), -math.inf)

    def known_users(self) -> set[str]:
        if self.state is None:
            return set()
        waiting = [events for events in self.state.inbox.parts() if isinstance(events, UserEvents)]
        return set(self.state.users.row_of).union(*(events.user.tolist() for events in waiting))

    def _take_batch(self, batch: Batch, state: State) -> Iterator[Refused]:
        had = self.sources.get(batch.source, Progress())
        if batch.end.epoch > had.epoch:
            had = Progress(batch.end.epoch)
        if batch.end.epoch < had.epoch or batch.start > had.offset:
            # An earlier batch of its writer was lost. The next writer reads both.
            return
        offset, passed = max(had.offset, batch.end.offset), max(had.passed, batch.end.passed)
        self.sources[batch.source] = Progress(had.epoch, offset, passed)
        self.watermark = max(self.watermark, batch.watermark)
        if batch.mark > -math.inf:
            self.mark, self.is_live = max(self.mark, batch.mark), False
        if isinstance(batch.events, Services):
            state.needs_marked = max(state.needs_marked, passed)
        self.totals.expired[batch.events.name] += max(0, batch.start + batch.expired - had.offset)
        self._count_rejected(batch, had.offset)
        is_wanted = batch.offsets >= had.offset
        if batch.configuration != self.configuration:
            is_wanted &= names_known_stations(batch.events, state.network)
        rows = np.flatnonzero(is_wanted)
        events, refused = batch.events[rows], None
        if batch.max_users and (is_refused := self._admission.refused(state, events, batch.max_users)).any():
            assert batch.indices is not None
            events, rows = events[~is_refused], rows[is_refused]
            refused = Refused(batch.source, batch.offsets[rows], batch.indices[rows], batch.max_users)
            self.totals.rejected["too_many_users"] += len(rows)
        self.totals.events[events.name] += len(events)
        if not isinstance(events, Acks):
            self.totals.late_events[events.name] += int(np.count_nonzero(events.time < state.closed))
        compaction.accept(state, events)
        if refused:
            yield refused

    def _count_rejected(self, batch: Batch, from_offset: int) -> None:
        for row in np.flatnonzero(batch.rejected_offsets >= from_offset).tolist():
            count = 1 if batch.rejected_counts is None else batch.rejected_counts.item(row)
            self.totals.rejected[batch.rejected_reasons[row]] += count

    def _closed_by_all(self, close: Close, state: State) -> Closed:
        ingresses, interval_s = range(len(state.network.regions)), state.settings.time.interval_s
        self._closes[str(close.ingress)] = int(max(close.time, self.closed_by(close.ingress)))
        time = min(map(self.closed_by, ingresses))
        if close.now is None:
            self._live_ingresses.discard(close.ingress)
            self.watermark = max(self.watermark, close.time)
        else:
            self._live_ingresses.add(close.ingress)
            self.is_live, self._has_work = True, self._has_work or close.has_work

        if not (self.is_live and self._live_ingresses):
            self.is_live = False
            # Time begins at the first tick, as in a run over files.
            is_too_early = state.closed == -math.inf and time < state.inbox.first_position_tick() < math.inf
            return Closed() if is_too_early else Closed(time)
        if close.now is None or len(self._live_ingresses) < len(ingresses):
            return Closed()  # The others have yet to hear that the feed is live.
        if (tick := int(time // interval_s * interval_s)) <= state.closed:
            return Closed()
        state.inbox.bring_forward(tick, close.now)
        has_work, self._has_work, self.watermark = self._has_work, False, max(self.watermark, tick)
        return Closed(tick, is_live=True, has_work=has_work)
