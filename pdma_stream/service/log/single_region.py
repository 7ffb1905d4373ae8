"""The only region, which ingress feeds directly."""

from collections.abc import Iterator, Mapping
from typing import Any

from pdma_stream.model.results import TickResult
from pdma_stream.scheduler.core import Scheduler
from pdma_stream.scheduler.state.compaction import compact_backlog
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.admission import Refused
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.records import Backlog, Batch, Close, Record


class SingleRegionMachine(InputStateMachine):
    def _restore(self, own: Mapping[str, Any]) -> None:
        super()._restore(own)
        if self.state:
            self._scheduler = Scheduler._resume(self.state, self._policy)

    def _handle(self, record: Record, state: State) -> Iterator[TickResult | Refused]:
        if isinstance(record, Batch):
            yield from self._take_batch(record, state)
        elif isinstance(record, Backlog):
            compact_backlog(state, record.time)
        elif isinstance(record, Close):
            closed = self._closed_by_all(record, state)
            if not closed.is_live:
                while result := self._scheduler.step(closed.time):
                    yield result
            elif result := self._scheduler._step_live(int(closed.time), closed.has_work):
                yield result
