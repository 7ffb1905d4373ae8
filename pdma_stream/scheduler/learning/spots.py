"""Where each user stands, without the jitter of its GPS, and how often its service has moved meanwhile.

A user who stays put gets the same choice in every tick, so noise has many chances to move its service. Each
such move therefore raises the gain that the next one needs, until the user or its delay really changes.
"""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.geography import metres_between, points_of
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import NEVER, Users

_LEAST_RADIUS_M, _RADIUS_A_TICK_M, _MOST_RADIUS_M = 90, 30, 300
"""A position within this of the spot is taken for jitter. That is likelier after a longer stay."""
_STEP = 0.3
"""The share of the way by which a spot follows a position near it."""
_AGES_TO_FORGET_A_MOVE = 4


def follow_spots(state: State, time: int, points: Floats) -> None:
    users, settings = state.users, state.settings
    spots, has_site = points_of(users.spot_lat, users.spot_lon), users.station != NONE
    ticks = (time - users.spot_time) / settings.time.interval_s
    radius_m = np.minimum(_LEAST_RADIUS_M + _RADIUS_A_TICK_M * ticks, _MOST_RADIUS_M)
    has_stayed = metres_between(points, spots) <= radius_m
    x, y, z = np.where(has_stayed[:, None], spots + _STEP * (points - spots), points)[has_site].T
    users.spot_lat[has_site] = np.degrees(np.arctan2(z, np.hypot(x, y)))
    users.spot_lon[has_site] = np.degrees(np.arctan2(y, x))
    has_left = has_site & ~has_stayed
    users.spot_time[has_left], users.spot_moves[has_left], users.slowed_time[has_left] = time, 0, NEVER
    users.spot_moves *= np.exp(
        -settings.time.interval_s / (_AGES_TO_FORGET_A_MOVE * settings.network.max_age_s)
    )


def note_slowed(users: Users, rows: Ints | Mask, time: float) -> None:
    """These users' own server has become much slower for them."""
    users.spot_moves[rows], users.slowed_time[rows] = 0, time


def count_moves(users: Users) -> None:
    """After a tick's moves. Without samples of its own, a user learns nothing from a move."""
    users.spot_moves[users.just_moved & (users.modem_weight > 0)] += 1
    users.slowed_time[users.just_moved] = NEVER
