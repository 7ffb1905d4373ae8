"""A tick's figures, after its decisions."""

import math

import numpy as np

from pdma_stream.arrays import NONE, Floats
from pdma_stream.model.energy import JOULES_PER_KWH, watts
from pdma_stream.model.results import Command, TickFigures, TickResult
from pdma_stream.scheduler.apply import CommandTable
from pdma_stream.scheduler.commands import MoveCosts
from pdma_stream.scheduler.costs import Costs
from pdma_stream.scheduler.learning.samples import Accuracy
from pdma_stream.scheduler.learning.sources import note_sources
from pdma_stream.scheduler.learning.spots import count_moves
from pdma_stream.scheduler.moves.holds import COOLDOWN, LIMIT
from pdma_stream.scheduler.state.network import DOWN
from pdma_stream.scheduler.state.state import State
from pdma_stream.scheduler.state.users import sum_by_server
from pdma_stream.scheduler.view import TickView

_PRIORITY_CLASSES = ("<0", *map(str, range(10)), ">9")


def measure(
    state: State,
    view: TickView,
    commands: list[Command],
    moves: CommandTable,
    move_costs: MoveCosts,
    timed_out: int,
    accuracy: Accuracy,
) -> TickResult:
    """Also leaves each user's delay, part by part, in the user's row."""
    users, network, settings, costs = state.users, state.network, state.settings, view.costs
    utilization = costs.utilization(users.host)
    users.radio_ms, users.backhaul_ms = costs.radio_ms, costs.staying_ms.copy()
    done = users.host[moves.users] == moves.targets
    users.backhaul_ms[moves.users[done]] = move_costs.backhaul_ms[done]
    users.computation_ms = costs.computation_ms(slice(None), utilization[users.host])
    users.migration_ms = users.just_moved * costs.move_ms()
    if costs.estimator:
        count_moves(users)
        note_sources(state, costs.estimator)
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
    held_by = users.held_by.tolist()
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
        migrations=_count(~np.isnan(move_costs.km)),
        migration_km=float(np.nansum(move_costs.km)),
        overloaded_servers=_count(running & (utilization > settings.servers.overload_threshold)),
        active_servers=_count(
            running & (sum_by_server(users.host, None, network.count) + network.others_services > 0)
        ),
        deferred=held_by.count(COOLDOWN.name) + held_by.count(LIMIT),
        in_flight=_count(users.target != NONE),
        failed=failed,
        timed_out=timed_out,
        powered_servers=_count(powered),
        power_w=power_w,
        energy_kwh=power_w * settings.time.interval_s / JOULES_PER_KWH,
        reached=len(felt_ms),
        felt_delay_ms=float(felt_ms.mean()) if len(felt_ms) else None,
        **accuracy._asdict(),
    )
    return TickResult(
        commands,
        figures,
        delays_ms,
        settings.shadow,
        late_by_priority=_late_by_priority(view),
        users=users.id[is_served],
        unplaced_despite_room=_unplaced_despite_room(state, view) if figures.unserved else 0,
        misplaced=_count(users.is_misplaced),
        is_live=state.is_live,
    )


def _unplaced_despite_room(state: State, view: TickView) -> int:
    users = state.users
    rows = np.flatnonzero(
        view.covered & (users.host == NONE) & (users.target == NONE) & (users.held_by == "")
    )
    return _count(Costs(state, view.time).has_room_somewhere(rows, state.power.powered)) if len(rows) else 0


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
