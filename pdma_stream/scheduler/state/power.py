"""Which servers are switched on, and since when."""

from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pdma_stream.arrays import NONE, Ints, Mask
from pdma_stream.scheduler.state.network import DOWN, UP, Network
from pdma_stream.settings.decisions import Power

_COLUMNS = ("stopped", "switched_time", "empty_ticks", "closed")


class PowerStates:
    """A server is on until we stop it. This is apart from its state, such as draining, which we are told."""

    def __init__(self, network: Network, settings: Power) -> None:
        self._network, self._settings = network, settings
        self.stopped = np.zeros(network.count, bool)
        self.switched_time = np.full(network.count, -np.inf)
        """The time of its last start or stop."""
        self.empty_ticks = np.zeros(network.count, np.int64)
        self.closed = np.zeros(network.count, bool)
        """It has shed its services, and is kept from the policy, which might put them straight back."""
        self.wanted = np.zeros(network.count, bool)
        """The exchange needs it for a service with no other room. This lasts a tick, and is not stored."""

    @property
    def managed(self) -> Mask:
        """The servers that this scheduler starts, stops and counts the energy of."""
        return np.asarray(self._network.has_edge_server & self._network.own)

    @property
    def powered(self) -> Mask:
        return np.asarray(self.managed & ~self.stopped & (self._network.state != DOWN))

    @property
    def switchable(self) -> Mask:
        """A server that is not up is in the operator's hands."""
        return np.asarray(self.managed & (self._network.state == UP))

    @property
    def is_used(self) -> bool:
        """Otherwise every column is as it began, and need not be stored."""
        return bool(
            np.isfinite(self.switched_time).any()
            or (self.stopped | self.closed).any()
            or self.empty_ticks.any()
        )

    def starting(self, time: float) -> Mask:
        return ~self.stopped & self._switched_within(self._settings.startup_s, time)

    def kept_on(self, time: float) -> Mask:
        return ~self.stopped & self._switched_within(self._settings.startup_s + self._settings.min_on_s, time)

    def kept_off(self, time: float) -> Mask:
        return self.stopped & self._switched_within(self._settings.min_off_s, time)

    def _switched_within(self, seconds: float, time: float) -> Mask:
        return np.asarray(self.switched_time > time - seconds)

    def switch(self, servers: Ints | int, time: float, *, on: bool) -> None:
        self.stopped[servers], self.switched_time[servers] = not on, time
        self.empty_ticks[servers], self.closed[servers] = 0, False

    def copy(self) -> Self:
        other = copy(self)
        vars(other).update({name: column.copy() for name, column in self.columns().items()})
        return other

    def columns(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in _COLUMNS}

    def fill(self, columns: dict[str, NDArray[Any]], moved_to: Ints) -> None:
        """From saved columns, given the index that each of their servers has now."""
        kept = moved_to != NONE
        for name in columns:
            getattr(self, name)[moved_to[kept]] = columns[name][kept]
