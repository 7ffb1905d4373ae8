"""Three Apache Kafka brokers on loopback, each also a controller, with production's replication."""

import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from aiokafka.errors import KafkaError

from pdma_stream.settings import service
from pdma_stream.wire.connection import Connection
from tests.support.kafka import Kafka
from tests.support.service import wait_for

_AS_IN_PRODUCTION = {
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "broker.heartbeat.interval.ms": 2000,
    "broker.session.timeout.ms": 9000,
}


class Cluster(ExitStack):
    def __init__(self, folder, extra_config=None):
        super().__init__()
        self.brokers = {
            number: Kafka(folder / f"broker-{number}", _AS_IN_PRODUCTION | (extra_config or {}))
            for number in (1, 2, 3)
        }
        voters = ",".join(f"{number}@{broker.controller}" for number, broker in self.brokers.items())
        for number, broker in self.brokers.items():
            broker.config |= {"node.id": number, "controller.quorum.voters": voters}
        self.address = ",".join(broker.address for broker in self.brokers.values())

    def __enter__(self):
        for broker in self.brokers.values():
            self.callback(broker.kill)
        try:
            with ThreadPoolExecutor() as pool:  # None starts without a quorum.
                list(pool.map(Kafka.start, self.brokers.values()))
        except BaseException:
            self.close()
            raise
        return self

    def hang(self, number):
        self.brokers[number].process.send_signal(signal.SIGSTOP)

    def wake(self, number):
        self.brokers[number].process.send_signal(signal.SIGCONT)

    def partitions(self):
        """Each topic's, with their `leader`, `replicas` and `isr`."""

        async def describe():
            async with Connection(self.address, service.Kafka()).admin() as admin:
                return {topic["topic"]: topic["partitions"] for topic in await admin.describe_topics()}

        return asyncio.run(describe())

    def await_health(self):
        """A second fault before then would be more than three replicas can bear."""

        def is_in_sync():
            try:
                return all(
                    len(p["isr"]) == len(p["replicas"]) for ps in self.partitions().values() for p in ps
                )
            except KafkaError:
                return False

        # One broker's answer may be out of date.
        wait_for(lambda: all(is_in_sync() for _ in range(4)), "every replica to be in sync")
