"""The `pdma-bridge` command. What needs the extra is imported late, so that its absence can be explained."""

import asyncio
import gc
import logging
import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from pdma_stream import options
from pdma_stream.errors import InputError, PdmaError, quoted
from pdma_stream.json_logging import log_as_json
from pdma_stream.notation import listed
from pdma_stream.settings.sources import load_settings
from pdma_stream.settings.variables import warn_of_unknown
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics

if TYPE_CHECKING:
    from pdma_producers.bridge.loading import Plan

_EXTRA_MODULES = ("jmespath", "paho.mqtt", "google.transit")
# A batch is thousands of short-lived objects without cycles, which the collector need not search.
_COLLECT_AFTER_OBJECTS = 100_000


def _dry(name: str, metavar: str | None, text: str, **limits: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Dry run", **limits)


Sources = Annotated[Path, typer.Argument(metavar="CONFIG.toml", help="The sources, and how to convert them.")]
Broker = Annotated[str | None, get_args(options.BrokerAddress)[1]]
MaxOutage = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        envvar="PDMA_MAX_OUTAGE",
        help="How long to wait for a broker that has stopped answering; for ever by default.",
        rich_help_panel="Kafka",
    ),
]
Http = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT",
        envvar="PDMA_HTTP",
        help="Where /metrics, /healthz and /readyz answer; 127.0.0.1:6068 by default.",
    ),
]
Only = Annotated[str | None, typer.Option("--source", metavar="NAME", help="Only this source.")]
DryRun = Annotated[bool, _dry("--dry-run", None, "Print the events, and send and acknowledge nothing.")]
Sample = Annotated[Path | None, _dry("--sample", "FILE", "Convert this file, and not the live source.")]
Topic = Annotated[str | None, _dry("--topic", "TOPIC", "The topic on which the sample came.")]
Labels = Annotated[list[str] | None, _dry("--label", "NAME=VALUE", "A label to add to a .prom sample.")]
Limit = Annotated[int, _dry("--limit", "N", "Most messages to show of a live source.", min=1)]
Wait = Annotated[float, _dry("--wait", "SECONDS", "How long to wait for them.", min=0.1, max=86_400)]

app = options.new_app("Convert live feeds into the scheduler's input.")


@app.command(no_args_is_help=True)
def bridge(
    file: Sources,
    broker: Broker = None,
    prefix: options.Prefix = "pdma",
    max_outage: MaxOutage = None,
    http: Http = None,
    only: Only = None,
    dry_run: DryRun = False,
    sample: Sample = None,
    topic: Topic = None,
    labels: Labels = None,
    limit: Limit = 10,
    wait: Wait = 30,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
) -> None:
    """Read Kafka, MQTT, Prometheus, GTFS Realtime and webhooks, and send their events to the input topics."""
    _require_extra()
    from pdma_producers.bridge.dry_run import show_live, show_sample
    from pdma_producers.bridge.loading import load_plans
    from pdma_producers.bridge.run import Bridge
    from pdma_producers.bridge.samples import read_sample
    from pdma_producers.bridge.sources.base import Context

    if sample and not dry_run:
        raise InputError("--sample needs --dry-run")
    if (topic or labels) and not sample:
        raise InputError("--topic and --label need --sample")
    if max_outage is not None and not max_outage > 0:
        raise InputError(f"--max-outage takes a number of seconds above 0, not {max_outage:g}")
    plans = load_plans(file, will_connect=not sample)
    warn_of_unknown(os.environ, options.FLAG_VARIABLES.union(*(plan.source.variables() for plan in plans)))
    settings = load_settings(config, assignments or (), os.environ)
    plans, topics = _chosen(plans, only, just_one=bool(sample)), Topics(prefix)
    max_event_bytes = settings.input.max_message_bytes
    if sample:
        records = read_sample(sample, plans[0], topic, dict(map(_label, labels or ())))
        is_good = asyncio.run(show_sample(plans[0], topics, max_event_bytes, records))
        raise typer.Exit(0 if is_good else 1)
    connection = Connection(broker, settings.kafka) if broker else None
    if dry_run:
        context = Context(connection, topics, is_dry_run=True)
        is_good = asyncio.run(show_live(plans, context, max_event_bytes, limit, wait))
        raise typer.Exit(0 if is_good else 1)
    if connection is None:
        raise InputError("--broker is missing; only --dry-run can do without")
    address = options.parse_http(http) if http else None
    running = Bridge(plans, connection, topics, max_event_bytes, max_outage)
    log_as_json(settings.log)
    logging.getLogger("pdma_producers").setLevel(settings.log.level.upper())
    gc.set_threshold(_COLLECT_AFTER_OBJECTS)
    asyncio.run(running.run(address))


def _require_extra() -> None:
    try:
        for name in _EXTRA_MODULES:
            import_module(name)
    except ImportError:
        raise PdmaError("this needs an extra: pip install 'pdma-stream[bridge]'") from None


def _chosen(plans: list["Plan"], only: str | None, *, just_one: bool) -> list["Plan"]:
    chosen = [plan for plan in plans if only in (None, plan.name)]
    if not chosen or (just_one and len(chosen) > 1):
        raise InputError(f"--source must name one of {listed([plan.name for plan in plans], 20)}")
    return chosen


def _label(flag: str) -> tuple[str, str]:
    name, _, value = flag.partition("=")
    if not (name and value and flag.isprintable()):
        raise InputError(f"--label takes NAME=VALUE, not {quoted(flag)}")
    return name, value


def main() -> None:
    options.run_app(app, "pdma-bridge")
