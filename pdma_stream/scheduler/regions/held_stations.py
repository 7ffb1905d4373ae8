"""In a large network, a region holds its surroundings, and the distant stations that it has business with.

A message brings along the distant stations that it names. The exchange sends the paths that lead to them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from pdma_stream._kernels.search.graph import graph_of
from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.events import Events, Links
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.state import snapshot
from pdma_stream.scheduler.state.columns import COLUMNS
from pdma_stream.scheduler.state.network import Network, Part
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import Users


def keep_surroundings(state: State) -> None:
    """Give up the rest of the network, if the region still holds it."""
    network = state.network
    number = network.regions.index(network.region)
    if network.part or network.surroundings.is_whole[number]:
        return
    is_near, (a, b) = network.surroundings.of(number), network.generated.pairs
    pairs = np.array([a, b])[:, is_near[a] & is_near[b]]
    part = Part(network.regions, network.most_mips, is_near, pairs, not network.links_generated)
    _rebuild(state, part, Stations.empty(), Links.empty(), drops=True)


def renew(state: State, named: Sequence[Stations], paths: Links, keeps_old: bool) -> None:
    """Before a tick: take in these stations and paths, and drop the distant ones that are not needed."""
    if part := state.network.part:
        _rebuild(state, part, Stations.concat(named), paths, drops=not keeps_old)


def retire_unknown(state: State, named: Stations) -> Stations:
    """A message may name stations that have been removed. Returns its stations, with no server on those.

    A region can tell while it holds the whole network, as every region does just after a change.
    """
    old = state.network
    if old.part or old.working_ids.issuperset(named.id.tolist()):
        return named
    is_removed = np.array([name not in old.working_ids for name in named.id.tolist()])
    if len(new := named[old.renumbering(named.id)[:-1] == NONE]):
        retired = Stations.concat([old.stations[~old.working], new[np.unique(new.id, return_index=True)[1]]])
        snapshot.move_to(state, Network(old.stations[old.working], state.settings, retired, old.region))
    return replace(named, mips=np.where(is_removed, 0.0, named.mips))


def note_links_given(network: Network) -> None:
    """Some region has got a link, so we generate none either."""
    if network.part and not network.part.has_links:
        network.be_part(replace(network.part, has_links=True))


def add(state: State, named: Sequence[Stations]) -> None:
    if any(map(len, named)):
        renew(state, named, Links.empty(), keeps_old=True)


def named_in(network: Network, tables: Iterable[Events]) -> Ints:
    """The known stations that these events name."""
    ids = [column for events in tables for column in events.station_columns()]
    stations = np.unique(network.renumbering(np.concatenate([np.empty(0, object), *ids])))
    return np.asarray(stations[stations != NONE])


def named_by(users: Users, rows: Mask | slice = slice(None)) -> Ints:
    """The stations that these users' rows name."""
    named = np.concatenate(
        [getattr(users, name)[rows] for name, each in COLUMNS.items() if each.holds_station]
    )
    return np.flatnonzero(np.bincount(named + 1)[1:])


def in_use_by(state: State, rows: Mask) -> Ints:
    """Where these users are, and where their services are or may be."""
    users = state.users
    doubtful = np.array([at for row, at in state.flights.doubtful_places() if rows[row]], np.int64)
    stations = np.unique(
        np.concatenate([users.station[rows], users.host[rows], users.target[rows], doubtful])
    )
    return np.asarray(stations[stations != NONE])


def cut_off(network: Network, part: Part, in_use: Ints) -> Ints:
    """Of these stations and our own, one from each component that there would be without the paths."""
    if network.links_generated:
        a, b = part.pairs[:, part.is_near[part.pairs].all(axis=0)]
    else:
        a, b, ms = network.link_columns()
        is_used = _is_routed_to_us(network, part, a, b) & ~np.isnan(ms)
        is_used &= ~network.is_cloud[a] & ~network.is_cloud[b]
        a, b = a[is_used], b[is_used]
    component = graph_of(network.count, a, b, np.ones(len(a))).component
    needed = np.union1d(np.flatnonzero(network.own & network.takes_users), in_use[~network.is_cloud[in_use]])
    firsts = needed[np.unique(component[needed], return_index=True)[1]]
    return firsts if len(firsts) > 1 else firsts[:0]


def _is_routed_to_us(network: Network, part: Part, a: Ints, b: Ints) -> Mask:
    """Any other link that we hold came with a path, and is not kept up to date."""
    own = network.own_edge
    return np.asarray((part.is_near[a] & part.is_near[b]) | own[a] | own[b])


def _rebuild(state: State, part: Part, named: Stations, paths: Links, drops: bool) -> None:
    """`part` is indexed as the present network is."""
    old = state.network
    a, b, _ = old.link_columns()
    kept_links, kept_pairs = np.ones(len(a), bool), np.ones(part.pairs.shape[1], bool)
    kept, at = np.ones(old.count, bool), old.renumbering(named.id)[:-1]
    if drops:
        kept_links &= _is_routed_to_us(old, part, a, b)
        kept_pairs &= part.is_near[part.pairs].all(axis=0)
        kept &= part.is_near | old.own
        # We hear of a distant server's state only while it hosts a service of ours.
        old.forget_states(
            np.setdiff1d(np.flatnonzero(~kept), in_use_by(state, np.ones(len(state.users), bool)))
        )
        kept[[server for _, server in state.flights.avoid_until]] = True
        kept[[flight.target for flight in state.flights.by_id.values()]] = True
        kept[named_by(state.users)] = True
        kept[named_in(old, [*state.inbox.parts(), state.controls.waiting])] = True
        kept[a[kept_links]] = kept[b[kept_links]] = kept[at[at != NONE]] = True
    new = named[at == NONE]
    new = new[np.unique(new.id, return_index=True)[1]]

    if len(new) or not kept.all() or not old.part:
        stations = Stations.concat([old.stations[kept & old.working], new])
        network = Network(
            stations, state.settings, old.stations[kept & ~old.working], old.region, part.regions
        )
        moved_to = network.renumbering(old.stations.id)[:-1]
        is_near = np.zeros(network.count, bool)
        is_near[moved_to[part.is_near]] = True
        part = replace(part, is_near=is_near, pairs=moved_to[part.pairs[:, kept_pairs]])
        network.be_part(part)
        old.keep_links(kept_links)
        snapshot.move_to(state, network)
    else:
        old.keep_links(kept_links)
        part = replace(part, pairs=part.pairs[:, kept_pairs])
    _add_paths(state.network, part, snapshot.known_only(paths, state.network))


def _add_paths(network: Network, part: Part, paths: Links) -> None:
    """Where links are generated, a path says only which stations are neighbours."""
    if len(paths) and np.isnan(paths.ms).all():
        ends = np.sort([network.indices(paths.a), network.indices(paths.b)], axis=0)
        codes = np.union1d(*(pairs[0] * network.count + pairs[1] for pairs in (part.pairs, ends)))
        part = replace(part, pairs=np.array(np.divmod(codes, network.count)))
    elif len(paths):
        network.set_links(paths)
    network.be_part(part)
