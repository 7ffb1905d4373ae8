"""What is wrong in a region, in sentences. `pdma status` opens with them."""

import math
import time
from collections.abc import Iterator, Sequence

from pdma_stream.model.results import TickFigures
from pdma_stream.scheduler.learning.staleness import Staleness
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.ingress.partitions import LONG_TRANSACTION_S
from pdma_stream.service.ingress.rounds import Rounds
from pdma_stream.service.worker.ownership import Ownership
from pdma_stream.service.worker.status import Summary

_MISSED_TICKS = 3
_MOST_NAMED = 5
_SLOW_MOVES_SHOWN_TICKS = 10
_REJECTION_SHOWN_S = 600


def problems_of(ownership: Ownership, allowance_s: float) -> list[str]:
    """This never waits for the region, since one that is stuck is just what has to be told."""
    problems = []
    for name, seconds in ownership.partitions.blocked_s().items() if ownership.partitions else ():
        if seconds > LONG_TRANSACTION_S:
            problems.append(f"ticks wait for a transaction that has been open on {name} for {seconds:,.0f} s")
    if (runner := ownership.region) and runner.machine.state:
        problems += _of_time(runner.machine.state, runner.timings.ticked_at, allowance_s)
    if rounds := ownership.rounds:
        problems[:0] = _of_input(rounds)
    problems += _of_services(ownership.status.summary)
    problems += _of_moves(list(ownership.status.history.ticks)[-_SLOW_MOVES_SHOWN_TICKS:])
    problems += _of_measurements(ownership.status.summary.stale)
    return [f"region {ownership.name}: {problem}" for problem in problems]


def _of_input(rounds: Rounds) -> Iterator[str]:
    if rounds.unmarked:
        yield f"the first tick waits for a mark on {_listed(rounds.unmarked)} (clock.await_reports)"
    if rounds.is_replaying_the_past:
        yield "most users' positions are older than the last tick; a second replay needs a new --prefix"
    if (seconds := time.time() - rounds.rejected_at) < _REJECTION_SHOWN_S:
        yield f"input was rejected {seconds:,.0f} s ago; {rounds.rejected_topic} says why"


def _of_services(summary: Summary) -> Iterator[str]:
    if count := summary.held_releases:
        yield f"{count:,} releases wait, since most devices fell silent at once (time.hold_releases_s)"
    if count := summary.pinned_on_draining:
        yield f"the drain of {_listed(summary.blocked_drains)} waits for pinned services: {count:,}"
    if count := summary.outside_zones:
        yield f"services that run outside their zones: {count:,}"
    if count := summary.lacking_needs:
        yield f"services that are held until their needs are sent again, or marked complete: {count:,}"
    if count := summary.misplaced:
        yield f"users whose coordinates are far from their reported station, which is believed: {count:,}"


def _of_moves(ticks: Sequence[TickFigures]) -> Iterator[str]:
    if count := sum(tick.slow_moves for tick in ticks):
        yield f"recent moves that outlast acks.timeout_ticks, and so are asked for again: {count:,}"


def _of_measurements(stale: Staleness) -> Iterator[str]:
    if stale.pairs:
        example = " and ".join(stale.example)
        yield f"pairs of sites whose pings are stale (network.max_age_s), such as {example}: {stale.pairs:,}"
    if stale.samples:
        yield "clients' samples are stale: none has come within network.max_age_s"
    if stale.has_nothing:
        yield "no ping and no client's sample has come, so delays are guessed from distance"


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _of_time(state: State, ticked_at: float, allowance_s: float) -> Iterator[str]:
    now, too_long_s = time.time(), _MISSED_TICKS * state.settings.time.interval_s + allowance_s
    if now - ticked_at > too_long_s:
        yield f"ticks have stalled: none has run for {now - ticked_at:,.0f} s"
    if not state.is_live:
        return
    if now - state.closed > too_long_s:
        yield f"its clock is {now - state.closed:,.0f} s behind, so input is not being read to its end"
    elif state.closed > now:
        yield f"its clock is {state.closed - now:,.0f} s ahead, so some worker's clock is or was wrong"
    elif too_long_s < (silence_s := position_silence_s(state)) < math.inf:
        yield f"no position has come for {silence_s:,.0f} s"


def position_silence_s(state: State) -> float:
    ticks = state.presence.ageing_ticks
    return state.closed - ticks[-1] if ticks else math.inf
