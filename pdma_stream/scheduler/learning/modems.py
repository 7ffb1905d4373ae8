"""What a user's modem adds to all its round trips. No move cures that, so it is kept apart from places."""

import numpy as np

from pdma_stream.arrays import Floats, Ints, Mask
from pdma_stream.model.measured.groups import Groups
from pdma_stream.scheduler.state.users import Users

_OUTLIER_MS, _OUTLIER_SHARE = 15.0, 0.25
_ALIKE_SHARE = 0.4
_LEAST_MS = -10.0
"""A modem can be far slower than a usual one, but not far faster."""
_RUN_FOR_A_JUMP = 3
_MOST_WEIGHT, _WEIGHT_OF_NO_DELAY = 20.0, 0.25


def learn_modems(users: Users, rows: Ints, measured_ms: Floats, usual_ms: Floats, has_peers: Mask) -> Ints:
    """Given each vote, and what others have measured there: its peers, if it has any.

    Returns the users whose modem has changed at a stroke.
    """
    # A modem shows in all of a device's votes. So the one nearest to the usual counts, and those like it.
    devices = Groups(rows, abs(measured_ms - usual_ms))
    rows, excess_ms = devices.keys, measured_ms - usual_ms
    is_alike = abs(excess_ms - excess_ms[devices.least][devices.of]) <= _ALIKE_SHARE * measured_ms
    excess_ms = np.maximum(devices.sums(excess_ms * is_alike) / devices.sums(is_alike), _LEAST_MS)
    # With neither peers on the spot nor a second site, it may as well be the way to that site that is slow.
    trust = np.where(has_peers[devices.least] | (devices.sizes > 1), 1.0, 0.5)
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
