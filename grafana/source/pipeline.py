"""Whether the service itself keeps up."""

from grafana.source.panels import board, chart, figure
from grafana.source.queries import WINDOW, current, per_second, series

_OWNED = '(count(count by (region) (pdma_region_owned{job="pdma"})) or vector(0))'


def _tick_rate(part: str) -> str:
    """Tick times are each worker's own and start from 0, so rate() suits them."""
    return f"rate({series(f'tick_duration_seconds_{part}')}[{WINDOW}])"


_WORKERS = [
    figure(
        "Regions without an owner",
        "Of all regions, whichever are chosen above. With no worker at all it shows 1.",
        "short",
        f'(max(pdma_configured_regions{{job="pdma"}}) or vector(1)) - {_OWNED}',
        (1,),
        span=8,
    ),
    figure(
        "Ready workers",
        "Workers that have joined and recovered, with those that stand by.",
        "short",
        'sum(pdma_ready{job="pdma"})',
        span=8,
    ),
    figure(
        "Regions with made-up links",
        "Regions that have been given no link, so that their backhaul delays are generated.",
        "short",
        f"sum({current('links_generated')})",
        (1,),
        span=8,
    ),
    chart(
        "Region owners",
        "A band for each region and the worker that owns it. A change of colour is a takeover.",
        "short",
        {"{{region}} on {{instance}}": current("region_owned", "instance")},
        stacked=True,
    ),
    chart(
        "CPU",
        "The share of one core that each worker uses.",
        "percentunit",
        {"{{instance}}": f'rate(process_cpu_seconds_total{{job="pdma"}}[{WINDOW}])'},
        (0.8,),
    ),
    chart(
        "Memory",
        "Each worker's resident memory.",
        "bytes",
        {"{{instance}}": 'process_resident_memory_bytes{job="pdma"}'},
    ),
]

_BY_READER = " They count toward the region whose ingress read it, wherever its user is."
_BY_ROUTER = " They count toward the region whose router has the user in its share, wherever the user is."
_INPUT = [
    chart(
        "Input rate",
        "Events accepted in a second." + _BY_ROUTER,
        "cps",
        {"{{input}}": per_second("events_total", "input")},
        stacked=True,
    ),
    chart(
        "Rejected input",
        "Events and messages sent to the topic of rejections in a second." + _BY_READER,
        "cps",
        {"{{reason}}": per_second("rejected_events_total", "reason")},
        stacked=True,
    ),
    chart(
        "Tardy input",
        "Events that came after their tick, in a second." + _BY_ROUTER,
        "cps",
        {"{{input}}": per_second("late_events_total", "input")},
        stacked=True,
    ),
    chart(
        "Input lag",
        "Messages of each input topic that are yet to be read.",
        "short",
        {"{{input}}": f"sum by (input) ({current('input_lag_messages', 'input')})"},
    ),
    chart(
        "Open transactions",
        "For how long a producer's open transaction has kept a topic from being read. Ticks wait meanwhile.",
        "s",
        {"{{input}}": f"max by (input) ({current('input_open_transaction_seconds', 'input')})"},
    ),
    chart(
        "Held releases",
        "Releases that wait because most devices of a live feed fell silent at once.",
        "short",
        {"{{region}}": current("held_releases")},
        (1,),
    ),
]

_TICKS = [
    chart(
        "Clock lag",
        "How far the event clock is behind the wall clock. In a replay it is the age of the trace.",
        "s",
        {"{{region}}": current("clock_lag_seconds")},
        (180,),
    ),
    chart(
        "Time since the last tick",
        "Wall time. The line is three of the default intervals.",
        "s",
        {"{{region}}": current("clock_stall_seconds")},
        (180,),
    ),
    chart(
        "Tick time",
        "Time to decide a tick, over the window. It must stay well under time.interval_s.",
        "s",
        {
            "mean": f"sum({_tick_rate('sum')}) / (sum({_tick_rate('count')}) > 0)",
            "95th percentile": f"histogram_quantile(0.95, sum by (le) ({_tick_rate('bucket')}))",
        },
        (30, 60),
    ),
    chart(
        "Checkpoint age",
        "Wall time since the last checkpoint or takeover. It also grows while there is nothing to save.",
        "s",
        {"{{region}}": current("checkpoint_age_seconds")},
        (180,),
    ),
    chart(
        "Log records",
        "Records of the region log applied in a second. All come through the agent, except after a takeover.",
        "cps",
        {"{{via}}": f"sum by (via) (rate({series('log_records_total')}[{WINDOW}]))"},
        stacked=True,
    ),
    chart(
        "Log lag",
        "Records of the region log yet to be applied.",
        "short",
        {"{{region}}": current("log_lag_records")},
    ),
]


def _kube_rate(name: str, label: str) -> str:
    return f'sum by ({label}) (rate(pdma_kube_{name}{{job="pdma-kube"}}[{WINDOW}]))'


_KUBERNETES = [
    chart(
        "Commands carried out",
        "By `pdma kube run`, in a second, by how they ended. This row is empty with another orchestrator.",
        "cps",
        {"{{outcome}}": _kube_rate("commands_total", "outcome")},
        stacked=True,
    ),
    chart(
        "Move time",
        "From taking up a move to its answer, with the pod's start-up.",
        "s",
        {"95th percentile": f"histogram_quantile(0.95, {_kube_rate('move_seconds_bucket', 'le')})"},
    ),
    chart(
        "Backlog and Lease",
        "Commands that are not finished, and instances that hold the Lease, of which there should be one.",
        "short",
        {
            "unfinished": 'sum(pdma_kube_unfinished_commands{job="pdma-kube"})',
            "acting": 'sum(pdma_kube_leader{job="pdma-kube"})',
        },
    ),
    chart(
        "API calls tried again",
        "In a second, by status. 429 means that the API server is holding us back.",
        "cps",
        {"{{cause}}": _kube_rate("api_retries_total", "cause")},
    ),
]

PIPELINE = board(
    "pipeline",
    "Whether the service keeps up.",
    {"Workers": _WORKERS, "Input": _INPUT, "Ticks": _TICKS, "Kubernetes": _KUBERNETES},
)
