"""`pdma status`."""

from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any

import typer
from rich.cells import cell_len

from pdma_stream import options
from pdma_stream.cli.client import AsJson, Client, print_json
from pdma_stream.notation import counted, utc

SERVERS_SHOWN = 10


def status(
    http: options.HttpAddress = options.DEFAULT_HTTP,
    every: Annotated[bool, typer.Option("--all", help="List every server.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Exit with 1 if there is a problem.")] = False,
    as_json: AsJson = False,
    config: options.ConfigFile = None,
    assignments: options.Assignments = None,
) -> None:
    """Show a running service's last tick, and the servers that most need attention."""
    answer = Client(http, config, assignments).get("/v1/servers", "servers")
    if as_json:
        print_json(answer)
    else:
        print("\n".join(status_lines(answer, every)))
    if check and (answer.get("problems") or answer.get("missing_regions") or answer.get("catching_up")):
        raise typer.Exit(1)


def status_lines(answer: dict[str, Any], every: bool = False) -> Iterator[str]:
    yield from _problem_lines(answer)
    if version := answer.get("version"):
        others = {name: each for name, each in answer["region_versions"].items() if each != version}
        yield f"pdma-stream {version}" + "".join(
            f"; region {name} runs {each}" for name, each in others.items()
        )
    for region in (catching_up := answer.get("catching_up", [])):
        age = (
            f"as of {utc(region['time'])}, {region['age_s']:,} s ago" if region["time"] else "of unknown age"
        )
        yield f"Region {region['region']} is catching up. What is shown of its servers is {age}."
    for total in answer.get("totals", ()):
        yield f"Limit: {total}."
    if not answer["ticks"] and not catching_up:
        yield "No tick has run yet."
    for tick in answer["ticks"]:
        yield from _tick_lines(tick)
    if servers := sorted(answer["servers"], key=lambda s: (s["state"] == "up", -s["utilization"], s["id"])):
        states = Counter(server["state"] for server in servers)
        overloaded = sum(server["overloaded"] for server in servers)
        cordoned = f"{states['cordoned']:,} cordoned, " if states["cordoned"] else ""
        yield ""
        yield (
            f"Servers: {states['up']:,} up, {cordoned}{states['draining']:,} draining, "
            f"{states['down']:,} down; {overloaded:,} overloaded"
        )
        shown = servers if every else servers[:SERVERS_SHOWN]
        yield from _table(shown)
        if hidden := len(servers) - len(shown):
            yield f"  and {hidden:,} more; --all lists them"


def _problem_lines(answer: dict[str, Any]) -> Iterator[str]:
    for problem in answer.get("problem_details", ()):
        yield f"{'Notice' if problem['severity'] == 'notice' else 'Problem'}: {problem['text']}."
        since = "Since" if problem["severity"] == "notice" else f"{problem['severity'].capitalize()} since"
        yield f"  {since} {utc(problem['since'])}. {problem['next_step']}."
    if "problem_details" not in answer:  # The worker is of an earlier release.
        yield from (f"Problem: {problem}." for problem in answer.get("problems", ()))
        if missing := answer.get("missing_regions"):
            yield f"No answer from {', '.join(missing)}: a worker is joining, recovering or out of reach."


def _tick_lines(tick: dict[str, Any]) -> Iterator[str]:
    yield f"Region {tick['region']}, as of the tick at {utc(tick['time'])}"
    yield "  Users  " + _counts(tick, "served", "unserved", "uncovered", "late")
    if tick.get("in_cloud") or tick.get("on_device"):
        yield f"  Tiers  {tick['in_cloud']:,} in the cloud, {tick['on_device']:,} on their device"
    if tick["served"]:
        yield f"  Delay  {tick['delay_ms']:,.1f} ms mean, {tick['delay_p95_ms']:,.1f} ms 95th percentile"
    if tick.get("checked_users") or tick.get("measured_users"):  # A worker of an earlier release has neither.
        measured, error = (
            "-" if tick[name] is None else f"{tick[name]:,.1f}"
            for name in ("measured_ms", "estimate_error_ms")
        )
        yield f"  Seen   {measured} ms round trip to the own server, {error} ms error of the estimate"
    yield f"  Power  {tick['power_w']:,.0f} W, {counted(tick['powered_servers'], 'server')} on"
    migrations = counted(tick["migrations"], "migration")
    yield f"  Moves  {migrations}, " + _counts(tick, "deferred", "in_flight", "failed", "timed_out")
    if tick.get("moved_gb"):
        yield f"  State  {tick['moved_gb']:,.2f} GB to copy, {tick['downtime_s']:,.1f} s of downtime"
    if tick.get("move_s") is not None:
        yield f"  Acked  {tick['move_s']:,.1f} s a move; the estimate was {tick['estimated_move_s']:,.1f} s"


def _counts(tick: dict[str, Any], *figures: str) -> str:
    return ", ".join(f"{tick[figure]:,} {figure.replace('_', ' ')}" for figure in figures)


def _condition(server: dict[str, Any]) -> str:
    power = [server["power"]] if server["power"] in ("starting", "stopped") else []
    return ", ".join([server["state"], *power, *(["overloaded"] if server["overloaded"] else [])])


def _table(servers: list[dict[str, Any]]) -> Iterator[str]:
    rows = [("server", "region", "state", "services", "arriving", "CPU", "memory")] + [
        (
            server["id"],
            server["region"],
            _condition(server),
            f"{server['services']:,}",
            f"{server['arriving']:,}",
            f"{server['utilization']:.0%}",
            f"{server['used_memory_gb']:g} of {server['memory_gb']:g} GB",
        )
        for server in servers
    ]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        yield "  " + "  ".join(cells).rstrip()
