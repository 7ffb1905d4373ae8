"""Prometheus metrics. Only a region's owner has its series, so sums over workers are right."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any, get_args

from prometheus_client import PLATFORM_COLLECTOR, PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from pdma_stream.events import KINDS
from pdma_stream.model.energy import JOULES_PER_KWH
from pdma_stream.model.results import Action, TickFigures
from pdma_stream.scheduler.state.state import State
from pdma_stream.service.api.findings import position_silence_s
from pdma_stream.service.api.problem_kinds import OF_A_REGION, OF_A_WORKER
from pdma_stream.service.api.problems import Problem
from pdma_stream.service.ingress.clock import kind_of
from pdma_stream.service.ingress.partitions import InputPartitions
from pdma_stream.service.ingress.rejections import REASONS
from pdma_stream.service.log.condition import Summary
from pdma_stream.service.log.machine_copy import MachineCopy
from pdma_stream.service.log.runner import PartitionRunner
from pdma_stream.service.log.state_machine import StateMachine
from pdma_stream.service.log.timings import TICK_BUCKETS_S
from pdma_stream.service.log.totals import DELAY_BUCKETS_MS, Totals
from pdma_stream.service.worker.ownership import Ownership
from pdma_stream.version import version
from pdma_stream.wire.messages import ServerEntry

BYTES_PER_GB = 10**9
MIGRATION_REASONS = (
    "delay",
    "overload",
    "drain",
    "server_down",
    "zone",
    "make_room",
    "overflow",
    "return",
    "manual",
)

_OF_LAST_TICK = {
    "last_tick_timestamp_seconds": ("time", "Event time of the last tick."),
    "users": ("users", "Users that are present."),
    "uncovered_users": ("uncovered", "Present users that are out of every station's range."),
    "served_users": ("served", "Users whose service can be reached."),
    "unserved_users": ("unserved", "Covered users without a service that can be reached."),
    "judged_users": ("judged", "Covered users that had a service when the last tick opened."),
    "late_users": ("late", "Judged users whose communication delay was at or over the limit."),
    "overloaded_servers": ("overloaded_servers", "Servers that were overloaded after the last tick."),
    "active_servers": ("active_servers", "Servers that host a service."),
    "powered_servers": ("powered_servers", "Servers that are on or starting."),
    "power_watts": ("power_w", "What the servers draw after the last tick, by power.curve_w."),
    "moves_in_flight": ("in_flight", "Moves that have not ended, or wait for an acknowledgement."),
    "cloud_users": ("in_cloud", "Served users whose service runs in a cloud."),
    "device_users": ("on_device", "Served users whose service runs on their own device."),
    "measured_users": ("measured_users", "Users whose client measured its own server in the last tick."),
    "checked_users": ("checked_users", "Users with a sample that the last tick judged the estimate by."),
}
_OF_SAMPLES = {
    "measured_seconds": ("measured_ms", "Mean round trip that the measured users had to their own server."),
    "estimate_error_seconds": ("estimate_error_ms", "Mean error of the estimate for the checked users."),
}
_OF_SUMMARY = {
    "held_releases": ("held_releases", "Releases that wait, since most devices fell silent at once."),
    "drain_blocking_services": ("pinned_on_draining", "Pinned services on draining servers."),
    "services_outside_zones": ("outside_zones", "Services that stay outside their zones."),
    "services_lacking_needs": ("lacking_needs", "Services that are held since their needs were lost."),
}
# Each with the sum that it shows, and what that is multiplied by.
_SUMS = {
    "ticks": ("ticks", 1, "Ticks that have run."),
    "migration_distance_meters": ("migration_km", 1000, "Migration cost: the summed distance of moves."),
    "moved_bytes": ("moved_gb", BYTES_PER_GB, "State that the commanded migrations copy."),
    "downtime_seconds": ("downtime_s", 1, "Time for which migrations stop services, by the settings."),
    "acked_moves": ("acked_moves", 1, "Migrations that the orchestrator answered with completed."),
    "move_seconds": ("move_s", 1, "The time that those migrations took."),
    "estimated_move_seconds": ("estimated_move_s", 1, "The time that the settings estimated for them."),
    "slow_moves": ("slow_moves", 1, "Migrations that outlast acks.timeout_ticks, or are expected to."),
    "energy_joules": ("energy_kwh", JOULES_PER_KWH, "Energy that the servers have used, by power.curve_w."),
    "overloaded_server_ticks": ("overloaded_servers", 1, "Overloaded servers, summed over ticks."),
    "judged_user_ticks": ("judged", 1, "Judged users, summed over ticks."),
    "late_user_ticks": ("late", 1, "Late users, summed over ticks."),
    "unserved_user_ticks": ("unserved", 1, "Unserved users, summed over ticks."),
    "misplaced_user_ticks": (
        "misplaced",
        1,
        "Users with coordinates far from their station, summed over ticks.",
    ),
    "deferred_moves": ("deferred", 1, "Moves that a limit put off, summed over ticks."),
    "failed_moves": ("failed", 1, "Moves that the orchestrator answered with failed."),
    "timed_out_moves": ("timed_out", 1, "Moves that got no answer in time."),
}


class _Families(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = list(families)

    def collect(self) -> list[Metric]:
        return self._families


def render(families: Iterable[Metric], is_ready: bool, regions: int) -> bytes:
    by_name: dict[str, Metric] = {}
    for family in families:
        if by_name.setdefault(family.name, family) is not family:
            by_name[family.name].samples += family.samples
    build = GaugeMetricFamily("pdma_build_info", "The worker's version.", labels=["version"])
    build.add_metric([version()], 1)
    of_worker = [
        build,
        GaugeMetricFamily("pdma_ready", "1 once the worker has joined and recovered.", float(is_ready)),
        GaugeMetricFamily("pdma_configured_regions", "Regions in the worker's stations file.", regions),
        *PROCESS_COLLECTOR.collect(),
        *PLATFORM_COLLECTOR.collect(),
    ]
    return generate_latest(_Families([*by_name.values(), *of_worker]))


def of_problems(problems: list[Problem], region: str = "") -> Metric:
    """Without a region, those of the worker as a whole."""
    text = "1 while `pdma status` shows a problem of this kind."
    family = GaugeMetricFamily("pdma_problem", text, labels=["region", "kind", "severity"])
    found = {problem["kind"] for problem in problems}
    for name, kind in (OF_A_REGION if region else OF_A_WORKER).items():
        family.add_metric([region, name, kind.severity], name in found)
    return family


def of_routes(unwritten: int) -> Metric:
    text = "Routes of this worker's users that the topic lacks."
    return GaugeMetricFamily("pdma_unwritten_routes", text, unwritten)


def of_servers(entries: list[ServerEntry]) -> list[Metric]:
    text = "A server's demand over its capacity."
    loads = GaugeMetricFamily("pdma_server_utilization_ratio", text, labels=["region", "server"])
    labels = ["region", "server", "lat", "lon"]
    places = GaugeMetricFamily("pdma_server_info", "Where a server stands.", labels=labels)
    for entry in entries:
        loads.add_metric([entry["region"], entry["id"]], entry["utilization"])
        places.add_metric([entry["region"], entry["id"], str(entry["lat"]), str(entry["lon"])], 1)
    return [loads, places]


def of_region(ownership: Ownership) -> list[Metric]:
    region, input_runner, partitions = ownership.region, ownership.input, ownership.partitions
    if not (region and input_runner and partitions):
        return []
    deciding = region.last_finished()
    if not deciding.state:
        return []
    metrics = _RegionMetrics(region, deciding.state)
    return [
        *metrics.families(deciding, input_runner.last_finished().totals),
        *metrics.of_summary(ownership.status.condition.summary),
        *metrics.of_feed(partitions),
    ]


class _RegionMetrics:
    def __init__(self, runner: PartitionRunner[StateMachine], state: State) -> None:
        self._runner, self._state = runner, state

    def families(self, region: MachineCopy, of_input: Totals) -> list[Metric]:
        last_tick = self._of_last_tick(region.last_tick) if region.last_tick else ()
        return [*self._counters(region.totals, of_input), *last_tick, *self._pipeline()]

    def of_summary(self, summary: Summary) -> Iterator[Metric]:
        for name, (figure, text) in _OF_SUMMARY.items():
            yield self._one(GaugeMetricFamily, name, text, getattr(summary, figure))
        stale = {
            "links": summary.stale.pairs,
            "latencies": summary.stale.samples or summary.stale.has_nothing,
        }
        text = "Pairs of sites whose pings are stale, and 1 if clients' samples are, or nothing is measured."
        yield self._by(GaugeMetricFamily, "stale_measurements", text, "input", stale)

    def of_feed(self, partitions: InputPartitions) -> Iterator[Metric]:
        state = self._state
        yield self._one(GaugeMetricFamily, "feed_live", "1 while the wall clock closes ticks.", state.is_live)
        yield self._one(
            GaugeMetricFamily, "shadow", "1 while commands are only advice.", state.settings.shadow
        )
        silence_s = position_silence_s(state)
        yield self._one(
            GaugeMetricFamily,
            "position_silence_seconds",
            "Time since a live feed's last interval with a position. 0 in a replay, and before the first.",
            silence_s if state.is_live and math.isfinite(silence_s) else 0,
        )
        lag, blocked_s = dict.fromkeys(KINDS, 0), dict.fromkeys(KINDS, 0.0)
        for name, messages in partitions.lag().items():
            lag[kind_of(name)] += messages
        for name, seconds in partitions.blocked_s().items():
            blocked_s[kind_of(name)] = max(blocked_s[kind_of(name)], seconds)
        yield self._by(GaugeMetricFamily, "input_lag_messages", "Messages yet to be read.", "input", lag)
        text = "For how long an open transaction has kept input from being read."
        yield self._by(GaugeMetricFamily, "input_open_transaction_seconds", text, "input", blocked_s)

    def _counters(self, totals: Totals, of_input: Totals) -> Iterator[Metric]:
        for name, (figure, factor, text) in _SUMS.items():
            yield self._one(CounterMetricFamily, name, text, totals.sums[figure] * factor)
        for name, text, label, usual, counts in (
            ("commands", "Commands sent.", "action", get_args(Action), totals.commands),
            ("migrations", "Migrations commanded.", "reason", MIGRATION_REASONS, totals.migrations),
            ("events", "Events accepted.", "input", KINDS, of_input.events),
            ("late_events", "Events that came after their tick.", "input", KINDS, of_input.late_events),
            ("expired_messages", "Messages deleted before they were read.", "input", KINDS, of_input.expired),
            ("rejected_events", "Events and messages rejected.", "reason", REASONS, of_input.rejected),
        ):
            yield self._by(CounterMetricFamily, name, text, label, dict.fromkeys(usual, 0) | counts)
        for name, by_priority in (("late", totals.late_by_priority), ("judged", totals.judged_by_priority)):
            text = f"{name.capitalize()} users, summed over ticks."
            yield self._by(
                CounterMetricFamily, f"priority_{name}_user_ticks", text, "priority", {"0": 0} | by_priority
            )
        buckets = [(ms / 1000, totals.delays[str(ms)]) for ms in DELAY_BUCKETS_MS]
        yield self._histogram(
            "delay_seconds",
            "Overall delay of each served user in each tick.",
            [*buckets, (math.inf, totals.sums["served"])],
            totals.sums["delay_ms"] / 1000,
        )

    def _of_last_tick(self, tick: TickFigures) -> Iterator[Metric]:
        for name, (figure, text) in _OF_LAST_TICK.items():
            yield self._one(GaugeMetricFamily, name, text, getattr(tick, figure))
        for name, (figure, text) in _OF_SAMPLES.items():
            family = GaugeMetricFamily(f"pdma_{name}", text, labels=["region"])
            if (ms := getattr(tick, figure)) is not None:
                family.add_metric([self._state.region], ms / 1000)
            yield family
        if tick.served:
            parts = ("radio", "backhaul", "computation", "migration")
            seconds = {part: getattr(tick, f"{part}_ms") / 1000 for part in parts}
            text = "Mean of each part of the delay in the last tick."
            yield self._by(GaugeMetricFamily, "delay_part_seconds", text, "part", seconds)

    def _pipeline(self) -> Iterator[Metric]:
        timings, now = self._runner.timings, time.time()
        generated = self._state.delays_are_generated
        for name, text, value in (
            ("region_owned", "1 on the worker that owns the region.", 1),
            ("interval_seconds", "Time between ticks.", self._state.settings.time.interval_s),
            ("links_generated", "1 while no link has been given, so that delays are made up.", generated),
            ("clock_stall_seconds", "Wall time since the last tick or takeover.", now - timings.ticked_at),
            (
                "checkpoint_age_seconds",
                "Wall time since the last checkpoint or takeover.",
                now - timings.checkpointed_at,
            ),
            (
                "log_lag_records",
                "Records of the region log yet to be applied.",
                self._runner.records_behind,
            ),
        ):
            yield self._one(GaugeMetricFamily, name, text, value)
        text = "Records of the region log applied since the takeover, by how they reached the region."
        yield self._by(CounterMetricFamily, "log_records", text, "via", self._runner.records_via)
        if math.isfinite(closed := self._state.closed):
            text = "How far the event clock is behind the wall clock."
            yield self._one(GaugeMetricFamily, "clock_lag_seconds", text, now - closed)
        buckets = zip((*TICK_BUCKETS_S, math.inf), accumulate(timings.ticks_by_bucket), strict=True)
        yield self._histogram(
            "tick_duration_seconds", "Time to decide a tick.", buckets, timings.tick_seconds
        )

    def _one(self, kind: Any, name: str, text: str, value: float) -> Any:
        family = kind(f"pdma_{name}", text, labels=["region"])
        family.add_metric([self._state.region], value)
        return family

    def _by(self, kind: Any, name: str, text: str, label: str, values: Mapping[str, float]) -> Any:
        family = kind(f"pdma_{name}", text, labels=["region", label])
        for key, value in values.items():
            family.add_metric([self._state.region, key], value)
        return family

    def _histogram(self, name: str, text: str, buckets: Iterable[tuple[float, int]], total: float) -> Metric:
        family = HistogramMetricFamily(f"pdma_{name}", text, labels=["region"])
        bounds = [("+Inf" if math.isinf(bound) else str(bound), count) for bound, count in buckets]
        family.add_metric([self._state.region], bounds, total)
        return family
