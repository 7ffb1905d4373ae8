"""One round of ingress: fetch, decode, append the events, and close a tick if it is due.

A round's batches are on the broker before the tick that they complete is closed.
"""

import asyncio
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from operator import attrgetter

import numpy as np
from aiokafka import ConsumerRecord

from pdma_stream.events import KINDS, Acks, Links, Positions
from pdma_stream.scheduler.regions.router import names_users, router_of
from pdma_stream.scheduler.regions.unlinked import Unlinked
from pdma_stream.service.ingress.ack_times import drop_wall_clock_times
from pdma_stream.service.ingress.clock import EventClock, kind_of
from pdma_stream.service.ingress.decode import Decoded, Decoder
from pdma_stream.service.ingress.feed import TAIL_FIXES, Feed, FeedKind
from pdma_stream.service.ingress.live_clock import LiveClock
from pdma_stream.service.ingress.partitions import Fetched, InputPartitions
from pdma_stream.service.ingress.rejections import RejectionReporter
from pdma_stream.service.log.admission import is_limited
from pdma_stream.service.log.input_offsets import InputStateMachine
from pdma_stream.service.log.records import Backlog, Batch, Close, FirstLinks, Progress, Record
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.setup import Setup
from pdma_stream.wire.topics import CLOCK_INPUTS, REPORT_INPUTS
from pdma_stream.wire.transfer import size_of

log = logging.getLogger(__name__)

_MOST_RECORDS_AHEAD = 100  # As many of the largest fit in the agent's queue.
_MOST_TICKS_AHEAD_OF_OTHERS = 8
_MOST_BACKLOG_EVENTS = 500_000
_MOST_TAIL_BYTES = 2_000_000
_MOST_BYTES_AT_ONCE = 1_000_000
_PAUSE_S = 0.001
_REJECTION_SHOWN_S = 600


class Rounds:
    def __init__(
        self,
        setup: Setup,
        runner: PartitionRunner[InputStateMachine],
        partitions: InputPartitions,
        reporter: RejectionReporter,
        has_work: Callable[[], bool],
    ) -> None:
        """Nothing may be computed in the runner's machine meanwhile."""
        self._setup, self._runner, self._partitions = setup, runner, partitions
        self._reporter, self._has_work = reporter, has_work
        self._number, self._count = runner.log.partition, len(setup.regions)
        machine, settings, self._settings = runner.machine, setup.settings, setup.settings
        self._stations = setup.configuration.stations.ids()
        self._decoders = {
            setup.topics[name]: Decoder(kind, self._stations, settings) for name, kind in KINDS.items()
        }
        progress = {name: machine.sources.get(name, Progress()) for name in partitions.offsets}
        closed, has_crowd = machine.closed_by(self._number), len(machine.known_users()) > 1
        self._clock = EventClock(progress, settings, closed, machine.watermark, has_crowd)
        self._live_clock, self._feed = LiveClock(settings), Feed(settings)
        self._kind = FeedKind.REPLAY
        self.unmarked: list[str] = []
        """The partitions whose mark the first tick waits for."""
        self.rejected_at, self.rejected_topic = -math.inf, setup.topics["rejected"]
        self.rejected_since = -math.inf
        """When the rejections began that `pdma status` still shows."""
        self._tardy_users: set[str] = set()
        """Those with a position, since the last close, that was over an interval older than that."""
        self._tardy_lead = 0
        """How many more such positions there were than others."""
        self._complete_at = -math.inf
        self._seen_up_to: dict[str, int] = {}
        self._unclosed_events, self._has_just_closed = 0, False
        self._unlinked = Unlinked()
        """What we have told the routers since we began."""

    async def look_at_the_end(self) -> None:
        """Only the end of a backlog tells whether its ticks are to be run."""
        if self._runner.machine.is_live or self._settings.clock.feed == "replay":
            return
        messages = []
        for partition, name in self._partitions.names.items():
            if partition.topic == self._setup.topics[Positions.name]:
                last = await self._partitions.last_messages(partition, TAIL_FIXES, _MOST_TAIL_BYTES)
                self._seen_up_to[name] = last[-1].offset + 1 if last else 0
                messages += last
        messages.sort(key=attrgetter("timestamp"))
        decoder = Decoder(Positions, self._stations, self._settings)
        end = decoder.decode((message.offset, message.value) for message in messages)
        last_times = end.events.columns()["time"][-TAIL_FIXES:]
        is_marked = self._feed.marks_rule(end.mark, np.median(last_times) if len(last_times) else -math.inf)
        is_marked &= not self._feed.is_stray(end.mark, self._runner.machine, time.time())
        self._feed.hear(end.events, end.mark if is_marked else -math.inf, time.time())

    async def run_one(self) -> None:
        clock = self._clock
        clock.watermark = max(clock.watermark, self._runner.machine.watermark)
        read = [(fetched, await self._read(fetched)) for fetched in await self._fetch()]
        has_marks = self._judge_feed()
        if self._kind is FeedKind.REPLAY and clock.closed > -math.inf:
            reached = clock.closed + 2 * self._settings.time.interval_s
            for fetched, decoded in read:
                if isinstance(decoded.events, Acks):
                    drop_wall_clock_times(decoded.events, decoded.offsets, fetched.messages, reached)
        await self._forward(read, self._feed.mark if has_marks else -math.inf)

        close = await (
            self._close_by_events() if self._kind is FeedKind.REPLAY else self._close_by_wall_clock()
        )
        self._has_just_closed = close is not None
        if close:
            self._unclosed_events = self._tardy_lead = 0
            self._tardy_users.clear()
            await self._runner.broadcast(close)
        self._partitions.pause_only(clock.too_far_ahead() if self._kind is FeedKind.REPLAY else set())
        await self._runner.until_applied(but_for=_MOST_RECORDS_AHEAD)

    async def _fetch(self) -> list[Fetched]:
        """Nothing while other ingresses lag in a replay, since routers hold all that comes before a close."""
        others = (number for number in range(self._count) if number != self._number)
        slowest = min(map(self._runner.machine.closed_by, others), default=math.inf)
        is_ahead = self._clock.closed > slowest + _MOST_TICKS_AHEAD_OF_OTHERS * self._settings.time.interval_s
        wait_ms = self._setup.layout.fetch_wait_ms // 2
        if not self._partitions.names or (is_ahead and self._kind is FeedKind.REPLAY):
            await asyncio.sleep(wait_ms / 1000)
            return []
        return await self._partitions.fetch(0 if self._has_just_closed else wait_ms)

    async def _read(self, fetched: Fetched) -> Decoded:
        decoder, parts = self._decoders[fetched.partition.topic], []
        for messages, size in _in_pieces(fetched.messages):
            parts.append(decoder.decode((message.offset, message.value) for message in messages))
            if size > _MOST_BYTES_AT_ONCE / 4:
                await asyncio.sleep(_PAUSE_S)  # Probes, heartbeats and other regions get their turn.
        self._hear(fetched, decoded := Decoded.concat(parts))
        return decoded

    def _hear(self, fetched: Fetched, decoded: Decoded) -> None:
        if fetched.is_made_anew:
            self._clock.rewind(fetched.name)
            self._live_clock.reset()
            self._seen_up_to.pop(fetched.name, None)
        now, is_latest = time.time(), fetched.end > self._seen_up_to.get(fetched.name, 0)
        mark = decoded.mark
        is_stray = self._is_live(is_latest) or self._feed.is_stray(mark, self._runner.machine, now)
        if mark > -math.inf and decoded.events.name in CLOCK_INPUTS and is_stray:
            log.warning("a mark on %s is ignored, since the feed is live", fetched.partition.topic)
            mark = -math.inf
        self._clock.hear(fetched.name, decoded.events, mark, fetched.end, now)
        self._feed.hear(decoded.events, mark, now, is_latest=is_latest)
        self._unclosed_events += len(decoded.events)
        self._note_trouble(decoded)

    def _is_live(self, is_latest: bool) -> bool:
        """Before the first live tick, marks in a backlog may still show that it is a replay."""
        is_running = self._runner.machine.is_live and self._settings.clock.feed != "replay"
        return is_running or (self._kind is FeedKind.LIVE and is_latest)

    def note_rejection(self) -> None:
        if not self.has_rejected_lately:
            self.rejected_since = time.time()
        self.rejected_at = time.time()

    @property
    def has_rejected_lately(self) -> bool:
        return time.time() - self.rejected_at < _REJECTION_SHOWN_S

    def _note_trouble(self, decoded: Decoded) -> None:
        if decoded.rejections:
            self.note_rejection()
        if isinstance(fixes := decoded.events, Positions):
            is_tardy = fixes.time < self._clock.closed - self._settings.time.interval_s
            self._tardy_users.update(fixes.user[is_tardy].tolist())
            self._tardy_lead += int(is_tardy.sum() - (~is_tardy).sum())

    @property
    def is_replaying_the_past(self) -> bool:
        """A few devices with slow clocks do not count."""
        state = self._runner.machine.state
        is_most = self._tardy_lead > 0 and len(self._tardy_users) > max(
            1, len(state.users) / 2 if state else 0
        )
        return is_most and self._kind is FeedKind.REPLAY

    def _judge_feed(self) -> bool:
        """Returns whether our own marks rule it."""
        now, was_live = time.time(), self._kind is FeedKind.LIVE
        reached = min(now, max(self._clock.reported(now), self._clock.closed))
        self._kind = self._feed.kind(self._runner.machine, reached, now)
        if self._kind is FeedKind.REPLAY:
            self._clock.update(now)
            self._live_clock.reset()
        if was_live != (self._kind is FeedKind.LIVE):
            log.info(
                "marks close the ticks" if was_live else "the feed is live: the wall clock closes the ticks"
            )
        return self._kind is FeedKind.REPLAY and self._feed.marks_rule(self._feed.mark, reached)

    def _first_tick_after(self, now: float) -> float:
        """Infinite while placements or needs are awaited. A live tick must be late enough to see them."""
        if not self._settings.clock.await_reports or self._clock.closed > -math.inf:
            return -math.inf
        marks = {
            name: self._clock.passed(name)
            for name in self._partitions.offsets
            if kind_of(name) in REPORT_INPUTS
        }
        unmarked = [name for name, mark in marks.items() if mark == -math.inf]
        if unmarked and not self.unmarked:
            log.info("the first tick waits for a mark on %s (clock.await_reports)", ", ".join(unmarked))
        self.unmarked = unmarked
        if marks and not unmarked and self._complete_at == -math.inf:
            self._complete_at = max(now, *marks.values())
        return math.inf if unmarked else self._complete_at

    async def _close_by_events(self) -> Close | None:
        if self._first_tick_after(time.time()) == math.inf:
            return None
        if needed := self._clock.needing_ends():
            self._clock.found_ends(await self._partitions.ends(needed))
        tick = self._clock.close(time.time())
        return None if tick is None else Close(tick, self._number)

    async def _close_by_wall_clock(self) -> Close | None:
        clock, now = self._live_clock, time.time()
        is_behind = clock.due(now) > self._clock.closed + self._settings.time.interval_s
        if is_behind and self._unclosed_events > _MOST_BACKLOG_EVENTS:
            self._unclosed_events = 0
            await self._runner.broadcast(Backlog(clock.due(now)))
        if clock.due(now) <= self._first_tick_after(now) or self._kind is FeedKind.UNDECIDED:
            return None
        if clock.needs_ends(self._clock.closed, now):
            await self._runner.until_applied()  # Ticks that take too long merge, and do not queue up.
            asked_at = time.time()
            clock.found_ends(await self._partitions.ends(self._partitions.offsets), asked_at)
        if (tick := clock.close(self._partitions.offsets, now := time.time())) is None:
            return None
        self._clock.note_closed(tick)
        return Close(tick, self._number, now, self._has_work())

    async def _forward(self, read: list[tuple[Fetched, Decoded]], mark: float) -> None:
        # Rejections go first: once a batch is in the log, its messages are never read again.
        await self._reporter.report((fetched.partition, decoded.rejections) for fetched, decoded in read)
        batches: defaultdict[int, list[Record]] = defaultdict(list)
        for fetched, decoded in read:
            if isinstance(decoded.events, Links) and self._count > 1:
                await self._tell_routers_of_first(decoded.events)
            numbers = router_of(decoded.events, self._count)
            is_of_users, has_limit = names_users(decoded.events), is_limited(decoded.events)
            for number in range(self._count) if is_of_users else {0, self._number}:
                is_ours, rows = number == self._number, numbers == number
                rejected = decoded.rejected if is_ours else {}
                batch = Batch(
                    fetched.name,
                    fetched.start,
                    Progress(fetched.epoch, fetched.end, self._clock.passed(fetched.name)),
                    self._clock.watermark,
                    self._setup.configuration.digest,
                    decoded.events[rows],
                    decoded.offsets[rows],
                    np.array([offset for offset, _ in rejected], np.int64),
                    np.array([reason for _, reason in rejected], object),
                    mark,
                    fetched.expired if is_ours else 0,
                    np.array(list(rejected.values()), np.int64),
                    self._settings.input.max_users if has_limit else None,
                    decoded.indices[rows].astype(np.int32) if has_limit else None,
                )
                batches[number].append(batch)
        await self._runner.append_by_partition(batches)

    async def _tell_routers_of_first(self, links: Links) -> None:
        """This goes before the links' batch, for the same reason as rejections do."""
        if len(first := self._unlinked.note(links, self._setup.configuration.stations)):
            await self._runner.broadcast(FirstLinks(first))


def _in_pieces(messages: list[ConsumerRecord]) -> Iterator[tuple[list[ConsumerRecord], int]]:
    """Each with its size. They are parsed one by one, since parsed junk takes thirty times its size."""
    start = size = 0
    for end, more in enumerate(map(size_of, messages)):
        if size and size + more > _MOST_BYTES_AT_ONCE:
            yield messages[start:end], size
            start, size = end, 0
        size += more
    yield messages[start:], size
