"""Each service's needs and its user's session: from events to the users' columns, and back."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdma_stream._kernels.newest import newest_events
from pdma_stream.arrays import NONE, Ints, Mask, Texts
from pdma_stream.events import ANYWHERE, Services, zone_names
from pdma_stream.scheduler.state.users import NEVER, Users

_FLAGS = {"pinned": ("false", "true"), "session": ("closed", "open")}


def set_needs(users: Users, events: Services) -> None:
    rows = users.rows_for(events.user)
    users.needs_lost_time[rows] = NEVER
    for need in Services.optional:
        given = np.flatnonzero(events.given(need))
        newest = given[newest_events(rows[given], events.time[given], getattr(users, f"{need}_time"))]
        getattr(users, need)[rows[newest]] = _stored(need, getattr(events, need)[newest])
    closed = events.session == "closed"
    np.maximum.at(users.closed_time, rows[closed], events.time[closed])


def _stored(need: str, values: NDArray[Any]) -> NDArray[Any]:
    if need == "zones":
        return np.array([text if zone_names(text) else "" for text in values.tolist()], object)
    return values == _FLAGS[need][True] if need in _FLAGS else values


def standing_needs(users: Users, rows: Mask) -> Services:
    """Events that would bring these users' needs about."""
    rows = rows & (users.told_time > NEVER)
    if not rows.any():
        return Services.empty()
    closed = rows & (users.closed_time > NEVER)
    parts = [Services.of(time=users.closed_time[closed], user=users.id[closed], session="closed")]
    for need in Services.optional:
        times = getattr(users, f"{need}_time")
        given = rows & (times > NEVER)
        values = getattr(users, need)[given]
        if need in _FLAGS:
            values = np.array(_FLAGS[need], object)[values.astype(int)]
        elif need == "zones":
            values = np.where(values == "", ANYWHERE, values)
        parts.append(Services.of(time=times[given], user=users.id[given], **{need: values}))
    return Services.concat(parts)


class Zones(NamedTuple):
    """Which servers each service may use. Services with the same zones share a row of `allows`."""

    of_user: Ints
    """Each service's row of `allows`. Row 0 allows every zone."""
    of_server: Ints
    allows: Mask

    def outside(self, servers: Ints) -> Mask:
        """Given a server, or NONE, for each user."""
        return np.asarray((servers != NONE) & ~self.allows[self.of_user, self.of_server[servers]])

    def servers_for(self, user: int) -> Mask:
        return np.asarray(self.allows[self.of_user[user], self.of_server])


def zones_of(users: Users, names: Texts, of_server: Ints) -> Zones:
    """`of_server` indexes `names`."""
    of_user, restricted = np.zeros(len(users), np.int64), np.flatnonzero(users.zones != "")
    row_of: dict[str, int] = {}
    of_user[restricted] = [
        row_of.setdefault(text, len(row_of) + 1) for text in users.zones[restricted].tolist()
    ]
    allows = np.zeros((len(row_of) + 1, len(names)), bool)
    allows[0] = True
    column_of = {name: column for column, name in enumerate(names.tolist())} if row_of else {}
    for text, row in row_of.items():
        allows[row, [column_of[name] for name in zone_names(text) or () if name in column_of]] = True
    return Zones(of_user, of_server, allows)
