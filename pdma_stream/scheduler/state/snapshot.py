"""A scheduler's state as plain values and arrays, and back: as it was, or under a new configuration."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pdma_stream.arrays import NONE, Mask
from pdma_stream.events import KINDS, KNOWN_STATION, Latencies, Links, ServerStates, Table
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.state.controls import ControlState
from pdma_stream.scheduler.state.flights import Durations, Flight
from pdma_stream.scheduler.state.measurements import Measurements
from pdma_stream.scheduler.state.network import Network, Part
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.stored_users import from_stored, renumbered, to_stored
from pdma_stream.scheduler.state.users import NEVER
from pdma_stream.settings import Settings

Saved = dict[str, Any]
AnyTable = TypeVar("AnyTable", bound=Table)


def save(state: State) -> Saved:
    """The arrays are the state's own, so pack them before it changes."""
    network, flights = state.network, state.flights
    others = [network.others_mips, network.others_gb, network.others_services]
    return {
        "settings": state.settings.model_dump(mode="json"),
        "stations": network.stations.columns(),
        "working": network.working,
        "region": network.region,
        "part": network.part and vars(network.part),
        "others": others if np.any(others) else [],
        "servers": network.standing_states().columns(),
        "power": state.power.columns() if state.power.is_used else {},
        "links": network.standing_links().columns(),
        "measurements": state.measurements.save() if state.settings.network.is_measured else None,
        "samples": state.measurements.waiting.columns(),
        "users": to_stored(state.users.rows()),
        "early_reports": state.users.early.save(),
        "flights": [list(vars(flight).values()) for flight in flights.by_id.values()],
        "avoided": [[user, server, until] for (user, server), until in flights.avoid_until.items()],
        "failed": flights.failed,
        "durations": vars(flights.durations),
        "controls": state.controls.save(),
        "down_share": state.routed_down_share,
        "inbox": {events.name: events.columns() for events in state.inbox.peek()},
        "compacted_count": state.compacted_count,
        "closed": state.closed,
        "tick_number": state.tick_number,
        "heard_position": state.heard_position,
        "recent_ticks": list(state.presence.ageing_ticks),
        "last_tick_time": state.last_tick_time,
        "is_live": state.is_live,
        "needs_marked": state.needs_marked,
    }


NetworkOf = Callable[[Stations, Settings, Stations, str], Network]
"""Makes a whole network from its stations, the settings, its retired stations and our region."""


def restore(saved: Saved, network_of: NetworkOf = Network) -> State:
    stations, working = Stations(**saved["stations"]), saved["working"]
    settings = Settings.model_validate(saved["settings"])
    parts = stations[working], settings, stations[~working], saved["region"]
    if saved.get("part"):
        network = Network(*parts, saved["part"]["regions"])
        network.be_part(Part(**saved["part"]))
    else:
        network = network_of(*parts)
    return _filled(State(network, settings), saved)


def move_to(state: State, network: Network) -> None:
    """The state goes on with these stations. They must include all that its users and moves name."""
    moved = _filled(State(network, state.settings), save(state))
    moved.sent, moved.zone_reader, moved.can_borrow = state.sent, state.zone_reader, state.can_borrow
    moved.has_warned_of_slow_moves = state.has_warned_of_slow_moves
    vars(state).update(vars(moved))


def reconfigured(
    old: State, stations: Stations, settings: Settings, without_links: Links, network_of: NetworkOf = Network
) -> State:
    """Services stay where they are. Those on a station that is gone are moved at the next tick."""
    in_use = np.zeros(old.network.count + 1, bool)  # The last place takes NONE.
    in_use[old.users.host] = in_use[old.users.target] = True
    in_use[old.users.report_server[old.users.is_report_waiting]] = True
    in_use[[flight.target for flight in old.flights.by_id.values()]] = True
    in_use[:-1] |= old.power.stopped  # Should it come back, it has to be started.
    in_use[:-1] |= old.network.others_services > 0
    kept = set(stations.id.tolist())
    gone = np.array([name not in kept for name in old.network.stations.id.tolist()])
    saved = save(old)
    for holder in (saved, saved["inbox"]):
        if "links" in holder:
            holder["links"] = without(Links(**holder["links"]), without_links).columns()
    network = network_of(stations, settings, old.network.stations[gone & in_use[:-1]], old.region)
    state = _filled(State(network, settings), saved)
    if not settings.acks.enabled:
        _count_as_done(state)
    return state


def known_only(events: AnyTable, network: Network) -> AnyTable:
    """Without the events that name a station which the network does not have."""
    return events[names_known_stations(events, network)]


def names_known_stations(events: Table, network: Network) -> Mask:
    keep = np.ones(len(events), bool)
    for rule in events.rules(network.working_ids):
        if rule.expected == KNOWN_STATION:
            keep &= ~rule.broken
    return keep


def _filled(state: State, saved: Saved) -> State:
    network, flights = state.network, state.flights
    moved_to = network.renumbering(saved["stations"]["id"])
    state.users.replace(renumbered(from_stored(saved["users"], state.settings), moved_to, network))
    kept = moved_to[:-1] != NONE
    for now, before in zip(
        (network.others_mips, network.others_gb, network.others_services), saved["others"], strict=False
    ):
        now[moved_to[:-1][kept]] = before[kept]
    state.power.fill(saved["power"], moved_to[:-1])
    for flight in (Flight(*fields) for fields in saved["flights"]):
        flights.add(replace(flight, target=int(moved_to[flight.target])))
    for user, server, until in saved["avoided"]:
        if moved_to[server] != NONE:
            flights.avoid_until[user, int(moved_to[server])] = until
    flights.failed = saved["failed"]
    network.set_states(known_only(ServerStates(**saved["servers"]), network))
    network.set_links(known_only(Links(**saved["links"]), network))
    state.closed, state.tick_number = saved["closed"], saved["tick_number"]
    for name, waiting in saved["inbox"].items():
        state.inbox.add(known_only(KINDS[name](**waiting), network), state.next_open)
    state.heard_position = saved["heard_position"]
    state.presence.ageing_ticks.extend(saved["recent_ticks"])
    # Format 1 has none of these.
    state.last_tick_time = saved.get("last_tick_time", max(saved["recent_ticks"], default=None))
    state.is_live = saved.get("is_live", False)
    state.needs_marked = saved.get("needs_marked", NEVER)
    # Format 2 has none of these.
    state.users.early.restore(saved.get("early_reports", {}))
    state.compacted_count = saved.get("compacted_count", 0)
    flights.durations = Durations(**saved.get("durations", {}))
    if saved.get("measurements") and state.settings.network.is_measured:
        state.measurements = Measurements.restore(saved["measurements"], moved_to[:-1], network.count)
    state.routed_down_share = saved.get("down_share", 0.0)
    if "controls" in saved:
        state.controls = ControlState.restore(saved["controls"])
    else:  # After a rollback and another upgrade, the topic may be read from its start.
        state.controls.answered_before = state.closed
    if "samples" in saved:
        state.measurements.add(known_only(Latencies(**saved["samples"]), network))
    return state


def _ends(links: Links) -> list[tuple[str, str]]:
    return [(min(ends), max(ends)) for ends in zip(links.a.tolist(), links.b.tolist(), strict=True)]


def without(links: Links, unwanted: Links) -> Links:
    dropped = set(_ends(unwanted))
    return links[np.array([ends not in dropped for ends in _ends(links)], bool)]


def _count_as_done(state: State) -> None:
    users, flights = state.users, state.flights
    for user, of_user in list(flights.by_user.items()):
        users.arrive(users.row_of[user], of_user[-1].target, state.tick_number)
        flights.forget(user)
