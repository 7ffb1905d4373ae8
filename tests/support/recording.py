"""Runs whose messages are put on Kafka all at once, as a deployment would have left them there."""

import asyncio
import csv
from collections import defaultdict

import orjson
import pytest

from pdma_stream import Scheduler, Settings, load_policy, load_scenario, summarize
from pdma_stream.study.what_if.as_run import as_run
from pdma_stream.study.what_if.recording import Recording
from pdma_stream.traces.write import write_table
from pdma_stream.wire.messages import encode_tick, event_rows
from pdma_stream.wire.topics import ensure_topics
from pdma_stream.wire.transfer import partition_of
from tests.support.command import pdma


class Tape:
    """Messages by topic, each with the timestamp that Kafka is to give it."""

    def __init__(self, now=1_700_000_000):
        self.now, self._messages = now, defaultdict(list)

    def add(self, name, *values, key=None):
        """Bytes go as they are, and anything else as JSON."""
        for value in values:
            encoded = value if isinstance(value, bytes) else orjson.dumps(value)
            self._messages[name].append((encoded, key and key.encode(), round(self.now * 1000)))

    def add_events(self, events):
        """Under one key, so that they stay in order."""
        for start in range(0, len(events), 1000):
            self.add(events.name, event_rows(events[start : start + 1000]), key="all")

    def add_tick(self, tick):
        for command in tick.commands:
            self.add("advice" if tick.is_advice else "commands", command.to_json(), key=command.key)
        self.add("ticks", encode_tick(tick), key=tick.figures.region)

    def send(self, deployment, partitions=1):
        async def send():
            # The timestamps are old, and Kafka would delete such messages.
            topics = {deployment.topic(name): {"retention.ms": "-1"} for name in self._messages}
            counts = await ensure_topics(deployment.connection, topics, partitions)
            async with deployment.connection.producer() as producer:
                receipts = []
                for topic, messages in zip(topics, self._messages.values(), strict=True):
                    for value, key, timestamp in messages:
                        partition = partition_of(key, list(range(counts[topic])))
                        receipts.append(await producer.send(topic, value, key, partition, timestamp))
                await asyncio.gather(*receipts)

        asyncio.run(send())


def played(scenario, settings, answer=lambda commands, time: []):
    """The tape and the ticks of a replay. `answer` gives the orchestrator's events after each tick."""
    tape, ticks, interval_s = Tape(), [], settings.time.interval_s
    scheduler = Scheduler(scenario.stations, load_policy(settings.policy), settings)
    for events in scenario.events():
        scheduler.submit(events)
        tape.add_events(events)
    for time in sorted(set((scenario.positions.time // interval_s + 1) * interval_s)):
        ticks += (results := scheduler.advance(time))
        tape.now += 1
        for result in results:
            tape.add_tick(result)
        for events in answer([command for result in results for command in result.commands], time):
            scheduler.submit(events)
            tape.add_events(events)
    return tape, ticks


def record(deployment, stations, *arguments, out="recorded", **variables):
    """The outcome and the folder."""
    write_table(stations, path := deployment.folder / "stations.csv")
    flags = ["--broker", deployment.broker, "--prefix", deployment.prefix, "--stations", path]
    return pdma(
        "record", *flags, "--out", deployment.folder / out, *arguments, **variables
    ), deployment.folder / out


def rows(folder, name):
    """A recorded table's rows in time order, each as its cells with spaces between and no empty ones."""
    with (folder / f"{name}.csv").open(encoding="utf-8", newline="") as file:
        _, *found = csv.reader(file)
    return [" ".join(filter(None, row)) for row in sorted(found, key=lambda row: float(row[0] or 0))]


def figures_as_run(folder, settings=None):
    settings = settings or Settings()
    return summarize(as_run(Recording.read(folder, load_scenario(folder, settings), settings), settings))


def within_a_percent(summary):
    """`deferred` is left out, since what a limit puts off leaves no command."""
    return {name: pytest.approx(value, rel=0.01) for name, value in summary.items() if name != "deferred"}
