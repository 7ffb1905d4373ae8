"""The scheduler of one region among several."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

from pdma_stream.arrays import NONE
from pdma_stream.events import FORGET
from pdma_stream.model.results import TickResult
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.plan import Policy
from pdma_stream.scheduler.regions import held_stations
from pdma_stream.scheduler.regions.border import Border
from pdma_stream.scheduler.regions.messages import (
    Crossing,
    Grants,
    HandOver,
    Message,
    Report,
    RoutedEvents,
)
from pdma_stream.scheduler.regions.reports import report, take_grants
from pdma_stream.scheduler.regions.stored_messages import as_fields, from_fields
from pdma_stream.scheduler.state.presence import LiveInterval, Silence
from pdma_stream.scheduler.state.snapshot import known_only
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.tick import run_tick

_EXCHANGE, _FIRST_ROUTER = "#exchange", 0


class Step(NamedTuple):
    """What is to be sent after a tick: a report or, without an exchange, a hand-over to each region."""

    result: TickResult
    hand_overs: dict[str, HandOver]
    report: Report | None


class RegionScheduler:
    """A tick waits for every router, and for the exchange's answer to the tick before.

    So the order in which messages come changes nothing. The ticks of format 2 have no exchange. There every
    region writes to every other, and waits for those that it shares users with.
    """

    def __init__(self, state: State, policy: Policy, saved: Mapping[str, Any] | None = None) -> None:
        saved = saved or {}
        self.state, self._policy = state, policy
        self.border = Border.restore(saved["border"]) if saved else Border()
        self._routed: defaultdict[float, list[RoutedEvents]] = defaultdict(list)
        self._ticks: set[int] = set()
        self._hand_overs: list[HandOver] = []
        self._grants: dict[float, Grants] = {}
        self._exchange_after: float = saved.get("exchange_after", math.inf)
        """The ticks after this time have an exchange."""
        self._first_link_time: float = saved.get("first_link_time", math.inf)
        self._down_shares: list[tuple[float, float]] = saved.get("down_shares", [])
        """Those of `RoutedEvents.down_shares` that are for later ticks."""
        for fields in saved.get("letters", []):
            self._keep(from_fields(fields))
        self._latest: dict[str, float] = saved.get("latest", {})
        """The time of the last message from each region, the exchange, and each router as "#0" and so on."""
        self.slow: set[str] = set(saved.get("slow", ()))
        """Without an exchange, the regions that are not waited for until they have caught up."""

    def save(self) -> dict[str, Any]:
        messages: list[Message] = [*self._hand_overs, *self._grants.values()]
        messages += chain.from_iterable(self._routed.values())
        return {
            "border": self.border.save(),
            "letters": [as_fields(message) for message in messages],
            "latest": self._latest,
            "slow": sorted(self.slow),
            "exchange_after": self._exchange_after,
            "first_link_time": self._first_link_time,
            "down_shares": self._down_shares,
        }

    def receive(self, message: RoutedEvents | HandOver | Grants) -> None:
        """One that was received before is ignored."""
        if isinstance(message, RoutedEvents):
            sender = f"#{message.router}"
        else:
            sender = message.sender if isinstance(message, HandOver) else _EXCHANGE
        if message.time > self._heard_from(sender):
            self._latest[sender] = message.time
            self._keep(message)

    def _keep(self, message: Message) -> None:
        if isinstance(message, HandOver):
            self._hand_overs.append(message)
        elif isinstance(message, Grants):
            self._grants[message.time] = message
        elif isinstance(message, RoutedEvents):
            self._routed[message.since].append(message)
            if message.is_tick and message.time > self.state.closed:
                self._ticks.add(message.time)
            if message.has_exchange and message.router == _FIRST_ROUTER:
                self._exchange_after = min(self._exchange_after, message.since)

    def waiting_for(self) -> tuple[int, set[str]] | None:
        """The next tick, if all its events have come, and the regions that it may give up waiting for."""
        time = min(self._ticks, default=None)
        if time is None or time > self._routed_up_to():
            return None
        if self._has_reported():
            return time, set()
        return time, self._behind(self.border.neighbours()) - self.slow

    def _has_reported(self) -> bool:
        return self.state.last_tick_time is not None and self.state.last_tick_time > self._exchange_after

    def give_up(self, time: int) -> None:
        if (waiting := self.waiting_for()) and waiting[0] == time:
            self.slow |= waiting[1]

    def step(self, until: float = math.inf) -> Step | None:
        if not (waiting := self.waiting_for()):
            if not self._ticks:
                time_passed = min(until, self._routed_up_to())
                self._note_crossings(due := self._take_routed(time_passed))  # So a silence takes no memory.
                if _live_interval(due):
                    self.state.close(time_passed, is_live=True)
            return None
        time, missing = waiting
        lacks_answer = self._has_reported() and self.state.last_tick_time not in self._grants
        if missing or lacks_answer or time > until:
            return None
        return self._run_tick(time)

    def _run_tick(self, time: int) -> Step:
        state, border = self.state, self.border
        self.slow = self._behind(self.slow) if time <= self._exchange_after else set()
        self._ticks.remove(time)
        grants = None if state.last_tick_time is None else self._grants.pop(state.last_tick_time, None)
        hand_overs = [hand_over for hand_over in self._hand_overs if hand_over.time < time]
        self._hand_overs = [hand_over for hand_over in self._hand_overs if hand_over.time >= time]
        if grants:
            hand_overs += grants.hand_overs
            named = Stations.concat([grants.stations, *(hand_over.stations for hand_over in hand_overs)])
            named = held_stations.retire_unknown(state, named)
            held_stations.keep_surroundings(state)
            # A late region's links are missing from the paths, so the old paths stand.
            held_stations.renew(state, [named], grants.paths, keeps_old=bool(grants.late))
        border.receive(state, sorted(hand_overs, key=attrgetter("time", "sender")), grants)
        due = self._take_routed(time)
        border.count_hosted(state, time)
        self._note_crossings([routed for routed in due if routed.time < time])
        if time > self._exchange_after:  # Not sooner, as the hand-overs of format 2 bring no stations along.
            held_stations.keep_surroundings(state)
        if self._first_link_time < time:
            held_stations.note_links_given(state.network)
        take_grants(state, grants)

        crossings = [crossing for routed in due if routed.time == time for crossing in routed.crossings]
        awaited, leaving = border.awaited.keys(), border.leaving | self._not_to_place(crossings)
        state.can_borrow = time > self._exchange_after
        result = run_tick(state, self._policy, time, awaited, leaving, _live_interval(due))

        border.forget([outcome.user for outcome in result.outcomes if outcome.action == FORGET])
        border.note_crossings(state, crossings)
        handed_to = border.choose_handed(state)
        if not state.can_borrow:
            return Step(result, border.send(state, handed_to), None)
        # The report comes first, while the doubts that are handed on still hold their room.
        our_report = report(state, border.hosting.listed(), handed_to, result.commands)
        sent = border.send(state, handed_to)
        with_business = {name: hand_over for name, hand_over in sent.items() if not hand_over.is_empty}
        return Step(result, {}, replace(our_report, hand_overs=with_business))

    def _note_crossings(self, between_ticks: list[RoutedEvents]) -> None:
        """A change of needs or a placement can change a user's region without any tick."""
        if crossings := [crossing for routed in between_ticks for crossing in routed.crossings]:
            self.border.note_crossings(self.state, crossings)

    def _not_to_place(self, crossings: list[Crossing]) -> set[str]:
        """A pinned service would stay here for good, though its user has come back somewhere else."""
        users = self.state.users
        rows = {
            c.user: users.row_of[c.user]
            for c in crossings
            if c.user in users.row_of and c.source == self.state.region
        }
        return {user for user, row in rows.items() if users.pinned[row] and users.host[row] == NONE}

    def begin_after(self, time: float) -> None:
        """For a recovered state. Or a change of configuration would wait for the routers' next messages."""
        self._latest |= {f"#{number}": time for number in range(len(self.state.network.regions))}

    def has_reached(self, time: float) -> bool:
        """Whether every tick up to this time has run."""
        return self._routed_up_to() >= time and all(tick > time for tick in self._ticks)

    def _take_routed(self, until: float) -> list[RoutedEvents]:
        """Also those that only begin before `until`: their router had no tick then, but others did."""
        times = [since for since in self._routed if since < until]
        due = [routed for time in times for routed in self._routed.pop(time)]
        due.sort(key=lambda routed: (routed.time, routed.router))
        held_stations.add(self.state, [routed.stations for routed in due])
        self._first_link_time = min([self._first_link_time, *(routed.first_link_time for routed in due)])
        for events in (events for routed in due for events in routed.events):
            self.state.inbox.add(events, until)
        for events in self.state.inbox.take(until):
            self.state.apply(known_only(events, self.state.network))
        for routed in due:
            self.border.take_claims_and_copies(self.state, routed)
            self.state.needs_marked = max(self.state.needs_marked, routed.needs_marked)
            self._down_shares += routed.down_shares
            if (routed.is_tick or routed.crossings) and routed.time > until:
                rest = replace(routed, events=[], claims=[], copies=[], down_shares=[])
                self._keep(replace(rest, since=routed.time - 1))
        for tick, share in self._down_shares:
            if tick <= until:
                self.state.routed_down_share = share
        self._down_shares = [each for each in self._down_shares if each[0] > until]
        return [routed for routed in due if routed.time <= until]

    def _heard_from(self, sender: str) -> float:
        return self._latest.get(sender, -math.inf)

    def _routed_up_to(self) -> float:
        return min(self._heard_from(f"#{number}") for number in range(len(self.state.network.regions)))

    def _behind(self, regions: set[str]) -> set[str]:
        previous = -math.inf if self.state.last_tick_time is None else self.state.last_tick_time
        return {name for name in regions - {self.state.region} if self._heard_from(name) < previous}


def _live_interval(due: list[RoutedEvents]) -> LiveInterval | None:
    """What all routers saw together. None in a replay."""
    by_router = {routed.router: routed.live for routed in due if routed.live}.values()
    if not by_router:
        return None
    silent, users = (
        sum(each.silence.silent for each in by_router),
        sum(each.silence.users for each in by_router),
    )
    return LiveInterval(any(each.has_positions for each in by_router), Silence(silent, users))
