"""A tick's figures, after its decisions."""

import math

import numpy as np

from pdma_stream.arrays import NONE, Floats
from pdma_stream.model.energy import JOULES_PER_KWH, watts
from pdma_stream.model.results import Command, TickFigures, TickResult
from pdma_stream.scheduler.commands import MoveColumns
from pdma_stream.scheduler.moves.gate import capacity_of
from pdma_stream.scheduler.moves.holds import COOLDOWN, LIMIT
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.scheduler.state.view import TickView

_PRIORITY_CLASSES = ("<0", *map(str, range(10)), ">9")


def measure(
    state: State,
    view: TickView,
    moves: MoveColumns,
    commands: list[Command],
    timed_out: int,
) -> TickResult:
    """Also leaves each user's delay, part by part, in the user's row."""
    users, network, settings = state.users, state.network, state.settings
    utilization = view.utilization()
    users.radio_ms, users.backhaul_ms = view.radio_ms, view.backhaul_ms.copy()
    done = users.host[moves.users] == moves.targets
    users.backhaul_ms[moves.users[done]] = moves.backhaul_ms[done]
    users.computation_ms = view.computation_ms(utilization)
    users.migration_ms = np.where(users.just_moved, float(settings.delay.migration_ms), 0.0)
    users.just_moved[:] = False
    parts = np.array([users.radio_ms, users.backhaul_ms, users.computation_ms, users.migration_ms])
    is_served = np.isfinite(parts.sum(axis=0))
    parts = parts[:, is_served]
    delays_ms = parts.sum(axis=0)
    served, covered, present = len(delays_ms), _count(view.covered), _count(users.present)
    radio, backhaul, computation, migration = parts.mean(axis=1).tolist() if served else [None] * 4
    judged, late = _count(view.judged), _count(view.late)
    felt_ms = view.opening_ms[view.judged & np.isfinite(view.opening_ms)]
    running = (network.state != DOWN) & network.own
    powered = state.power.powered
    power_w = float(watts(utilization[powered], settings.power).sum())
    failed, state.flights.failed = state.flights.failed, 0
    figures = TickFigures(
        time=view.time,
        region=state.region,
        commands=len(commands),
        users=present,
        uncovered=present - covered,
        served=served,
        unserved=covered - served,
        judged=judged,
        late=late,
        late_share=late / max(judged, 1),
        delay_ms=float(delays_ms.mean()) if served else None,
        delay_p95_ms=_percentile(delays_ms, 95) if served else None,
        radio_ms=radio,
        backhaul_ms=backhaul,
        computation_ms=computation,
        migration_ms=migration,
        migrations=_count(~np.isnan(moves.km)),
        migration_km=float(np.nansum(moves.km)),
        overloaded_servers=_count(running & (utilization > settings.servers.overload_threshold)),
        active_servers=_count(
            running & (sum_by_server(users.host, None, network.count) + network.others_services > 0)
        ),
        deferred=_count(np.isin(users.held_by[users.held_by != ""], (COOLDOWN.name, LIMIT))),
        in_flight=_count(users.target != NONE),
        failed=failed,
        timed_out=timed_out,
        powered_servers=_count(powered),
        power_w=power_w,
        energy_kwh=power_w * settings.time.interval_s / JOULES_PER_KWH,
        reached=len(felt_ms),
        felt_delay_ms=float(felt_ms.mean()) if len(felt_ms) else None,
    )
    return TickResult(
        commands,
        figures,
        delays_ms,
        settings.shadow,
        late_by_priority=_late_by_priority(view),
        users=users.id[is_served],
        unplaced_despite_room=_unplaced_despite_room(state, view) if figures.unserved else 0,
    )


def _unplaced_despite_room(state: State, view: TickView) -> int:
    users, zones, island = state.users, view.zones, view.backhaul.graph.island
    rows = np.flatnonzero(
        view.covered & (users.host == NONE) & (users.target == NONE) & (users.held_by == "")
    )
    if not len(rows):
        return 0
    capacity, count = capacity_of(state, zones), 0
    for zone_row in np.unique(zones.of_user[rows]).tolist():
        alike = rows[zones.of_user[rows] == zone_row]
        is_open = capacity.accepting & state.power.powered & zones.servers_for(alike[0])
        most_gb = np.full(len(island), -np.inf)
        np.maximum.at(most_gb, island[is_open], capacity.free_gb[is_open])
        count += _count(users.memory_gb[alike] <= most_gb[island[users.station[alike]]])
    return count


def _late_by_priority(view: TickView) -> dict[str, tuple[int, int]]:
    classes = np.clip(view.users.priority, -1, 10).astype(np.int64) + 1
    late, judged = (
        np.bincount(classes[rows], minlength=len(_PRIORITY_CLASSES)).tolist()
        for rows in (view.late, view.judged)
    )
    return {name: (late[at], judged[at]) for at, name in enumerate(_PRIORITY_CLASSES) if judged[at]}


def _percentile(values: Floats, percent: float) -> float:
    """As `np.percentile`, whose overhead would be a twentieth of a small tick."""
    ordered, rank = np.sort(values), (len(values) - 1) * percent / 100
    below, above = ordered[math.floor(rank)], ordered[math.ceil(rank)]
    return float(below + (above - below) * (rank % 1))


def _count(mask: np.ndarray) -> int:
    return int(np.count_nonzero(mask))
