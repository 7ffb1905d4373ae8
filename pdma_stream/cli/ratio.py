"""`pdma ratio`."""

import math
from statistics import fmean
from typing import Annotated

import typer

from pdma_stream.errors import InputError


def ratio(
    policy: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A policy; may be repeated. Every built-in one by default."),
    ] = None,
    instances: Annotated[int, typer.Option(min=1, max=10_000, help="Random instances to solve.")] = 20,
    servers: Annotated[int, typer.Option(min=2, max=10, help="Servers in an instance.")] = 5,
    services: Annotated[int, typer.Option(min=1, max=8, help="Services in an instance.")] = 6,
    ticks: Annotated[int, typer.Option(min=2, max=60, help="Ticks in an instance.")] = 12,
    ms_per_km: Annotated[
        float, typer.Option(min=0, max=10_000, help="The ms of delay that one km of migration is worth.")
    ] = 10,
    seed: Annotated[int, typer.Option(min=0, max=2**62, help="Seed of the first instance.")] = 0,
) -> None:
    """Measure each policy's cost against the exact offline optimum, on small instances."""
    from rich.console import Console
    from rich.progress import track

    from pdma_stream.policies import BUILT_IN
    from pdma_stream.study.optimum import Size, epsilon_and_delta, papers_bound, ratios

    if math.isnan(ms_per_km):
        raise InputError("--ms-per-km takes a number, not nan")
    names, size = list(dict.fromkeys(policy or BUILT_IN)), Size(servers, services, ticks)
    console = Console(stderr=True)
    seeds = range(seed, seed + instances)
    solving = ratios(names, size, seeds, ms_per_km)
    rows = list(
        track(solving, "Solving", instances, console=console, transient=True, disable=not console.is_terminal)
    )
    epsilon, delta = epsilon_and_delta(size, seeds, ms_per_km)
    width = max(map(len, ["Policy", *names]))
    print(f"Cost over the offline optimum's. Cost is delay in ms, plus {ms_per_km:g} for each km migrated.")
    print(f"Instances: {instances}. Servers: {servers}. Services: {services}. Ticks: {ticks}.\n")
    print(f"{'Policy':<{width}}    Mean   Worst  Paper's bound")
    for name, measured in zip(names, zip(*rows, strict=True), strict=True):
        note = f"  {papers_bound(size, epsilon + delta):13.2f}" if name == "pdma" else ""
        note += "  (it left users unserved)" if math.isinf(max(measured)) else ""
        print(f"{name:<{width}}{fmean(measured):8.3f}{max(measured):8.3f}{note}")
    print("\nThe paper bounds PDMA alone. In its runs, where a connection costs 1,")
    print(f"processing costs epsilon = {epsilon:.2f}, and a migration delta = {delta:.2f}.")
