"""Learns from a tick's pings and samples, when delays are measured."""

import numpy as np

from pdma_stream._kernels.measured.smoothing import Readings, smooth
from pdma_stream.arrays import NONE, Floats, Ints, Keys
from pdma_stream.model.geography import metres_between, points_of
from pdma_stream.model.measured import averages, places
from pdma_stream.model.measured.groups import Groups
from pdma_stream.model.measured.shifts import LEAST_WITNESSES
from pdma_stream.scheduler.estimates import Estimator, Nodes
from pdma_stream.scheduler.learning.modems import learn_modems
from pdma_stream.scheduler.learning.samples import Accuracy, Samples, accuracy_of, take_samples
from pdma_stream.scheduler.learning.trials import end_trials, offer_trials
from pdma_stream.scheduler.state.measurements import Measurements
from pdma_stream.scheduler.state.state import State

_SPOT_M = 75
"""A position within so many metres of the user's spot is taken for the jitter of its GPS."""
LEAST_PLACES, PLACES_A_USER = 200_000, 5
MOST_OWN_AVERAGES_A_USER = 16
_BASE_QUANTILE, _BASE_STEP = 0.25, 0.1


def learn(state: State, time: int, points: Floats, hosts_before: Ints) -> tuple[Estimator, Accuracy]:
    """`points` are the users' places on the unit sphere, and `hosts_before` is for `take_samples`."""
    users, network, learned = state.users, state.network, state.measurements
    max_age_s = float(state.settings.network.max_age_s)

    # 1. Smooth the pings, see who has moved, and forget what no longer counts.
    shifts_before = learned.mesh.shifts
    learned.mesh = learned.mesh.after(network.newest_pings(), network.keys, time, max_age_s)
    backhaul = learned.backhaul(network, time, max_age_s)
    _follow_spots(state, time, points)
    _forget(state, time)

    # 2. Judge the estimate by the samples, before it learns from them.
    samples, nodes = take_samples(state, time, hosts_before, users.spot_time), Nodes(state)
    end_trials(state, time, samples)
    local, estimated_ms = samples.where(samples.is_local), np.full(len(samples.ms), np.inf)
    estimator = Estimator(state, time, backhaul, nodes)
    found = estimator.look_up(local.user, local.server)
    estimated_ms[samples.is_local] = found.ms
    accuracy = accuracy_of(samples, estimated_ms)

    # 3. Learn. However much a device sends, it has one vote on each site.
    is_reachable = np.isfinite(found.ms)
    local = local.where(is_reachable)
    groups = Groups(local.user * network.count + local.server, local.ms)
    middle = groups.lower_middle
    votes = local.where(middle)._replace(ms=groups.medians, time=groups.greatest(local.time))
    surprises_ms = votes.ms - found.ms[is_reachable][middle]
    pinged_ms = learned.mesh.shifts.ms - shifts_before.ms
    shifts_before, learned.shifts = (
        learned.shifts,
        learned.shifts.after(votes.server, surprises_ms, pinged_ms),
    )
    newcomers = len(np.unique(votes.user[users.modem_weight[votes.user] == 0]))
    if len(votes.ms):
        expected_ms = found.confirmed_ms[is_reachable][middle]
        _learn_base(state, votes, estimator.pings_ms(votes.user, votes.server))
        _learn_votes(state, votes, groups.sizes, nodes.places[votes.user], expected_ms)
        learned.sample_time = time

    # 4. Let a few users try sites that nobody has measured.
    estimator = Estimator(state, time, backhaul, nodes)
    offer_trials(state, time, estimator, votes.where(votes.server == users.host[votes.user]), newcomers)
    return estimator, accuracy


def _follow_spots(state: State, time: int, points: Floats) -> None:
    users = state.users
    has_stayed = metres_between(points, points_of(users.spot_lat, users.spot_lon)) <= _SPOT_M
    moved = np.flatnonzero(~has_stayed & (users.station != NONE))
    x, y, z = points[moved].T
    users.spot_lat[moved] = np.degrees(np.arctan2(z, np.hypot(x, y)))
    users.spot_lon[moved], users.spot_time[moved] = np.degrees(np.arctan2(y, x)), time


def _forget(state: State, time: int) -> None:
    users, learned, oldest = state.users, state.measurements, time - state.settings.network.max_age_s
    staying = places.as_nodes(users.key[(users.station != NONE) & (users.spot_time < time)])
    is_kept = np.isin(places.node_of(learned.devices), staying) & (learned.devices.time >= oldest)
    learned.devices = averages.kept(learned.devices, is_kept)
    learned.places = averages.kept(learned.places, learned.places.time >= oldest)


def _learn_base(state: State, votes: Samples, pings_ms: Floats) -> None:
    """A low quantile, or slow sites would make all unmeasured ones look slow too."""
    learned = state.measurements
    devices = Groups(votes.user, votes.ms - state.users.modem_ms[votes.user] - pings_ms)
    if len(devices.keys) >= LEAST_WITNESSES:
        ordered = np.sort(devices.medians)
        base_ms = max(0.0, float(ordered[max(1, int(_BASE_QUANTILE * len(ordered)))]))
        before_ms = base_ms if learned.base_ms is None else learned.base_ms
        learned.base_ms = before_ms + _BASE_STEP * (base_ms - before_ms)


def _learn_votes(state: State, votes: Samples, counts: Ints, nodes: Keys, expected_ms: Floats) -> None:
    users, learned = state.users, state.measurements
    max_age_s, shift_ms = float(state.settings.network.max_age_s), learned.shifts.ms[votes.server]

    # What most of a site's devices see in this tick is the site's doing, and no modem's.
    net_ms = votes.ms - users.modem_ms[votes.user]
    sites = Groups(votes.server, net_ms - expected_ms)
    expected_ms = expected_ms + np.where(sites.sizes >= LEAST_WITNESSES, sites.medians, 0)[sites.of]
    peers_ms = places.peers_ms(nodes, votes.server, votes.ms)
    has_peers = ~np.isnan(peers_ms)
    changed = learn_modems(users, votes.user, votes.ms, np.where(has_peers, peers_ms, expected_ms), has_peers)
    _forget_word_of(learned, users.key[changed])

    modem_ms, devices = users.modem_ms[votes.user], users.key[votes.user]
    readings = Readings(np.maximum(0, votes.ms - modem_ms), votes.time, counts, shift_ms)
    table = places.taught(
        learned.places, places.Votes(nodes, votes.server, devices, readings, expected_ms), max_age_s
    )
    learned.places = places.newest(table, max(LEAST_PLACES, PLACES_A_USER * len(users)))

    keys, at = np.unique(places.keys_of(places.as_nodes(devices), votes.server), return_index=True)
    table, rows = averages.with_keys(learned.devices, keys)
    smooth(
        table, rows, Readings(votes.ms[at], votes.time[at], counts[at], (shift_ms + modem_ms)[at]), max_age_s
    )
    learned.devices = places.newest(table, max(LEAST_PLACES, MOST_OWN_AVERAGES_A_USER * len(users)))


def _forget_word_of(learned: Measurements, devices: Keys) -> None:
    """What these devices alone have told of late was their modem's doing."""
    if len(devices):
        is_void = ~learned.places.is_confirmed & np.isin(learned.places.device, devices)
        learned.places = averages.kept(learned.places, ~is_void)
        is_void = np.isin(places.node_of(learned.devices), places.as_nodes(devices))
        learned.devices = averages.kept(learned.devices, ~is_void)
