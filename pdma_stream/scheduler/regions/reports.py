"""One region's side of the exchange: what it reports after a tick, and what it does with the answer."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from pdma_stream._kernels.capacity import MEMORY_SLACK_GB
from pdma_stream.arrays import NONE, Texts
from pdma_stream.events import Links
from pdma_stream.model.results import Command
from pdma_stream.scheduler.costs import Costs
from pdma_stream.scheduler.moves.borrowing import REFUSALS_BEFORE_A_RELEASE
from pdma_stream.scheduler.moves.holds import BORROWING
from pdma_stream.scheduler.regions import cloud_shares, held_stations
from pdma_stream.scheduler.regions.messages import Grants, Hosted, Need, Report, Room
from pdma_stream.scheduler.state.network import DOWN, DRAINING
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.stored_users import to_handed_over
from pdma_stream.scheduler.state.users import Rows

_ASKED_WITH = ("id", "key", "lat", "lon", "station", "host", "cpu", "mips", "memory_gb")
_ASKED_WITH_IF_SET = ("max_delay_ms", "priority", "zones")


def report(state: State, hosted: Hosted, handed_to: Mapping[str, str], commands: Sequence[Command]) -> Report:
    """After a tick, given its commands. A user who is being handed over asks in its next region's name."""
    users, network, time = state.users, state.network, int(state.closed)
    is_asking = users.held_by == BORROWING
    if state.settings.shadow:
        is_asking |= state.among(_advised_to_borrow(state, commands))
    rows = np.flatnonzero(is_asking).tolist()
    asking = set(users.id[rows].tolist())
    avoided = [(user, network.stations.id[at]) for user, at in state.flights.avoid_until if user in asking]
    costs = Costs(state, time)
    return Report(
        sender=state.region,
        time=time,
        room=_room(state, costs, time),
        hosted=hosted,
        links=_own_links(state, time),
        requests=_requests(state, rows, handed_to) if rows else {},
        avoided=avoided,
        needing_paths=_needing_paths(state, handed_to),
        clouds=cloud_shares.cloud_use(state, costs),
    )


def _own_links(state: State, time: int) -> Links:
    """The exchange remembers nothing, so it gets pings as we have smoothed them."""
    network, settings = state.network, state.settings.network
    if not settings.is_measured:
        return network.own_links()
    pings, _ = state.measurements.pings(network, time, settings.max_age_s)
    ids = network.stations.id
    links = Links(np.full(len(pings.ms), -np.inf), ids[pings.a], ids[pings.b], pings.ms)
    return links[network.owns_links(pings.a, pings.b)]


def _advised_to_borrow(state: State, commands: Sequence[Command]) -> set[str]:
    """Advice moves nothing, so these services have to ask again."""
    users, targets = state.users, {command.user: command.target for command in commands}
    rows = np.flatnonzero(users.granted_server != NONE)
    granted = zip(users.id[rows].tolist(), state.network.stations.id[users.granted_server[rows]], strict=True)
    return {user for user, server in granted if targets.get(user) == server}


def _needing_paths(state: State, handed_to: Mapping[str, str]) -> dict[str, Texts]:
    network = state.network
    if not network.is_large:
        return {}
    by_owner: defaultdict[str, set[str]] = defaultdict(set)
    for user, owner in handed_to.items():
        by_owner[owner].add(user)
    # We do not know what another region holds, so all of its new users' stations are named.
    wanted = {
        owner: network.stations.id[held_stations.in_use_by(state, state.among(users))]
        for owner, users in by_owner.items()
    }
    if network.part and not state.settings.network.is_measured:  # Pings make no paths.
        ours = held_stations.in_use_by(state, ~state.among(handed_to.keys()))
        wanted[state.region] = network.stations.id[held_stations.cut_off(network, network.part, ours)]
    return {owner: wanted[owner] for owner in sorted(wanted) if len(wanted[owner])}


def _room(state: State, costs: Costs, time: int) -> Room:
    capacity, network, power = costs.capacity, state.network, state.power
    servers, next_time = np.flatnonzero(capacity.accepting), time + state.settings.time.interval_s
    return Room(
        server=network.stations.id[servers],
        free_gb=capacity.free_gb[servers],
        load_mips=capacity.load_mips[servers],
        workload_gb=network.workload_gb[servers],
        is_ready=(~power.stopped & ~power.starting(next_time))[servers],
        is_kept_off=power.kept_off(next_time)[servers],
    )


def _requests(state: State, rows: list[int], handed_to: Mapping[str, str]) -> Rows:
    users, handed = state.users, to_handed_over(state, rows)
    hosts, is_covered = users.host[rows], users.station[rows] != NONE
    must_leave = (state.zones().outside(users.host) | state.network.is_in(DRAINING, users.host))[rows]
    has_path = np.isfinite(users.backhaul_ms[rows])
    is_served = has_path & ~must_leave & ((hosts == NONE) | state.network.in_cloud(hosts))
    need = np.select(
        [state.network.is_in(DOWN, hosts), is_served, hosts == NONE, ~must_leave, is_covered & has_path],
        [Need.FAILOVER, Need.GAIN, Need.SERVICE, Need.PATH, Need.EVACUATION],
        Need.ANY_EVACUATION,
    )
    moves = state.controls.waiting
    named = dict(zip(moves.user.tolist(), moves.server.tolist(), strict=True))
    servers = np.array([named.get(user, "") for user in handed["id"].tolist()], object)
    need[servers != ""] = Need.MANUAL
    owner = np.array([handed_to.get(user, state.region) for user in handed["id"].tolist()], object)
    requests = {name: handed[name] for name in (*_ASKED_WITH, *_ASKED_WITH_IF_SET) if name in handed}
    if is_served.any():
        requests["to_beat_ms"] = np.where(is_served, users.to_beat_ms[rows], np.nan)
    if named:
        requests["named_server"] = servers
    return requests | {"station_m": users.station_m[rows], "owner": owner, "need": need}


def take_grants(state: State, grants: Grants | None) -> None:
    """Before a tick, and after its events are in. What has grown since the request may no longer fit."""
    users, network = state.users, state.network
    cloud_shares.take_shares(state, grants)
    users.granted_server[:], state.power.wanted[:] = NONE, False
    refused = state.among(set(grants.refused if grants else ()))
    users.refusals = np.where(refused, np.minimum(users.refusals + 1, REFUSALS_BEFORE_A_RELEASE), 0)
    if not grants:
        return
    for grant in grants.granted:
        row, server = users.row_of.get(grant.user), network.index_of.get(grant.server)
        if grant.owner != state.region or row is None or server is None:
            continue
        grown_gb = max(0.0, users.memory_gb[row] - grant.memory_gb)
        grown_gb += max(0.0, network.workload_gb[server] - grant.workload_gb)
        if grown_gb <= grant.spare_gb + MEMORY_SLACK_GB:
            users.granted_server[row] = server
    to_start = [network.index_of[name] for name in grants.to_start if name in network.index_of]
    state.power.wanted[to_start] = True
