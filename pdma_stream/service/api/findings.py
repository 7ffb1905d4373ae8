"""What is wrong in a region, in sentences."""

import math
import time
from collections import Counter
from collections.abc import Iterator

from pdma_stream.errors import quoted
from pdma_stream.model.results import TickFigures
from pdma_stream.notation import counted, listed, utc
from pdma_stream.scheduler.moves.holds import PINNED
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.api.problems import Finding
from pdma_stream.service.ingress.partitions import LONG_TRANSACTION_S
from pdma_stream.service.ingress.rounds import Rounds
from pdma_stream.service.log.condition import Condition
from pdma_stream.service.worker.ownership import Ownership
from pdma_stream.views.drains import what_blocks

_MISSED_TICKS = 3
_LASTING_TICKS = 5
_MANY_UNSERVED = 0.05  # As in the alert PdmaUnservedUsers.


def findings_of(ownership: Ownership, allowance_s: float) -> Iterator[Finding]:
    """This never waits for the region, since one that is stuck is just what has to be told."""
    if rounds := ownership.rounds:
        yield from _of_input(rounds)
    for name, seconds in ownership.partitions.blocked_s().items() if ownership.partitions else ():
        if seconds > LONG_TRANSACTION_S:
            text = f"ticks wait for a transaction that has been open on {name} for {seconds:,.0f} s"
            yield Finding("open_transaction", text, time.time() - seconds)
    if (runner := ownership.region) and (state := runner.machine.state):
        yield from _of_time(state, runner.timings.ticked_at, allowance_s)
        yield from findings_of_ticks(ownership.status.condition, ownership.status.last_tick, state)


def findings_of_ticks(condition: Condition, tick: TickFigures | None, state: State) -> Iterator[Finding]:
    """Of the state, this reads only what a running tick does not change."""
    if tick:
        yield from _of_users(condition, tick, state.settings.time.interval_s)
    yield from _of_servers(condition, state)
    yield from _of_services(condition)
    yield from _of_moves(condition)
    yield from _of_measurements(condition)
    yield from _of_modes(condition, state)


def _of_input(rounds: Rounds) -> Iterator[Finding]:
    if rounds.unmarked:
        text = f"the first tick waits for a mark on {listed(rounds.unmarked)} (clock.await_reports)"
        yield Finding("awaiting_marks", text)
    if rounds.is_replaying_the_past:
        text = "most users' positions are older than the last tick; a second replay needs a new --prefix"
        yield Finding("replaying_the_past", text)
    if rounds.has_rejected_lately:
        age_s = time.time() - rounds.rejected_at
        text = f"input was rejected {age_s:,.0f} s ago; {rounds.rejected_topic} says why"
        yield Finding("rejected", text, rounds.rejected_since)


def _of_time(state: State, ticked_at: float, allowance_s: float) -> Iterator[Finding]:
    now, too_long_s = time.time(), _MISSED_TICKS * state.settings.time.interval_s + allowance_s
    if now - ticked_at > too_long_s:
        yield Finding("stalled", f"ticks have stalled: none has run for {now - ticked_at:,.0f} s", ticked_at)
    if not state.is_live:
        return
    if now - state.closed > too_long_s:
        text = f"its clock is {now - state.closed:,.0f} s behind, so input is not being read to its end"
        yield Finding("clock_behind", text, state.closed)
    elif state.closed > now:
        text = f"its clock is {state.closed - now:,.0f} s ahead, so some worker's clock is or was wrong"
        yield Finding("clock_ahead", text)
    elif too_long_s < (silence_s := position_silence_s(state)) < math.inf:
        yield Finding(
            "positions_silent", f"no position has come for {silence_s:,.0f} s", state.closed - silence_s
        )


def position_silence_s(state: State) -> float:
    ticks = state.presence.ageing_ticks
    return state.closed - ticks[-1] if ticks else math.inf


def _of_users(condition: Condition, tick: TickFigures, interval_s: int) -> Iterator[Finding]:
    summary, since = condition.summary, condition.since
    if summary.unserved:
        covered = max(tick.served + tick.unserved, summary.unserved)
        kind = "unserved" if summary.unserved > _MANY_UNSERVED * covered else "few_unserved"
        text = f"covered users who are unserved: {summary.unserved:,} of {covered:,}"
        yield Finding(kind, text, since.get("unserved"))
    has_lasted = tick.time - (_LASTING_TICKS - 1) * interval_s
    if since.get("late", math.inf) <= has_lasted:
        text = f"lateness has lasted, and {summary.late:,} of {counted(tick.served, 'served user')} are late"
        yield Finding("lateness", text, since["late"])
    if lasting := {name: first for name, first in condition.overloaded_since.items() if first <= has_lasted}:
        text = f"servers that stay overloaded: {len(lasting):,} ({listed(list(lasting))})"
        yield Finding("overload", text, min(lasting.values()))


def _of_servers(condition: Condition, state: State) -> Iterator[Finding]:
    summary, since = condition.summary, condition.since
    if summary.down_share:
        text = (
            f"failover waits, since {summary.down_share:.0%} of the servers are reported down "
            f"(servers.max_down_share is {state.settings.servers.max_down_share})"
        )
        yield Finding("failover_waits", text, since.get("down_share"), is_of_all_regions=True)
    if summary.down:
        text = f"servers that are down: {len(summary.down):,} ({listed(summary.down)})"
        yield Finding("servers_down", text, since.get("down"))
    if drains := summary.stuck_drains:
        blocked = sum((Counter(drain.blocked) for drain in drains), Counter[str]())
        del blocked[PINNED.name]  # These have a sentence of their own.
        text = f"the drain of {listed([drain.server for drain in drains])} is stuck: {what_blocks(blocked)}"
        yield Finding("drain_stuck", text, since.get("stuck_drains"))
    if count := summary.pinned_on_draining:
        text = f"the drain of {listed(summary.blocked_drains)} waits for pinned services: {count:,}"
        yield Finding("drain_pinned", text, since.get("pinned_on_draining"))


def _of_services(condition: Condition) -> Iterator[Finding]:
    for kind, name, text in (
        (
            "releases_held",
            "held_releases",
            "{:,} releases wait, since most devices fell silent at once (time.hold_releases_s)",
        ),
        ("outside_zones", "outside_zones", "services that run outside their zones: {:,}"),
        (
            "needs_lost",
            "lacking_needs",
            "services that are held until their needs are sent again, or marked complete: {:,}",
        ),
        (
            "misplaced",
            "misplaced",
            "users whose coordinates are far from their reported station, which is believed: {:,}",
        ),
    ):
        if count := getattr(condition.summary, name):
            yield Finding(kind, text.format(count), condition.since.get(name))


def _of_moves(condition: Condition) -> Iterator[Finding]:
    since = condition.since
    if count := condition.summary.unanswered:
        text = f"services whose move got no answer within acks.timeout_ticks: {count:,}"
        yield Finding("moves_unanswered", text, since.get("unanswered"))
    if count := condition.failed_moves:
        yield Finding("moves_failing", f"recent moves that failed: {count:,}", since.get("failed"))
    if count := condition.slow_moves:
        text = f"recent moves that outlast acks.timeout_ticks, and so are asked for again: {count:,}"
        yield Finding("slow_moves", text, since.get("slow"))


def _of_measurements(condition: Condition) -> Iterator[Finding]:
    stale, since = condition.summary.stale, condition.since.get("stale")
    if stale.pairs:
        example = " and ".join(stale.example)
        text = f"pairs of sites whose pings are stale (network.max_age_s), such as {example}: {stale.pairs:,}"
        yield Finding("stale", text, since)
    if stale.samples:
        yield Finding("stale", "clients' samples are stale: none has come within network.max_age_s", since)
    if stale.has_nothing:
        yield Finding(
            "stale", "no ping and no client's sample has come, so delays are guessed from distance", since
        )


def _of_modes(condition: Condition, state: State) -> Iterator[Finding]:
    if freeze := condition.summary.freeze:
        by = quoted(freeze.by, 130) if freeze.by else "someone who gave no name"
        until = f"until {utc(freeze.until)}" if math.isfinite(freeze.until) else "until it is resumed"
        text = f"the scheduler is frozen by {by}, {until}, so no service is migrated or released"
        yield Finding("frozen", text, freeze.time, is_of_all_regions=True)
    if state.settings.shadow:
        text = "shadow mode is on, so commands are only advice"
        yield Finding("shadow", text, condition.since.get("shadow"), is_of_all_regions=True)
    if condition.summary.has_made_up_links:
        text = "no link has been given, so links and their delays are made up"
        yield Finding("links_made_up", text, condition.since.get("has_made_up_links"), is_of_all_regions=True)
