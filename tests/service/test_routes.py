"""The topic of routes, on real workers."""

import asyncio
import json
import random
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest
from aiokafka.errors import KafkaError

from pdma_stream.wire.aiokafka_internals import describe_topic_configs
from pdma_stream.wire.topics import CLOCK_INPUTS
from tests.support.command import pdma
from tests.support.service import Deployment, drive, wait_for
from tests.support.worlds import START

ORCHESTRATOR = Path(__file__).parents[2] / "examples" / "orchestrator.py"


def routes(deployment):
    last = {record.key.decode(): record.value for record in deployment.records("routes")}
    return {user: json.loads(value) for user, value in last.items() if value}


def servers(deployment):
    return {user: route["server"] for user, route in routes(deployment).items()}


def await_servers(deployment, wanted):
    try:
        wait_for(lambda: servers(deployment) == wanted, "the routes", 90)
    except TimeoutError:
        assert servers(deployment) == wanted


def test_a_route_follows_acks_and_reports_and_is_mended(deployment, tmp_path):
    stations, send, times = tmp_path / "stations.csv", deployment.send, count(START + 60, 60)
    stations.write_text("id,lat,lon\na,0,0\nb,0,1\n")
    worker = deployment.worker(stations, acks__enabled=True).ready()
    send("links", {"a": "a", "b": "b", "ms": 100})

    def answer(status):
        send("acks", {"id": json.loads(deployment.commands()[-1])["id"], "status": status})

    assert drive(deployment, next(times), ann=0) == [("ann", None, "a")]
    answer("completed")
    drive(deployment, placed_at := next(times), ann=0)
    assert worker.json("/v1/users/ann")["address"] is None
    assert worker.metric("pdma_unwritten_routes") == 0

    # Services that run already get their routes when the first address is given.
    assert worker.terminate() == 0
    stations.write_text("id,lat,lon,address\na,0,0,https://a.example/v1\nb,0,1,10.0.0.2:80\n")
    worker = deployment.worker(stations, acks__enabled=True).ready()
    await_servers(deployment, {"ann": "a"})
    on_a = {"user": "ann", "server": "a", "address": "https://a.example/v1", "time": placed_at}
    assert deployment.messages("routes") == [on_a]

    assert drive(deployment, next(times), ann=1) == [("ann", "a", "b")]
    drive(deployment, next(times), ann=1)
    assert deployment.messages("routes") == [on_a]
    answer("completed")
    send("positions", {"mark": next(times)})  # So the ack counts, though no tick runs.
    await_servers(deployment, {"ann": "b"})
    drive(deployment, moved_at := next(times), ann=1)
    on_b = on_a | {"server": "b", "address": "10.0.0.2:80", "time": moved_at}
    assert deployment.messages("routes") == [on_a, on_b]
    assert "10.0.0.2:80" in pdma("explain", "ann", "--http", worker.http).stdout

    send("routes", json.dumps(on_a).encode(), key=b"ann")
    await_servers(deployment, {"ann": "b"})

    send("placements", {"time": (now := next(times)) - 1, "user": "bob", "server": "a"})
    send("services", {"time": now - 1, "user": "ann", "session": "closed"})
    assert ("ann", "b", None) in drive(deployment, now, bob=0)
    await_servers(deployment, {"bob": "a"})
    assert [record.value for record in deployment.records("routes") if record.key == b"ann"][-1] is None


@pytest.mark.apache_kafka
def test_a_topic_that_a_reader_made_is_compacted_and_one_that_is_deleted_is_filled_again(
    deployment, tmp_path
):
    (stations := tmp_path / "stations.csv").write_text("id,lat,lon,address\na,0,0,a.example\n")
    deployment.create_topics(["routes"], 1, config={"cleanup.policy": "delete"})
    worker, topic = deployment.worker(stations).ready(), deployment.topic("routes")
    drive(deployment, START + 60, ann=0, bob=0)
    await_servers(deployment, {"ann": "a", "bob": "a"})

    written_at = deployment.records("routes")[-1].timestamp

    async def take_policy_and_delete():
        async with deployment.connection.admin() as admin:
            config = (await describe_topic_configs(admin, [topic]))[topic]
            await admin.delete_topics([topic])
        return config.values["cleanup.policy"]

    assert asyncio.run(take_policy_and_delete()) == "compact"

    def has_both_again():
        with suppress(KafkaError):  # A deletion takes a moment.
            records = Deployment(deployment.broker, deployment.prefix, tmp_path).records("routes")
            return {each.key for each in records if each.timestamp > written_at} == {b"ann", b"bob"}

    wait_for(has_both_again, "the new topic to be filled")
    assert worker.get("/readyz")[0] == 200


@pytest.mark.apache_kafka
def test_a_topic_that_takes_no_route_stops_neither_the_start_nor_a_tick(deployment, tmp_path):
    (stations := tmp_path / "stations.csv").write_text("id,lat,lon,address\na,0,0,a.example\n")
    deployment.create_topics(["routes"], 1, config={"max.message.bytes": "100"})
    worker = deployment.worker(stations).ready()
    assert drive(deployment, START + 60, ann=0) == [("ann", None, "a")]
    wait_for(lambda: "raise its max.message.bytes" in worker.log, "the warning")
    assert (worker.get("/readyz")[0], worker.metric("pdma_unwritten_routes")) == (200, 1)


@pytest.mark.apache_kafka
def test_batches_of_routes_are_sized_to_the_topics_limit(deployment, tmp_path):
    (stations := tmp_path / "stations.csv").write_text("id,lat,lon,memory_gb,address\na,0,0,1e6,a.example\n")
    deployment.create_topics(["routes"], 1, config={"max.message.bytes": "20000"})
    deployment.worker(stations, policy="never").ready()
    users = [f"u{number}" for number in range(1000)]
    drive(deployment, START + 60, **dict.fromkeys(users, 0))
    await_servers(deployment, dict.fromkeys(users, "a"))


@pytest.mark.apache_kafka
def test_with_failures_lost_acks_kills_and_four_regions_each_last_route_is_right(deployment, tmp_path):
    ids, stations, picture = [f"s{n}" for n in range(8)], tmp_path / "stations.csv", tmp_path / "picture.json"
    rows = [f"s{n},45,{10 + n / 100},1000000,1000,r{n // 2},s{n}.example\n" for n in range(8)]
    stations.write_text("id,lat,lon,mips,memory_gb,region,address\n" + "".join(rows))
    (links := tmp_path / "links.csv").write_text(
        "a,b,ms\n" + "".join(f"s{n},s{n + 1},40\n" for n in range(7))
    )
    settings = {
        "acks__enabled": True,
        "acks__timeout_ticks": 2,
        "acks__avoid_ticks": 2,
        "time__presence_s": 120,
    }

    def start():
        return deployment.worker(stations, "--links", links, **settings)

    deployment.create_topics(["routes"], 3)
    workers, times = [start(), start()], count(START, 60)
    flags = ["--failure-rate", 0.2, "--lost-ack-rate", 0.15, "--seed", 1, "--picture", picture, "--no-report"]
    orchestrator = deployment.program(ORCHESTRATOR, *flags)
    wait_for(picture.exists, "the orchestrator")

    def tick(station_of, strike=None):
        time = next(times)
        deployment.send(
            "positions", [{"time": time, "user": u, "station": at} for u, at in station_of.items()]
        )
        for name in CLOCK_INPUTS:
            deployment.send(name, {"mark": time + 60})
        if strike:
            strike()
        deployment.await_tick(time + 60, regions=4)
        return [each for each in deployment.messages("ticks") if each["time"] == time + 60]

    rng, users = random.Random(0), [f"u{number}" for number in range(60)]

    def scatter():
        return {user: rng.choice(ids) for user in users}

    tick(scatter())
    wait_for(lambda: all(worker.ready().is_owner for worker in workers), "both workers to own regions")
    tick(scatter())
    tick(scatter(), workers[0].kill)
    workers[0] = start()
    tick(scatter(), workers[1].freeze)
    tick(scatter())
    tick(scatter(), workers[1].wake)
    tick(scatter(), workers[0].kill)

    staying = dict(list(scatter().items())[:50])

    def is_settled():
        """A lost ack is made up for only when its move is asked for again, after the timeout."""
        ticks = [each for _ in range(4) for each in tick(staying)]
        return not any(each["commands"] or each["in_flight"] for each in ticks)

    wait_for(is_settled, "things to settle")
    await_servers(deployment, running := json.loads(picture.read_text()))
    assert orchestrator.terminate() == 0
    assert running.keys() == staying.keys()
    assert all(route["address"] == f"{route['server']}.example" for route in routes(deployment).values())
    ticks = deployment.messages("ticks")
    assert min(sum(each[figure] for each in ticks) for figure in ("failed", "timed_out")) > 10
