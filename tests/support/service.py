"""Real workers and replays, as processes, and their topics as a client sees them."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack
from pathlib import Path

from aiokafka import TopicPartition
from aiokafka.admin import NewTopic, RecordsToDelete
from prometheus_client.parser import text_string_to_metric_families

from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.service.topics import CHECKPOINTS
from pdma_stream.settings.service import Kafka
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import ensure_topics
from pdma_stream.wire.transfer import send_all
from tests.support.command import pdma

PATIENCE_S = 240
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what="the condition", timeout_s=PATIENCE_S):
    began = time.monotonic()
    while not (result := condition()):
        if (waited_s := time.monotonic() - began) > timeout_s:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        # Asking often opens a connection to Kafka, and takes the CPU from what is waited for.
        time.sleep(min(max(waited_s / 10, 0.1), 0.5))
    return result


class Program:
    """A process whose output goes to a file."""

    def __init__(self, command, log_file, variables=None, own_group=False):
        self._own_group = own_group
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("PDMA_")}
        self.log_file = log_file
        with log_file.open("wb") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=inherited | (variables or {}),
                process_group=0 if own_group else None,
            )

    @property
    def log(self):
        return self.log_file.read_text()

    def wait(self):
        return self.process.wait(PATIENCE_S)

    def kill(self):
        if self._own_group and self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)  # With a shell's children.
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.process.terminate()
        return self.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def wake(self):
        self.process.send_signal(signal.SIGCONT)


class Worker(Program):
    def __init__(self, arguments, log_file, variables=None, subcommand=("serve",), http=None):
        self.http = http or f"{LOOPBACK}:{free_port()}"
        command = [sys.executable, "-m", "pdma_stream", *subcommand, "--http", self.http, *arguments]
        super().__init__(command, log_file, variables)

    def get(self, path, headers=None):
        """The status and the body; the status is None if nothing answers."""
        request = urllib.request.Request(f"http://{self.http}{path}", headers=headers or {})
        try:
            with _DIRECT.open(request, timeout=10) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def json(self, path):
        status, body = self.get(path)
        assert status == 200, body
        return json.loads(body)

    def metric(self, name, **labels):
        """The sum of the samples that have this name and these labels; None if there is none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    @property
    def is_owner(self):
        return bool(self.metric("pdma_region_owned"))

    def ready(self):
        def is_ready():
            assert self.process.poll() is None, self.log
            return self.get("/readyz")[0] == 200

        wait_for(is_ready, "the worker to be ready")
        return self


class Deployment(ExitStack):
    """One prefix on one broker. Every process that it started is killed when it closes."""

    def __init__(self, broker, prefix, folder: Path, kafka=None):
        super().__init__()
        self.broker, self.prefix, self.folder = broker, prefix, folder
        self.connection = Connection(broker, kafka or Kafka())
        self._started = 0
        self._read = {}

    def worker(self, stations, *arguments, variables=None, http=None, **settings):
        """A setting's dot is written as two underscores."""
        settings = {"kafka__session_timeout_s": 3} | settings
        arguments = [*self._service_flags(stations, settings), *arguments]
        return self._own(Worker(arguments, self._log_file("worker"), variables, http=http))

    def recover(self, stations, *arguments, **settings):
        return pdma("recover", *self._service_flags(stations, settings), *arguments)

    def check(self, stations, *arguments, variables=None, **settings):
        return pdma(
            "serve", "--check", *self._service_flags(stations, settings), *arguments, **variables or {}
        )

    def steer(self, *arguments):
        """`pdma freeze` and the like."""
        return pdma(*arguments, *self._kafka_flags())

    def kube(self, kubeconfig, template, *arguments, variables=None):
        """`pdma kube run`, in the namespace that is named like the prefix."""
        flags = ["--kubeconfig", kubeconfig, "--template", template, "--namespace", self.prefix]
        flags += [*self._kafka_flags(), *arguments]
        return self._own(Worker(flags, self._log_file("kube"), variables, ("kube", "run")))

    def replay(self, *arguments, speed="max", variables=None):
        return self.program("-m", "pdma_producers", *arguments, "--speed", speed, variables=variables)

    def program(self, *arguments, variables=None):
        """Python with these arguments, then --broker and --prefix."""
        command = [sys.executable, *arguments, *self._kafka_flags()]
        return self._own(Program(command, self._log_file("program"), variables))

    def create_topics(self, names, partitions, replicas=1, config=None):
        async def create():
            async with self.connection.admin() as admin:
                await admin.create_topics(
                    [NewTopic(self.topic(name), partitions, replicas, topic_configs=config) for name in names]
                )

        asyncio.run(create())

    def expire(self, name):
        """All that the topic's first partition holds now."""
        ends = {TopicPartition(self.topic(name), 0): RecordsToDelete(self.records(name)[-1].offset + 1)}

        async def delete():
            async with self.connection.admin() as admin:
                await admin.delete_records(ends)

        asyncio.run(delete())

    def topic(self, name):
        return f"{self.prefix}.{name}"

    def send(self, name, *values, partition=0, key=None):
        """Bytes and None go as they are, and anything else as JSON."""
        encoded = [v if v is None or isinstance(v, bytes) else json.dumps(v).encode() for v in values]

        async def send():
            await ensure_topics(self.connection, {self.topic(name): {}})
            async with self.connection.producer() as producer:
                await send_all(producer, self.topic(name), [(key, value) for value in encoded], partition)

        asyncio.run(send())

    def records(self, name):
        """All that the topic holds now."""
        read, offsets = self._read.setdefault(name, ([], {}))

        async def read_on():
            topic = self.topic(name)
            count = (await ensure_topics(self.connection, {topic: {}}))[topic]
            partitions = [TopicPartition(topic, number) for number in range(count)]
            async with self.connection.consumer() as consumer:
                ends = await consumer.end_offsets(partitions)
                consumer.assign(partitions)
                for partition, offset in offsets.items():
                    consumer.seek(partition, offset)
                while any([await consumer.position(p) < ends[p] for p in partitions]):
                    for partition, records in (await consumer.getmany(timeout_ms=200)).items():
                        read.extend(records)
                        offsets[partition] = records[-1].offset + 1

        asyncio.run(read_on())
        return list(read)

    def messages(self, name):
        return [json.loads(record.value) for record in self.records(name)]

    def await_tick(self, time, regions=1):
        """The first tick at or after this time, once so many regions have had one."""

        def reached():
            ticks = [tick for tick in self.messages("ticks") if tick["time"] >= time]
            return len({tick["region"] for tick in ticks}) >= regions and ticks[0]

        try:
            return wait_for(reached, f"the tick at {time}")
        except TimeoutError as error:
            for log_file in sorted(self.folder.glob("*.log")):
                error.add_note(f"{log_file.name}:\n{log_file.read_text()[-3000:]}")
            raise

    def commands(self):
        """As lines, in order, without repeats. An id with two contents stays twice."""
        return list(dict.fromkeys(record.value for record in self.records("commands")))

    def _service_flags(self, stations, settings):
        flags = [f"--set={key.replace('__', '.')}={value}" for key, value in settings.items()]
        return ["--stations", stations, *self._kafka_flags(), *flags]

    def _kafka_flags(self):
        return ["--broker", self.broker, "--prefix", self.prefix]

    def _log_file(self, name):
        self._started += 1
        return self.folder / f"{name}-{self._started}.log"

    def _own(self, program):
        self.callback(program.kill)
        return program


def drive(deployment, time, **lons):
    """Puts users at these longitudes, and returns the moves of the tick that closes at this time."""
    fixes = [{"time": time - 1, "user": user, "lat": 0, "lon": lon} for user, lon in lons.items()]
    deployment.send("positions", fixes, {"mark": time})
    deployment.await_tick(time)
    commands = map(json.loads, deployment.commands())
    return [(c["user"], c["source"], c["target"]) for c in commands if c["time"] == time]


def damage_the_checkpoint(deployment):
    """Returns the words with which a worker should refuse it."""
    deployment.send(CHECKPOINTS, b"damaged", key=b"999/0123456789abcdef/0/1")
    return "cannot be read: it is damaged"
