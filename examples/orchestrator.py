"""A stand-in for a real orchestrator: it carries out commands, answers them, and reports placements.

    python examples/orchestrator.py --broker localhost:9092 --failure-rate 0.2 --picture picture.json

To make it real, put your platform's calls in `Platform`. TLS and SASL come from the PDMA_KAFKA_* variables.
With power management it needs the commands on one partition; docs/energy.md says what to do with more.
"""

import asyncio
import json
import random
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from aiokafka import AIOKafkaProducer
from pydantic import TypeAdapter, ValidationError

from pdma_stream import options
from pdma_stream.errors import BrokerError, InputError
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import Topics, ensure_topics


class Platform:
    """Where each user's service runs. Here, every step is only printed."""

    def __init__(self) -> None:
        self.server_of: dict[str, str] = {}

    def power(self, server: str, on: bool) -> None:
        """Return once the server is up. Asking for the state that it is in must do no harm."""
        print(f"{server}: power {'on' if on else 'off'}")

    def start(self, user: str, server: str) -> None:
        print(f"{user}: start on {server}")

    def replicate(self, user: str, source: str, target: str) -> None:
        print(f"{user}: replicate from {source} to {target}")

    def switch(self, user: str, server: str) -> None:
        print(f"{user}: switch to {server}")
        self.server_of[user] = server

    def destroy(self, user: str, server: str) -> None:
        print(f"{user}: destroy on {server}")
        if self.server_of.get(user) == server:
            del self.server_of[user]


class Orchestrator:
    def __init__(self, failure_rate: float, lost_ack_rate: float, seed: int) -> None:
        self.platform = Platform()
        self._failure_rate, self._lost_ack_rate, self._seed = failure_rate, lost_ack_rate, seed
        self._seen: set[str] = set()

    def handle(self, command: dict[str, Any]) -> dict[str, str] | None:
        """Returns the acknowledgement to send, if any."""
        if command["id"] in self._seen:
            return None
        self._seen.add(command["id"])
        if command["action"] in ("start_server", "stop_server"):
            self.platform.power(command["target"] or command["source"], command["action"] == "start_server")
        if command["action"] == "release" and (server := self.platform.server_of.get(command["user"])):
            self.platform.destroy(command["user"], server)
        if command["action"] not in ("place", "migrate"):
            return None
        # Luck goes by the id, so a restart, which reads every command again, comes to the same picture.
        luck = random.Random(f"{self._seed} {command['id']}")
        status = self._move(command, fails=luck.random() < self._failure_rate)
        return None if luck.random() < self._lost_ack_rate else {"id": command["id"], "status": status}

    def _move(self, command: dict[str, Any], fails: bool) -> str:
        user, target = command["user"], command["target"]
        source = self.platform.server_of.get(user)  # After a lost ack, command["source"] is out of date.
        if source == target:
            return "completed"
        if fails:
            print(f"{user}: failed to reach {target}")
            return "failed"
        if source is None or (command["reason"] == "server_down" and source == command["source"]):
            self.platform.start(user, target)
        else:
            self.platform.replicate(user, source, target)
        self.platform.switch(user, target)
        if source is not None:
            self.platform.destroy(user, source)
        return "completed"


class Reporter:
    """Tells the scheduler where services are: all at the start, and then each one that was touched."""

    def __init__(self, producer: AIOKafkaProducer, topic: str, platform: Platform) -> None:
        self._producer, self._topic, self._platform = producer, topic, platform

    async def report(self, times: dict[str, float]) -> None:
        receipts = []
        for user, at in times.items():
            placement = {"time": at, "user": user, "server": self._platform.server_of.get(user)}
            receipts.append(
                await self._producer.send(self._topic, json.dumps(placement).encode(), user.encode())
            )
        await asyncio.gather(*receipts)

    async def report_all(self) -> None:
        """At time 0, before any command: a restart reads all commands again, and must not undo them."""
        await self.report(dict.fromkeys(self._platform.server_of, 0))
        for partition in await self._producer.partitions_for(self._topic):
            await self._producer.send_and_wait(
                self._topic, json.dumps({"mark": 0}).encode(), partition=partition
            )


async def consume(
    orchestrator: Orchestrator, connection: Connection, topics: Topics, picture: Path | None, reports: bool
) -> None:
    await ensure_topics(connection, {topics["commands"]: {}, topics["acks"]: {}})
    try:
        await ensure_topics(connection, {topics["placements"]: {}} if reports else {})
    except BrokerError as error:
        print(f"placements are not reported: {error}", file=sys.stderr)
        reports = False
    async with connection.consumer(topics["commands"]) as consumer, connection.producer() as producer:
        reporter = Reporter(producer, topics["placements"], orchestrator.platform)
        if reports:
            await reporter.report_all()
        while True:
            acks, touched = [], {}
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                for command in (json.loads(record.value) for record in records):
                    if ack := orchestrator.handle(command):
                        acks.append((json.dumps(ack).encode(), command["user"].encode()))
                    if reports and command.get("user") and "time" in command:
                        # Our steps take no time. A real platform stamps its acks and reports by its clock.
                        touched[command["user"]] = max(command["time"], touched.get(command["user"], 0))
            if picture:  # Before the acks, so that it is never behind what the scheduler was told.
                write_picture(orchestrator.platform, picture)
            await asyncio.gather(*[await producer.send(topics["acks"], ack, key) for ack, key in acks])
            await reporter.report(touched)


def read_picture(path: Path) -> dict[str, str]:
    try:
        return TypeAdapter(dict[str, str]).validate_json(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except ValidationError:
        raise InputError(f"{path}: must be a JSON object of users and their servers") from None


def write_picture(platform: Platform, path: Path) -> None:
    draft = path.parent / f"{path.name}.new"
    try:
        draft.write_text(json.dumps(platform.server_of, indent=1, sort_keys=True))
        draft.replace(path)  # A reader never sees half of it.
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


app = options.new_app("Carry out the scheduler's commands, and acknowledge them.")


@app.command()
def main(
    broker: options.BrokerAddress = "127.0.0.1:9092",
    prefix: options.Prefix = "pdma",
    failure_rate: Annotated[float, typer.Option(min=0, max=1, help="Share of moves that fail.")] = 0,
    lost_ack_rate: Annotated[float, typer.Option(min=0, max=1, help="Share of acks never sent.")] = 0,
    seed: Annotated[int, typer.Option(help="Decides which moves and acks those are.")] = 0,
    picture: Annotated[Path | None, typer.Option(help="A JSON file to keep each user's server in.")] = None,
    reports: Annotated[bool, typer.Option("--report/--no-report", help="Report placements.")] = True,
    running: Annotated[Path | None, typer.Option(help="A picture of what runs at the start.")] = None,
    config: options.ConfigFile = None,
) -> None:
    """Carry out the scheduler's commands, and acknowledge them."""
    orchestrator = Orchestrator(failure_rate, lost_ack_rate, seed)
    if running:
        orchestrator.platform.server_of = read_picture(running)
    connection = Connection(broker, options.settings_from(config, None).kafka)

    async def until_stopped() -> None:
        work = asyncio.create_task(consume(orchestrator, connection, Topics(prefix), picture, reports))
        for stop in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(stop, work.cancel)
        with suppress(asyncio.CancelledError):
            await work

    asyncio.run(until_stopped())


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    options.run_app(app, "orchestrator")
