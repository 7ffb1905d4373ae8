"""What a user's modem adds to all its round trips. No move cures that, so it is kept apart from places."""

import numpy as np

from pdma_stream.arrays import Floats, Ints, Mask
from pdma_stream.model.measured.groups import Groups
from pdma_stream.scheduler.state.users import Users

_OUTLIER_MS, _OUTLIER_SHARE = 15.0, 0.25
_RUN_FOR_A_JUMP = 3
_MOST_WEIGHT, _WEIGHT_OF_NO_DELAY = 20.0, 0.25


def learn_modems(users: Users, rows: Ints, excess_ms: Floats, has_peers: Mask) -> Ints:
    """`excess_ms` is by how much each vote exceeds what others have measured: its peers, if it has any.

    A modem shows in all of a device's samples, so the vote that is nearest to the others' counts.
    Returns the users whose modem has changed at a stroke.
    """
    devices = Groups(rows, abs(excess_ms))
    votes = devices.least
    rows, excess_ms = rows[votes], excess_ms[votes]
    # With neither peers on the spot nor a second site, it may as well be the way to that site that is slow.
    trust = np.where(has_peers[votes] | (devices.sizes > 1), 1.0, 0.5)
    ms, weight, run = users.modem_ms[rows], users.modem_weight[rows], users.modem_run[rows]

    change_ms, limit_ms = excess_ms - ms, _OUTLIER_MS + _OUTLIER_SHARE * abs(ms)
    side = np.sign(change_ms) * (abs(change_ms) > limit_ms)
    run = np.where(side * run > 0, run, 0) + side * trust
    # A first sample may have been a spike.
    was_wrong = (weight <= 1) & (side != 0) & (abs(excess_ms) < abs(ms))
    jumps = (abs(run) >= _RUN_FOR_A_JUMP) | was_wrong
    change_ms = np.where(weight < 2, change_ms, np.clip(change_ms, -limit_ms / 2, limit_ms / 2))
    weight = np.minimum(weight + trust, _MOST_WEIGHT)
    users.modem_ms[rows] = np.where(jumps, excess_ms, ms + trust * change_ms / (weight + _WEIGHT_OF_NO_DELAY))
    users.modem_weight[rows] = np.where(jumps, np.minimum(weight, _RUN_FOR_A_JUMP), weight)
    users.modem_run[rows] = np.where(jumps, 0, run)
    return np.asarray(rows[jumps])
