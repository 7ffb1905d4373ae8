"""What becomes of bad messages, and of compressed ones."""

import asyncio
import json
from collections import Counter

import pytest

from pdma_stream.service.ingress.rejections import MOST_REPORTED_OF_A_MESSAGE, REASONS
from pdma_stream.wire.topics import CLOCK_INPUTS
from tests.support.decoding import decode

START = 1_700_000_040
CODECS = ("gzip", "snappy", "lz4", "zstd")


def position(user, time=START, **changes):
    return {"time": time, "user": user, "lat": 45.123456, "lon": 10.654321} | changes


def send_compressed(deployment, codec, event):
    async def send():
        async with deployment.connection.producer(compression_type=codec) as producer:
            padded = event | {"note": "-" * 2000}  # A batch that would not shrink may be sent as it is.
            await producer.send_and_wait(deployment.topic("positions"), json.dumps(padded).encode())

    asyncio.run(send())


def close_tick(deployment, time):
    deployment.send("positions", {"mark": time}, partition=1)
    for name in CLOCK_INPUTS:
        deployment.send(name, {"mark": time})
    return deployment.await_tick(time)


@pytest.mark.apache_kafka
def test_bad_messages_are_reported_and_counted_and_ticks_go_on_in_every_codec(deployment, tmp_path):
    (tmp_path / "stations.csv").write_text("id,lat,lon\ns,45.123,10.654\n")
    deployment.create_topics(["positions"], 2)
    worker = deployment.worker(tmp_path / "stations.csv", input__max_message_bytes=5000, input__max_users=6)
    deployment.send(
        "positions",
        b'{"lat": 45.123456, ',
        None,
        [position("first"), position("lost", lat=145.123456), position("lost", lon=None), position("second")],
        position("lost", time=4e9),
        b"[" * 300 + b"]" * 300,
        position("lost", note="-" * 5000),
        partition=1,
        key=b"user",
    )
    deployment.send("servers", {"time": START, "server": "nowhere", "state": "down"})
    deployment.send("acks", {"id": "main-1-1"})
    assert close_tick(deployment, START + 60)["served"] == 2

    for codec in CODECS:
        send_compressed(deployment, codec, position(codec, START + 60))
    assert close_tick(deployment, START + 120)["served"] == 6
    deployment.send(
        "positions", [position("seventh", START + 120), position("zstd", START + 120)], partition=1
    )
    assert close_tick(deployment, START + 180)["served"] == 6
    assert {json.loads(line)["user"] for line in deployment.commands()} == {"first", "second", *CODECS}

    last_array = next(r.offset for r in deployment.records("positions") if b"seventh" in (r.value or b""))
    expected = [
        ("acks", 0, 0, None, "bad_field"),
        ("positions", 1, 0, None, "bad_json"),
        ("positions", 1, 1, None, "empty"),
        ("positions", 1, 2, 1, "bad_value"),
        ("positions", 1, 2, 2, "bad_value"),
        ("positions", 1, 3, None, "future"),
        ("positions", 1, 4, None, "too_deep"),
        ("positions", 1, 5, None, "too_large"),
        ("positions", 1, last_array, 0, "too_many_users"),
        ("servers", 0, 0, None, "unknown_station"),
    ]
    reports = sorted(deployment.messages("rejected"), key=lambda report: report["topic"])
    fields = ("topic", "partition", "offset", "index", "reason")
    assert [tuple(report[field] for field in fields) for report in reports] == [
        (deployment.topic(name), *rest) for name, *rest in expected
    ]
    assert reports[0]["error"] == "status is missing"
    counted = {reason: worker.metric("pdma_rejected_events_total", reason=reason) for reason in REASONS}
    assert Counter(counted) == Counter(row[-1] for row in expected)
    assert "rejected input" in worker.log
    for text in (json.dumps(reports), worker.log, worker.get("/metrics")[1]):
        assert "45.123456" not in text
        assert "10.654321" not in text


@pytest.mark.parametrize(
    ("more", "ending"), [(0, ""), (1500, "; 1,500 more of this message are rejected too")]
)
def test_one_array_cannot_flood_the_topic(more, ending):
    decoded = decode("positions", [{}] * (MOST_REPORTED_OF_A_MESSAGE + more), b"7")
    assert [rejection.error for rejection in decoded.rejections] == [
        *["time is missing"] * (MOST_REPORTED_OF_A_MESSAGE - 1),
        f"time is missing{ending}",
        "an event must be a JSON object",
    ]
    assert decoded.rejected == {(0, "bad_field"): MOST_REPORTED_OF_A_MESSAGE + more, (1, "bad_field"): 1}


def test_nor_can_many_arrays_and_each_is_still_reported_and_counted():
    decoded = decode("positions", *[[{}] * 1000] * 100)
    assert len(decoded.rejections) == 10_000 + 100
    assert decoded.rejections[-1] == (
        99,
        0,
        "bad_field",
        "time is missing; 999 more of this message are rejected too",
    )
    assert decoded.rejected == {(offset, "bad_field"): 1000 for offset in range(100)}
