"""The interface between the scheduler and a policy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdma_stream.arrays import NONE, Floats, Ints, Mask, as_indices
from pdma_stream.events import zone_names
from pdma_stream.model import draws
from pdma_stream.model.geography import metres_between
from pdma_stream.scheduler.moves.capacity import ANY_LOAD, keep_fitting
from pdma_stream.scheduler.moves.gate import Gate, Urgency
from pdma_stream.scheduler.moves.holds import Mover
from pdma_stream.scheduler.state.view import TickView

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


class Plan:
    """One tick as a policy sees it.

    Users and servers are indices into the arrays here, and -1 means none. A server's index is its
    station's. A user's index holds for this tick only. The arrays are read-only, and follow each `move`.
    """

    def __init__(self, view: TickView, gate: Gate) -> None:
        users, network, capacity = view.users, view.network, gate.capacity
        self._view, self._gate = view, gate
        self.time = view.time
        self.settings = view.settings
        self.backhaul = view.backhaul

        self.user_ids = _read_only(users.id)
        self.station = _read_only(users.station)
        """The station that each user is attached to; -1 if uncovered or gone."""
        self.radio_ms = _read_only(view.radio_ms)
        self.communication_ms = _read_only(view.communication_ms)
        """When the tick opened. Infinite for a user without a service that can be reached."""
        self.request_mips = _read_only(users.mips)
        self.demand_mips = _read_only(capacity.demand_mips)
        self.memory_gb = _read_only(capacity.memory_gb)
        self.host = _read_only(capacity.host)
        self.max_delay_ms = _read_only(view.max_delay_ms)
        """Each service's T_d: its own limit, or else the setting."""
        self.priority = _read_only(users.priority.astype(np.int64))
        self.pinned = _read_only(users.pinned)

        self.server_ids = _read_only(network.stations.id)
        self.server_zone = _read_only(network.stations.zone)
        self.server_mips = _read_only(capacity.mips)
        self.accepting = _read_only(capacity.accepting)
        """The servers that take new services."""
        self.load_mips = _read_only(capacity.load_mips)
        self.free_gb = _read_only(capacity.free_gb)

    @cached_property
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

    def servers_with_room(self, user: int, max_utilization: float = ANY_LOAD) -> Ints:
        """The servers to which `move` would take this service, leaving each at `max_utilization` or less."""
        user = range(len(self.host))[int(as_indices(user, "user"))]
        servers = np.arange(len(self.server_mips))
        servers = servers[
            : keep_fitting(self._gate.capacity, user, servers, len(servers), float(max_utilization))
        ]
        return np.asarray(servers[servers != self.host[user]])

    def km_from_user(self, user: int, servers: Ints) -> Floats:
        user_point = self._view.points[_index(user, "user")]
        return metres_between(user_point, self._view.network.points[_index(servers, "server")]) / 1000

    def km_between(self, sources: Ints, targets: Ints) -> Floats:
        return self._view.network.km_between(_index(sources, "server"), _index(targets, "server"))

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
        accepted = np.zeros(len(users), bool)
        accepted[allowed] = self._gate.propose(
            Mover.POLICY, users[allowed], servers[allowed], reason, Urgency.ORDINARY
        )
        return accepted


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
