"""What others ask of a region. It is taken after each tick, so that nobody waits for a slow one."""

from typing import NamedTuple, Self

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.scheduler.state.network import DRAINING
from pdma_stream.scheduler.state.state import State


class Summary(NamedTuple):
    has_pending_work: bool = False
    held_releases: int = 0
    pinned_on_draining: int = 0
    blocked_drains: tuple[str, ...] = ()
    """The servers that those services are on."""
    outside_zones: int = 0
    lacking_needs: int = 0

    @classmethod
    def of(cls, state: State, has_pending_work: bool) -> Self:
        users, network = state.users, state.network
        blocking = users.pinned & network.is_in(DRAINING, users.host)
        return cls(
            has_pending_work=has_pending_work,
            held_releases=int(state.presence.held().sum()),
            pinned_on_draining=int(blocking.sum()),
            blocked_drains=tuple(network.stations.id[np.unique(users.host[blocking])].tolist()),
            outside_zones=int((state.zones().outside(users.host) & (users.target == NONE)).sum()),
            lacking_needs=int(state.lacks_needs().sum()),
        )
