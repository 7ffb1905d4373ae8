"""Whatever befalls a worker or the broker, the commands are those of an undisturbed run."""

import asyncio
import json
import time
from typing import NamedTuple

import pytest
from aiokafka.admin import NewPartitions

from benchmarks.faults import run_faults
from benchmarks.feed import Feed
from benchmarks.strikes import KINDS
from benchmarks.tally import Tally, tally
from pdma_stream import Settings, load_scenario, simulate
from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.traces.city import generate_city
from pdma_stream.traces.write import write_scenario
from tests.support.kafka import Kafka
from tests.support.service import Deployment, wait_for

pytestmark = pytest.mark.apache_kafka

FAILS_AT_ONE_TICK = """
from pdma_stream.cli.main import main
from pdma_stream.policies.pdma import Pdma

def decide(self, plan, sound=Pdma.decide):
    sound(self, plan)
    if plan.time == {time}:
        raise ZeroDivisionError("a bug in the policy")

Pdma.decide = decide
main()
"""


class City(NamedTuple):
    folder: object
    stations: object
    scenario: object
    ticks: list

    def feed(self, deployment):
        return Feed(self.scenario, Settings().time.interval_s, deployment)

    def commands(self, ticks=None):
        return [command.to_json() for tick in self.ticks[:ticks] for command in tick.commands]


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crashes") / "city"
    write_scenario(generate_city(0), folder)
    scenario = load_scenario(folder, Settings())
    return City(folder, folder / "stations.csv", scenario, list(simulate(scenario)))


@pytest.mark.long
def test_each_kind_of_fault_once(city, tmp_path):
    outcome = run_faults(city.folder, tmp_path, faults=len(KINDS), seed=0, session_timeout_s=3)
    assert outcome.seconds.keys() == KINDS.keys()
    assert outcome.commands._replace(repeated=0) == Tally(len(city.commands()), 0, 0, 0, 0, 0)
    assert outcome.rejected_messages == outcome.bad_messages > 0


def test_the_tally_sees_each_kind_of_harm():
    def command(seq, server="a"):
        return json.dumps({"id": f"r-60-{seq}", "region": "r", "time": 60, "seq": seq, "to": server}).encode()

    expected = [command(seq) for seq in range(5)]
    delivered = [command(1), command(0), command(1), command(1, "b"), command(2, "b"), command(3), command(9)]
    assert tally(delivered, expected) == Tally(5, lost=1, conflicting=2, extra=1, repeated=1, out_of_order=1)
    assert tally(expected * 2, expected).is_clean
    assert not tally(expected[1:], expected).is_clean


def test_sigterm_ends_cleanly_and_the_next_owner_catches_up_unprompted_and_repeats_nothing(city, deployment):
    first = deployment.worker(city.stations).ready()
    with city.feed(deployment) as feed:
        feed.release(8)
        deployment.await_tick(city.ticks[3].figures.time)
        assert first.terminate() == 0
        feed.wait()
    lines = [json.loads(line) for line in first.log.splitlines()]
    assert lines[-1]["message"] == "stopped"
    assert [line for line in lines if line["level"] == "error" and "aiokafka" not in line["logger"]] == []
    deployment.worker(city.stations)
    deployment.await_tick(city.ticks[7].figures.time)
    assert [record.value for record in deployment.records("commands")] == city.commands(8)


def test_an_error_in_a_decision_stops_the_worker_and_a_mended_one_skips_nothing(city, deployment):
    """The replay has ended by then, so no new input comes to prompt the mended worker."""
    assert deployment.replay(city.folder).wait() == 0
    script = FAILS_AT_ONE_TICK.format(time=city.ticks[20].figures.time)
    flags = ["--stations", city.stations, "--http", f"{LOOPBACK}:{free_port()}"]
    broken = deployment.program("-c", script, "serve", *flags)
    assert broken.wait() == 1
    assert '"level":"critical"' in broken.log
    assert "a bug in the policy" in broken.log.splitlines()[-1]
    assert deployment.commands() == city.commands(20)

    deployment.worker(city.stations)
    deployment.await_tick(city.ticks[-1].figures.time)
    assert deployment.commands() == city.commands()


def test_a_thread_that_never_ends_does_not_keep_a_worker_alive(city, deployment):
    stuck = "import threading; threading.Thread(target=threading.Event().wait).start()\n"
    script = stuck + FAILS_AT_ONE_TICK.format(time=city.ticks[2].figures.time)
    flags = ["--stations", city.stations, "--http", f"{LOOPBACK}:{free_port()}"]
    stopped = deployment.program("-c", script, "serve", *flags)
    wait_for(lambda: "took main" in stopped.log, "the worker to own the region")
    assert stopped.terminate() == 0

    assert deployment.replay(city.folder).wait() == 0
    broken = deployment.program("-c", script, "serve", *flags)
    assert broken.wait() == 1
    assert "a bug in the policy" in broken.log.splitlines()[-1]


def test_commands_do_not_wait_for_a_long_changelog(city, deployment):
    deployment.send("server-table", *[{"id": "gone"}] * 20_000, key=b"gone")
    with city.feed(deployment) as feed:
        feed.release()
        feed.wait()
    worker = deployment.worker(city.stations)
    deployment.await_tick(city.ticks[0].figures.time)
    servers = worker.ready().json("/v1/servers")["servers"]
    assert [server["id"] for server in servers] == sorted(city.scenario.stations.id)


def test_workers_outlast_a_broker_outage(city, tmp_path):
    with Kafka(tmp_path / "kafka") as kafka, Deployment(kafka.address, "pdma", tmp_path) as deployment:
        worker, stopped = (deployment.worker(city.stations, kafka__connect_timeout_s=3) for _ in range(2))
        worker.ready(), stopped.ready()
        with city.feed(deployment) as feed:
            deployment.await_tick(feed.release(2))
            kafka.kill()
            back_at = time.monotonic() + 10  # Past the session's timeout, and that for connecting.
            assert stopped.terminate() == 0
            while time.monotonic() < back_at:
                assert worker.get("/healthz")[0] == 200
                time.sleep(0.2)
            kafka.start()
            deployment.await_tick(feed.release(2))
        assert deployment.commands() == city.commands(4)
        assert len(worker.log.splitlines()) < 200
        assert '"logger":"asyncio"' not in worker.log


def test_a_topic_that_gains_a_partition_or_is_made_anew_is_still_read(city, deployment):
    topic, now = deployment.topic("positions"), city.ticks[0].figures.time

    def administer(change):
        async def run():
            async with deployment.connection.admin() as admin:
                await change(admin)

        asyncio.run(run())

    def is_placed(user, minute, partition):
        """Sends five messages, so that a topic made anew is at once as long as the old one was."""
        fix = {"time": now + 60 * minute, "user": user, "station": "site-00"}
        deployment.send("positions", *[fix] * 4, {"mark": fix["time"] + 60}, partition=partition)
        return wait_for(lambda: user in {c["user"] for c in deployment.messages("commands")}, user, 60)

    deployment.worker(city.stations).ready()
    assert is_placed("first", 0, partition=0)
    administer(lambda admin: admin.create_partitions({topic: NewPartitions(2)}))
    assert is_placed("on-a-new-partition", 1, partition=1)
    administer(lambda admin: admin.delete_topics([topic]))
    assert is_placed("in-a-new-topic", 2, partition=0)
