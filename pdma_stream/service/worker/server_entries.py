"""Computes the entries of the server table from a region's state."""

from collections.abc import Mapping
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from pdma_stream.events import SERVER_STATES
from pdma_stream.model.energy import watts
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.wire.messages import ServerEntry

ServerColumns: TypeAlias = Mapping[str, NDArray[Any]]


def server_entries(state: State) -> list[ServerEntry]:
    return entries_of(server_columns(state))


def entries_of(columns: ServerColumns) -> list[ServerEntry]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [cast(ServerEntry, dict(zip(columns, row, strict=True))) for row in rows]


def server_columns(state: State) -> ServerColumns:
    """One array for each field of an entry. The arrays are copies, so later ticks do not change them."""
    network, users = state.network, state.users
    stations, count, states = network.stations, network.count, network.state
    utilization = network.utilization(
        sum_by_server(users.host, users.demand_mips, count) + network.background_mips
    )
    power = state.power
    time = state.last_tick_time
    starting = power.starting(state.closed if time is None else time)
    columns = {
        "id": stations.id,
        "region": np.full(count, state.region),
        "time": np.full(count, time),
        "lat": stations.lat,
        "lon": stations.lon,
        "state": np.array(SERVER_STATES)[states],
        "power": np.select([power.stopped, states == DOWN, starting], ["stopped", "off", "starting"], "on"),
        "power_w": (watts(utilization, state.settings.power) * power.powered).round(3),
        "mips": stations.mips,
        "memory_gb": stations.memory_gb,
        "services": (sum_by_server(users.host, None, count) + network.others_services).astype(int),
        "arriving": sum_by_server(users.target, None, count).astype(int),
        "used_memory_gb": (sum_by_server(users.host, users.memory_gb, count) + network.background_gb).round(
            6
        ),
        "utilization": utilization.round(6),
        "overloaded": (states != DOWN) & (utilization > state.settings.servers.overload_threshold),
    }
    is_ours = network.has_edge_server & network.own
    return {name: column[is_ours] for name, column in columns.items()}
