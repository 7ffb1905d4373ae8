"""A bad configuration names its key, and no secret."""

import re
import sys

import pytest

from pdma_producers.bridge.loading import load_plans
from tests.support.bridge import pdma_bridge, write_config
from tests.support.manifests import CHECKOUT

SECRET = "hunter2"
FIELDS = {"time": "t", "user": "u", "lat": "y", "lon": "x"}
HOOK = {"kind": "webhook", "to": "positions", "fields": FIELDS}
MQTT = {"kind": "mqtt", "url": "mqtt://127.0.0.1", "topic": "a/#", "preset": "owntracks"}
KAFKA = {"kind": "kafka", "topic": "t", "preset": "traccar"}
OTHER = KAFKA | {"broker": "127.0.0.1"}
POLL = {"kind": "prometheus", "url": "http://127.0.0.1", "preset": "blackbox"}


@pytest.mark.parametrize(
    ("source", "error"),
    [
        ({}, "kind: must be kafka, mqtt, prometheus, gtfs-realtime or webhook, and is missing"),
        ({"kind": "webhook"}, "to: is missing"),
        (HOOK | {"to": "commands"}, "to: must be positions, utilization, links,"),
        (HOOK | {"feilds": {}}, "'feilds' is no key of a webhook source; did you mean fields?"),
        (
            HOOK | {"fields": FIELDS | {"long": "x"}},
            "'fields.long' is no key of positions; did you mean lon?",
        ),
        (HOOK | {"fields": {"user": "u"}}, 'fields.time: is missing, and positions need it; "$now" is'),
        (HOOK | {"fields": {"time": "t", "user": "u"}}, "fields: positions need lat with lon or station"),
        (HOOK | {"fields": FIELDS | {"user": "a-b"}}, "fields.user: 'a-b' is no JMESPath expression; a name"),
        (HOOK | {"fields": FIELDS | {"lat": 3}}, "fields.lat: must be a valid string"),
        (HOOK | {"where": "acc < 50"}, "where: 'acc < 50' is no JMESPath expression; a number needs"),
        (HOOK | {"where": "$topik"}, "where: '$topik' is none of the reserved names: $message, $topic"),
        (HOOK | {"each": "explode(a)"}, "each: there is no function explode()"),
        (HOOK | {"each": "split(a)"}, "each: split() takes 2 argument(s), not 1"),
        (HOOK | {"time_unit": "min"}, "time_unit: must be 's', 'ms', 'us' or 'ns'"),
        (HOOK | {"scale": {"time": 2}}, "scale.time: only a number in fields can be scaled"),
        (HOOK | {"scale": {"lat": True}}, "scale.lat: must be a valid number"),
        (HOOK | {"lookup": {"lat": {}}}, "lookup.lat: only a text"),
        (HOOK | {"listen": "0.0.0.0:6069"}, "listen: an address beyond loopback needs token_file"),
        (HOOK | {"token": SECRET}, "token: is a secret; give token_file or token_env"),
        (HOOK | {"token_env": SECRET}, "token_env: the variable that it names is not set"),
        (HOOK | {"token_file": "none"}, "token_file: "),
        (MQTT | {"url": f"mqtt://me:{SECRET}@127.0.0.1"}, "url: takes no login"),
        (MQTT | {"url": f"mqtt://me:{SECRET}"}, "url: must be mqtt or mqtts"),
        (MQTT | {"topic": "a/#/b"}, "topic: + must be a whole level"),
        (MQTT | {"ca_file": "ca.pem"}, "url: must begin with mqtts://"),
        (MQTT | {"url": "mqtts://127.0.0.1", "ca_file": "none"}, "ca_file: cannot be used"),
        (MQTT | {"preset": "cadvisor"}, "preset: cadvisor cannot come from a mqtt source"),
        (MQTT | {"to": "links"}, "to: the preset owntracks feeds positions"),
        ({"kind": "kafka", "preset": "traccar"}, "topic: is missing"),
        (KAFKA | {"kafka": {"username": "me"}}, "kafka: needs broker"),
        (OTHER | {"kafka": {"password": SECRET}}, "kafka.password: is a secret"),
        (OTHER | {"kafka": {"security_protocol": "TLS"}}, "kafka.security_protocol: must be"),
        (KAFKA | {"broker": f"me:{SECRET}@127.0.0.1"}, "broker: takes HOST:PORT"),
        (POLL | {"every_s": 0}, "every_s: must be greater"),
        (POLL | {"headers": {"authorization": SECRET}}, "headers: Authorization is a secret"),
        (HOOK | {"kind": "prometheus", "url": "http://127.0.0.1"}, "query: is missing"),
    ],
)
def test_a_fault_names_the_source_and_the_key(tmp_path, source, error):
    config = write_config(tmp_path, KAFKA | {"name": "good"}, source)
    message = pdma_bridge(config).error()
    assert message.startswith(f"{config}, source 2: {error}")
    assert SECRET not in message


def test_another_cluster_has_its_own_login(tmp_path, monkeypatch):
    monkeypatch.setenv("THEIRS", SECRET)
    monkeypatch.setenv("PDMA_KAFKA_PASSWORD", "ours")
    login = {"security_protocol": "SASL_PLAINTEXT", "username": "me", "password_env": "THEIRS"}
    plans = load_plans(write_config(tmp_path, OTHER | {"kafka": login}, OTHER | {"topic": "open"}))
    assert [plan.cluster.password for plan in plans] == [SECRET, None]


@pytest.mark.parametrize(("source", "key"), [(MQTT, "name"), (KAFKA, "name"), (HOOK, "path")])
def test_two_sources_cannot_share_a_session_a_group_or_a_path(tmp_path, source, key):
    assert f"source 2: {key}: must differ" in pdma_bridge(write_config(tmp_path, source, source)).error()


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("", "source: give each"),
        ("[source]\nkind = 1", "two brackets"),
        ("x = 1", "no key 'x'"),
        ("[[", "TOML"),
    ],
)
def test_a_file_that_holds_no_sources(tmp_path, text, error):
    (tmp_path / "bridge.toml").write_text(text)
    assert error in pdma_bridge(tmp_path / "bridge.toml").error()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(tmp_path, encoding):
    config = write_config(tmp_path, MQTT, MQTT | {"topic": "b/#"}, HOOK)
    config.write_text(config.read_text(), encoding, newline="\r\n")
    assert [plan.name for plan in load_plans(config)] == ["owntracks-1", "owntracks-2", "positions"]


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        ([], "--broker is missing"),
        (["--sample", "x"], "--sample needs --dry-run"),
        (["--dry-run", "--sample", "x"], "--source must name one of traccar, positions"),
        (["--dry-run", "--sample", "x", "--source", "positions"], "x: No such file"),
        (["--broker", "127.0.0.1:9092"], "traccar: topic: the bridge writes to pdma.positions"),
    ],
)
def test_flags_that_do_not_fit(tmp_path, flags, error):
    config = write_config(tmp_path, KAFKA | {"topic": "pdma.positions"}, HOOK)
    assert pdma_bridge(config, *flags).error().startswith(error)


def test_without_the_extra_it_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jmespath", None)
    assert "pdma-stream[bridge]" in pdma_bridge(write_config(tmp_path, HOOK)).error(1)


def test_the_manuals_configuration_is_valid(tmp_path):
    examples = re.findall(r"```toml\n(.*?)```", (CHECKOUT / "docs" / "bridge.md").read_text(), re.DOTALL)
    (tmp_path / "bridge.toml").write_text("".join(examples))
    assert len(load_plans(tmp_path / "bridge.toml", will_connect=False)) >= 2
