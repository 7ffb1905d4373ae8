"""Learns from a tick's pings and samples, when delays are measured."""

import numpy as np

from pdma_stream._kernels.measured.smoothing import Readings, smooth
from pdma_stream.arrays import NONE, Floats, Ints, Keys
from pdma_stream.model.measured import averages, places
from pdma_stream.model.measured.groups import Groups
from pdma_stream.model.measured.shifts import LEAST_WITNESSES
from pdma_stream.scheduler.estimates import Estimator, Nodes
from pdma_stream.scheduler.learning.modems import learn_modems
from pdma_stream.scheduler.learning.samples import Accuracy, Samples, accuracy_of, take_samples
from pdma_stream.scheduler.learning.spots import follow_spots, note_slowed
from pdma_stream.scheduler.learning.trials import end_trials, offer_trials
from pdma_stream.scheduler.state.measurements import Measurements
from pdma_stream.scheduler.state.state import State

LEAST_PLACES, PLACES_A_USER = 200_000, 5
MOST_OWN_AVERAGES_A_USER = 16
_KNOWN_WEIGHT, _JUMP = 3, 1.3
_BASE_QUANTILE, _BASE_ERRORS, _BASE_STEP = 0.25, 3, 0.1


def learn(state: State, time: int, points: Floats, hosts_before: Ints) -> tuple[Estimator, Accuracy]:
    """`points` are the users' places on the unit sphere, and `hosts_before` is for `take_samples`."""
    users, network, learned = state.users, state.network, state.measurements
    max_age_s = float(state.settings.network.max_age_s)

    # 1. Smooth the pings, see who has moved, and forget what no longer counts.
    shifts_before = learned.mesh.shifts
    learned.mesh = learned.mesh.after(network.newest_pings(), network.keys, time, max_age_s)
    backhaul = learned.backhaul(network, time, max_age_s)
    follow_spots(state, time, points)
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
    shifts = learned.shifts.after(votes.server, surprises_ms, pinged_ms)
    note_slowed(users, (users.host != NONE) & (shifts.ms > learned.shifts.ms)[users.host], time)
    learned.shifts, pings_ms = shifts, estimator.pings_ms(votes.user, votes.server)
    newcomers = len(np.unique(votes.user[users.modem_weight[votes.user] == 0]))
    if len(votes.ms):
        _learn_base(state, votes, pings_ms)
        _learn_votes(
            state, votes, groups.sizes, nodes.places[votes.user], found.confirmed_ms[is_reachable][middle]
        )
        learned.sample_time = time

    # 4. Let a few users try sites that nobody has measured.
    estimator = Estimator(state, time, backhaul, nodes)
    offer_trials(state, time, estimator, votes, newcomers)
    return estimator, accuracy


def _forget(state: State, time: int) -> None:
    users, learned, oldest = state.users, state.measurements, time - state.settings.network.max_age_s
    staying = places.as_nodes(users.key[(users.station != NONE) & (users.spot_time < time)])
    is_kept = np.isin(places.node_of(learned.devices), staying) & (learned.devices.time >= oldest)
    learned.devices = averages.kept(learned.devices, is_kept)
    learned.places = averages.kept(learned.places, learned.places.time >= oldest)


def _learn_base(state: State, votes: Samples, pings_ms: Floats) -> None:
    """It is that of the faster sites, or slow ones would make all unmeasured sites look slow too."""
    learned, beyond_ms = state.measurements, votes.ms - state.users.modem_ms[votes.user] - pings_ms
    devices, sites = Groups(votes.user, beyond_ms), Groups(votes.server, beyond_ms)
    if len(devices.keys) >= LEAST_WITNESSES:
        base_ms = float(np.median(devices.medians))
        if len(medians := sites.medians[sites.sizes >= LEAST_WITNESSES]):
            # What noise alone would take off a site's median is given back.
            errors_ms = Groups(votes.server, abs(beyond_ms - sites.medians[sites.of])).medians / np.sqrt(
                sites.sizes
            )
            bounds_ms = medians + _BASE_ERRORS * errors_ms[sites.sizes >= LEAST_WITNESSES]
            base_ms = min(base_ms, float(np.quantile(bounds_ms, _BASE_QUANTILE, method="lower")))
        base_ms = max(0.0, base_ms)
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
    before_ms, was_known = table.ms[rows], table.weight[rows] >= _KNOWN_WEIGHT
    smooth(
        table, rows, Readings(votes.ms[at], votes.time[at], counts[at], (shift_ms + modem_ms)[at]), max_age_s
    )
    has_jumped = (
        was_known & (table.ms[rows] > _JUMP * before_ms) & (votes.server == users.host[votes.user])[at]
    )
    note_slowed(users, votes.user[at][has_jumped], state.closed)
    learned.devices = places.newest(table, max(LEAST_PLACES, MOST_OWN_AVERAGES_A_USER * len(users)))


def _forget_word_of(learned: Measurements, devices: Keys) -> None:
    """What these devices alone have told of late was their modem's doing."""
    if len(devices):
        is_void = ~learned.places.is_confirmed & np.isin(learned.places.device, devices)
        learned.places = averages.kept(learned.places, ~is_void)
        is_void = np.isin(places.node_of(learned.devices), places.as_nodes(devices))
        learned.devices = averages.kept(learned.devices, ~is_void)
