"""Which station each user is attached to."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, Mask
from pdma_stream.model.geography import NearestSite, attach, attach_to_nearest, metres_between
from pdma_stream.scheduler.state.state import State

MOST_COVERAGES = 5
"""Coordinates further than this many times `radio.coverage_m` from the position's station are wrong."""


def attach_users(state: State, points: Floats, unlinked: Mask) -> None:
    """Set each user's station and the distance to it, given the users' points on the unit sphere.

    A point that is too far from the user's reported station is replaced with the station's.
    """
    users, network, radio = state.users, state.network, state.settings.radio
    station, metres = np.full(len(users), NONE), np.zeros(len(users))
    free = np.flatnonzero(users.present & (users.reported_station == NONE))
    places = points[free], users.station[free]
    if is_measured := state.settings.network.is_measured:
        station[free], metres[free] = attach_to_nearest(*places, network.points, network.nearest_station)
    else:
        station[free], metres[free] = _attach_to_linked(state, *places, unlinked)
    users.is_misplaced = np.zeros(len(users), bool)
    if len(told := np.flatnonzero(users.present & (users.reported_station != NONE))):
        station[told] = users.reported_station[told]
        metres[told] = metres_between(points[told], network.points[station[told]])
        wrong = told[metres[told] > (np.inf if is_measured else MOST_COVERAGES * radio.coverage_m)]
        points[wrong], metres[wrong], users.is_misplaced[wrong] = network.points[station[wrong]], 0, True
    users.station, users.station_m = station, metres


def _attach_to_linked(state: State, points: Floats, current: Ints, unlinked: Mask) -> tuple[Ints, Floats]:
    """An unlinked station would cut users off from their services. It gets those whom no other covers."""
    network, radio = state.network, state.settings.radio
    linked = network.attachable & ~unlinked
    if not (unlinked.any() and linked.any()):
        return attach(points, current, network.points, network.nearest_station, radio)
    kept = np.where(unlinked[current], NONE, current)
    station, metres = attach(points, kept, network.points, NearestSite(network.points, linked), radio)
    rest = station == NONE
    station[rest], metres[rest] = attach(
        points[rest], current[rest], network.points, network.nearest_station, radio
    )
    return station, metres
