"""Where everyone stands when a tick opens."""

from collections.abc import Set

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.scheduler.costs import Costs
from pdma_stream.scheduler.estimates import Estimator
from pdma_stream.scheduler.state.network import DOWN, DRAINING
from pdma_stream.scheduler.state.state import State


class TickView:
    """Masks over the users, and the tick's costs. Nothing here changes the state."""

    def __init__(
        self,
        state: State,
        time: int,
        points: Floats,
        leaving: Set[str] = frozenset(),
        estimator: Estimator | None = None,
    ) -> None:
        """`points` are the users' places on the unit sphere."""
        users, network, settings = state.users, state.network, state.settings
        self.time, self.users, self.network, self.settings = time, users, network, settings
        self.departed = state.departed()
        self.is_frozen, self.forgotten = state.is_frozen, state.among(state.controls.forgetting)
        may_release = self.forgotten if self.is_frozen else self.departed
        self.released = state.may_be_running(may_release & (users.target == NONE))
        """The users whose service is released in this tick because they have left, or are forgotten."""
        self.costs = costs = Costs(state, time, self.released, points, estimator)
        self.origin = users.host.copy()
        self.covered = users.station != NONE
        self.communication_ms = costs.radio_ms + costs.staying_ms
        self.judged = self.covered & (self.origin != NONE)
        self.late = self.judged & (self.communication_ms >= costs.max_delay_ms)
        self.outside_zones = costs.zones.outside(users.host)
        self.on_down = network.is_in(DOWN, users.host)
        self.on_draining = network.is_in(DRAINING, users.host)
        self.in_cloud = network.in_cloud(users.host)
        self.on_device = users.on_device
        self.has_fallback = users.has_device | bool(len(network.clouds))
        self.to_beat_ms = costs.to_beat_ms
        # A move is felt in the first tick that opens after its end.
        was_instant = (users.command_s == 0) & (not settings.acks.enabled)
        moved = users.just_moved | (was_instant & (users.migration_ms > 0))
        self.opening_ms = costs.overall_ms(self.origin) + moved * costs.move_ms()
        """Each user's overall delay before any decision. It is infinite for one that is not served."""
        self.opening_ms[self.on_device] = costs.device_ms[self.on_device]
        self.leaving = state.among(leaving)
        """Users who have crossed into another region, while an unanswered move keeps their service here."""

    def by_priority(self, rows: Ints) -> Ints:
        """The highest first, and otherwise in the order given."""
        return rows[np.argsort(-self.users.priority[rows], kind="stable")]
