"""TLS, SASL and ACLs against a real broker, and what must stay out of everything that we write."""

import asyncio
import inspect
import ipaddress
import json
import os
import re
import time
from pathlib import Path

import pytest

from pdma_stream import Settings, load_scenario, options, simulate
from pdma_stream.cli.serve import serve
from pdma_stream.settings.sources import load_settings
from pdma_stream.wire.connection import Connection
from pdma_stream.wire.topics import ensure_topics
from tests.support.command import pdma, pdma_replay
from tests.support.control_plane import TEMPLATE
from tests.support.oauth import CLIENT_SECRET, jwt, token_endpoint
from tests.support.secure_kafka import GRANTS, PASSWORDS, SHORT_LOGIN_S, secure_kafka
from tests.support.service import Deployment, drive, wait_for
from tests.support.site import Site
from tests.support.worlds import START

TOKEN = "t0ken-s3cret-55de"
WRONG = "wr0ng-s3cret-c4e1"
SECRETS = (*PASSWORDS.values(), TOKEN, WRONG, CLIENT_SECRET)
# Any rounding of the users' coordinates to three decimals or more begins with one of these.
COORDINATES = ("37.713", "122.413", "122.313", "97.713")


@pytest.fixture(scope="module")
def kafka(tmp_path_factory):
    with secure_kafka(tmp_path_factory.mktemp("secure")) as kafka:
        yield kafka


@pytest.fixture
def town(tmp_path):
    """Ann goes from a to b, and her service follows."""
    folder = tmp_path / "town"
    folder.mkdir()
    (folder / "stations.csv").write_text("id,lat,lon\na,37.71,-122.41\nb,37.71,-122.31\n")
    (folder / "links.csv").write_text("a,b,ms\na,b,100\n")
    (folder / "positions.csv").write_text(
        f"time,user,lat,lon\n{START},ann,37.713141,-122.413141\n{START + 60},ann,37.713141,-122.313141\n"
    )
    return folder


def grants_without(name, operation):
    return [
        (user, kind, [each], [op for op in operations if (user, each, op) != ("worker", name, operation)])
        for user, kind, names, operations in GRANTS
        for each in names
    ]


@pytest.mark.apache_kafka
@pytest.mark.parametrize(
    ("lacking", "fault"),
    [
        (("nothing", "Read"), None),
        (("links", "Read"), "we lack the right to Read {}.links"),
        (("checkpoints", "Write"), "we lack the right to Write {}.checkpoints"),
        (("ticks", "Create"), "{}.ticks is missing, and cannot be created"),
        (("scheduler", "Read"), "we lack the right to Read the group {}.scheduler"),
    ],
)
def test_the_check_names_a_missing_right_and_creates_nothing(kafka, town, prefix, tmp_path, lacking, fault):
    kafka.grant(prefix, grants=grants_without(*lacking))
    secure, variables = Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path), kafka.variables("worker")

    def faults():
        checked = secure.check(town / "stations.csv", variables=variables)
        assert f"Warning: we lack the right to Read {prefix}.controls (going on without" in checked.stdout
        found = [line for line in checked.stdout.splitlines() if line.startswith("Fault: ")]
        assert checked.status == bool(found)
        return found

    wait_for(lambda: len(faults()) == bool(fault), "the rights to take effect", 30)
    assert all(fault.format(prefix) in line for line in faults())
    assert "would create" in secure.check(town / "stations.csv", variables=variables).stdout


@pytest.mark.apache_kafka
def test_a_worker_that_may_not_read_an_input_names_it(kafka, town, prefix, tmp_path):
    kafka.grant(prefix, grants=grants_without("links", "Read"))
    with Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path) as secure:
        worker = secure.worker(town / "stations.csv", variables=kafka.variables("worker"))
        assert worker.wait() == 1
        assert f"refuses us {prefix}.links (TopicAuthorizationFailedError): grant" in worker.log


@pytest.mark.apache_kafka
def test_a_denied_server_table_shows_and_denied_placements_are_done_without(kafka, town, prefix, tmp_path):
    only_written = ("worker", "topic", ["placements"], ["Write", "Create"])
    kafka.grant(prefix, grants=[*grants_without("server-table", "Write"), only_written])
    with Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path) as secure:
        worker = secure.worker(town / "stations.csv", variables=kafka.variables("worker"))
        wait_for(
            lambda: f"Kafka refuses us {prefix}.server-table" in worker.get("/readyz")[1], "a refusal", 90
        )
        onlooker = Deployment(kafka.admin_address, prefix, tmp_path)
        onlooker.send("positions", {"time": 1, "user": "u", "station": "a"}, {"mark": 60})
        assert onlooker.await_tick(60)["commands"] == 1
        assert (worker.get("/readyz")[0], worker.log.count("going on without placements")) == (503, 1)


@pytest.mark.apache_kafka
@pytest.mark.parametrize("rights", [[], ["Read", "Create"], ["Write", "Create"]])
def test_a_worker_without_a_right_to_the_routes_warns_once_and_goes_on(kafka, town, prefix, tmp_path, rights):
    kafka.grant(prefix, grants=[*GRANTS, *([("worker", "topic", ["routes"], rights)] if rights else [])])
    (town / "stations.csv").write_text("id,lat,lon,address\na,0,0,a.example\n")
    with Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path) as secure:
        worker = secure.worker(town / "stations.csv", variables=kafka.variables("worker")).ready()
        onlooker = Deployment(kafka.admin_address, prefix, tmp_path)
        for tick in range(1, 4):
            assert len(drive(onlooker, START + 60 * tick, **{f"u{tick}": 0})) == 1
        wait_for(lambda: "without routes" in worker.log, "the warning")
        assert (worker.log.count("without routes"), worker.get("/readyz")[0]) == (1, 200)
        assert worker.metric("pdma_unwritten_routes") == 3
        assert worker.json("/v1/users/u1")["address"] == "a.example"


@pytest.mark.apache_kafka
@pytest.mark.parametrize(
    ("rights", "unread", "status"),
    [
        ({}, ["positions", "ticks"], 0),
        ({"ticks": "Write"}, ["positions", "ticks"], 0),
        ({"positions": "Read"}, [], 2),
        ({"ticks": "Read"}, ["positions"], 0),
    ],
)
def test_a_replay_that_may_not_look_for_a_live_feed_warns_and_plays(
    kafka, town, prefix, tmp_path, caplog, rights, unread, status
):
    further = [("replay", "topic", [name], [right]) for name, right in rights.items()]
    kafka.grant(prefix, grants=[*(grant for grant in GRANTS if grant[0] == "replay"), *further])
    onlooker = Deployment(kafka.admin_address, prefix, tmp_path)
    onlooker.send("positions", {"time": time.time(), "user": "car", "station": "a"})
    onlooker.send("ticks", {"time": 60})
    flags = ["--broker", kafka.addresses["SASL_SSL"], "--prefix", prefix, "--speed", "max"]
    assert pdma_replay(town, *flags, **kafka.variables("replay")).status == status
    warnings = "".join(message for message in caplog.messages if "without the right to read" in message)
    assert [name for name in ("positions", "ticks") if f"{prefix}.{name}" in warnings] == unread
    assert (len(onlooker.records("positions")) > 1) == (status == 0)


def leaks(text, secrets=SECRETS):
    return [secret for secret in secrets if secret in text]


@pytest.mark.apache_kafka
@pytest.mark.parametrize(
    ("protocol", "mechanism"),
    [
        ("SASL_SSL", "PLAIN"),
        ("SASL_SSL", "SCRAM-SHA-512"),
        ("SASL_PLAINTEXT", "SCRAM-SHA-256"),
        ("SSL", ""),
    ],
)
def test_the_service_and_the_replay_work_with_the_documented_rights(
    kafka, town, prefix, tmp_path, protocol, mechanism
):
    kafka.grant(prefix)
    expected = list(simulate(load_scenario(town, Settings())))
    address = kafka.addresses[protocol]
    with Deployment(address, prefix, tmp_path) as secure:
        variables = kafka.variables("worker", protocol, mechanism)
        worker = secure.worker(town / "stations.csv", variables=variables, log__level="debug")
        variables = kafka.variables("replay", protocol, mechanism)
        replay = pdma_replay(town, "--broker", address, "--prefix", prefix, "--speed", "max", **variables)
        assert replay.status == 0, replay.stderr
        worker.ready()  # So Faust's consumer has joined its group.
        onlooker = Deployment(kafka.admin_address, prefix, tmp_path)
        onlooker.await_tick(expected[-1].figures.time)
        assert worker.terminate() == 0
    assert onlooker.commands() == [command.to_json() for tick in expected for command in tick.commands]
    assert [command["action"] for command in onlooker.messages("commands")] == ["place", "migrate"]
    assert [worker.log.count(f"going on without {name}") for name in ("placements", "services")] == [1, 1]
    assert onlooker.records("server-table")  # Faust's producer wrote these.
    assert "debug" in {json.loads(line)["level"] for line in worker.log.splitlines()}
    assert "Authorization" not in worker.log
    assert not leaks(worker.log + replay.stdout + replay.stderr)


@pytest.mark.apache_kafka
@pytest.mark.parametrize(
    ("mechanism", "changed", "cause"),
    [
        ("PLAIN", {"PASSWORD": WRONG}, "Invalid username or password"),
        ("SCRAM-SHA-512", {"PASSWORD": WRONG}, "invalid credentials"),
        ("PLAIN", {"CA_FILE": "other-ca.pem"}, "certificate verify failed"),
        ("PLAIN", {"CA_FILE": ""}, "certificate verify failed"),
        (
            "PLAIN",
            {"SECURITY_PROTOCOL": "SASL_PLAINTEXT", "CA_FILE": ""},
            "another kafka.security_protocol",
        ),
        ("PLAIN", {}, "TopicAuthorizationFailed"),
    ],
    ids=["password", "scram password", "other authority", "system's authorities", "no TLS", "no rights"],
)
def test_the_replay_says_why_it_is_refused(kafka, town, prefix, monkeypatch, mechanism, changed, cause):
    monkeypatch.chdir(kafka.folder)
    address = kafka.addresses["SASL_SSL"]
    variables = kafka.variables("replay", mechanism=mechanism) | {"PDMA_KAFKA_CONNECT_TIMEOUT_S": "1.5"}
    variables |= {f"PDMA_KAFKA_{name}": value for name, value in changed.items()}
    error = pdma_replay(town, "--broker", address, "--prefix", prefix, **variables).error(1)
    assert f"Kafka at {address}" in error
    assert cause in error
    assert not leaks(error)


@pytest.mark.apache_kafka
def test_a_worker_with_a_wrong_password_in_a_file_says_so_without_it(kafka, town, prefix, tmp_path):
    (tmp_path / "password").write_text(f"{WRONG}\n")
    variables = kafka.variables("worker")
    del variables["PDMA_KAFKA_PASSWORD"]
    with Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path) as secure:
        worker = secure.worker(
            town / "stations.csv",
            variables=variables,
            kafka__password_file=tmp_path / "password",
            kafka__connect_timeout_s=2,
            log__level="debug",
        )
        assert worker.wait() == 1
    assert "Invalid username or password" in worker.log.splitlines()[-1]
    assert not leaks(worker.log, [WRONG, "Traceback"])


@pytest.mark.apache_kafka
def test_a_worker_that_may_not_join_its_group_says_so(kafka, town, prefix, tmp_path):
    kafka.grant(prefix, kinds=["topic"])
    with Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path) as secure:
        worker = secure.worker(town / "stations.csv", variables=kafka.variables("worker"))
        assert worker.wait() == 1
    assert f"denies us the group {prefix}.scheduler" in worker.log.splitlines()[-1]


def replace_text(file, text):
    """At once, as a kubelet replaces a projected token."""
    file.with_suffix(".new").write_text(text)
    file.with_suffix(".new").replace(file)


@pytest.mark.apache_kafka
def test_a_worker_on_a_managed_cluster_outlasts_its_tokens(kafka, town, prefix, tmp_path):
    """The cluster also has a topic policy. The replay and `pdma recover` log in too."""
    kafka.grant(prefix := f"minimums-{prefix}")
    address, onlooker = kafka.addresses["SASL_SSL"], Deployment(kafka.admin_address, prefix, tmp_path)
    with token_endpoint(tmp_path, SHORT_LOGIN_S) as endpoint, Deployment(address, prefix, tmp_path) as secure:
        login = kafka.variables("worker", mechanism="OAUTHBEARER") | endpoint.variables("worker")
        worker = secure.worker(town / "stations.csv", variables=login, log__level="debug")

        (tmp_path / "token").write_text(f"{jwt('replay', 600)}\n")
        variables = kafka.variables("replay", mechanism="OAUTHBEARER")
        variables["PDMA_KAFKA_OAUTH_TOKEN_FILE"] = str(tmp_path / "token")
        flags = ["--broker", address, "--prefix", prefix, "--speed", "max"]
        assert pdma_replay(town, *flags, **variables).status == 0
        minute = onlooker.await_tick(START + 120)["time"]

        two_lifetimes_later = len(endpoint.issued) + 4  # A token is replaced halfway through its life.
        while len(endpoint.issued) < two_lifetimes_later:
            drive(onlooker, minute := minute + 60, u=0)
        answers = "".join(worker.get(path)[1] for path in ("/v1/servers", "/metrics", "/readyz"))
        assert worker.terminate() == 0
        assert pdma("recover", "--stations", town / "stations.csv", *flags[:4], **login).status == 0
    assert "'segment.ms' must be at least" in worker.log
    assert onlooker.records("server-table")  # Faust's producer wrote these.
    stored = [record.value or b"" for name in ("region-log", "ticks") for record in onlooker.records(name)]
    assert not leaks(f"{worker.log}{answers}{stored}", [CLIENT_SECRET, *endpoint.issued])


@pytest.mark.apache_kafka
def test_the_orchestrator_logs_in_with_a_token_and_its_documented_rights(
    kafka, control_plane, prefix, tmp_path
):
    rights = [
        ("replay", "topic", ("commands", "ticks"), ("Read", "Create")),
        ("replay", "topic", ("acks", "placements", "servers", "utilization"), ("Write", "Create")),
    ]
    kafka.grant(prefix, grants=rights)
    onlooker = Deployment(kafka.admin_address, prefix, tmp_path)
    site = Site(control_plane, onlooker, kubelets=None)
    with (
        token_endpoint(tmp_path, 600) as endpoint,
        Deployment(kafka.addresses["SASL_SSL"], prefix, tmp_path) as secure,
    ):
        login = kafka.variables("replay", mechanism="OAUTHBEARER") | endpoint.variables("replay")
        secure.kube(site.account, TEMPLATE, "--ready-timeout", 1, variables=login).ready()
        assert site.move("ann", "no-such-node") == "failed"


def connection_with(kafka, protocol, variables):
    return Connection(kafka.addresses[protocol], load_settings(None, [], variables).kafka)


@pytest.mark.apache_kafka
def test_no_request_fails_when_a_login_or_the_token_in_a_file_runs_out(kafka, prefix, tmp_path):
    kafka.grant(prefix)
    (file := tmp_path / "token").write_text(jwt("worker", 600))
    variables = kafka.variables("worker", mechanism="OAUTHBEARER") | {
        "PDMA_KAFKA_OAUTH_TOKEN_FILE": str(file)
    }
    connections = [
        connection_with(kafka, "SASL_SSL", variables),
        connection_with(
            kafka, "SASL_PLAINTEXT", kafka.variables("worker", "SASL_PLAINTEXT", "SCRAM-SHA-512")
        ),
    ]

    async def keep_asking(connection):
        topic = f"{prefix}.ticks"
        await ensure_topics(connection, {topic: {}})
        replace_text(file, jwt("worker", SHORT_LOGIN_S))
        async with connection.admin() as admin:
            until = time.monotonic() + 1.2 * SHORT_LOGIN_S
            while time.monotonic() < until:
                replace_text(file, jwt("worker", SHORT_LOGIN_S))
                # An admin client repeats no request, so a cut connection would show.
                await asyncio.gather(*(admin.describe_topics([topic]) for _ in range(3)), asyncio.sleep(0.02))

    async def both():
        await asyncio.gather(*map(keep_asking, connections))

    asyncio.run(both())


@pytest.mark.apache_kafka
@pytest.mark.parametrize(
    ("changed", "cause"),
    [
        ({"OAUTH_CLIENT_SECRET": WRONG}, r"endpoint 127\S+/token answered 401: 'invalid_client"),
        ({"OAUTH_EXTENSIONS": "{}"}, "token is refused: .*no such cluster"),
        (None, r"token is refused: .*invalid_token.*; it expired \d+ s ago"),
    ],
    ids=["secret", "extension", "expired file"],
)
def test_the_replay_says_why_it_has_no_good_token(kafka, town, prefix, tmp_path, caplog, changed, cause):
    (tmp_path / "token").write_text(expired := jwt("replay", -100))
    variables = kafka.variables("replay", mechanism="OAUTHBEARER") | {"PDMA_KAFKA_CONNECT_TIMEOUT_S": "1.5"}
    with token_endpoint(tmp_path) as endpoint:
        if changed:
            variables |= endpoint.variables("replay") | {f"PDMA_KAFKA_{k}": v for k, v in changed.items()}
        else:
            variables["PDMA_KAFKA_OAUTH_TOKEN_FILE"] = str(tmp_path / "token")
        flags = ["--broker", kafka.addresses["SASL_SSL"], "--prefix", prefix]
        error = pdma_replay(town, *flags, **variables).error(1)
    assert re.search(cause, error), error
    assert not leaks(error + caplog.text, [*SECRETS, expired, *endpoint.issued])


def test_settings_shows_no_secret():
    shown = pdma(
        "settings",
        PDMA_KAFKA_SECURITY_PROTOCOL="SASL_SSL",
        PDMA_KAFKA_USERNAME="worker",
        PDMA_KAFKA_PASSWORD=WRONG,
        PDMA_API_TOKEN=TOKEN,
    )
    assert 'username = "worker"' in shown.stdout
    assert not leaks(shown.stdout + shown.stderr)


@pytest.mark.parametrize("assignment", [f"api.token={TOKEN}", f"api.token {TOKEN}", f"api.tokn={TOKEN}"])
def test_a_secret_on_the_command_line_is_refused_and_not_repeated(assignment):
    assert not leaks(pdma("settings", "--set", assignment).error())


def test_http_is_on_loopback_by_default():
    host, _ = options.parse_http(inspect.signature(serve).parameters["http"].default)
    assert ipaddress.ip_address(host).is_loopback


def listening_sockets(pid):
    """As Linux writes them: the address and port in hex."""
    held = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        held.add(os.path.realpath(descriptor).rpartition("/")[2])
    tables = [Path(f"/proc/{pid}/net/{name}") for name in ("tcp", "tcp6")]
    rows = [line.split() for table in tables if table.exists() for line in table.read_text().splitlines()[1:]]
    return [row[1] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in held]


def test_a_worker_has_one_port_and_gives_away_no_coordinate_or_token(deployment, town):
    variables = {"PDMA_API_TOKEN": TOKEN}
    worker = deployment.worker(town / "stations.csv", variables=variables, log__level="debug")
    fix = {"time": START, "user": "bob", "lat": 37.713141, "lon": -122.413141}
    unusable = [
        fix | {"lat": 97.713141},
        fix | {"lat": "37.713141 N"},
        fix | {"lat": [37.713141, -122.413141]},
        fix | {"lon": None},
        fix | {"user": ""},
        fix | {"time": 3e10},
        [37.713141, -122.413141],
        json.dumps(fix).encode()[:-1],
    ]
    deployment.send("positions", *unusable)
    deployment.replay(town)
    deployment.await_tick(START + 120)
    wait_for(lambda: len(deployment.records("rejected")) == len(unusable) + 1, "the rejections")

    if Path("/proc/net/tcp").exists():
        assert listening_sockets(worker.process.pid) == [f"0100007F:{int(worker.http.split(':')[1]):04X}"]
    bearer = {"Authorization": f"Bearer {TOKEN}"}
    answers = [worker.get(path, bearer) for path in ("/metrics", "/v1/servers", "/v1/users/ann")]
    assert [status for status, _ in answers] == [200] * 3
    assert worker.get("/v1/servers", {"Authorization": f"Bearer {WRONG}"})[0] == 401
    # aiohttp logs a header that it cannot parse, with an error that quotes it.
    assert worker.get("/v1/servers", {"Authorization": f"Bearer {TOKEN}{' ' * 9000}."})[0] == 400
    assert worker.terminate() == 0

    assert "rejected input" in worker.log
    assert all(json.loads(line)["message"] for line in worker.log.splitlines())
    outputs = {name: deployment.records(name) for name in ("commands", "ticks", "rejected", "server-table")}
    texts = [worker.log, *(body for _, body in answers)]
    texts += [record.value.decode() for records in outputs.values() for record in records]
    assert all(outputs.values())
    assert not leaks("\n".join(texts), [*COORDINATES, TOKEN, WRONG])
