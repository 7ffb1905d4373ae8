"""The whole loop on loopback: clients, MQTT, the bridge, the scheduler, an orchestrator, and routes.

    python examples/whole_loop

It needs the extras `demo` and `bridge`, and the program mosquitto. The delays are emulated.
"""

import asyncio
import secrets
import sys
from statistics import fmean, median, quantiles
from typing import Annotated

import typer

from pdma_stream import options
from pdma_stream.demo.broker import start_broker
from pdma_stream.demo.ports import LOOPBACK
from pdma_stream.demo.signals import exit_when_signalled
from pdma_stream.demo.workspace import Workspace
from pdma_stream.errors import PdmaError
from pdma_stream.settings.service import Kafka
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics

try:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion
except ImportError:
    sys.exit("this needs two extras; in a clone: pip install '.[demo,bridge]'")

from clients import Car, follow_routes
from network import SITES_KM, Proxy
from orchestrator import Orchestrator
from programs import start_bridge, start_mosquitto, start_scheduler
from service import Service


def run(workspace: Workspace, connection: Connection, topics: Topics, count: int, seconds: int) -> None:
    places_km, routes = dict(SITES_KM), dict[str, str]()
    proxies = {site: Proxy(site, Service(site), places_km) for site in SITES_KM}
    addresses = {site: proxy.address for site, proxy in proxies.items()}
    cars, orchestrator = [Car(n, addresses, places_km, routes) for n in range(count)], Orchestrator(addresses)

    kafka_flags = [f"--broker={connection.address}", f"--prefix={topics.prefix}"]
    mqtt_port = start_mosquitto(workspace)
    print("Starting the scheduler. Its first start compiles, for up to a few minutes.")
    page = start_scheduler(workspace, kafka_flags, addresses)
    start_bridge(workspace, kafka_flags, mqtt_port)
    mqtt = Client(CallbackAPIVersion.VERSION2)
    mqtt.connect(LOOPBACK, mqtt_port)
    mqtt.loop_start()
    print(f"{count} cars drive past {len(addresses)} sites for {seconds} s. Watch http://{page}/")

    async def drive() -> int:
        """Returns how many cars find all their state at the end."""
        for proxy in proxies.values():
            await proxy.upstream.listen()
            await proxy.listen()
        endless = [orchestrator.run(connection, topics), follow_routes(connection, topics, routes)]
        endless += [watch(workspace), *(car.keep_reporting(mqtt) for car in cars)]
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(work) for work in endless]
            await asyncio.gather(*(car.drive(seconds) for car in cars))
            whole = sum([await car.has_all_its_state() for car in cars])
            for task in tasks:
                task.cancel()
        return whole

    try:
        whole = asyncio.run(drive())
    except* PdmaError as failures:
        raise failures.exceptions[0] from None
    report(cars, orchestrator.moves, whole)


async def watch(workspace: Workspace) -> None:
    while True:
        workspace.check()
        await asyncio.sleep(0.5)


def report(cars: list[Car], moves: int, whole: int) -> None:
    fixed = [ms for car in cars for ms in car.fixed.round_trips_ms]
    moved = [ms for car in cars for ms in car.moved.round_trips_ms]
    title = f"Round trips of {len(moved):,} requests each, in ms"
    print(f"\n{title:<46}{'mean':>8}{'median':>8}{'p95':>8}")
    for name, ms in (("without the scheduler, at the first best site", fixed), ("with the scheduler", moved)):
        print(f"{name:<46}{fmean(ms):8.1f}{median(ms):8.1f}{quantiles(ms, n=20)[-1]:8.1f}")
    gain = 1 - fmean(moved) / fmean(fixed)
    print(f"\nThe mean is {abs(gain):.0%} {'lower' if gain >= 0 else 'higher'} with the scheduler.")
    print(f"Services were moved {moves} times, and {whole} of {len(cars)} cars found all their state.")
    print("Sockets and copies are real. The delays are emulated, so this says nothing of your network.")
    if whole < len(cars):
        raise PdmaError("state was lost")


app = options.new_app("Run the whole loop on loopback, with emulated delays.")


@app.command()
def main(
    seconds: Annotated[int, typer.Option(min=1, max=3600, help="How long the cars drive.")] = 60,
    cars: Annotated[int, typer.Option(min=2, max=30, help="How many there are.")] = 12,
    broker: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="A Kafka without TLS; by default, an embedded one."),
    ] = None,
) -> None:
    """Run the whole loop on loopback, with emulated delays."""
    with Workspace() as workspace, exit_when_signalled():
        topics = Topics(f"pdma-loop-{secrets.token_hex(4)}") if broker else Topics()
        if broker:
            print(f"The topics {topics.prefix}.* will remain on {broker}.")
        connection = Connection(broker or start_broker(workspace), Kafka())
        run(workspace, connection, topics, cars, seconds)


sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
options.run_app(app, "whole_loop")
