"""Which station each user is attached to."""

import numpy as np

from pdma_stream.arrays import NONE, Floats
from pdma_stream.model.geography import attach, metres_between
from pdma_stream.scheduler.state.state import State


def attach_users(state: State, points: Floats) -> None:
    """Set each user's station and the distance to it, given the users' points on the unit sphere."""
    users, network = state.users, state.network
    station, metres = np.full(len(users), NONE), np.zeros(len(users))
    free = np.flatnonzero(users.present & (users.reported_station == NONE))
    station[free], metres[free] = attach(
        points[free], users.station[free], network.points, network.nearest_station, state.settings.radio
    )
    if len(told := np.flatnonzero(users.present & (users.reported_station != NONE))):
        station[told] = users.reported_station[told]
        metres[told] = metres_between(points[told], network.points[station[told]])
    users.station, users.station_m = station, metres
