"""With several regions, each has two state machines: a router that ingress feeds, and the region itself."""

from collections.abc import Iterator, Mapping
from typing import Any
from weakref import WeakValueDictionary

from pdma_stream.events import Links
from pdma_stream.model.backhaul import GeneratedLinks
from pdma_stream.model.results import TickResult
from pdma_stream.scheduler.regions.messages import HandOver, RoutedEvents
from pdma_stream.scheduler.regions.region import RegionScheduler
from pdma_stream.scheduler.regions.router import Router
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.packing import pack
from pdma_stream.service.log.records import Batch, Close, GiveUp, Record, digest
from pdma_stream.service.log.state_machine import Outgoing, StateMachine

_generated: WeakValueDictionary[str, GeneratedLinks] = WeakValueDictionary()


class RouterMachine(InputStateMachine):
    def _handle(self, record: Record, state: State) -> Iterator[Outgoing]:
        if isinstance(record, Batch):
            state.add(self._new_events(record, state))
        elif isinstance(record, Close):
            until = self._closed_by_all(record, state)
            while routed_events := Router(state, self.number).step(until):
                yield Outgoing(list(enumerate(routed_events)))

    def _add_file_links(self, links: Links, state: State) -> None:
        """Each region has them from its own configuration."""


class RegionMachine(StateMachine):
    def _restore(self, own: Mapping[str, Any]) -> None:
        self.region = RegionScheduler(self.state, self._policy, own) if self.state else None
        if self.state:
            _share_generated_links(self.state)

    def _own(self) -> dict[str, Any]:
        return self.region.save() if self.region else {}

    def waiting_for(self) -> tuple[int, set[str]] | None:
        return self.region.waiting_for() if self.region else None

    def awaits(self, user: str) -> bool:
        return self.region is not None and user in self.region.border.awaited

    def _handle(self, record: Record, state: State) -> Iterator[TickResult | Outgoing]:
        assert self.region is not None
        if isinstance(record, GiveUp):
            self.region.give_up(record.time)
        elif isinstance(record, RoutedEvents | HandOver):
            self.region.receive(record)
        while stepped := self.region.step():
            result, hand_overs = stepped
            yield result  # Its commands are sent first, so that one user's stay in order.
            yield Outgoing(
                [(state.network.regions.index(name), hand_over) for name, hand_over in hand_overs.items()]
            )


def _share_generated_links(state: State) -> None:
    """They span all stations, so a worker triangulates once for all its regions."""
    network, settings = state.network, state.settings.model_dump(mode="json")
    name = digest(pack([network.keys, network.points, network.working, settings]))
    network.generated = _generated.setdefault(name, network.generated)
