"""Settings that are each valid, but work against each other. They give a warning, and are never refused."""

import logging
from collections.abc import Iterator
from functools import cache

from pdma_stream.settings.decisions import Lookahead, Settings
from pdma_stream.settings.service import ServiceSettings

log = logging.getLogger(__name__)


def warn_of_contradictions(settings: Settings) -> None:
    """Each is logged once in a process, however many schedulers are made."""
    for text in contradictions(settings):
        _warn_once(text)


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def contradictions(settings: Settings) -> Iterator[str]:
    yield from _of_users(settings)
    yield from _of_thresholds(settings)
    yield from _of_sizes(settings)
    yield from _of_budgets(settings)
    yield from _of_moves(settings)
    if isinstance(settings, ServiceSettings):
        yield from _of_workers(settings)


def _of_users(settings: Settings) -> Iterator[str]:
    time, radio = settings.time, settings.radio
    if time.presence_s < time.interval_s:
        yield (
            f"time.presence_s ({time.presence_s:g}) is below time.interval_s ({time.interval_s}), "
            "so the service of a user who reports in every interval may be released"
        )
    if time.forget_s < time.presence_s:
        yield (
            f"time.forget_s ({time.forget_s:g}) is below time.presence_s ({time.presence_s:g}), "
            "so a user's size, CPU use and needs are forgotten as soon as it has departed"
        )
    if radio.min_distance_m > radio.coverage_m:
        yield (
            f"radio.min_distance_m ({radio.min_distance_m:g}) is above radio.coverage_m "
            f"({radio.coverage_m:g}), so every covered user has the radio delay of one beyond coverage"
        )


def _of_thresholds(settings: Settings) -> Iterator[str]:
    fit, overload, power = settings.pdma.fit_threshold, settings.servers.overload_threshold, settings.power
    if fit > overload:
        yield (
            f"pdma.fit_threshold ({fit:g}) is above servers.overload_threshold ({overload:g}), "
            "so a service may be moved to a server that it overloads"
        )
    if power.enabled and power.low_threshold >= overload:
        yield (
            f"power.low_threshold ({power.low_threshold:g}) is not below servers.overload_threshold "
            f"({overload:g}), so every server that is not overloaded may shed its services"
        )
    elif power.enabled and power.low_threshold >= fit:
        yield (
            f"power.low_threshold ({power.low_threshold:g}) is not below pdma.fit_threshold ({fit:g}), "
            "so even a server that counts as full may shed its services"
        )


def _of_sizes(settings: Settings) -> Iterator[str]:
    services, servers = settings.services, settings.servers
    no_fit = "so a service of the default size fits on no server of the default size"
    if services.memory_gb > servers.memory_gb:
        yield (
            f"services.memory_gb ({services.memory_gb:g}) is above servers.memory_gb "
            f"({servers.memory_gb:g}), {no_fit}"
        )
    demand_mips = max(services.mips) * services.initial_cpu
    room_mips = servers.cores * max(servers.core_mips) * settings.pdma.fit_threshold
    if demand_mips > room_mips:
        yield (
            f"services.mips times services.initial_cpu (up to {demand_mips:g}) is above servers.cores times "
            f"servers.core_mips times pdma.fit_threshold (up to {room_mips:g}), {no_fit}"
        )


def _of_budgets(settings: Settings) -> Iterator[str]:
    if settings.network.is_measured and settings.policy == "lookahead" and settings.lookahead == Lookahead():
        yield (
            "network.delays is measured, and lookahead has only its default budget of km, so a service may "
            "stay on a slow site if the others are far; set lookahead.moves_per_user_hour"
        )


def _of_moves(settings: Settings) -> Iterator[str]:
    migration, memory_gb = settings.migration, settings.services.memory_gb
    usual_s = migration.setup_s + migration.s_per_gb * memory_gb
    if settings.acks.enabled and usual_s > settings.timeout_s:
        yield (
            f"a move of services.memory_gb ({memory_gb:g}) takes {usual_s:g} s, which outlasts "
            f"acks.timeout_ticks ({settings.timeout_s} s), so it would be asked for again while it runs"
        )
    if 0 < migration.s_per_gb < migration.downtime_s_per_gb:
        yield (
            f"migration.downtime_s_per_gb ({migration.downtime_s_per_gb:g}) is above migration.s_per_gb "
            f"({migration.s_per_gb:g}), so a large service is stopped for longer than its move takes"
        )


def _of_workers(settings: ServiceSettings) -> Iterator[str]:
    allowance_s, presence_s = settings.clock.allowance_s, settings.time.presence_s
    patience_s, kafka = settings.regions.patience_s, settings.kafka
    session = f"kafka.session_timeout_s ({kafka.session_timeout_s:g})"
    if allowance_s >= presence_s:
        yield (
            f"clock.allowance_s ({allowance_s:g}) is not below time.presence_s ({presence_s:g}), "
            "so on a feed without marks a user may have departed before the tick that places its service"
        )
    if patience_s < kafka.session_timeout_s:
        yield (
            f"regions.patience_s ({patience_s:g}) is below {session}, "
            "so when a worker dies, other regions' ticks go ahead before its regions are taken over"
        )
    if kafka.takeover_after_s is not None and kafka.takeover_after_s < kafka.session_timeout_s:
        yield (
            f"kafka.takeover_after_s ({kafka.takeover_after_s:g}) is below {session}, "
            "so a new worker takes over before it has reported what differs"
        )
