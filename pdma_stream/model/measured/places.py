"""What clients have measured, by place and by site.

A *node* is a place: all that is nearest to one site, a square within that, or one device where it stands. Its
key leaves the low bits free, and an average's key has the index of the measured site there.
"""

from typing import NamedTuple

import numpy as np

from pdma_stream._kernels.measured.places import SEVERAL, teach
from pdma_stream._kernels.measured.smoothing import Averages, Readings
from pdma_stream._kernels.shared import EARTH_RADIUS_M
from pdma_stream.arrays import NONE, Floats, Ints, Keys, Mask
from pdma_stream.model import draws
from pdma_stream.model.measured import averages
from pdma_stream.model.measured.groups import Groups
from pdma_stream.model.measured.shifts import LEAST_WITNESSES

SMALLEST_SQUARE_M = 250
SQUARES = (128, 32, 8, 4, 2, 1)
"""The squares' sides, in those of the smallest."""
LEVELS = 1 + len(SQUARES)
NEAR_LEVELS = 3
"""The last levels, of up to 1 km. Only there does a single device's word count."""

_SITE_BITS = np.uint64(2**22 - 1)
_IS_NEAR = np.uint64(2**22)
_AGREEING_SHARE = 0.5
_NEAR_HANDICAP_S = 300


def nodes_of(site_keys: Keys, site_lat: Floats, lat: Floats, lon: Floats) -> Keys:
    """A row for each place, given its nearest site. The levels go from the largest to the smallest."""
    squares_a_degree = np.radians(EARTH_RADIUS_M) / SMALLEST_SQUARE_M
    north = ((lat + 90) * squares_a_degree).astype(np.int64)
    east = ((lon + 180) * squares_a_degree * np.cos(np.radians(site_lat))).astype(np.int64)
    nodes = np.empty((len(lat), LEVELS), np.uint64)
    nodes[:, 0] = site_keys
    for level, side in enumerate(SQUARES, 1):
        square = ((north // side << 20 | east // side) << 4 | level).astype(np.uint64)
        nodes[:, level] = draws.mix(site_keys ^ square)
    nodes = as_nodes(nodes)
    nodes[:, -NEAR_LEVELS:] |= _IS_NEAR
    return nodes


def as_nodes(keys: Keys) -> Keys:
    return np.asarray(keys & ~(_SITE_BITS | _IS_NEAR))


def keys_of(nodes: Keys, sites: Ints) -> Keys:
    return np.asarray(nodes | sites.astype(np.uint64))


def node_of(table: Averages) -> Keys:
    return np.asarray(table.key & ~_SITE_BITS)


def site_of(table: Averages) -> Ints:
    return (table.key & _SITE_BITS).astype(np.int64)


def is_near(table: Averages) -> Mask:
    return np.asarray(table.key & _IS_NEAR != 0)


def renumbered(table: Averages, moved_to: Ints) -> Averages:
    sites = moved_to[site_of(table)]
    table = averages.selected(table._replace(key=keys_of(node_of(table), sites)), sites != NONE)
    return averages.selected(table, np.argsort(table.key, kind="stable"))


def newest(table: Averages, count: int) -> Averages:
    """At most so many. Small squares go a little sooner, since the larger ones stand in for them."""
    if len(table.key) <= count:
        return table
    rank = table.time - _NEAR_HANDICAP_S * is_near(table)
    last = np.partition(rank, len(rank) - count)[len(rank) - count]
    is_kept = rank > last
    is_kept[np.flatnonzero(rank == last)[: count - np.count_nonzero(is_kept)]] = True
    return averages.kept(table, is_kept)


class PlacedVotes(NamedTuple):
    """What devices have measured in one tick: one value for each device and site, however many samples."""

    nodes: Keys
    site: Ints
    device: Keys
    readings: Readings
    expected_ms: Floats
    """What confirmed samples and pings had said."""


def peers_ms(nodes: Keys, sites: Ints, ms: Floats) -> Floats:
    """For each value, the median of the smallest near square that has enough of them, and otherwise NaN."""
    result = np.full(len(ms), np.nan)
    rows = np.argsort(ms, kind="stable")
    for level in range(LEVELS - NEAR_LEVELS, LEVELS):
        groups = Groups(keys_of(nodes[rows, level], sites[rows]), ms[rows])
        has_peers = groups.sizes[groups.of] >= LEAST_WITNESSES
        rows = rows[has_peers]
        result[rows] = groups.medians[groups.of[has_peers]]
    return result


def taught(table: Averages, votes: PlacedVotes, max_age_s: float) -> Averages:
    at = np.argsort(votes.readings.ms, kind="stable")
    readings = Readings._make(column[at] for column in votes.readings)
    votes = PlacedVotes(votes.nodes[at], votes.site[at], votes.device[at], readings, votes.expected_ms[at])
    levels = [_agreed(votes, level) for level in range(LEVELS)]
    keys, *columns, devices, expected_ms = map(np.concatenate, zip(*levels, strict=True))
    order = np.argsort(keys, kind="stable")
    order = order[np.diff(keys[order], prepend=np.uint64(0)) != 0]  # Two levels' hashes may be the same.
    table, rows = averages.with_keys(table, keys[order])
    in_order = Readings._make(column[order] for column in columns)
    teach(table, rows, in_order, devices[order], expected_ms[order], max_age_s)
    return table


def _agreed(votes: PlacedVotes, level: int) -> tuple[Keys, Floats, Floats, Ints, Floats, Keys, Floats]:
    """One reading for each node and site. Of two devices that disagree, the less surprising one counts."""
    ms, time, samples, shift_ms = votes.readings
    groups = Groups(keys_of(votes.nodes[:, level], votes.site), ms)
    low, high = groups.lower_middle, groups.upper_middle
    surprise_ms = abs(ms - votes.expected_ms)
    speaker = np.where(surprise_ms[high] < surprise_ms[low], high, low)
    are_several = (groups.sizes == 2) & (ms[high] - ms[low] <= _AGREEING_SHARE * ms[high])
    are_several |= groups.sizes >= LEAST_WITNESSES
    return (
        groups.keys,
        np.where(are_several, groups.medians, ms[speaker]),
        time[speaker],
        np.where(are_several, groups.sums(samples).astype(np.int64), samples[speaker]),
        shift_ms[speaker],
        np.where(are_several, SEVERAL, votes.device[speaker]),
        votes.expected_ms[speaker],
    )
