"""Keeps a flood within one interval from filling the memory, without changing what the tick finds."""

import math

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.events import Acks, Events, Latencies, Placements, UserEvents, Utilization
from pdma_stream.scheduler.state.measurements import without_floods
from pdma_stream.scheduler.state.newest import without_superseded
from pdma_stream.scheduler.state.state import State

LEAST_EVENTS = 250_000
"""An inbox with fewer is left alone."""


def accept(state: State, events: Events) -> None:
    """Add the events, and compact the inbox each time that it has doubled.

    When that happens depends only on stored state, so a restart changes nothing.
    """
    state.add(events)
    if _waiting(state) <= max(LEAST_EVENTS, 2 * state.compacted_count):
        return
    until, tables = math.inf if state.is_live else state.next_open, []
    while state.inbox.has_events(until):  # Tick by tick, since an event supersedes none of an earlier tick.
        tables += state.inbox.take(state.inbox.first_tick())
    # A router goes by a service's first placement, and claims room for each.
    _put_back(state, tables, keeps_placements=len(state.network.regions) > 1)
    state.compacted_count = _waiting(state)


def compact_backlog(state: State, until: float) -> None:
    """One tick will see all events up to `until`. They then take the memory of their users and links."""
    _put_back(state, state.inbox.take(until), keeps_placements=False)


def _waiting(state: State) -> int:
    """A replay's later ticks do not count: a simulation holds them all."""
    return state.inbox.count if state.is_live else state.inbox.count_at(state.next_open)


def _put_back(state: State, tables: list[Events], *, keeps_placements: bool) -> None:
    tables = [t if keeps_placements and isinstance(t, Placements) else without_superseded(t) for t in tables]
    about_to_be_known: set[str] = set()
    for events in tables:
        if isinstance(events, UserEvents) and not isinstance(events, Utilization | Latencies):
            about_to_be_known.update(events.user.tolist())
    for events in tables:
        if isinstance(events, Utilization):
            needed: Events = _without_early_reports(state, events, about_to_be_known)
        elif isinstance(events, Latencies):
            needed = without_floods(events)
        else:
            needed = _answers(state, events) if isinstance(events, Acks) else events
        state.inbox.add(needed, state.next_open)


def _without_early_reports(state: State, reports: Utilization, about_to_be_known: set[str]) -> Utilization:
    """Those of unknown ids go straight to where the tick would put them."""
    is_early = state.users.find(reports.user) == NONE
    is_early[is_early] = [user not in about_to_be_known for user in reports.user[is_early].tolist()]
    if not state.users.are_too_many(reports.user[is_early]):
        return reports
    state.users.early.add(reports[is_early])
    return reports[~is_early]


def _answers(state: State, acks: Acks) -> Acks:
    """Those that may answer a command of ours. A router knows only the regions, and not their moves."""
    regions, ids = set(state.network.regions), acks.id.tolist()
    if len(regions) == 1:
        return acks[np.array([command in state.flights.by_id for command in ids], bool)]
    has_commands = state.closed > -math.inf
    return acks[np.array([has_commands and command.rsplit("-", 2)[0] in regions for command in ids], bool)]
