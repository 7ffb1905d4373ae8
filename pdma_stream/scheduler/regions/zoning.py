"""A user whose region has no server that its service may use belongs to the region of the nearest one."""

import numpy as np

from pdma_stream.arrays import NONE, Floats, Ints, runs
from pdma_stream.model.geography import NearestSite
from pdma_stream.scheduler.state.network import Network
from pdma_stream.scheduler.state.state import State

_FEW_SERVERS = 32
"""In a zone with no more, trying them all costs less than a tree."""


def within_zones(state: State, stations: Ints, points: Floats) -> Ints:
    """These stations, but the nearest server in a user's zones where the station's region has none."""
    zones, network = state.zones(), state.network
    rows = np.flatnonzero((zones.of_user != 0) & (stations != NONE))
    if not len(rows):
        return stations
    place, zone = zones.listed_for(rows)
    rows, count = rows[place], len(network.zone_names)
    offered = (network.region_of * count + network.zone)[network.has_edge_server]
    is_at_home = np.isin(rows, rows[np.isin(network.region_of[stations[rows]] * count + zone, offered)])
    rows, zone = rows[~is_at_home], zone[~is_at_home]

    places = _places(network, stations, points)
    rows, servers = _candidates(network, rows, zone, places)
    apart = ((places[rows] - network.points[servers]) ** 2).sum(axis=1)
    order = np.lexsort((servers, apart, rows))
    nearest = order[np.unique(rows[order], return_index=True)[1]]
    stations[rows[nearest]] = servers[nearest]
    return stations


def with_servers(network: Network, stations: Ints, points: Floats) -> Ints:
    """These stations, but the nearest server where the station's region has none at all."""
    has_servers = np.bincount(network.region_of, network.has_edge_server, len(network.regions)) > 0
    rows = np.flatnonzero((stations != NONE) & ~has_servers[network.region_of[stations]])
    if len(rows) and has_servers.any():
        nearest = NearestSite(network.points, network.has_edge_server)
        stations[rows] = nearest(_places(network, stations[rows], points[rows]))
    return stations


def _places(network: Network, stations: Ints, points: Floats) -> Floats:
    """A user who was never heard is taken to stand at its station."""
    return np.where(np.isnan(points), network.points[stations], points)


def _candidates(network: Network, rows: Ints, zones: Ints, places: Floats) -> tuple[Ints, Ints]:
    """Pairs of a user and a server. Among them is the nearest server of each pair of a user and a zone."""
    servers = np.flatnonzero(network.has_edge_server)
    servers = servers[np.argsort(network.zone[servers], kind="stable")]
    first = np.searchsorted(network.zone[servers], np.arange(len(network.zone_names) + 1))
    is_small = np.diff(first)[zones] <= _FEW_SERVERS
    pair, at = runs(first[zones[is_small]], first[zones[is_small] + 1])
    all_rows, all_servers = [rows[is_small][pair]], [servers[at]]
    for zone in np.unique(zones[~is_small]).tolist():
        of_zone, asking = servers[first[zone] : first[zone + 1]], rows[zones == zone]
        nearest = NearestSite(network.points[of_zone], np.ones(len(of_zone), bool))
        all_rows.append(asking)
        all_servers.append(of_zone[nearest(places[asking])])
    return np.concatenate(all_rows), np.concatenate(all_servers)
