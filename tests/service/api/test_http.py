"""The views on the core itself; then the routes, `pdma status` and `pdma explain` on one real worker."""

import json
import re
import threading
import uuid
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from pdma_stream import ServerStates
from pdma_stream.cli.explain import explanation
from pdma_stream.cli.status import status_lines
from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.scheduler.obstacles import WHY_NOT_MOVED
from pdma_stream.service.api.user_view import user_view
from pdma_stream.service.worker.server_entries import server_entries
from pdma_stream.version import version
from tests.support.command import pdma
from tests.support.service import Deployment, wait_for
from tests.support.worlds import START, Line, Town

ACKS = {"enabled": True}
TOKEN = "tökén 123"
ODD_IDS = [
    "a/b",
    "/a//b/",
    "a b",
    "100%",
    "%2F",
    "%252F",
    "[red]x[/red]",
    "{x}?y#z+;",
    "Zoë 東京",
    "..",
    "-x",
]


def view(town, user="ann"):
    return user_view(town.scheduler._state, user)


def follow(*places, **options):
    """Ann is placed on a, and then goes to each of these."""
    town = Town(**options)
    town.tick(ann="a")
    town.ack()
    for place in places:
        town.tick(ann=place)
    return town


def after_a_failed_move():
    town = follow("b", acks=ACKS)
    town.ack("failed")
    town.tick()
    return town


def with_the_last_room_promised():
    town = follow(acks=ACKS, memory_gb=[16, 8, 0])
    town.tick(bob="a")
    town.ack()
    town.tick(bob="b")
    town.tick(ann="b")
    return town


def leaving_its_region():
    """Her move is answered just after she has crossed, and she is handed over at the end of that tick."""
    line = Line(acks={"enabled": True})
    line.tick(ann=0)
    placing = line.commands
    line.tick(ann=10)
    line.scheduler.submit(ServerStates.of(time=line.now, server="a", state="draining"))
    line.ack(placing)
    line.tick(ann=10)
    return in_region_a(line)


def borrowing():
    line = Line(memory_gb=[0, 8, 8])
    line.tick(ann=0)
    return in_region_a(line)


def in_region_a(line):
    return SimpleNamespace(scheduler=SimpleNamespace(_state=line.scheduler._all_regions.regions["A"].state))


def draining(**options):
    town = follow(**options)
    town.set(a="draining")
    town.tick()
    return town


def with_needs(lost=False, **needs):
    town = Town(zone=list("xyy"))
    town.tick(ann="a")
    town.need("ann", **needs)
    if lost:
        town.tick()
        town.scheduler._state.users.needs_lost_time[:] = town.now
    town.tick(ann="b")
    return town


def outside_its_zones():
    town = Town(zone=list("xyy"), memory_gb=[8, 0, 0])
    town.report(ann="a")
    town.need("ann", zones="y")
    town.tick(ann="a")
    return town


def waiting_for_room():
    town = Town(links={"a-b": 40, "b-c": 20}, memory_gb=8, acks=ACKS)
    town.report(bob="a", ann="c")
    town.need("ann", priority=1, max_delay_ms=30)
    town.tick(ann="a", bob="a")
    return town


def on_its_device():
    town = Town()
    town.need("ann", device_mips=10**6)
    town.tick(ann="a")
    return town


def sent_to_the_cloud_twice():
    town = Town(memory_gb=[8, 0, 0], cloud={})
    for state in ("up", "down", "up", "down", "up"):
        town.set(a=state)
        town.tick(ann="a")
    return town


def controlled(action, *arguments, **options):
    town = follow()
    town.control(action, *arguments, **options)
    town.ticks(2)
    town.tick(ann="c")
    return town


def in_an_outage():
    town = follow(servers={"max_down_share": 0})
    town.set(a="down")
    town.tick()
    return town


PDMAS_REASON = "no allowed server with less delay had the memory"
SLOW_RADIO = {"task_bits": 1e8}
HELD = [
    ("in_flight", lambda: follow("b", acks=ACKS)),
    ("in_flight", lambda: follow(acks=ACKS)),
    ("frozen", lambda: controlled("freeze")),
    ("kept", lambda: controlled("move", "ann", "b", minutes=9)),
    ("failover_waits", in_an_outage),
    ("hand_over", leaving_its_region),
    ("borrowing", borrowing),
    ("pinned", lambda: with_needs(pinned=True)),
    ("needs_lost", lambda: with_needs(lost=True)),
    ("zones", lambda: with_needs(zones="x")),
    ("zones", outside_its_zones),
    ("making_room", waiting_for_room),
    ("shadow", lambda: follow(shadow=True)),
    ("cooldown", lambda: follow("b", "c", limits={"cooldown_ticks": 5})),
    ("limit", lambda: follow("b", limits={"migrations_per_tick": 0})),
    ("limit", lambda: draining(limits={"migrations_per_tick": 0})),
    ("starting", lambda: follow(*"a" * 30, "b", power={"enabled": True, "startup_s": 120})),
    ("just_moved", lambda: follow("c", memory_gb=[8, 8, 0])),
    ("avoiding", after_a_failed_move),
    ("radio", lambda: follow("a", delay=SLOW_RADIO)),
    ("radio", lambda: follow("a", delay=SLOW_RADIO, memory_gb=[8, 0, 0])),
    ("no_room", lambda: follow("b", memory_gb=[8, 0, 0])),
    ("no_room", lambda: follow(memory_gb=4)),
    ("no_room", lambda: follow("b", mips=[10_000, 0, 0])),
    ("no_room", lambda: draining(delay=SLOW_RADIO, memory_gb=[8, 0, 0])),
    ("no_room", with_the_last_room_promised),
    ("no_path", lambda: follow(links={"b-c": 5}, memory_gb=[0, 8, 8])),
    ("in_cloud", lambda: follow("a", memory_gb=0, cloud={})),
    ("in_cloud", lambda: follow(memory_gb=0, cloud={})),
    ("cloud_rest", sent_to_the_cloud_twice),
    ("on_device", on_its_device),
    ("policy", lambda: follow("b", memory_gb=[8, 0, 8])),
]


@pytest.mark.parametrize(("cause", "situation"), HELD)
def test_why_a_service_has_not_moved(cause, situation):
    ann = view(situation())
    assert ann["held_by"] == cause
    assert ann["why_not_moved"].startswith(PDMAS_REASON if cause == "policy" else WHY_NOT_MOVED[cause])
    assert list(explanation(ann))[-1].endswith(ann["why_not_moved"])


def test_every_cause_is_tested():
    assert {cause for cause, _ in HELD} == WHY_NOT_MOVED.keys() - {"absent"}  # That one is the status.


def test_a_service_that_followed_its_user():
    town = follow("b")
    ann = view(town)
    assert (ann["status"], ann["server"], ann["late"], ann["held_by"]) == ("served", "b", False, None)
    assert ann["last_command"] == {"time": START + 120, "source": "a", "target": "b", "reason": "delay"}
    parts = {part: getattr(town.figures, f"{part}_ms") for part in ann["delay_ms"].keys() - {"total"}}
    assert ann["delay_ms"] == pytest.approx({"total": town.figures.delay_ms, **parts}, abs=0.003)


def test_a_move_that_failed_is_not_told_as_made():
    assert "a to b, at 2008-01-10 21:22:00 UTC; it failed" in "".join(
        explanation(view(after_a_failed_move()))
    )


def test_users_out_of_range_gone_or_unknown():
    town = follow(500)
    assert "  Status        uncovered: out of every station's range" in explanation(view(town))
    town.leave("ann")
    town.go(bob="a")
    town.ticks(12)
    assert (view(town)["status"], view(town)["held_by"]) == ("absent", None)
    assert "  Because       the user had left" in explanation(view(town))
    assert view(town, "eve") is None


def test_status_lists_every_region_and_the_servers_in_trouble_first():
    town = Town(km={f"s{n:02}": 10 * n for n in range(12)})
    town.set(s11="down")
    town.tick(ann="s10")
    ticks = [vars(town.figures), vars(town.figures) | {"region": "north"}]
    answer = {"ticks": ticks, "servers": server_entries(town.scheduler._state)}
    lines = list(status_lines(answer))
    assert [line.split()[1] for line in lines if line.startswith("Region")] == ["main,", "north,"]
    assert [line.split()[0] for line in lines[-11:-8]] == ["s11", "s10", "s00"]
    assert lines[-1] == "  and 2 more; --all lists them"
    assert len(list(status_lines(answer, every=True))) == len(lines) + 1
    assert list(status_lines({"ticks": [], "servers": []})) == ["No tick has run yet."]


@pytest.fixture(scope="module")
def service(broker, tmp_path_factory):
    """The owner and a standby. All start at a; then ann goes to b, and bob to c, which is down."""
    folder = tmp_path_factory.mktemp("http")
    stations, token_file = folder / "stations.csv", folder / "token"
    stations.write_text("id,lat,lon,mips,memory_gb\na,0,0,40000,200\n[b],0,0.1,10000,8\nc,0,0.2,10000,8\n")
    token_file.write_text(f"{TOKEN}\n", encoding="utf-8")
    with Deployment(broker, f"test-{uuid.uuid4().hex[:12]}", folder) as deployment:
        workers = [deployment.worker(stations, api__token_file=token_file) for _ in range(2)]
        deployment.send("servers", {"time": START, "server": "c", "state": "down"})
        mark = {"mark": START + 120}
        links = [{"time": START, "a": a, "b": b, "ms": 100} for a, b in [("a", "[b]"), ("[b]", "c")]]
        deployment.send("links", links, mark)
        deployment.send("utilization", mark)
        first = [{"time": START, "user": user, "station": "a"} for user in ["ann", "bob", *ODD_IDS]]
        second = [{"time": START + 60, "user": u, "station": s} for u, s in [("ann", "[b]"), ("bob", "c")]]
        deployment.send("positions", first, second, mark)
        deployment.await_tick(START + 120)

        def settled():
            ready = all(worker.get("/readyz")[0] == 200 for worker in workers)
            ticked = [worker.metric("pdma_last_tick_timestamp_seconds") for worker in workers]
            return ready and START + 120 in ticked and sorted(workers, key=lambda worker: not worker.is_owner)

        yield wait_for(settled, "an owner and a standby")


def ask(worker, command, *arguments, **variables):
    return pdma(command, "--http", worker.http, *arguments, **{"PDMA_API_TOKEN": TOKEN} | variables)


def test_the_token_guards_v1_and_nothing_else(service):
    owner, _ = service
    assert [owner.get(path)[0] for path in ("/healthz", "/readyz", "/metrics")] == [200] * 3
    token = TOKEN.encode()
    for path in ("/v1/servers", "/v1/users/ann", "/v1/users/nobody"):
        assert owner.get(path)[0] == 401
        for wrong in (b"Bearer", b"Bearer " + token[:-1], b"Basic " + token, token, b"Bearer \xff"):
            assert owner.get(path, {"Authorization": wrong})[0] == 401
    assert owner.get("/v1/servers", {"Authorization": b"bearer " + token})[0] == 200


def test_status(service):
    answer = json.loads(ask(service[0], "status", "--json").stdout)
    assert [(tick["time"], tick["users"]) for tick in answer["ticks"]] == [(START + 120, 2 + len(ODD_IDS))]
    assert {s["id"]: s["services"] for s in answer["servers"]} == {"a": 1 + len(ODD_IDS), "[b]": 1, "c": 0}
    shown = ask(service[0], "status").stdout
    assert "Region main, as of the tick at 2008-01-10 21:22:00 UTC" in shown
    assert "Servers: 2 up, 0 draining, 1 down; 0 overloaded" in shown
    assert "\n  [b]  " in shown
    assert f"pdma-stream {version()}\n" in shown
    assert service[0].metric("pdma_build_info", version=version()) == 1
    assert ask(service[0], "status", "--check").status == 1  # A server is down.


def test_explain(service):
    views = {user: json.loads(ask(service[0], "explain", user, "--json").stdout) for user in ("ann", "bob")}
    moved, stuck = sorted(views, key=lambda user: views[user]["server"] == "a")
    shown = ask(service[0], "explain", moved).stdout
    assert "Server        [b] (up)" in shown
    assert "migrate from a to [b], at 2008-01-10 21:22:00 UTC\n" in shown
    assert "Because       its communication delay had reached the limit" in shown
    shown = ask(service[0], "explain", stuck).stdout
    delay = views[stuck]["delay_ms"]
    assert delay["backhaul"] >= 100
    assert f"{delay['total']:.1f} ms = radio {delay['radio']:.1f} + backhaul {delay['backhaul']:.1f}" in shown
    assert f"Not moved     {WHY_NOT_MOVED['no_room']}" in shown


@pytest.mark.parametrize("user", ODD_IDS)
def test_an_id_stays_text(service, user):
    assert json.loads(ask(service[0], "explain", "--json", "--", user).stdout)["user"] == user
    assert ask(service[0], "explain", "--", user).stdout.startswith(f"User {user} in region main")


@pytest.mark.parametrize("user", ["eve", "ann/", "../servers", "a\nb", "\udcff"])
def test_an_unknown_user_is_named(service, user):
    assert ask(service[0], "explain", user).error().endswith(f"does not know the user {user!r}")


@pytest.mark.parametrize("command", [["status"], ["explain", "ann"]])
def test_each_refusal_is_one_line(service, command, tmp_path):
    owner, standby = service
    assert "needs a token" in pdma(*command, "--http", owner.http).error(1)
    assert "refuses this token" in ask(owner, *command, PDMA_API_TOKEN="other").error(1)
    assert ask(standby, *command).stdout == ask(owner, *command).stdout != ""
    nowhere = f"{LOOPBACK}:{free_port()}"
    assert f"cannot reach the service at {nowhere}" in pdma(*command, "--http", nowhere).error(1)
    file = tmp_path / "token"
    arguments = [*command, "--http", owner.http, "--set", f"api.token_file={file}"]
    file.write_text(f"{TOKEN}\n", encoding="utf-8")
    assert pdma(*arguments).status == 0
    file.write_text("two\nlines")
    assert pdma(*arguments).error() == f"{file}: the token must be one line of text"


@contextmanager
def stranger(status, body=b""):
    """Another program's port. Yields its address, and the paths that it was asked for."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_response_only(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"{LOOPBACK}:{server.server_port}", asked
        finally:
            server.shutdown()


@pytest.mark.parametrize(("status", "body"), [(302, b""), (404, b"Not found"), (200, b"[]"), (200, b"{}")])
def test_another_programs_answer_is_neither_believed_nor_followed(status, body):
    with stranger(status, body) as (address, asked):
        error = pdma("explain", "ann", "--http", address).error(1)
    assert error == f"{address} does not answer as `pdma serve` does (HTTP {status})"
    assert asked == ["/v1/users/ann"]


def test_the_manuals_samples_are_what_the_commands_print():
    town = follow("b", "c", limits={"cooldown_ticks": 5})
    answers = {
        "status": {"ticks": [vars(town.figures)], "servers": server_entries(town.scheduler._state)},
        "explain ann": view(town),
    }
    printed = []
    for command, answer in answers.items():
        with stranger(200, json.dumps(answer).encode()) as (address, _):
            printed.append(f"$ pdma {command}\n" + pdma(*command.split(), "--http", address).stdout)
    manual = (Path(__file__).parents[3] / "docs" / "http.md").read_text()
    assert re.findall(r"```console\n(.*?)```", manual, re.DOTALL) == ["\n".join(printed)]
    assert [name for name in [*view(town), *WHY_NOT_MOVED] if f"`{name}`" not in manual] == []


def test_no_proxy_is_used(service):
    with stranger(502) as (proxy, asked):
        assert ask(service[0], "status", http_proxy=f"http://{proxy}", no_proxy="").status == 0
    assert asked == []
