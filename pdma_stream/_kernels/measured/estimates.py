"""A user's estimated delay to a server, when delays are measured.

It starts from the ping between the user's nearest site and the server. Then each of the user's *nodes* pulls
it toward what was measured there: ever smaller squares around the user, and last the user's own device.
"""

import math
from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.compiler import inlined, inner, kernel
from pdma_stream._kernels.search.workspace import Found
from pdma_stream._kernels.shared import EARTH_RADIUS_M, MS_PER_KM, UNMEASURED_NOISE
from pdma_stream._kernels.signatures import FloatMatrix, IntMatrix, example_of
from pdma_stream.arrays import NONE, Floats, Ints, Mask

_LEAST_MARGIN_MS = 2.0
_BELOW_INFINITY = 1e300
NOT_AT_ALL, TO_STAY, TO_MOVE = range(3)
"""How far a single device's word counts: not at all, to keep a service where it is, or to move it."""


class Pings(NamedTuple):
    """Site i's measured pairs are those from `first[i]` to `first[i + 1]`, in the order of `site`."""

    first: Ints
    site: Ints
    ms: Floats
    """Infinite for a pair that is down."""
    variance: Floats
    own_ms: Floats
    """What stands for the ping from each site to itself."""
    points: FloatMatrix
    least_guess_ms: float
    """What is guessed for two sites on one spot."""
    cloud_ms: Floats
    """What stands for an unmeasured ping to each site, if it is a cloud. For any other, this is below 0."""


class Entries(NamedTuple):
    """Node i's entries are those from `first[i]` to `first[i + 1]`, in the order of `site`."""

    first: Ints
    site: Ints
    ms: Floats
    variance: Floats
    belief: Floats
    """The share of the way by which the entry pulls an estimate. It is below 1."""
    is_confirmed: Mask


class Devices(NamedTuple):
    """A row for each user."""

    site: Ints
    nodes: IntMatrix
    base_ms: Floats
    """What the way to the nearest site adds to a ping, without the modem."""
    modem_ms: Floats
    host: Ints
    """NONE unless the service runs."""
    trust: Ints
    """How far it takes the word of a single device."""
    deviations: Floats
    """By how many standard deviations another server must be better."""
    least_gain: Floats
    """By what share of its delay another server must be better."""
    doubt_ms: Floats
    """The standard deviation of a delay that only pings tell of, besides their own noise."""
    doubts_others: Mask
    """Whether what its server has over others' samples may be the user's own doing, and so apply anywhere."""
    trial_server: Ints
    trial_ms: Floats


class Estimates(NamedTuple):
    is_used: bool
    pings: Pings
    entries: Entries
    devices: Devices
    buffers: FloatMatrix
    """Two rows, with a place for each site."""


class Lookup(NamedTuple):
    """The results for some pairs of a user and a server."""

    ms: Floats
    by_any_ms: Floats
    """What a user who takes one device's word would have."""
    confirmed_ms: Floats
    """Without the modem, and without all that only one device has measured."""
    entry: Ints
    """The most local entry that counted, or NONE."""


@inlined
def _guess_ms(pings: Pings, a: int, b: int) -> float:
    points, cloud_ms = pings.points, max(pings.cloud_ms[a], pings.cloud_ms[b])
    if cloud_ms >= 0:
        return float(cloud_ms)
    x, y, z = points[a, 0] - points[b, 0], points[a, 1] - points[b, 1], points[a, 2] - points[b, 2]
    return pings.least_guess_ms + math.sqrt(x * x + y * y + z * z) * (MS_PER_KM * EARTH_RADIUS_M / 1000)


@inlined
def _find(first: Ints, sites: Ints, node: int, site: int) -> int:
    low, high = first[node], first[node + 1]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if sites[middle] < site else (low, middle)
    return int(low) if low < first[node + 1] and sites[low] == site else NONE


@inlined
def _ping_ms(pings: Pings, a: int, b: int) -> float:
    if a == b:
        return float(pings.own_ms[a])
    pair = _find(pings.first, pings.site, a, b)
    return _guess_ms(pings, a, b) if pair == NONE else float(pings.ms[pair])


@kernel
def fill_pings(pings: Pings, sources: Ints, targets: Ints, out_ms: Floats) -> None:
    for pair in range(len(sources)):
        out_ms[pair] = _ping_ms(pings, sources[pair], targets[pair])


@inner
def _pulled(ms: float, toward_ms: float, belief: float) -> float:
    return (1 - belief) * ms + belief * toward_ms


@inner
def _trusted_ms(trust: int, is_host: bool, ms: float, confirmed_ms: float) -> float:
    if trust == TO_STAY:
        return min(ms, confirmed_ms) if is_host else max(ms, confirmed_ms)
    return ms if trust == TO_MOVE else confirmed_ms


@inlined
def _final_ms(devices: Devices, user: int, server: int, ms: float, confirmed_ms: float) -> float:
    ms = _trusted_ms(devices.trust[user], server == devices.host[user], ms, confirmed_ms)
    ms = max(0.0, ms + devices.modem_ms[user])
    is_on_trial = server == devices.trial_server[user] and ms < np.inf
    return min(ms, devices.trial_ms[user]) if is_on_trial else ms


@kernel
def look_up(estimates: Estimates, users: Ints, servers: Ints, order: Ints, out: Lookup) -> None:
    """Each user must have a site."""
    entries, devices = estimates.entries, estimates.devices
    last = devices.nodes.shape[1] - 1
    for pair in order:
        user, server = users[pair], servers[pair]
        ms = confirmed_ms = _ping_ms(estimates.pings, devices.site[user], server) + devices.base_ms[user]
        newest = newest_confirmed = NONE
        for level in range(last + 1):
            if level == last:
                out.confirmed_ms[pair] = confirmed_ms
            node = devices.nodes[user, level]
            entry = NONE if node == NONE else _find(entries.first, entries.site, node, server)
            if entry != NONE and entries.belief[entry] > 0:
                ms, newest = _pulled(ms, entries.ms[entry], entries.belief[entry]), entry
                if entries.is_confirmed[entry]:
                    confirmed_ms = _pulled(confirmed_ms, entries.ms[entry], entries.belief[entry])
                    newest_confirmed = entry
        out.ms[pair] = _final_ms(devices, user, server, ms, confirmed_ms)
        out.by_any_ms[pair] = ms + devices.modem_ms[user]
        is_left_out = _trusted_ms(devices.trust[user], server == devices.host[user], ms, confirmed_ms) != ms
        out.entry[pair] = newest_confirmed if is_left_out else newest


@inner
def estimated_within(estimates: Estimates, user: int, limit_ms: float, found: Ints, ms: Floats) -> Found:
    """The sites within `limit_ms` of the user, by index. `found` and `ms` are buffers.

    A server whose gain over the service's own is within the noise gets that one's delay. So no rule can move
    a service for such a gain.
    """
    devices, confirmed_ms, variance = estimates.devices, estimates.buffers[0], estimates.buffers[1]
    _start_from_pings(estimates.pings, devices.site[user], ms, variance)
    base_ms, doubt = devices.base_ms[user], devices.doubt_ms[user] ** 2
    for site in range(len(ms)):
        ms[site] = confirmed_ms[site] = ms[site] + base_ms
        variance[site] += doubt
    last = devices.nodes.shape[1] - 1
    for level in range(last):
        _pull_all(estimates.entries, devices.nodes[user, level], ms, confirmed_ms, variance)
    if devices.doubts_others[user]:
        _doubt_others(estimates.entries, devices, user, confirmed_ms, variance)
    _pull_all(estimates.entries, devices.nodes[user, last], ms, confirmed_ms, variance)

    host, trial, staying_ms, trial_ms = devices.host[user], devices.trial_server[user], np.inf, np.inf
    if trial != NONE:
        trial_ms = _final_ms(devices, user, trial, ms[trial], confirmed_ms[trial])
    if host != NONE:
        staying_ms = _final_ms(devices, user, host, ms[host], confirmed_ms[host])
    trust, modem_ms = devices.trust[user], devices.modem_ms[user]
    for site in range(len(ms)):
        ms[site] = max(0.0, _trusted_ms(trust, False, ms[site], confirmed_ms[site]) + modem_ms)
    if host != NONE:
        _level_small_gains(ms, variance, host, staying_ms, devices.least_gain[user], devices.deviations[user])
    if trial != NONE:
        ms[trial] = trial_ms

    count, limit_ms = 0, min(limit_ms, _BELOW_INFINITY)
    for site in range(len(ms)):
        if ms[site] <= limit_ms:
            found[count] = site
            count += 1
    return Found(found[:count], ms)


@inlined
def _level_small_gains(
    ms: Floats, variance: Floats, host: int, staying_ms: float, least_gain: float, deviations: float
) -> None:
    ms[host], least_gain_ms = staying_ms, max(_LEAST_MARGIN_MS, least_gain * staying_ms)
    for site in range(len(ms) if staying_ms < np.inf else 0):
        if ms[site] < staying_ms:
            margin_ms = deviations * math.sqrt(variance[site] + variance[host])
            ms[site] = staying_ms if staying_ms - ms[site] <= max(least_gain_ms, margin_ms) else ms[site]


@inlined
def _start_from_pings(pings: Pings, here: int, ms: Floats, variance: Floats) -> None:
    first, end = pings.first[here], pings.first[here + 1]
    for site in range(len(ms) if end - first < len(ms) - 1 else 0):
        ms[site] = _guess_ms(pings, here, site)
        variance[site] = (UNMEASURED_NOISE * ms[site]) ** 2
    for pair in range(first, end):
        ms[pings.site[pair]], variance[pings.site[pair]] = pings.ms[pair], pings.variance[pair]
    ms[here], variance[here] = pings.own_ms[here], 0.0


@inlined
def _doubt_others(
    entries: Entries, devices: Devices, user: int, confirmed_ms: Floats, variance: Floats
) -> None:
    """If this user's server is slower for it than for others, then other servers may be too."""
    host, own_node = devices.host[user], devices.nodes[user, -1]
    entry = NONE if NONE in (host, own_node) else _find(entries.first, entries.site, own_node, host)
    if entry != NONE and entries.ms[entry] > confirmed_ms[host]:
        doubt = ((entries.ms[entry] - confirmed_ms[host]) / devices.deviations[user]) ** 2
        for site in range(len(variance)):
            variance[site] += doubt


@inlined
def _pull_all(entries: Entries, node: int, ms: Floats, confirmed_ms: Floats, variance: Floats) -> None:
    for entry in range(entries.first[node], entries.first[node + 1] if node != NONE else 0):
        site, belief, entry_ms = np.uint64(entries.site[entry]), entries.belief[entry], entries.ms[entry]
        ms[site] = _pulled(ms[site], entry_ms, belief)
        belief *= entries.is_confirmed[entry]  # An `if` would be hard to predict.
        confirmed_ms[site] = _pulled(confirmed_ms[site], entry_ms, belief)
        variance[site] = (1 - belief) ** 2 * variance[site] + belief**2 * entries.variance[entry]


@kernel
def fill_row(estimates: Estimates, user: int, found: Ints, out_ms: Floats) -> None:
    estimated_within(estimates, user, np.inf, found, out_ms)


UNUSED: Estimates = example_of(Estimates)
"""What the cost model holds while delays come from the paper's model."""
