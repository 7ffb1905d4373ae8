"""What the users get, and what it costs."""

from grafana.source.panels import board, chart, figure, markers
from grafana.source.queries import (
    RANGE,
    WINDOW,
    current,
    growth,
    mean_delay,
    p95_delay,
    per_tick,
    ratio,
    total,
)

_KM = "suffix:km"  # Grafana's own unit would turn 17,000 km into 17 Mm.
_DELAY_LIMITS_S = (0.15, 0.2)

_HEADLINES = [
    figure(
        "Mean delay",
        "Overall delay, over every served user and tick in the time range.",
        "s",
        mean_delay(RANGE),
        _DELAY_LIMITS_S,
    ),
    figure(
        "95th percentile of delay",
        "Over the time range, estimated from the histogram's buckets.",
        "s",
        p95_delay(RANGE),
        _DELAY_LIMITS_S,
    ),
    figure(
        "Migration cost",
        "The summed distance of the migrations in the time range.",
        _KM,
        f"sum({growth('migration_distance_meters_total', RANGE)}) / 1000",
    ),
    figure(
        "Overloaded servers",
        "Servers over servers.overload_threshold, as a mean over the ticks in the time range.",
        "short",
        per_tick("overloaded_server_ticks_total", RANGE),
        (1, 5),
    ),
    chart(
        "Delay",
        "Overall delay of the served users, over the window.",
        "s",
        {"mean": mean_delay(WINDOW), "95th percentile": p95_delay(WINDOW)},
        _DELAY_LIMITS_S,
        span=5,
    ),
    chart(
        "Delay by part",
        "The parts of the mean delay in the last tick. Regions are weighted by their served users.",
        "s",
        {
            "{{part}}": f"sum by (part) ({current('delay_part_seconds', 'part')}"
            f" * on (region) group_left () {current('served_users')}) / scalar({total('served_users')})"
        },
        span=5,
        stacked=True,
    ),
    chart(
        "Migration cost per tick",
        "The summed distance of a tick's migrations, as a mean over the window.",
        _KM,
        {"distance": f"{per_tick('migration_distance_meters_total')} / 1000"},
        span=5,
    ),
    chart(
        "Migrations per tick, by reason",
        "Why services were moved, as a mean over the window.",
        "short",
        {"{{reason}}": per_tick("migrations_total", WINDOW, "reason")},
        span=5,
        stacked=True,
    ),
    chart(
        "Overload",
        "Servers that were overloaded after the last tick.",
        "short",
        {"servers": total("overloaded_servers")},
        (1,),
        span=4,
    ),
]

_SERVERS = [
    markers(
        "Servers by utilization",
        "Demand over capacity. Red is the default overload threshold. Empty if metrics.per_server is off.",
        "percentunit",
        f"{current('server_info', 'server', 'lat', 'lon')}"
        f" * on (region, server) group_left () {current('server_utilization_ratio', 'server')}",
        (0.7, 0.9),
    ),
    chart(
        "Active servers",
        "Active servers host a service. Powered ones are on or starting.",
        "short",
        {"active": total("active_servers"), "powered": total("powered_servers")},
        span=12,
    ),
    chart(
        "Power",
        "What the servers draw by power.curve_w: a model, not a meter.",
        "watt",
        {"power": total("power_watts")},
        span=12,
    ),
]

_USERS = [
    chart(
        "Late users",
        "The share whose communication delay was at or over the limit when a tick opened, over the window.",
        "percentunit",
        {"late": ratio("late_user_ticks_total", "judged_user_ticks_total", WINDOW)},
        (0.25,),
    ),
    chart(
        "Late users by priority",
        "The same for each priority. Those below 0 count together, and so do those above 9.",
        "percentunit",
        {
            "{{priority}}": ratio(
                "priority_late_user_ticks_total", "priority_judged_user_ticks_total", WINDOW, "priority"
            )
        },
        (0.25,),
    ),
    chart(
        "Services held by their needs",
        "Pinned services on draining servers, and services that stay outside their zones.",
        "short",
        {"block a drain": total("drain_blocking_services"), "outside zones": total("services_outside_zones")},
        (1,),
    ),
    chart(
        "Users without a service",
        "Unserved users are in a station's range but have no service to reach. Uncovered ones are in none.",
        "short",
        {"unserved": total("unserved_users"), "uncovered": total("uncovered_users")},
        (1,),
    ),
    chart(
        "Users",
        "Users that are present, and those of them whose service can be reached.",
        "short",
        {"present": total("users"), "served": total("served_users")},
    ),
]


def _of_users(figure_name: str, users: str) -> str:
    """The mean of a figure that each region gives for so many users."""
    return f"sum({current(figure_name)} * {current(users)}) / ({total(users)} > 0)"


_MEASUREMENTS = [
    chart(
        "Measured round trips",
        "What clients measured to their own server in the last tick, and by how much the estimate missed"
        " their samples. Empty without samples.",
        "s",
        {
            "measured": _of_users("measured_seconds", "measured_users"),
            "error of the estimate": _of_users("estimate_error_seconds", "checked_users"),
        },
        span=12,
    ),
    chart(
        "Stale measurements",
        "For links, the pairs of sites whose pings are older than network.max_age_s. For latencies, the"
        " regions whose clients have stopped sending. Always 0 unless delays are measured.",
        "short",
        {"{{input}}": f"sum by (input) ({current('stale_measurements', 'input')})"},
        (1,),
        span=12,
    ),
]

_MOVES = [
    chart(
        "Moves in flight",
        "Moves that have not ended, or wait for the orchestrator's answer. Always 0 if moves are instant.",
        "short",
        {"in flight": total("moves_in_flight")},
    ),
    chart(
        "Failed moves per tick",
        "Moves that were answered with failed, or not in time, as a mean over the window.",
        "short",
        {"failed": per_tick("failed_moves_total"), "timed out": per_tick("timed_out_moves_total")},
        (1,),
    ),
    chart(
        "Deferred moves per tick",
        "Moves that one of the limits.* settings put off, as a mean over the window.",
        "short",
        {"deferred": per_tick("deferred_moves_total")},
    ),
    chart(
        "State moved per tick",
        "What the commanded migrations copy, as a mean over the window.",
        "decbytes",
        {"moved": per_tick("moved_bytes_total")},
    ),
    chart(
        "Downtime per tick",
        "How long migrations stop services, by migration.downtime_s_per_gb, summed over the services.",
        "s",
        {"downtime": per_tick("downtime_seconds_total")},
    ),
    chart(
        "Time of a move",
        "The mean time from a migration's command to its ack, and the estimate. Empty without acks.",
        "s",
        {
            "real": ratio("move_seconds_total", "acked_moves_total", WINDOW),
            "estimate": ratio("estimated_move_seconds_total", "acked_moves_total", WINDOW),
        },
    ),
    chart(
        "Services off the edge",
        "Served users whose service runs in a cloud, or on their own device.",
        "short",
        {"in the cloud": total("cloud_users"), "on their device": total("device_users")},
        span=24,
    ),
]

OVERVIEW = board(
    "overview",
    "What the users get, and what it costs.",
    {
        "Delay, migration cost and overload": _HEADLINES,
        "Servers": _SERVERS,
        "Users": _USERS,
        "Measurements": _MEASUREMENTS,
        "Moves": _MOVES,
    },
)
