"""PDMA (Xu, Zhou, Wu, Lin, Ye and Xu): Algorithm 2 picks the services to move, and Algorithm 1 their servers.

What the paper leaves open and we settle is marked "ours". Algorithm 1 is compiled, and so stands in
`_kernels/policies/pdma.py`. docs/model.md has the same steps in words.
"""

import numpy as np

from pdma_stream import Plan, Policy
from pdma_stream._kernels.policies.pdma import PdmaInputs, assign
from pdma_stream.model import NONE, Floats, Ints, Mask, draws
from pdma_stream.policies.preemption import make_room, outranking, use_reservations

_RUNAWAY_FACTOR = 2
"""A demand of this many times a request or a server is no ordinary overload."""


def migration_probability(utilization: Floats, threshold: float, beta: float) -> Floats:
    """Eq. 9. It rises from 0 at the overload threshold to 1 at full load."""
    return np.asarray(np.clip(1 + (utilization - 1) / (1 - threshold), 0, 1) ** beta)


class Pdma(Policy):
    def decide(self, plan: Plan) -> None:
        """Algorithm 2: migration."""
        # Ours: a runaway chooses alone. Where it has to stay, the others must not count on its leaving.
        is_runaway = _runaways(plan)
        _reassign(plan, plan.late[is_runaway[plan.late]], "delay")
        _reassign(plan, np.flatnonzero(is_runaway & plan.movable), "overload")

        # Ours: services that outrank others choose first, and have room made if there is none in reach.
        use_reservations(plan)
        first = outranking(plan)
        if len(first := first[~is_runaway[first]]):
            _reassign(plan, first, "delay", only_in_reach=True)
            make_room(plan, first, takes_free_room=plan.movable)

        # 1. Assign the services whose delay has reached T_d, then the new ones. Ours: the worst-off first.
        late = plan.late[~is_runaway[plan.late]]
        worst_first = late[np.argsort(-plan.communication_ms[late], kind="stable")]
        _reassign(plan, np.concatenate([worst_first, plan.new]), "delay")
        plan.stay(
            plan.late, "no allowed server with less delay had the memory, and CPU up to pdma.fit_threshold"
        )

        # 2. Each overloaded server holds a Bernoulli trial (Eq. 9).
        threshold, load_mips = plan.settings.servers.overload_threshold, _staying_mips(plan)
        utilization = load_mips / np.where(plan.server_mips > 0, plan.server_mips, np.inf)
        if not (utilization > threshold).any():
            return
        chance = migration_probability(utilization, threshold, plan.settings.pdma.beta)
        wins = draws.uniform(plan.server_keys, draws.salt(plan.settings.seed, "overload", plan.time)) < chance

        # 3. If it wins, it gives up services, highest demand first, until it is not overloaded.
        #    Ours: a higher priority is given up later. An idle service is given up only beside a runaway.
        hosted = np.flatnonzero(plan.movable & ~is_runaway & (plan.host != NONE) & wins[plan.host])
        with_runaway, given_up = set(plan.host[is_runaway].tolist()), []
        for user in hosted[np.lexsort((-plan.demand_mips[hosted], plan.priority[hosted]))].tolist():
            server, demand_mips = plan.host[user], plan.demand_mips[user]
            if load_mips[server] / plan.server_mips[server] > threshold and (
                demand_mips > 0 or server in with_runaway
            ):
                load_mips[server] -= demand_mips
                given_up.append(user)

        # 4. Assign these.
        _reassign(plan, np.array(given_up, np.int64), "overload")


def _runaways(plan: Plan) -> Mask:
    """The running services that overload their server alone, and cannot be counted on to leave it."""
    settings, own_mips = plan.settings, plan.server_mips[plan.host]
    fits_nowhere = plan.demand_mips > settings.pdma.fit_threshold * plan.server_mips.max()
    overloads = plan.demand_mips > settings.servers.overload_threshold * own_mips
    is_beyond_request = plan.demand_mips > _RUNAWAY_FACTOR * plan.request_mips
    is_running = (plan.host != NONE) & (own_mips > 0)
    is_runaway = is_running & (fits_nowhere | (overloads & is_beyond_request))
    # A server that is large enough may be down, full, too far, or closed to this service.
    most_mips = _RUNAWAY_FACTOR * np.maximum(own_mips, max(settings.services.mips))
    too_large = np.flatnonzero(is_running & ~is_runaway & (plan.demand_mips > most_mips))
    if len(too_large := too_large[plan.movable[too_large]]):
        is_runaway[too_large] = _servers_for(plan, too_large, "overload") == plan.host[too_large]
    return np.asarray(is_runaway)


def _staying_mips(plan: Plan) -> Floats:
    """Each server's load, without the services that are already in flight from it."""
    leaving = (plan.host != NONE) & (plan.in_flight_to != NONE) & (plan.in_flight_to != plan.host)
    return plan.load_mips - np.bincount(plan.host[leaving], plan.demand_mips[leaving], len(plan.load_mips))


def _reassign(plan: Plan, users: Ints, reason: str, only_in_reach: bool = False) -> None:
    """Run Algorithm 1 for each of these services in turn. Ours: a higher priority goes first."""
    if len(users):
        users = plan.by_priority(users)
        plan.move_all(users, _servers_for(plan, users, reason, only_in_reach), reason)


def _servers_for(plan: Plan, users: Ints, reason: str, only_in_reach: bool = False) -> Ints:
    """Where Algorithm 1 would put each of these services. Nothing is moved."""
    settings = plan.settings
    inputs = PdmaInputs(
        user_keys=draws.salted(plan.user_keys, settings.seed, f"assign {reason}", plan.time),
        server_keys=plan.server_keys.copy(),
        fit_threshold=float(settings.pdma.fit_threshold),
        p=float(settings.pdma.p),
        only_in_reach=only_in_reach,
    )
    return assign(plan.cost_arrays.trial(), inputs, users)
