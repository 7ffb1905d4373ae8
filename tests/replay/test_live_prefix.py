"""A replay stays out of a prefix that has a live feed."""

import asyncio
import json
import time
from datetime import UTC, datetime

import pytest

from pdma_stream.demo.broker import embedded_broker
from tests.support.command import pdma_replay
from tests.support.files import T0, scenario_folder
from tests.support.service import Deployment

DAY_S = 86_400


@pytest.fixture
def play(tmp_path):
    def play(deployment, *flags, **variables):
        kafka = ["--broker", deployment.broker, "--prefix", deployment.prefix]
        return pdma_replay(scenario_folder(tmp_path / "town"), *kafka, "--speed=max", *flags, **variables)

    return play


def fix(user, time):
    return {"time": time, "user": user, "station": "s1"}


def topics_of(deployment):
    async def listed():
        async with deployment.connection.admin() as admin:
            return await admin.list_topics()

    return {name.partition(".")[2] for name in asyncio.run(listed()) if name.startswith(deployment.prefix)}


def test_a_live_prefix_gets_nothing_unless_forced(deployment, play):
    deployment.send("positions", fix("car", time.time()))
    error = play(deployment).error()
    assert error.startswith(f"{deployment.prefix}.* has a live feed")
    assert "--force" in error
    assert (topics_of(deployment), len(deployment.records("positions"))) == ({"positions"}, 1)
    assert play(deployment, "--force").status == 0
    assert deployment.messages("positions")[-1] == {"mark": T0 + 120}


def iso(time):
    return datetime.fromtimestamp(time, UTC).isoformat()


JUNK = [None, b"\xff{", [1, "x"], {"time": "soon", "user": "x", "lat": 0}, fix("in-ms", 1.7e12), {"mark": T0}]
LIVE = {
    "among junk and marks": lambda now: [fix("car", now), *JUNK * 10],
    "half the clocks wrong": lambda now: [fix("car", now), *[fix("slow", T0)] * 20],
    "ISO times in an array": lambda now: [[fix(7, iso(now - 500)), fix(8, str(now))]],
    "Schema Registry's framing": lambda now: [b"\0\0\0\0\7" + json.dumps(fix("car", now)).encode()],
    "with marks": lambda now: [fix("car", now - 1), {"mark": now}],
    "only marks": lambda now: [{"mark": now - 60}, {"mark": now}],
}


@pytest.mark.parametrize("feed", LIVE)
def test_a_live_feed_is_found_on_any_partition(apache_kafka, deployment, play, feed):
    deployment.create_topics(["positions"], 3)
    deployment.send("positions", fix("ghost", T0), {"mark": T0 + 60})
    deployment.send("positions", *LIVE[feed](time.time()), partition=2)
    assert "has a live feed" in play(deployment).error()


def test_a_live_feed_that_has_been_silent_for_a_day_is_still_live(apache_kafka, deployment, play):
    async def send(then):
        async with deployment.connection.producer() as producer:
            value = json.dumps(fix("car", then)).encode()
            await producer.send_and_wait(deployment.topic("positions"), value, timestamp_ms=then * 1000)

    deployment.send("positions", b"junk")
    asyncio.run(send(int(time.time()) - DAY_S))
    assert "has a live feed" in play(deployment).error()


def test_the_last_tick_says_whether_the_feed_is_live(deployment, play):
    deployment.send("ticks", {"time": 60}, {"time": 120, "live": True})
    assert "the last tick" in play(deployment).error()
    deployment.send("ticks", {"time": 180})
    assert play(deployment).status == 0


def test_a_prefix_that_held_only_the_past_is_played_into_again(deployment, play, caplog):
    assert play(deployment).status == 0
    deployment.send("positions", fix("wrong-clock", time.time()))
    assert play(deployment).status == 0
    assert "ticks" not in topics_of(deployment)
    assert "without the right" not in caplog.text


@pytest.mark.server
def test_the_embedded_broker_is_judged_alike(play, tmp_path):
    with embedded_broker() as broker:
        past, live = (Deployment(broker, prefix, tmp_path) for prefix in ("past", "live"))
        assert [play(past).status for _ in range(2)] == [0, 0]
        assert "ticks" not in topics_of(past)
        live.send("positions", *(fix(f"car-{n}", time.time()) for n in range(300)))
        assert "has a live feed" in play(live).error()


def test_a_look_that_gets_no_answer_ends_and_sends_nothing(deployment, play, monkeypatch):
    deployment.send("positions", fix("ghost", T0))
    with monkeypatch.context() as patch:
        patch.setattr("pdma_producers.guard.LOOK_TIMEOUT_S", 0.2)
        patch.setattr("aiokafka.AIOKafkaConsumer.end_offsets", lambda *_: asyncio.Event().wait())
        assert "--force skips this check" in play(deployment).error(status=1)
    assert len(deployment.records("positions")) == 1
