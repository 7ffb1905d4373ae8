"""With several regions, each has two state machines: a router that ingress feeds, and the region itself."""

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

from pdma_stream.events import Links
from pdma_stream.model.results import TickResult
from pdma_stream.scheduler.regions.exchange import Exchange
from pdma_stream.scheduler.regions.messages import Grants, HandOver, Report, RoutedEvents
from pdma_stream.scheduler.regions.region import RegionScheduler
from pdma_stream.scheduler.regions.router import Router
from pdma_stream.scheduler.regions.unlinked import Unlinked
from pdma_stream.scheduler.state.compaction import compact_backlog
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.admission import Refused
from pdma_stream.service.log.input_offsets import Closed, InputStateMachine
from pdma_stream.service.log.records import (
    Backlog,
    Batch,
    Change,
    Close,
    Configuration,
    FirstLinks,
    GiveUp,
    Record,
    Vote,
)
from pdma_stream.service.log.state_machine import Outgoing, StateMachine
from pdma_stream.service.topics import ROUTER_LOG

_EXCHANGE_PARTITION = 0


class RouterMachine(InputStateMachine):
    """The first one also runs the exchange.

    A proposed change stops a router. Once all have voted, each goes as far as the furthest, and then changes.
    """

    runs_ticks = False

    def _restore(self, own: Mapping[str, Any]) -> None:
        super()._restore(own)
        self.changes = [Change.from_fields(fields) for fields in own.get("changes", ())]
        self._votes = {fields["ingress"]: Vote(**fields) for fields in own.get("votes", ())}
        self._changes_made: int = own.get("changes_made", 0)
        self._has_exchange: bool = own.get("has_exchange", False)
        # A router of an earlier format has not heard of the links so far, and takes all stations as linked.
        self.unlinked = Unlinked(**own.get("unlinked", {"until": {}} if own else {}))
        is_first = self.number == _EXCHANGE_PARTITION
        self._exchange = Exchange(self.state, own.get("exchange")) if self.state and is_first else None

    def _own(self) -> dict[str, Any]:
        return super()._own() | {
            "changes": [change.fields() for change in self.changes],
            "votes": [vars(vote) for vote in self._votes.values()],
            "changes_made": self._changes_made,
            "has_exchange": self._has_exchange,
            "unlinked": vars(self.unlinked),
            "exchange": self._exchange and self._exchange.save(),
        }

    def waiting_for(self) -> tuple[int, set[str]] | None:
        """Until later input has been routed, no region is held up."""
        waiting = self._exchange.waiting_for() if self._exchange else None
        return waiting if waiting and self.state and self.state.closed > waiting[0] else None

    def request(self, new: Configuration) -> Record:
        return Change(new) if self.state else new

    def _handle(self, record: Record, state: State) -> Iterator[Outgoing | Refused]:
        if isinstance(record, Batch):
            yield from self._take_batch(record, state)
        elif isinstance(record, Backlog):
            compact_backlog(state, record.time)
        elif isinstance(record, FirstLinks):
            self.unlinked.note(record.links, state.network.stations)
        elif isinstance(record, Close):
            self._has_exchange |= record.has_exchange
            closed = self._closed_by_all(record, state)
            if not self.changes:
                yield from self._route(closed, state)
        elif isinstance(record, Change):
            self.changes = [] if record.configuration.digest == self.configuration else [record]
            yield from self._change_if_agreed(state)
        elif isinstance(record, Vote):
            self._votes[record.ingress] = record
            yield from self._change_if_agreed(state)
        elif isinstance(record, Report | GiveUp):
            yield from self._run_exchange(record)

    def _run_exchange(self, record: Report | GiveUp) -> Iterator[Outgoing]:
        assert self._exchange is not None
        if isinstance(record, Report):
            self._exchange.receive(record)
        else:
            self._exchange.give_up(record.time)
        while answers := self._exchange.step():
            yield Outgoing(list(enumerate(answers.values())))

    def _route(self, closed: Closed, state: State) -> Iterator[Outgoing]:
        router = Router(state, self.number, self.unlinked, self._has_exchange)
        if not closed.is_live:
            while routed_events := router.step(closed.time):
                yield Outgoing(list(enumerate(routed_events)))
        elif closed.time > state.closed:
            yield Outgoing(list(enumerate(router.step_live(int(closed.time), closed.has_work))))

    def _change_if_agreed(self, state: State) -> Iterator[Outgoing]:
        times = [vote.time for vote in self._votes.values() if vote.configuration == self.requested]
        if not self.changes or len(times) < len(state.network.regions):
            return
        # Some router has gone that far, so every log holds the input up to there.
        yield from self._route(Closed(max(times), self.is_live), state)
        new, self._changes_made = self.changes.pop().configuration, self._changes_made + 1
        yield Outgoing([(self.number, Change(new, state.closed, self._changes_made))])
        self.configure(new)

    def configure(self, new: Configuration) -> None:
        before = self.state.network.working_ids if self.state else frozenset()
        super().configure(new)
        self.unlinked.add_stations(set(new.stations.edge().id.tolist()) - before)
        self.unlinked.note(new.links, new.stations)

    def _add_file_links(self, links: Links, state: State) -> None:
        """Each region has them from its own configuration."""


class RegionMachine(StateMachine):
    def _restore(self, own: Mapping[str, Any]) -> None:
        self.region = RegionScheduler(self.state, self._policy, own) if self.state else None
        self.changes = [Change.from_fields(fields) for fields in own.get("changes", ())]
        self._changes_heard: int = own.get("changes_heard", 0)

    def _own(self) -> dict[str, Any]:
        if not self.region:
            return {}
        changes = [change.fields() for change in self.changes]
        return self.region.save() | {"changes": changes, "changes_heard": self._changes_heard}

    def waiting_for(self) -> tuple[int, set[str]] | None:
        return self.region.waiting_for() if self.region else None

    def awaited(self) -> Set[str]:
        return self.region.border.awaited.keys() if self.region else frozenset()

    def handed(self) -> Sequence[str]:
        return self.region.border.handed if self.region else ()

    def has_pending_work(self) -> bool:
        border = self.region and self.region.border
        return bool(border and (border.awaited or border.bound_for)) or super().has_pending_work()

    def _handle(self, record: Record, state: State) -> Iterator[TickResult | Outgoing]:
        assert self.region is not None
        if isinstance(record, GiveUp):
            self.region.give_up(record.time)
        elif isinstance(record, RoutedEvents | HandOver | Grants):
            self.region.receive(record)
        elif isinstance(record, Change) and record.number > self._changes_heard:
            self.changes.append(record)
            self._changes_heard = record.number
        while self.changes:
            yield from self._run_ticks(self.region, self.changes[0].after)
            if not self.region.has_reached(self.changes[0].after):
                return
            self.configure(self.changes.pop(0).configuration)
        yield from self._run_ticks(self.region, math.inf)

    def _run_ticks(self, region: RegionScheduler, until: float) -> Iterator[TickResult | Outgoing]:
        names = region.state.network.regions
        while stepped := region.step(until):
            result, hand_overs, report = stepped
            yield result  # Its commands are sent first, so that one user's stay in order.
            if report:
                yield Outgoing([(_EXCHANGE_PARTITION, report)], ROUTER_LOG)
            else:
                yield Outgoing([(names.index(name), hand_over) for name, hand_over in hand_overs.items()])
