"""Each problem is caused on a running worker, seen in all three places and by its rule, and cleared."""

import asyncio
import json
import os
import re
import sys
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from pdma_stream import Acks, Scheduler, Settings, load_scenario
from pdma_stream.demo.ports import LOOPBACK, free_port
from pdma_stream.service.api.findings import findings_of_ticks
from pdma_stream.service.api.problem_kinds import KINDS
from pdma_stream.service.api.problems import Finding, Onsets, as_fields, joined
from pdma_stream.service.log.condition import Condition
from pdma_stream.study.regions import with_regions
from pdma_stream.wire.aiokafka_internals import replace_topic_config
from tests.support.command import pdma
from tests.support.fleet import Fleet, write_stations
from tests.support.live_page import Page
from tests.support.logs import Logs
from tests.support.monitoring import GRAFANA, Prometheus, require_prometheus
from tests.support.service import wait_for
from tests.support.ticker import Ticker
from tests.support.worlds import START, links_of, stations_at

RULES = {
    rule["alert"]: rule
    for rule in yaml.safe_load((GRAFANA / "alerts.yaml").read_text())["groups"][0]["rules"]
}
# A policy's module is a way to run code in the worker. This one shortens a wait, and can set the clock ahead.
POLICY = """
import os, time
from pdma_stream.policies.nearest import Never
from pdma_stream.service.ingress import rounds

rounds._REJECTION_SHOWN_S = 5
now = time.time
time.time = lambda: now() + 12 * os.path.exists(__file__ + ".ahead")
"""


class Onlooker:
    """Workers take turns on two addresses, which Prometheus scrapes."""

    def __init__(self, deployment, browser, stations, **settings):
        self._deployment, self._browser, self._stations, self._settings = (
            deployment,
            browser,
            stations,
            settings,
        )
        self._addresses = [f"{LOOPBACK}:{free_port()}" for _ in range(2)]
        (deployment.folder / "own.py").write_text(POLICY)
        self._prometheus = Prometheus(self._addresses[0], deployment.folder, more_targets=self._addresses[1:])
        deployment.callback(self._prometheus.kill)
        self.watch(self.start())

    def start(self, **settings):
        self._addresses.reverse()
        variables = {"PYTHONPATH": os.pathsep.join([str(self._deployment.folder), *sys.path])}
        given = self._settings | {"policy": "own:Never"} | settings
        return self._deployment.worker(self._stations, variables=variables, http=self._addresses[0], **given)

    def watch(self, worker):
        self.worker, self._page = worker.ready(), Page(self._browser, worker)

    def _rule_finds(self, kind):
        """The rule looks back seconds here, and not minutes."""
        query = RULES[KINDS[kind].alert]["expr"].replace("[2m]", "[3s]").replace("[10m]", "[6s]")
        found = self._prometheus.get("query", query=query)["result"]
        return any(series["metric"].get("kind", kind) == kind for series in found)

    def _places(self, kind):
        """Where it is shown now. Its next step stands for it, since its text may hold a changing count."""
        status, body = self.worker.get("/v1/servers")
        answer, step = json.loads(body) if status == 200 else {}, KINDS[kind].next_step
        details = [each for each in answer.get("problem_details", ()) if each["kind"] == kind]
        checked = pdma("status", "--check", "--http", self.worker.http)
        is_notice = KINDS[kind].severity == "notice"
        for each in details:
            assert (each["text"] in answer["problems"]) != is_notice
            assert START <= each["since"] <= time.time() + 15
        if step in checked.stdout and not is_notice:
            assert checked.status == 1
        shown = {
            "v1": details,
            "status": step in checked.stdout,
            "page": step.replace("`", "") in "".join(self._page.texts("#problems")),
        }
        return {place for place, is_there in (shown | {"rule": self._rule_finds(kind)}).items() if is_there}

    def sees(self, *kinds, meanwhile=None):
        wait_for(lambda: "Server is ready" in self._prometheus.log, "Prometheus")
        seen = {kind: set() for kind in kinds}

        def is_everywhere():
            if meanwhile:
                meanwhile()
            for kind, places in seen.items():
                places |= self._places(kind)
            return all(len(places) == 4 for places in seen.values())

        try:
            wait_for(is_everywhere, timeout_s=120)
        except TimeoutError:
            pytest.fail(f"seen only in {seen}")

    def sees_no(self, *kinds):
        wait_for(lambda: not any(map(self._places, kinds)), f"{kinds} to clear", 120)

    def sees_none(self):
        try:
            wait_for(lambda: pdma("status", "--check", "--http", self.worker.http).status == 0, timeout_s=60)
        except TimeoutError:
            pytest.fail(f"still there: {self.worker.json('/v1/servers')['problems']}")


@pytest.fixture
def monitored(pytestconfig):
    require_prometheus(pytestconfig)


@pytest.mark.long
@pytest.mark.apache_kafka
def test_the_problems_of_a_network(deployment, visitor, monitored):
    stations, send = deployment.folder / "stations.csv", deployment.send
    rows = ["a,0,0,west,x", "b,0,0.1,west,x", "c,0,0.2,east,y", "d,0,0.3,east,y"]
    stations.write_text(
        "id,lat,lon,region,zone,mips,memory_gb\n" + "".join(f"{row},100000,999\n" for row in rows)
    )
    settings = {
        "acks__enabled": "true",
        "acks__timeout_ticks": 3,
        "acks__avoid_ticks": 1,
        "migration__s_per_gb": 1,
    }
    settings |= {"servers__max_down_share": 0.5, "clock__await_reports": "true"}
    look, crowd = Onlooker(deployment, visitor, stations, **settings), [f"u{number}" for number in range(25)]

    with Ticker(deployment, dict.fromkeys(crowd, "a") | {"cy": "c", "pin": "d"}) as ticker:

        def tell(topic, subject, **fields_by_name):
            send(
                topic,
                [{"time": ticker.now, subject: name} | fields for name, fields in fields_by_name.items()],
            )

        def set_states(**states):
            tell("servers", "server", **{name: {"state": state} for name, state in states.items()})

        ticker.answer = "completed"
        look.sees("awaiting_marks")
        for topic in ("placements", "services"):
            send(topic, {"mark": START})
        look.sees("links_made_up")
        send("links", [{"a": a, "b": b, "ms": 100} for a, b in ("ab", "bc", "cd")])
        look.sees_no("awaiting_marks", "links_made_up")
        look.sees_none()

        set_states(a="down", b="down", d="down")
        look.sees("servers_down", "failover_waits", "unserved")
        set_states(a="up", b="up", d="up")
        look.sees_no("servers_down", "failover_waits", "unserved")

        tell("utilization", "user", u0={"cpu": 500}, huge={"cpu": 0, "memory_gb": 5000})
        tell("services", "user", pin={"pinned": True, "zones": "x"})
        send("controls", {"time": ticker.now, "action": "freeze", "by": "kim"})
        set_states(c="draining", d="draining")
        ticker.places |= dict.fromkeys(crowd, "b") | {"huge": "a", "u1": {"station": "b", "lat": 9, "lon": 9}}
        kinds = "overload", "few_unserved", "outside_zones", "frozen", "drain_stuck", "drain_pinned"
        look.sees(*kinds, "lateness", "misplaced")
        tell("utilization", "user", u0={"cpu": 0.1}, huge={"cpu": 0, "memory_gb": 1})
        tell("services", "user", pin={"zones": "*"})
        set_states(c="up", d="up")
        send("controls", {"time": ticker.now + 60, "action": "resume"})
        ticker.places |= dict.fromkeys(crowd, "a")
        look.sees_no(*kinds, "lateness", "misplaced")

        ticker.answer, ticker.places["new"] = None, "a"
        look.sees("moves_unanswered", "rejected", meanwhile=lambda: send("servers", [{}] * 100))
        ticker.answer = "failed"
        look.sees("moves_failing")
        ticker.answer = "completed"
        tell("services", "user", cy={"state_gb": 1000})
        send("controls", {"time": ticker.now + 60, "action": "move", "user": "cy", "server": "d"})
        wait_for(lambda: look.worker.metric("pdma_slow_moves_total"))
        ticker.is_paused = True
        old = [{"time": START, "user": user, "station": "a"} for user in crowd]
        look.sees("slow_moves", "replaying_the_past", meanwhile=lambda: send("positions", old))
        ticker.places["cy"], ticker.is_paused = "d", False
        look.sees_no("moves_unanswered", "moves_failing", "rejected", "slow_moves", "replaying_the_past")
        look.sees_none()

        first = look.worker
        look.watch(look.start(shadow="true", network__delays="measured", network__max_age_s=60))
        look.sees("worker_waits")
        first.terminate()
        look.sees("shadow", "stale")
        ticker.is_paused = True
        look.worker.terminate()
        for topic in ("checkpoints", "directory-checkpoints"):
            send(topic, b"damaged", key=b"damaged")
        deployment.expire("services")
        assert deployment.recover(stations, "--write").status == 0
        look.watch(look.start(clock__await_reports="false"))
        ticker.is_paused = False
        look.sees("needs_lost")
        send("services", {"mark": ticker.now + 60})
        look.sees_no("worker_waits", "shadow", "stale", "needs_lost")


@contextmanager
def open_transaction(deployment):
    has_begun, may_end = threading.Event(), threading.Event()

    async def hold():
        options = {"transactional_id": deployment.prefix, "transaction_timeout_ms": 300_000}
        async with deployment.connection.producer(**options) as producer, producer.transaction():
            await producer.send_and_wait(deployment.topic("acks"), b'{"id": "x", "status": "failed"}')
            has_begun.set()
            await asyncio.to_thread(may_end.wait)

    (thread := threading.Thread(target=lambda: asyncio.run(hold()))).start()
    try:
        assert has_begun.wait(60)
        yield
    finally:
        may_end.set()
        thread.join()


def limit_messages(deployment, **most_bytes):
    async def alter():
        async with deployment.connection.admin() as admin:
            for name, most in most_bytes.items():
                await replace_topic_config(admin, deployment.topic(name), {"max.message.bytes": str(most)})

    asyncio.run(alter())


@pytest.mark.long
@pytest.mark.apache_kafka
def test_the_problems_of_a_live_feed_and_of_workers(deployment, visitor, monitored):
    stations = write_stations(deployment.folder / "stations.csv", 2)
    settings = {"time__interval_s": 1, "time__presence_s": 4, "clock__allowance_s": 0.5}
    look = Onlooker(deployment, visitor, stations, **settings, kafka__session_timeout_s=8)
    with Fleet(deployment, 12) as fleet:
        wait_for(lambda: any(tick.get("live") for tick in fleet.messages("ticks")), "a live tick")

        def cut_off(count):
            for number, device in enumerate(fleet.devices.values()):
                device.is_cut_off = number < count

        cut_off(10)
        look.sees("releases_held")
        cut_off(12)
        look.sees("positions_silent")
        cut_off(0)
        look.sees_no("releases_held", "positions_silent")

        limit_messages(deployment, commands=16_000, rejected=10)
        deployment.send("servers", b"junk")
        with open_transaction(deployment):
            look.sees("kafka_refuses", "unreported")
            limit_messages(deployment, commands=10**6, rejected=10**6)
            look.sees("open_transaction", "stalled", "clock_behind")
        look.sees_no("kafka_refuses", "unreported", "open_transaction", "stalled", "clock_behind")

        (ahead := Path(deployment.folder / "own.py.ahead")).touch()
        deployment.await_tick(time.time() + 10, regions=2)
        ahead.unlink()
        look.sees("clock_ahead")

        other = look.start()
        wait_for(
            lambda: other.ready().metric("pdma_region_owned") == 1 == look.worker.metric("pdma_region_owned")
        )
        look.sees_no("clock_ahead", "no_answer")
        other.kill()
        look.sees("no_answer")
        look.sees_no("no_answer")


def test_every_kind_is_tried_above_and_its_alert_selects_it():
    tried = set(
        re.findall(r'"(\w+)"', " ".join(re.findall(r"look\.sees\(.*|kinds = .*", Path(__file__).read_text())))
    )
    assert KINDS.keys() - tried == {"of_earlier_release"}
    [others] = re.findall(r'kind=~"(.*?)"', RULES["PdmaOtherProblem"]["expr"])
    assert {name for name, kind in KINDS.items() if kind.alert == "PdmaOtherProblem"} & tried == set(
        others.split("|")
    )


def test_the_sentences_of_an_earlier_release_join_the_list():
    own = Onsets().problems("w", [Finding("shadow", "in shadow", 5, is_of_all_regions=True)], "west")
    problems = joined(own, [as_fields(own), {"problems": ["region east: stalled"]}])
    assert as_fields(problems)["problems"] == ["region east: stalled"]
    assert [each["severity"] for each in problems] == ["warning", "notice"]


def test_a_restart_neither_hides_a_lasting_problem_nor_changes_its_start():
    logs = Logs(stations_at({"a": 0, "b": 10}, mips=[100, 0]))
    logs.send(links_of({"a-b": 5}))
    found = []
    for _ in range(5):
        logs.tick({"ann": "a"})
        [machine] = logs.regions
        found.append(list(findings_of_ticks(machine.condition, machine.last_tick, machine.state)))
    assert found == [[]] * 4 + [[Finding("overload", "servers that stay overloaded: 1 (a)", START + 60)]]


@pytest.mark.not_quick
@pytest.mark.parametrize(("regions", "has_acks"), [(1, False), (1, True), (4, False), (4, True)])
def test_a_healthy_rush_raises_nothing_but_real_overload(shared, regions, has_acks):
    rush = load_scenario(shared / "scenarios" / "rush")
    scheduler = Scheduler(with_regions(rush.stations, regions), settings=Settings(acks={"enabled": has_acks}))
    scheduler.submit(*rush.events())
    conditions, overloaded = defaultdict(Condition), defaultdict(list)
    while tick := scheduler.step():
        region = tick.figures.region
        state = scheduler._all_regions.regions[region].state if regions > 1 else scheduler._state
        conditions[region].add_tick(state, tick)
        overloaded[region].append(tick.figures.overloaded_servers)
        for finding in findings_of_ticks(conditions[region], tick.figures, state):
            assert (finding.kind, all(overloaded[region][-5:])) == ("overload", True), finding
        scheduler.submit(Acks.of(id=[command.id for command in tick.commands], status="completed"))
