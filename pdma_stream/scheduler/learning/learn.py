"""Learns from a tick's pings and samples, when delays are measured."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints
from pdma_stream.model.measured import averages, places
from pdma_stream.scheduler.estimates import Estimator, Nodes
from pdma_stream.scheduler.learning.samples import Accuracy, accuracy_of, take_samples
from pdma_stream.scheduler.learning.spots import follow_spots
from pdma_stream.scheduler.learning.trials import end_trials, offer_trials
from pdma_stream.scheduler.learning.votes import learn_shifts, learn_votes, votes_of
from pdma_stream.scheduler.state.state import State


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

    # 3. Learn of whole sites, of modems, and of places.
    votes = votes_of(local, found, estimator, network.count)
    newcomers = len(np.unique(votes.user[users.modem_weight[votes.user] == 0]))
    learn_shifts(state, time, votes, learned.mesh.shifts.ms - shifts_before.ms)
    if len(votes.ms):
        learn_votes(state, time, votes, nodes.places[votes.user])

    # 4. Let a few users try sites that nobody has measured.
    estimator = Estimator(state, time, backhaul, nodes)
    offer_trials(state, time, estimator, votes.user[votes.server == users.host[votes.user]], newcomers)
    return estimator, accuracy


def _forget(state: State, time: int) -> None:
    users, learned, oldest = state.users, state.measurements, time - state.settings.network.max_age_s
    staying = places.as_nodes(users.key[(users.station != NONE) & (users.spot_time < time)])
    is_kept = np.isin(places.node_of(learned.devices), staying) & (learned.devices.time >= oldest)
    learned.devices = averages.kept(learned.devices, is_kept)
    learned.places = averages.kept(learned.places, learned.places.time >= oldest)
