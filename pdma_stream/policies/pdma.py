"""PDMA (Xu, Zhou, Wu, Lin, Ye and Xu): Algorithm 2 picks the services to move, and Algorithm 1 their servers.

What the paper leaves open and we settle is marked "ours". docs/model.md has the same steps in words.
"""

from typing import NamedTuple

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Keys
from pdma_stream.model import draws
from pdma_stream.model.compiled import compiled_in_place, compiled_inner
from pdma_stream.model.kept_searches import within
from pdma_stream.model.paths import Graph, Search, draw
from pdma_stream.policies.make_room import make_room, outranking, use_kept_room
from pdma_stream.scheduler.internals import Internals
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, Capacity, keep_fitting, lift, put
from pdma_stream.scheduler.moves.room_search import least_delay
from pdma_stream.scheduler.plan import Plan, Policy

_WINS_TRIAL, _IS_EMPTY, _ANY = range(3)


@compiled_in_place
def assignment_probability(utilization: float, threshold: float, p: float) -> float:
    """Eq. 7 and 8. It is 0 for an empty and for a full server, and peaks at 1 between them."""
    if not 0 < utilization < threshold:
        return 0.0
    peak = p**p * threshold ** (p + 1) / (p + 1) ** (p + 1)
    return float(utilization**p * (threshold - utilization) / peak)


def migration_probability(utilization: Floats, threshold: float, beta: float) -> Floats:
    """Eq. 9. It rises from 0 at the overload threshold to 1 at full load."""
    return np.asarray(np.clip(1 + (utilization - 1) / (1 - threshold), 0, 1) ** beta)


class Inputs(NamedTuple):
    """What Algorithm 1 needs to know besides the backhaul and the servers' room."""

    station: Ints
    radio_ms: Floats
    backhaul_ms: Floats
    """From each user's station to its present server."""
    user_points: Floats
    server_points: Floats
    user_keys: Keys
    server_keys: Keys
    max_delay_ms: Floats
    fit_threshold: float
    p: float
    only_in_reach: bool


class Pdma(Policy):
    def decide(self, plan: Plan) -> None:
        """Algorithm 2: migration."""
        # Ours: services that outrank others choose first, and have room made if there is none in reach.
        use_kept_room(plan)
        if len(first := outranking(plan)):
            _reassign(plan, first, "delay", only_in_reach=True)
            make_room(plan, first, takes_free_room=plan.movable)

        # 1. Assign the services whose delay has reached T_d, then the new ones. Ours: the worst-off first.
        late = plan.late
        worst_first = late[np.argsort(-plan.communication_ms[late], kind="stable")]
        _reassign(plan, np.concatenate([worst_first, plan.new]), "delay")

        # 2. Each overloaded server holds a Bernoulli trial (Eq. 9).
        internals, threshold = Internals(plan), plan.settings.servers.overload_threshold
        load_mips = internals.staying_mips()
        utilization = internals.utilization_at(load_mips)
        if not (utilization > threshold).any():
            return
        chance = migration_probability(utilization, threshold, plan.settings.pdma.beta)
        wins = internals.server_random("overload") < chance

        # 3. If it wins, it gives up services, highest demand first, until it is not overloaded.
        #    Ours: a higher priority is given up later.
        hosted = np.flatnonzero(plan.movable & (plan.host != NONE) & wins[plan.host])
        given_up = []
        for user in hosted[np.lexsort((-plan.demand_mips[hosted], plan.priority[hosted]))].tolist():
            server, demand_mips = plan.host[user], plan.demand_mips[user]
            if load_mips[server] / plan.server_mips[server] > threshold and demand_mips > 0:
                load_mips[server] -= demand_mips
                given_up.append(user)

        # 4. Assign these.
        _reassign(plan, np.array(given_up, np.int64), "overload")


@compiled_inner
def assign(graph: Graph, search: Search, capacity: Capacity, inputs: Inputs, user: int) -> int:
    """Algorithm 1: assignment. Returns the server for one service."""
    host, station, backhaul_ms = capacity.host[user], inputs.station[user], inputs.backhaul_ms[user]

    # The candidates are the servers with a delay below T_d. Ours: they stay at or below T with the service.
    in_reach = _find_in_reach(graph, search, inputs, user)
    fitting = keep_fitting(capacity, user, search.found, in_reach, inputs.fit_threshold)
    candidates = search.found[:fitting]

    # 1. The nearest that wins a Bernoulli trial with probability f(x) (Eq. 7 and 8).
    server = _nearest(_WINS_TRIAL, candidates, capacity, inputs, user)
    # 2. scaleUp: the nearest that is empty. f(0) = 0, so it could not win a trial.
    if server == NONE:
        server = _nearest(_IS_EMPTY, candidates, capacity, inputs, user)
    # 3. Ours: the nearest of them all.
    if server == NONE:
        server = _nearest(_ANY, candidates, capacity, inputs, user)
    if server == NONE and inputs.only_in_reach:
        return int(host)
    # 4. Ours: for a new or late service, the fitting server with the least delay, if that beats staying.
    if server == NONE and inputs.radio_ms[user] + backhaul_ms >= inputs.max_delay_ms[user]:
        server = least_delay(graph, search, capacity, user, station, backhaul_ms, inputs.fit_threshold)
    # 5. Ours: stay. A new service takes the server with the least delay that has memory.
    if server == NONE and host == NONE:
        server = least_delay(graph, search, capacity, user, station, np.inf, ANY_LOAD)
    return host if server == NONE else server


@compiled_inner
def _find_in_reach(graph: Graph, search: Search, inputs: Inputs, user: int) -> int:
    """Leaves them at the front of `search.found`, and returns how many there are."""
    radio_ms, count = inputs.radio_ms[user], 0
    for index in range(within(graph, search, inputs.station[user], inputs.max_delay_ms[user] - radio_ms)):
        server = search.found[index]
        if radio_ms + search.ms[server] < inputs.max_delay_ms[user]:
            search.found[count] = server
            count += 1
    return count


@compiled_inner
def _nearest(condition: int, servers: Ints, capacity: Capacity, inputs: Inputs, user: int) -> int:
    """Of those that meet the condition: from the service's server, or from the user if it has none."""
    host, points = capacity.host[user], inputs.server_points
    x, y, z = inputs.user_points[user] if host == NONE else points[host]
    best, best_apart = NONE, np.inf
    for server in servers:
        apart = (points[server, 0] - x) ** 2 + (points[server, 1] - y) ** 2 + (points[server, 2] - z) ** 2
        if apart > best_apart or (apart == best_apart and server > best):
            continue
        if condition == _IS_EMPTY and capacity.services[server] != 0:
            continue
        if condition == _WINS_TRIAL:
            utilization = capacity.load_mips[server] / capacity.mips[server]
            chance = assignment_probability(utilization, inputs.fit_threshold, inputs.p)
            if draw(inputs.user_keys[user], inputs.server_keys[server]) >= chance:
                continue
        best, best_apart = server, apart
    return best


def _reassign(plan: Plan, users: Ints, reason: str, only_in_reach: bool = False) -> None:
    """Run Algorithm 1 for each of these services in turn. Ours: a higher priority goes first."""
    if not len(users):
        return
    internals, settings = Internals(plan), plan.settings
    users = internals.by_priority(users)
    inputs = Inputs(
        station=plan.station,
        radio_ms=plan.radio_ms,
        backhaul_ms=internals.backhaul_ms,
        user_points=internals.user_points,
        server_points=internals.server_points,
        user_keys=draws.mix(internals.user_keys ^ draws.salt(settings.seed, f"assign {reason}", plan.time)),
        server_keys=internals.server_keys,
        max_delay_ms=plan.max_delay_ms,
        fit_threshold=float(settings.pdma.fit_threshold),
        p=float(settings.pdma.p),
        only_in_reach=only_in_reach,
    )
    capacity = internals.capacity.scratch()
    _assign_all(plan.backhaul.graph, plan.backhaul.search, capacity, inputs, users)
    plan.move_all(users, capacity.host[users], reason)


@compiled_in_place
def _assign_all(graph: Graph, search: Search, capacity: Capacity, inputs: Inputs, users: Ints) -> None:
    """All their demand comes off their servers first, so that each can use the room that the others leave."""
    for user in users:
        lift(capacity, user)
    for user in users:
        put(capacity, user, assign(graph, search, capacity, inputs, user))
