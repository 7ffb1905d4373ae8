"""What the built-in policies need beyond the public `Plan`. It may change in any release."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model import draws
from pdma_stream.scheduler.plan import Plan
from pdma_stream.scheduler.state.users import sum_by_server


class Internals:
    """Unlike a plan's, these arrays are not guarded: only read them."""

    def __init__(self, plan: Plan) -> None:
        self._view = view = plan._view
        self.by_priority, self.keep_room = view.by_priority, plan._gate.keep_room
        self.kept_room = view.users.kept_room
        """The server on which an earlier tick began to make room for each service."""
        self.capacity = plan._gate.capacity
        """For compiled loops, which try their moves out on its `scratch()`."""
        self.covered = view.covered
        self.backhaul_ms = view.backhaul_ms
        """From each user's station to its service, when the tick opened."""
        self.user_points, self.server_points = view.points, view.network.points
        """On the unit sphere."""
        self.server_lon = view.network.stations.lon
        self.user_keys, self.server_keys = view.users.key, view.network.keys
        """Hashes of the ids, which outlast a tick and seed the draws."""

    def neighbouring_stations(self) -> tuple[Ints, Ints]:
        """The two ends of each link. Where every pair is linked, the geographic neighbours instead."""
        backhaul = self._view.backhaul
        return self._view.network.generated.pairs if backhaul.graph.direct else (backhaul.a, backhaul.b)

    def server_random(self, purpose: str) -> Floats:
        """As `Plan.random`, for each server."""
        return draws.uniform(self.server_keys, draws.salt(self._view.settings.seed, purpose, self._view.time))

    def being_left(self) -> Mask:
        """The servers from which a service is in flight."""
        users = self._view.users
        return sum_by_server(users.host[users.target != NONE], None, len(self.capacity.mips)) > 0

    def staying_mips(self) -> Floats:
        """Each server's load, without the services that are already in flight from it."""
        users, capacity = self._view.users, self.capacity
        sources = np.where((users.target == NONE) | (users.target == users.host), NONE, users.host)
        return capacity.load_mips - sum_by_server(sources, capacity.demand_mips, len(capacity.mips))

    def utilization_at(self, load_mips: Floats) -> Floats:
        return self._view.network.utilization(load_mips)

    def commanded_km(self, time: int | None) -> float:
        """Of the last tick, given its time. A drain counts, and a move that a limit put off does not."""
        users = self._view.users
        sources, targets = users.command_source, users.command_target
        migrated = (users.command_time == time) & (sources != NONE) & (targets != NONE)
        return float(self._view.network.km_between(sources[migrated], targets[migrated]).sum())
