"""Where users went, and from that where they will go.

A *step* is one user in one tick. A user is expected to go on as the past steps at its station did that were
most like its own, in place, heading and speed.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pdma_stream import Plan
from pdma_stream._kernels.policies.lookahead.forecast import TRAITS, Forecast, forecast_of
from pdma_stream.model import NONE, Floats, Ints
from pdma_stream.model.geography import EARTH_RADIUS_M

_KEPT_STEPS, _LEAST_KEPT_TICKS = 100_000, 10


@dataclass
class Trails:
    """Steps, oldest first."""

    station: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    onward: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    """How many steps further on the same user's next one is; 0 if it has none."""
    traits: NDArray[np.float32] = field(default_factory=lambda: np.empty((0, TRAITS), np.float32))
    """Km east and north of the station, and km east and north since the tick before."""
    users: list[str] = field(default_factory=list)
    """The user of each of the last tick's steps."""
    points: Floats = field(default_factory=lambda: np.empty((0, 3)))

    def learn(self, plan: Plan, rows: Ints) -> Forecast:
        """Add a step for each of these covered users, which come sorted by station, and look ahead."""
        names, count = plan.user_ids[rows].tolist(), len(self.station)
        index = dict(zip(self.users, range(len(self.users)), strict=True))
        before = np.array([index.get(name, NONE) for name in names], np.int64)
        known = np.flatnonzero(before != NONE)
        last = count - len(self.users) + before[known]
        self.onward[last] = count + known - last
        points = plan.user_points[rows]
        earlier = points.copy()
        earlier[known] = self.points[before[known]]
        self.users, self.points = names, points

        station = plan.station[rows]
        kept = slice(max(0, count - max(_KEPT_STEPS, _LEAST_KEPT_TICKS * len(rows))), count)
        self.station = np.concatenate([self.station[kept], station], dtype=np.int32)
        self.onward = np.concatenate([self.onward[kept], np.zeros(len(rows), np.int32)])
        traits = _traits(plan, station, points, earlier)
        self.traits = np.concatenate([self.traits[kept], traits], dtype=np.float32)
        # The ticks that come before a move would end are the same whatever is decided.
        skipped = np.ceil(plan.move_s[rows] / plan.settings.time.interval_s - 1).clip(0, _KEPT_STEPS)
        return forecast_of(
            self.station, self.onward, self.traits, station, len(plan.server_ids), skipped.astype(np.int64)
        )

    def renumber(self, moved_to: Ints) -> None:
        self.station = moved_to[self.station].astype(np.int32)


def _traits(plan: Plan, station: Ints, points: Floats, earlier: Floats) -> Floats:
    sites, lon = plan.server_points[station], np.radians(plan.server_lon[station])
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))], axis=-1)
    axes = np.stack([east, np.cross(sites, east)], axis=1) * EARTH_RADIUS_M / 1000
    place, stride = (np.einsum("uij,uj->ui", axes, points - origin) for origin in (sites, earlier))
    # At speed it is the heading that tells, and a jump of the GPS must not outweigh all else.
    return np.hstack([place, stride / np.sqrt(1 + (stride**2).sum(axis=1, keepdims=True))])
