"""The interface between the scheduler and a policy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdma_stream._kernels.capacity import ANY_LOAD
from pdma_stream._kernels.costs import CostArrays
from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.events import zone_names
from pdma_stream.model import draws
from pdma_stream.model.geography import metres_between
from pdma_stream.model.indices import as_indices, selected
from pdma_stream.scheduler.costs import Estimate
from pdma_stream.scheduler.lazy import lazy_property
from pdma_stream.scheduler.moves.gate import Gate, Urgency
from pdma_stream.scheduler.moves.holds import Mover
from pdma_stream.scheduler.state.network import CORDONED
from pdma_stream.scheduler.view import TickView

_LONGEST_EXPLANATION = 200

Scalar = TypeVar("Scalar", bound=np.generic)


def _read_only(array: NDArray[Scalar]) -> NDArray[Scalar]:
    view = array.view()
    view.flags.writeable = False
    return view


def _index(values: Any, what: str) -> Any:
    """As given, since a mask or a slice also serves, unless it holds ids."""
    if not isinstance(values, slice):
        as_indices(values, what)
    return values


def _checked(value: int, count: int, what: str) -> int:
    """Compiled code does not check its indices."""
    index = int(as_indices(value, what))
    if not 0 <= index < count:
        raise IndexError(f"not the index of a {what}")
    return index


class Plan:
    """One tick as a policy sees it.

    Users and servers are indices into the arrays here, and -1 means none. A server's index is its
    station's. A user's index holds for this tick only. The arrays are read-only, and follow each `move`.
    """

    def __init__(self, view: TickView, gate: Gate) -> None:
        users, network, costs, capacity = view.users, view.network, view.costs, gate.capacity
        self._view, self._gate, self._costs = view, gate, costs
        self.time = view.time
        self.settings = view.settings
        self.backhaul = costs.backhaul
        self.is_frozen = view.is_frozen
        """Whether an operator has frozen the scheduler, so that only new users are `movable`."""

        self.user_ids = _read_only(users.id)
        self.user_keys = _read_only(users.key)
        """A 64-bit hash of each id. Unlike an index, it outlasts the tick."""
        self.user_points = _read_only(costs.user_points)
        """Each user's place, as x, y and z on the unit sphere."""
        self.covered = _read_only(view.covered)
        self.station = _read_only(users.station)
        """The station that each user is attached to; -1 if uncovered or gone."""
        self.radio_ms = _read_only(costs.radio_ms)
        self.backhaul_ms = _read_only(costs.staying_ms)
        self.communication_ms = _read_only(view.communication_ms)
        """Both are as the tick opened, and infinite for a user without a service that can be reached."""
        self.request_mips = _read_only(users.mips)
        self.demand_mips = _read_only(capacity.demand_mips)
        self.memory_gb = _read_only(capacity.memory_gb)
        self.host = _read_only(capacity.host)
        self.in_flight_to = _read_only(users.target)
        self.reserved_on = _read_only(users.reserved_on)
        """The server that the last tick reserved for each service."""
        self.max_delay_ms = _read_only(costs.max_delay_ms)
        """Each service's T_d: its own limit, or else the setting."""
        self.migration_ms = _read_only(costs.move_ms())
        """The delay that a migration of each service adds to its tick."""
        self.state_gb = _read_only(users.copied_gb)
        """What a migration of each service copies."""
        self.move_s = _read_only(costs.transfer.seconds)
        self.downtime_s = _read_only(costs.transfer.downtime_s)
        """How long a migration of each service takes, and how long it stops it. A placement takes no time."""
        self.device_ms = _read_only(costs.device_ms)
        """Each service's overall delay on its user's device. It is infinite if it cannot run there."""
        self.on_device = _read_only(view.on_device)
        self.in_cloud = _read_only(view.in_cloud)
        """These two are as the tick opened. Such services are the scheduler's to move, and not `movable`."""
        self.priority = _read_only(users.priority.astype(np.int64))
        self.pinned = _read_only(users.pinned)

        self.server_ids = _read_only(network.stations.id)
        self.server_keys = _read_only(network.keys)
        self.server_points = _read_only(network.points)
        self.server_lat = _read_only(network.stations.lat)
        self.server_lon = _read_only(network.stations.lon)
        self.server_zone = _read_only(network.stations.zone)
        self.is_cloud = _read_only(network.is_cloud)
        self.server_mips = _read_only(np.where(network.is_cloud, 0.0, capacity.mips))
        """0 where there is no edge server."""
        self.accepting = _read_only(capacity.accepting)
        """The servers that take new services."""
        self.cordoned = _read_only(network.state == CORDONED)
        """The servers that take none, but whose services may stay."""
        self.load_mips = _read_only(capacity.load_mips)
        self.free_gb = _read_only(capacity.free_gb)

    @lazy_property
    def zones(self) -> list[tuple[str, ...]]:
        """For each user, the zones in which its service may run. Empty means anywhere."""
        texts = self._view.users.zones.tolist()
        names = {text: zone_names(text) or () for text in set(texts)}
        return [names[text] for text in texts]

    @property
    def movable(self) -> Mask:
        """Covered users whose service is not in flight, pinned or resting, and has not moved in this tick."""
        return np.asarray(self._gate.movable[Mover.POLICY] & self._view.covered)

    @property
    def new(self) -> Ints:
        """Movable users without a service."""
        return np.flatnonzero(self.movable & (self.host == NONE))

    @property
    def late(self) -> Ints:
        """Movable users whose service has a communication delay of its T_d or more."""
        return np.flatnonzero(self.movable & self._view.late)

    @property
    def utilization(self) -> Floats:
        return self._view.network.utilization(self.load_mips)

    @property
    def cost_arrays(self) -> CostArrays:
        """The cost model for compiled loops. Try moves only on its `trial()`. Its fields may change."""
        return self._costs.arrays

    def by_priority(self, users: ArrayLike) -> Ints:
        """These users, the highest priority first, and otherwise in the order given."""
        return self._view.by_priority(selected(users, len(self.host), "user"))

    def servers_with_room(self, user: int, max_utilization: float = ANY_LOAD) -> Ints:
        """The servers to which `move` would take this service, leaving each at `max_utilization` or less."""
        user = range(len(self.host))[int(as_indices(user, "user"))]  # As released, it may count from the end.
        return self._costs.servers_with_room(user, max_utilization)

    def fits(self, user: int, server: int, max_utilization: float = ANY_LOAD) -> bool:
        """Whether this server is one of `servers_with_room`."""
        user, server = self._user(user), self._server(server)
        return bool(server != self.host[user]) and self._costs.fits(user, server, max_utilization)

    def estimate(self, user: int, servers: ArrayLike) -> Estimate:
        """The service's delay and migration km for each of these servers, if it went there now."""
        return self._costs.estimate(self._user(user), selected(servers, len(self.server_mips), "server"))

    def km_from_user(self, user: int, servers: Ints) -> Floats:
        user_point = self.user_points[_index(user, "user")]
        return metres_between(user_point, self.server_points[_index(servers, "server")]) / 1000

    def km_between(self, sources: Ints, targets: Ints) -> Floats:
        return self._costs.move_km(_index(sources, "server"), _index(targets, "server"))

    def commanded_km(self, time: int | None) -> float:
        """How far the last tick migrated, given its time. Drains count, and deferred moves do not."""
        return float(self._costs.move_km(*self._migrations(time)).sum())

    def commanded_moves(self, time: int | None) -> int:
        """How many migrations `commanded_km` sums."""
        return len(self._migrations(time)[0])

    def commanded_gb(self, time: int | None) -> float:
        """How much state those migrations copy."""
        users = self._view.users
        return float(users.command_gb[users.command_time == time].sum())

    def _migrations(self, time: int | None) -> tuple[Ints, Ints]:
        users = self._view.users
        sources, targets = users.command_source, users.command_target
        migrated = (users.command_time == time) & (sources != NONE) & (targets != NONE)
        return sources[migrated], targets[migrated]

    def neighbouring_stations(self) -> tuple[Ints, Ints]:
        """The two ends of each link. Where every pair is linked, the geographic neighbours instead."""
        backhaul = self.backhaul
        a, b = self._view.network.generated.pairs if backhaul.graph.direct else (backhaul.a, backhaul.b)
        return _read_only(a), _read_only(b)

    def random(self, purpose: str) -> Floats:
        """A number in [0, 1) for each user, fixed by the seed, the tick, the user's id and the purpose."""
        return draws.uniform(self._view.users.key, draws.salt(self.settings.seed, purpose, self.time))

    def move(self, user: int, server: int, reason: str = "delay") -> bool:
        """Place or migrate a service. False, and nothing changes, if the move is not allowed."""
        return bool(self.move_all([user], [server], reason)[0])

    def move_all(self, users: ArrayLike, servers: ArrayLike, reason: str = "delay") -> Mask:
        """`move` for each pair, in order."""
        users, servers = np.atleast_1d(as_indices(users, "user"), as_indices(servers, "server"))
        if not (0 < len(reason) <= 64 and reason.isprintable()):
            raise ValueError(f"a reason is 1 to 64 printable characters, not {reason!r}")
        if users.ndim != 1 or users.shape != servers.shape:
            raise ValueError("move_all takes one server for each user")
        if (users < 0).any() or (servers < NONE).any() or (servers >= len(self.server_mips)).any():
            raise IndexError("not the index of a user or a server")
        allowed = self._view.covered[users] & (servers != NONE)
        # A cloud or a device would serve the user, so a server that it cannot reach is never the best.
        checked = np.flatnonzero(allowed & self._view.has_fallback[users])
        allowed[checked] = self.backhaul.joins(self.station[users[checked]], servers[checked])
        accepted = np.zeros(len(users), bool)
        accepted[allowed] = self._gate.propose(
            Mover.POLICY, users[allowed], servers[allowed], reason, Urgency.ORDINARY
        )
        return accepted

    def stay(self, users: ArrayLike, reason: str) -> None:
        """Say why these services are left where they are, for `pdma explain`. They can still be moved."""
        if not (0 < len(reason) <= _LONGEST_EXPLANATION and reason.isprintable()):
            raise ValueError(f"a reason to stay is 1 to {_LONGEST_EXPLANATION} printable characters")
        self._gate.policy_reasons[selected(users, len(self.host), "user")] = reason

    def reserve(self, user: int, server: int, victim: int = NONE) -> bool:
        """Let a new or late service wait for a server in reach, and hold its memory there, free or not.

        The next tick finds this in `reserved_on`, if the service is still waiting and the server in reach.
        If a `victim` was moved away to make the room, no other service gets the CPU that it leaves.
        False, and nothing changes, if the service is not movable, or may not move to that server.
        """
        user, server = self._user(user), self._server(server)
        victim = NONE if victim == NONE else self._user(victim)
        is_movable = self._gate.movable[Mover.POLICY][user] and self.covered[user]
        is_allowed = self.accepting[server] and self._costs.zones.servers_for(user)[server]
        if not (is_movable and is_allowed and server != self.host[user]):
            return False
        self._gate.reserve(user, server, victim)
        return True

    def _user(self, user: int) -> int:
        return _checked(user, len(self.host), "user")

    def _server(self, server: int) -> int:
        return _checked(server, len(self.server_mips), "server")


class Policy(ABC):
    """Decides where services go. It must depend on nothing but its plans, or a replay will differ."""

    @abstractmethod
    def decide(self, plan: Plan) -> None:
        """Call `plan.move` for each service to place or migrate. Called once a tick."""

    def save(self) -> Mapping[str, Any]:
        """What it has learned, as JSON values and numpy arrays, to be kept in the checkpoint."""
        return {}

    def restore(self, saved: Mapping[str, Any]) -> None:  # noqa: B027
        """Take back what `save` gave. The stations may have changed since."""
