"""Which measurements have stopped coming, so that delays are guessed in their place."""

from typing import NamedTuple, Self

import numpy as np

from pdma_stream.scheduler.state.columns import NEVER
from pdma_stream.scheduler.state.state import State


class Staleness(NamedTuple):
    """What has been stale for `time.forget_s` counts as never measured."""

    pairs: int = 0
    """Those with an end in our region, whose newest ping is older than `network.max_age_s`."""
    example: tuple[str, ...] = ()
    """The ends of one of them."""
    samples: bool = False
    """Whether there are users, and clients' samples have stopped."""
    has_nothing: bool = False
    """Whether there are users, and neither a ping nor a sample has come."""

    @classmethod
    def of(cls, state: State) -> Self:
        settings, network, now = state.settings, state.network, state.closed
        if not settings.network.is_measured or state.last_tick_time is None:
            return cls()
        pings, max_age_s = network.newest_pings(), settings.network.max_age_s
        forget_s = max_age_s + settings.time.forget_s
        is_remembered = ~pings.are_stale(now, forget_s)
        ends = np.array([pings.a, pings.b])
        is_ours = network.own_edge[ends].any(axis=0) & network.working[ends].all(axis=0)
        stale = np.flatnonzero(pings.are_stale(now, max_age_s) & is_remembered & is_ours)
        sample_time, has_users = state.measurements.sample_time, bool(state.users.present.any())
        silence_s = np.inf if sample_time == NEVER else now - sample_time
        return cls(
            pairs=len(stale),
            example=tuple(network.stations.id[ends[:, stale[:1]].ravel()].tolist()),
            samples=has_users and max_age_s < silence_s <= forget_s,
            has_nothing=has_users and silence_s > forget_s and not is_remembered.any(),
        )
