"""Reads each topic once, and writes its events as they come. Memory grows with the users, not with time."""

import json
import math
import sqlite3
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from aiokafka.errors import KafkaError

from pdma_stream.arrays import Floats
from pdma_stream.errors import BrokerError, InputError, PdmaError
from pdma_stream.events import FILE_KINDS, KINDS, Acks, Events, Placements, Positions, ServerStates
from pdma_stream.notation import utc
from pdma_stream.service.ingress.decode import Decoder
from pdma_stream.service.recording.arrival import Arrival
from pdma_stream.service.recording.deployment import as_deployed, as_toml, stored_configuration
from pdma_stream.service.recording.ledger import Kind, Ledger
from pdma_stream.service.recording.losses import described
from pdma_stream.service.recording.outputs import commands_in, marks_in, ticks_in
from pdma_stream.service.recording.period import Period
from pdma_stream.service.recording.pseudonyms import Pseudonyms, in_new_order
from pdma_stream.service.recording.snapshot import Losses, Snapshot, snapshot_of
from pdma_stream.service.setup import Setup
from pdma_stream.traces.folder import RECORDED_LOSSES, RECORDED_SETTINGS
from pdma_stream.traces.write import TableWriter, write_table
from pdma_stream.wire.refusals import as_refusal


@dataclass
class Recorded:
    rows: Counter[str] = field(default_factory=Counter)
    """By table."""
    first_time: float = math.inf
    last_time: float = -math.inf
    """These two are of the positions that were written."""
    left_out: defaultdict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    """By topic and reason, the events that a worker rejects too, and the commands that cannot be used."""
    missing: list[str] = field(default_factory=list)
    """The topics that do not exist."""
    expired: list[str] = field(default_factory=list)
    """The topics that have lost messages to their retention."""
    losses: list[str] = field(default_factory=list)
    """A sentence for each part that could not be read."""
    has_stored_settings: bool = False
    what_if_from: float | None = None
    """Where a what-if should begin, if the first ticks know of no service."""


async def record(setup: Setup, folder: Path, *, pseudonymize: bool = False) -> Recorded:
    """Write the scenario into this folder, which exists and is empty."""
    try:
        async with snapshot_of(setup.connection, setup.topics, ["ticks", "commands", *KINDS]) as snapshot:
            _check_positions(setup, snapshot.losses[Positions.name])
            if stored := await stored_configuration(setup):
                setup = as_deployed(setup, stored)
            with (
                TemporaryDirectory(dir=folder) as scratch,
                closing(Ledger(Path(scratch) / "ledger.sqlite", setup.settings)) as ledger,
                closing(_Recorder(setup, snapshot, ledger, folder, pseudonymize)) as recorder,
            ):
                recorder.recorded.has_stored_settings = stored is not None
                await recorder.run()
    except KafkaError as error:
        address = setup.connection.address
        raise as_refusal(error) or BrokerError(f"Kafka at {address} fails: {error}") from None
    except sqlite3.OperationalError as error:
        raise PdmaError(f"cannot sort the commands on disk, beside --out or in TMPDIR: {error}") from None
    recorded = recorder.recorded
    recorded.missing = [setup.topics[name] for name, loss in snapshot.losses.items() if loss.is_missing]
    recorded.expired = [setup.topics[name] for name, loss in snapshot.losses.items() if loss.expired]
    recorded.losses = list(described(snapshot.losses, setup.topics))
    write_table(setup.configuration.stations, folder / "stations.csv")
    (folder / RECORDED_SETTINGS).write_text(as_toml(setup.settings), encoding="utf-8")
    losses = {
        "expired": [name for name, loss in snapshot.losses.items() if loss.expired],
        "denied": [name for name, loss in snapshot.losses.items() if loss.is_denied],
        "details": recorded.losses,
    }
    (folder / RECORDED_LOSSES).write_text(json.dumps(losses, indent=2) + "\n", encoding="utf-8")
    return recorded


def _check_positions(setup: Setup, losses: Losses) -> None:
    """Any other topic can be done without."""
    topic = setup.topics[Positions.name]
    if losses.is_missing:
        raise InputError(
            f"there is no topic {topic}, so there is nothing to record; check --broker and --prefix"
        )
    if losses.is_denied:
        raise BrokerError(f"Kafka refuses us {topic}: a recording needs the right Read on it")


class _Recorder:
    def __init__(
        self, setup: Setup, snapshot: Snapshot, ledger: Ledger, folder: Path, pseudonymize: bool
    ) -> None:
        self._setup, self._snapshot, self._ledger, self._folder = setup, snapshot, ledger, folder
        self._stations, self._period = setup.configuration.stations.ids(), Period(setup.settings)
        self._pseudonyms = Pseudonyms(setup.settings) if pseudonymize else None
        self._files, self._writers = ExitStack(), dict[str, TableWriter]()
        self._first_fix, self._last_fix = math.inf, -math.inf
        """These two are of all positions, in the period or not."""
        self.recorded = Recorded()

    def close(self) -> None:
        self._files.close()

    async def run(self) -> None:
        ledger, period, settings = self._ledger, self._period, self._setup.settings
        await self._read_outputs()
        links = self._setup.configuration.links
        unknown = list(links.faults(self._stations))  # The workers' file may name stations that ours lacks.
        self._write(period.within(links[np.delete(np.arange(len(links)), unknown)]))
        arrival = Arrival(ledger, settings)
        for kind in KINDS.values():
            async for events, sent in self._events(kind, arrival):
                self._take(arrival.restamped(events, sent), sent)
            if kind is Positions:
                self._check_period()

        is_known = self.recorded.has_stored_settings or "enabled" in settings.acks.model_fields_set
        losses = (self._snapshot.losses[name] for name in ("commands", Placements.name))
        ledger.settle(
            self._last_fix,
            assumes_acks=settings.acks.enabled if is_known else ledger.has_acks,
            lacks_beginning=any(each.expired for each in losses),
        )
        for placements in ledger.placements():
            self._write(period.within(placements))
        for commands in ledger.commands(period.start, period.last_tick):
            self._write(commands)
        for events in period.carried():
            self._write(events)
        known_from = ledger.first_service_time() // settings.time.interval_s * settings.time.interval_s
        if self.recorded.first_time < known_from <= self.recorded.last_time:
            self.recorded.what_if_from = known_from

    async def _read_outputs(self) -> None:
        """Advice is on a topic of its own, which is never read."""
        async for messages in self._snapshot.read("ticks"):
            self._ledger.add_ticks(ticks_in(messages))
        async for messages in self._snapshot.read("commands"):
            commands, sent = commands_in(messages, self._stations)
            self._ledger.add_commands(self._renamed(commands), sent)
            self._leave_out("commands", "unusable", len(messages) - len(commands))

    async def _events(self, kind: type[Events], arrival: Arrival) -> AsyncIterator[tuple[Events, Floats]]:
        """Those that a worker accepts, and when each was sent."""
        decoder = Decoder(kind, self._stations, self._setup.settings)
        async for messages in self._snapshot.read(kind.name):
            if kind is Positions:
                self._ledger.add_marks(marks_in(messages))
            decoded = decoder.decode((message.offset, message.value) for message in messages)
            for (_, reason), count in decoded.rejected.items():
                self._leave_out(kind.name, reason, count)
            places = np.searchsorted([message.offset for message in messages], decoded.offsets)
            events = decoded.events
            sent = np.array([message.timestamp / 1000 for message in messages])[places]
            is_ahead = arrival.were_in_the_future(events, sent)
            if isinstance(events, Acks):  # A time that cannot be used never costs the ack.
                events.time[is_ahead] = np.nan
            elif is_ahead.any():
                self._leave_out(kind.name, "future", int(is_ahead.sum()))
                events, sent = events[~is_ahead], sent[~is_ahead]
            yield self._renamed(events), sent

    def _renamed(self, events: Kind) -> Kind:
        return self._pseudonyms.replaced(events) if self._pseudonyms else events

    def _take(self, events: Events, sent: Floats) -> None:
        match events:
            case Acks():
                self._ledger.add_acks(events, sent)
            case Placements():
                self._ledger.add_reports(events)
            case ServerStates():
                self._ledger.add_server_states(events)
            case Positions():
                self._first_fix = events.time.min(initial=self._first_fix)
                self._last_fix = events.time.max(initial=self._last_fix)
        if events.name in FILE_KINDS and not isinstance(events, Placements):  # Those come from the ledger.
            self._write(self._period.within(events))

    def _check_period(self) -> None:
        losses, topic = self._snapshot.losses[Positions.name], self._setup.topics[Positions.name]
        _check_positions(self._setup, losses)
        if self.recorded.rows[Positions.name]:
            return
        causes = list(described({Positions.name: losses}, self._setup.topics))
        if rejected := self.recorded.left_out.get(topic):
            causes.append(f"{rejected.total():,} were rejected, most as {rejected.most_common(1)[0][0]}")
        if self._first_fix == math.inf:
            raise InputError("; ".join([f"{topic} holds no usable position", *causes]))
        extent = f"they run from {utc(self._first_fix)} to {utc(self._last_fix)}"
        raise InputError("; ".join([f"no position on {topic} is between --from and --to", extent, *causes]))

    def _leave_out(self, name: str, reason: str, count: int) -> None:
        if count:
            self.recorded.left_out[self._setup.topics[name]][reason] += count

    def _write(self, events: Events) -> None:
        if not len(events):
            return
        recorded, name = self.recorded, events.name
        if isinstance(events, Positions):
            recorded.first_time = events.time.min(initial=recorded.first_time)
            recorded.last_time = events.time.max(initial=recorded.last_time)
        if self._pseudonyms:
            events = in_new_order(events)
        if name not in self._writers:
            writer = TableWriter(self._folder / f"{name}.csv", events.column_names())
            self._writers[name] = self._files.enter_context(closing(writer))
        self._writers[name].add(events)
        recorded.rows[name] += len(events)
