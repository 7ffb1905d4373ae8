"""What a region has learned from measurements, and the samples that wait for the next tick."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pdma_stream._kernels.measured.smoothing import Averages
from pdma_stream.arrays import Floats, Ints, Keys
from pdma_stream.events import Latencies
from pdma_stream.model.measured import averages, places
from pdma_stream.model.measured.mesh import MeasuredBackhaul, Mesh, NewestPings
from pdma_stream.model.measured.shifts import Shifts
from pdma_stream.scheduler.state.columns import NEVER
from pdma_stream.scheduler.state.network import DOWN, Network

MOST_SAMPLES_A_TICK = 256
"""For each user."""


def without_floods(samples: Latencies) -> Latencies:
    """Each user's newest samples, in their order. Dropping the others sooner or later comes to the same."""
    names = samples.user.tolist()
    floods = {user for user, count in Counter(names).items() if count > MOST_SAMPLES_A_TICK}
    if not floods:
        return samples
    kept, counts = np.array([user not in floods for user in names]), Counter[str]()
    rows = np.flatnonzero(~kept)
    # Equal times go by the other columns, so that the order of arrival does not matter.
    servers = np.unique(samples.server[rows], return_inverse=True)[1]
    for row in rows[np.lexsort((servers, samples.ms[rows], samples.time[rows]))][::-1].tolist():
        counts[names[row]] += 1
        kept[row] = counts[names[row]] <= MOST_SAMPLES_A_TICK
    return samples[kept]


@dataclass
class Measurements:
    """Its fields are replaced and never changed in place, so a shallow copy is a snapshot."""

    mesh: Mesh
    shifts: Shifts
    """Those of the delays that clients have."""
    places: Averages = field(default_factory=averages.restored)
    devices: Averages = field(default_factory=averages.restored)
    """Each device's own round trips, since it last moved."""
    base_ms: float | None = None
    """By how much clients' round trips usually exceed the ping from their nearest site."""
    trials_left: float = 0.0
    sample_time: float = NEVER
    """When the last tick with a client's sample was."""
    waiting: Latencies = field(default_factory=Latencies.empty)

    @classmethod
    def none(cls, sites: int) -> Self:
        return cls(Mesh.none(sites), Shifts.none(sites))

    def add(self, samples: Latencies, oldest_time: float = NEVER) -> None:
        """Those that wait already are dropped if they are from before `oldest_time`."""
        if len(self.waiting):  # Otherwise the tick is at hand, and has a quicker way to find a flood.
            samples = without_floods(
                Latencies.concat([self.waiting[self.waiting.time >= oldest_time], samples])
            )
        self.waiting = samples

    def forget_devices(self, keys: Keys) -> None:
        """Their own averages go, and so do those of the places that they were the last to teach."""
        is_theirs = np.isin(places.node_of(self.devices), places.as_nodes(keys))
        self.devices = averages.kept(self.devices, ~is_theirs)
        self.places = averages.kept(self.places, ~np.isin(self.places.device, keys))

    def save(self) -> dict[str, Any]:
        """What has been learned."""
        return {
            "pairs": self.mesh.pairs._asdict(),
            "pair_shifts": self.mesh.shifts._asdict(),
            "usual_ms": self.mesh.usual_ms,
            "shifts": self.shifts._asdict(),
            "places": self.places._asdict(),
            "devices": self.devices._asdict(),
            "base_ms": self.base_ms,
            "trials_left": self.trials_left,
            "sample_time": self.sample_time,
        }

    @classmethod
    def restore(cls, saved: Mapping[str, Any], moved_to: Ints, sites: int) -> Self:
        """`moved_to` has each saved site's present index."""
        pair_shifts = Shifts(**saved["pair_shifts"]).renumbered(moved_to, sites)
        return cls(
            # Each tick works out anew which sites have slowed down.
            mesh=Mesh(averages.restored(saved["pairs"]), pair_shifts, saved["usual_ms"], np.zeros(sites)),
            shifts=Shifts(**saved["shifts"]).renumbered(moved_to, sites),
            places=places.renumbered(averages.restored(saved["places"]), moved_to),
            devices=places.renumbered(averages.restored(saved["devices"]), moved_to),
            base_ms=saved["base_ms"],
            trials_left=saved["trials_left"],
            sample_time=saved["sample_time"],
        )

    def pings(self, network: Network, time: float, max_age_s: float) -> tuple[NewestPings, Floats]:
        """The pings that count, smoothed, and the variance of each."""
        newest = network.newest_pings()
        is_down, is_fresh = np.isnan(newest.ms), ~newest.are_stale(time, max_age_s)
        # A dead site answers no ping. That says nothing about the users who happen to be nearest to it.
        is_dead = network.has_server & (network.state == DOWN)
        for ends in (newest.a, newest.b):
            is_dead[ends[is_fresh & ~is_down]] = False
        counts = is_fresh & ~(is_dead[newest.a] | is_dead[newest.b])
        newest = NewestPings._make(column[counts] for column in newest)
        ms, variance = self.mesh.smoothed(newest, network.keys)
        return newest._replace(ms=ms), variance

    def backhaul(self, network: Network, time: float, max_age_s: float) -> MeasuredBackhaul:
        pings, variance = self.pings(network, time, max_age_s)
        cloud_ms = np.where(network.is_cloud, network.stations.delay_ms, -1.0)
        for cloud in np.flatnonzero(np.isnan(cloud_ms)).tolist():
            # Without a `delay_ms`, a site that has no ping to the cloud is taken to be like those that have.
            known_ms = pings.ms[((pings.a == cloud) | (pings.b == cloud)) & ~np.isnan(pings.ms)]
            cloud_ms[cloud] = np.median(known_ms) if len(known_ms) else np.inf
        return MeasuredBackhaul(network.points, pings.a, pings.b, pings.ms, variance, cloud_ms)
