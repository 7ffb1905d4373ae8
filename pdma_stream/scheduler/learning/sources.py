"""What each user's measured delay rests on, for `pdma explain`."""

import numpy as np

from pdma_stream.arrays import NONE
from pdma_stream.model.measured.mesh import pair_keys
from pdma_stream.scheduler.estimates import Estimator
from pdma_stream.scheduler.state.columns import NEVER
from pdma_stream.scheduler.state.state import State

SOURCES = (None, "device", "place", "pings", "distance", "nearest_site", "trial", "cloud")
"""Checkpoints hold the places in this list, so a new one goes last."""
_NONE, _DEVICE, _PLACE, _PINGS, _DISTANCE, _NEAREST_SITE, _TRIAL, _CLOUD = range(len(SOURCES))


def note_sources(state: State, estimator: Estimator) -> None:
    """After a tick's moves. Each user gets the most local source that has a say in its estimate."""
    users, network, learned = state.users, state.network, state.measurements
    users.delay_source[:], users.delay_samples[:], users.delay_sample_time[:] = _NONE, 0, NEVER
    rows = np.flatnonzero(np.isfinite(users.backhaul_ms))
    sites, hosts = users.station[rows], users.host[rows]
    users.delay_source[rows] = np.select(
        [sites == hosts, network.is_cloud[hosts]], [_NEAREST_SITE, _CLOUD], _DISTANCE
    )

    backhaul = estimator.backhaul
    is_pinged = np.isin(
        np.minimum(sites, hosts) * network.count + np.maximum(sites, hosts),
        backhaul.a * network.count + backhaul.b,
    )
    users.delay_source[rows[is_pinged]], users.delay_samples[rows[is_pinged]] = _PINGS, 1
    pairs = learned.mesh.rows_of(pair_keys(network.keys[sites], network.keys[hosts]))
    entries, has_moved = estimator.at_hosts.entry[rows], hosts != estimator.arrays.devices.host[rows]
    entries[has_moved] = estimator.look_up(rows[has_moved], hosts[has_moved]).entry
    own_entries = entries - estimator.first_own_entry
    for source, table, at, applies in (
        (_PINGS, learned.mesh.pairs, pairs, is_pinged & (pairs != NONE)),
        (_PLACE, learned.places, entries, (entries != NONE) & (own_entries < 0)),
        (_DEVICE, learned.devices, own_entries, (entries != NONE) & (own_entries >= 0)),
    ):
        users.delay_source[rows[applies]] = source
        users.delay_samples[rows[applies]] = table.samples[at[applies]]
        users.delay_sample_time[rows[applies]] = table.time[at[applies]]
    on_trial = rows[users.trial_server[rows] == hosts]
    users.delay_source[on_trial], users.delay_samples[on_trial] = _TRIAL, 0
    users.delay_sample_time[on_trial] = NEVER
