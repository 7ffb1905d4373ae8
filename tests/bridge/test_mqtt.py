"""The bridge between a real Mosquitto and a real Kafka."""

import json
import socket

import pytest
import trustme

from pdma_stream.demo.ports import LOOPBACK, free_port
from tests.support.bridge import Bridge, pdma_bridge, shown_events, write_config
from tests.support.mqtt import Mosquitto, require_mosquitto
from tests.support.service import wait_for

T = 1717434005
SECRET = "s3cret-of-the-fleet"


@pytest.fixture
def mosquitto(pytestconfig, tmp_path):
    require_mosquitto(pytestconfig)
    with Mosquitto(tmp_path / "mosquitto") as running:
        yield running


def owntracks(url, **more):
    return {"kind": "mqtt", "url": url, "topic": "owntracks/#", "preset": "owntracks"} | more


def fixes(numbers):
    return [
        ("owntracks/fleet/van", json.dumps({"_type": "location", "lat": 1, "lon": 2, "tst": T + number}))
        for number in numbers
    ]


def numbers_in(deployment):
    return [int(event["time"] - T) for event in deployment.messages("positions")]


def test_two_sources_feed_their_topics_and_junk_stops_neither(mosquitto, deployment):
    pings = {
        "kind": "mqtt",
        "url": mosquitto.url,
        "topic": "fleet/+/pings",
        "to": "latencies",
        "each": "probes",
        "time_unit": "ms",
        "fields": {"time": "$message.at", "user": "split($topic, '/')[1]", "server": "site", "ms": "rtt_us"},
        "scale": {"ms": 0.001},
    }
    bridge = Bridge(deployment, owntracks(mosquitto.url), pings).ready()
    probes = [{"site": "fra", "rtt_us": 7900}, {"site": "ams"}, {"site": "par", "rtt_us": 12_345}]
    junk = [("owntracks/a/b", b"\xff")] * 300 + [("owntracks/a/b", b" " * 1_000_001)]
    mosquitto.publish([*junk, ("fleet/van/pings", json.dumps({"at": T * 1000 + 250, "probes": probes}))])
    mosquitto.publish(fixes([0]), qos=0)
    bridge.await_count("events", 3)

    assert deployment.messages("positions") == [{"time": T, "user": "fleet/van", "lat": 1, "lon": 2}]
    assert deployment.messages("latencies") == [
        {"time": T + 0.25, "user": "van", "server": "fra", "ms": 7.9},
        {"time": T + 0.25, "user": "van", "server": "par", "ms": 12.345},
    ]
    assert {record.key for record in deployment.records("latencies")} == {b"van"}
    counts = [bridge.count("rejected", reason=reason) for reason in ("unreadable", "too_large", "bad_field")]
    assert counts == [300, 1, 1]
    assert "fields.ms: is missing" in bridge.log
    assert 1 <= bridge.log.count("not JSON") <= 3
    assert bridge.terminate() == 0


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_nothing_is_lost_when_the_bridge_or_mosquitto_is_killed(mosquitto, deployment, version):
    source = owntracks(mosquitto.url, version=version)
    bridge = Bridge(deployment, source).ready()
    bridge.freeze()
    mosquitto.publish(fixes(range(3000)))
    bridge.wake()
    bridge.await_count("events", 1)
    bridge.kill()
    mosquitto.publish(fixes(range(3000, 6000)))
    mosquitto.stop()  # It has now retained the rest on its disk.
    mosquitto.start()

    bridge = Bridge(deployment, source)
    bridge.await_count("events", 1)
    mosquitto.kill()
    wait_for(lambda: bridge.metric("pdma_bridge_source_up") == 0, "the loss to be noticed")
    wait_for(lambda: bridge.get("/readyz") == (503, "owntracks: waits for its source\n"), "the cause")
    mosquitto.start()
    mosquitto.publish(fixes([6000]))

    wait_for(lambda: 6000 in numbers_in(deployment), "the last fix")
    assert list(dict.fromkeys(numbers_in(deployment))) == list(range(6001))


def test_a_session_with_a_new_topic_leaves_the_old_one_out(mosquitto, deployment):
    source = owntracks(mosquitto.url, client_id="ours", version=5)
    assert Bridge(deployment, source | {"topic": "owntracks/old/#"}).ready().terminate() == 0
    bridge = Bridge(deployment, source | {"topic": "owntracks/fleet/+"}).ready()
    mosquitto.publish([("owntracks/old/van", fixes([0])[0][1]), *fixes([1])])
    bridge.await_count("events", 1)
    assert numbers_in(deployment) == [1]


@pytest.mark.parametrize("source", [owntracks("mqtt://{}"), {"kind": "gtfs-realtime", "url": "http://{}"}])
def test_a_dry_run_fails_if_the_source_never_answers(tmp_path, source):
    with socket.create_server((LOOPBACK, 0)) as silent:
        source = source | {"url": source["url"].format(f"{LOOPBACK}:{silent.getsockname()[1]}")}
        outcome = pdma_bridge(write_config(tmp_path, source), "--dry-run", "--wait=0.5")
    assert (outcome.status, "has not answered in 0.5 s" in outcome.stderr) == (1, True)


def test_a_dry_run_leaves_the_bridge_its_session_and_its_messages(mosquitto, deployment, tmp_path):
    source = owntracks(mosquitto.url, client_id="ours")
    bridge = Bridge(deployment, source).ready()
    mosquitto.publish(fixes([0]), retain=True)
    bridge.await_count("events", 1)
    flags = ["--dry-run", "--limit", 1, "--broker", deployment.broker, "--prefix", deployment.prefix]
    assert [e["time"] for e in shown_events(pdma_bridge(write_config(tmp_path, source), *flags))] == [T]
    assert bridge.terminate() == 0
    assert mosquitto.program.log.count(" as ours ") == 1

    mosquitto.publish(fixes([1]))
    shared = write_config(tmp_path, source | {"topic": "$share/bridges/owntracks/#"})
    assert (
        len(shown_events(pdma_bridge(shared, *flags))) == 1
    )  # No shared subscription gets what is retained.
    Bridge(deployment, source).await_count("events", 1)
    assert numbers_in(deployment) == [0, 1]


@pytest.mark.server
def test_tls_websockets_and_a_password_that_is_never_shown(pytestconfig, tmp_path):
    require_mosquitto(pytestconfig)
    authority, tls_port, ws_port = trustme.CA(), free_port(), free_port()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert(LOOPBACK).private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    listeners = [f"listener {tls_port} {LOOPBACK}"]
    listeners += [f"{key} {tmp_path / 'server.pem'}" for key in ("certfile", "keyfile")]
    # Without the socket's domain, Mosquitto 2.0 may not keep a websocket to its address.
    listeners += [f"listener {ws_port} {LOOPBACK}", "socket_domain ipv4", "protocol websockets"]
    login = {"username": "bridge", "password_env": "MQTT_PASSWORD"}
    secure = owntracks(f"mqtts://{LOOPBACK}:{tls_port}", **login)

    def dry_run(source, password=SECRET):
        outcome = pdma_bridge(
            write_config(tmp_path, source), "--dry-run", "--limit=1", MQTT_PASSWORD=password
        )
        assert password not in outcome.stdout + outcome.stderr
        return outcome

    with Mosquitto(tmp_path / "mosquitto", listeners, ("bridge", SECRET)) as mosquitto:
        padded = json.loads(fixes([0])[0][1]) | {"padding": "x" * 100_000}  # Several records of TLS.
        mosquitto.publish([("owntracks/a/b", json.dumps(padded))], retain=True)
        assert len(shown_events(dry_run(secure | {"ca_file": "ca.pem"}))) == 1
        assert len(shown_events(dry_run(owntracks(f"ws://{LOOPBACK}:{ws_port}", **login)))) == 1
        assert "certificate verify failed" in dry_run(secure).stderr
        refused = dry_run(secure | {"ca_file": "ca.pem"}, "wrong-password")
        assert (refused.status, "refuses the connection: Not authorized" in refused.stderr) == (1, True)
