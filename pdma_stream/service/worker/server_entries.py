"""A region's servers as the world sees them: in the server table, in `/v1/servers` and in the metrics."""

from typing import cast

import numpy as np

from pdma_stream.events import SERVER_STATES
from pdma_stream.model.energy import watts
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.wire.messages import ServerEntry


def server_entries(state: State) -> list[ServerEntry]:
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
    values = [column[network.has_server & network.own].tolist() for column in columns.values()]
    return [cast(ServerEntry, dict(zip(columns, row, strict=True))) for row in zip(*values, strict=True)]
