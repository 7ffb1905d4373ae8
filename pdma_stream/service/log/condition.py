"""What is wrong in a region after a tick, and since when."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.model.results import Drain, TickFigures, TickResult
from pdma_stream.scheduler.drains import drains_of
from pdma_stream.scheduler.learning.staleness import Staleness
from pdma_stream.scheduler.moves.holds import BORROWING, PINNED, STARTING
from pdma_stream.scheduler.state.controls import Freeze
from pdma_stream.scheduler.state.network import DOWN, DRAINING
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server

# These are the thresholds of the alerts PdmaLateUsers and PdmaMovesFailing.
_MANY_LATE, _MANY_FAILED = 0.25, 0.1
_MOVES_JUDGED_TICKS, _SLOW_MOVES_SHOWN_TICKS = 5, 10


class Summary(NamedTuple):
    """What is waiting or stuck."""

    freeze: Freeze | None = None
    down: tuple[str, ...] = ()
    down_share: float | None = None
    """None unless failover waits for it."""
    overloaded: tuple[str, ...] = ()
    unserved: int = 0
    """Without those whose first placement is on its way."""
    late: int = 0
    """Served users who are still late after the tick's moves."""
    unanswered: int = 0
    stuck_drains: tuple[Drain, ...] = ()
    """Those that anything but pinned services blocks."""
    held_releases: int = 0
    pinned_on_draining: int = 0
    blocked_drains: tuple[str, ...] = ()
    """The draining servers that still host a pinned service."""
    outside_zones: int = 0
    lacking_needs: int = 0
    misplaced: int = 0
    stale: Staleness = Staleness()
    has_made_up_links: bool = False

    @classmethod
    def of(cls, state: State) -> Self:
        users, network, ids = state.users, state.network, state.network.stations.id
        blocking = users.pinned & network.is_in(DRAINING, users.host)
        is_down, communication_ms = network.state == DOWN, users.radio_ms + users.backhaul_ms
        load = sum_by_server(users.host, users.demand_mips, network.count) + network.background_mips
        is_overloaded = network.utilization(load) > state.settings.servers.overload_threshold
        unanswered = _unanswered(state)
        return cls(
            freeze=state.controls.freeze if state.is_frozen else None,
            down=tuple(ids[is_down & network.has_server & network.own].tolist()),
            down_share=state.down_share if state.failover_waits else None,
            overloaded=tuple(ids[is_overloaded & ~is_down & network.own_edge].tolist()),
            unserved=int(_unserved(state, unanswered).sum()),
            late=int((np.isfinite(communication_ms) & (communication_ms >= state.max_delay_ms())).sum()),
            unanswered=int(unanswered.sum()),
            stuck_drains=tuple(each for each in drains_of(state) if each.blocked.keys() - {PINNED.name}),
            held_releases=int(state.presence.held().sum()),
            pinned_on_draining=int(blocking.sum()),
            blocked_drains=tuple(ids[np.unique(users.host[blocking])].tolist()),
            outside_zones=int((state.zones().outside(users.host) & (users.target == NONE)).sum()),
            lacking_needs=int(state.lacks_needs().sum()),
            misplaced=int(users.is_misplaced.sum()),
            stale=Staleness.of(state),
            has_made_up_links=state.delays_are_generated and state.last_tick_time is not None,
        )


def _unanswered(state: State) -> Mask:
    """The services with a move that has timed out, and may have taken them elsewhere."""
    users, flights = state.users, state.flights.by_id.values()
    return state.among(
        {f.user for f in flights if not f.open and f.target != users.host[users.row_of[f.user]]}
    )


def _unserved(state: State, unanswered: Mask) -> Mask:
    users = state.users
    is_unserved = (users.station != NONE) & ~np.isfinite(users.backhaul_ms)
    if not is_unserved.any():
        return np.asarray(is_unserved)
    is_coming = (users.target != NONE) | (users.held_by == STARTING)
    is_coming |= (users.held_by == BORROWING) & (users.refusals == 0)
    has_failed = unanswered | state.among({user for user, _ in state.flights.avoid_until})
    return np.asarray(is_unserved & ~(is_coming & (users.host == NONE) & ~has_failed))


@dataclass
class Condition:
    """All but the summary is in the checkpoint, so that a takeover neither hides nor restarts a problem.

    A tick replaces the fields, so a shallow copy is a snapshot.
    """

    since: Mapping[str, int] = field(default_factory=dict)
    """For each of the summary's fields that is set, and a few more, the first tick of its present run."""
    overloaded_since: Mapping[str, int] = field(default_factory=dict)
    moves: list[list[int]] = field(default_factory=list)
    """For each of the last ticks: the moves that it gave, those that failed, and those that were slow."""
    summary: Summary = field(default_factory=Summary)

    def save(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "summary"}

    def add_tick(self, state: State, tick: TickResult) -> None:
        figures, summary = tick.figures, Summary.of(state)
        given = sum(command.action in ("place", "migrate") for command in tick.commands)
        self.moves = [*self.moves, [given, figures.failed, figures.slow_moves]][-_SLOW_MOVES_SHOWN_TICKS:]
        found = summary._asdict() | {
            "late": _are_many_late(summary, figures),
            "stale": summary.stale != Staleness(),
            "failed": self.failed_moves,
            "slow": self.slow_moves,
            "shadow": state.settings.shadow,
        }
        self.since = {name: self.since.get(name, figures.time) for name, value in found.items() if value}
        self.overloaded_since = {
            each: self.overloaded_since.get(each, figures.time) for each in summary.overloaded
        }
        self.summary = summary

    @property
    def failed_moves(self) -> int:
        """In the last ticks, or 0 if they are only a small share."""
        given, failed = (sum(tick[at] for tick in self.moves[-_MOVES_JUDGED_TICKS:]) for at in (0, 1))
        return failed if failed > _MANY_FAILED * given else 0

    @property
    def slow_moves(self) -> int:
        return sum(slow for _, _, slow in self.moves)


def _are_many_late(summary: Summary, figures: TickFigures) -> bool:
    return min(summary.late, figures.late) > _MANY_LATE * figures.judged
