"""One state from whichever checkpoints can be read, whatever their regions were."""

from collections.abc import Iterator, Set
from contextlib import suppress

import numpy as np
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from pdma_stream.arrays import NONE
from pdma_stream.errors import StateError
from pdma_stream.events import Links, UserEvents
from pdma_stream.scheduler.regions.messages import Grants, HandOver
from pdma_stream.scheduler.regions.stored_messages import from_fields
from pdma_stream.scheduler.state import snapshot
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.stored_users import from_handed_over, renumbered
from pdma_stream.scheduler.state.users import NEVER, Rows
from pdma_stream.service.log.packing import pack
from pdma_stream.service.removal.stored import Saved, Stored
from pdma_stream.service.setup import Setup
from pdma_stream.service.topics import CHECKPOINTS, ROUTER_CHECKPOINTS
from pdma_stream.wire.metadata import exists

_OF_A_SERVICE = (
    *("present", "station", "host", "host_time", "first_report_time", "kept_on", "kept_until", "manual_time"),
    *("command_time", "command_end_time", "command_source", "command_target", "command_reason"),
)


class Salvage:
    def __init__(self, whole: State, file_links: Links, failed: Set[str] = frozenset()) -> None:
        """A move that a checkpoint has in flight counts as done, unless its id is among the `failed`."""
        self._whole, self._file_links, self._failed = whole, file_links, failed
        self.complete: set[str] = set()
        """The topics of which every region's checkpoint was read. Either knows all users' needs."""
        self.closed = NEVER
        self.routers: list[Saved] = []

    async def read(self, setup: Setup, producer: AIOKafkaProducer, reader: AIOKafkaConsumer) -> None:
        stored = Stored(setup, producer, reader)
        for topic in (CHECKPOINTS, ROUTER_CHECKPOINTS):
            if not await exists(reader, setup.topics[topic]):
                continue
            missing: set[str] | None = None
            for number in sorted(await producer.partitions_for(setup.topics[topic])):
                with suppress(StateError, KeyError, TypeError, ValueError):
                    saved = await stored.checkpoint(number, topic)
                    state = snapshot.restore(saved["state"])
                    if missing is not None and state.region not in missing:
                        continue  # It is left over from a time with more regions.
                    missing = (set(state.network.regions) if missing is None else missing) - {state.region}
                    self._take_input(state)
                    if topic == ROUTER_CHECKPOINTS:
                        self.routers.append(saved)
                    else:
                        self._take_region(state, saved)
                        async for _, record in stored.log_after(saved, number):
                            self._take_hand_overs(record)
            if missing == set():
                self.complete.add(topic)

    def _take_input(self, stored: State) -> None:
        """With the users' last positions, since an open session may never give another."""
        for events in stored.inbox.peek():
            if isinstance(events, UserEvents) and events.keeps_user:
                stored.apply(events)
        self._whole.users.take_newer_input(self._rows(stored))

    def _rows(self, stored: State) -> Rows:
        network = self._whole.network
        return renumbered(stored.users.rows(), network.renumbering(stored.network.stations.id), network)

    def _take_region(self, stored: State, saved: Saved) -> None:
        whole, users = self._whole, stored.users
        self.closed = max(self.closed, stored.closed)
        users.host[users.arrival_time > NEVER] = users.target[users.arrival_time > NEVER]
        for flight in stored.flights.by_id.values():
            if flight.id not in self._failed:
                users.host[users.row_of[flight.user]] = flight.target
        self._take_services(self._rows(stored))
        for fields in saved["own"].get("letters", ()):
            self._take_hand_overs(from_fields(fields))

        links, file_links = stored.network.own_links(), Links(**saved["file_links"])
        if pack(file_links.columns()) != pack(self._file_links.columns()):
            links = snapshot.without(links, file_links)
        whole.network.set_links(snapshot.known_only(links, whole.network))
        whole.network.set_states(snapshot.known_only(stored.network.standing_states(), whole.network))
        moved_to = whole.network.renumbering(stored.network.stations.id)[:-1]
        whole.power.fill(stored.power.columns(), np.where(stored.network.own_edge, moved_to, NONE))
        whole.controls.freeze = max(whole.controls.freeze, stored.controls.freeze)

    def _take_hand_overs(self, record: object) -> None:
        """A service that is on its way between two regions is in neither's state."""
        for hand_over in _hand_overs_in(record):
            if hand_over.users:
                rows = from_handed_over(self._whole, hand_over.users)
                self._whole.users.take_newer_input(rows)
                self._take_services(rows)

    def _take_services(self, theirs: Rows) -> None:
        """Of two rows for one user, the one with the later command counts."""
        users = self._whole.users
        at = users.rows_for(theirs["id"])
        is_newer = theirs["command_time"] > users.command_time[at]
        is_newer |= (theirs["command_time"] == users.command_time[at]) & (users.host[at] == NONE)
        for name in _OF_A_SERVICE:
            getattr(users, name)[at[is_newer]] = theirs[name][is_newer]


def _hand_overs_in(record: object) -> Iterator[HandOver]:
    if isinstance(record, Grants):
        yield from record.hand_overs
    elif isinstance(record, HandOver):
        yield record
