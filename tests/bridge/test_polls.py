"""Polled sources: the presets' queries on a real Prometheus, and GTFS Realtime from a URL and a file."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from pdma_producers.bridge.records import Event
from pdma_producers.bridge.sources.polled import RecentEvents
from pdma_stream.demo.ports import LOOPBACK, free_port
from tests.support.bridge import Bridge, pdma_bridge, shown_events, try_sample, write_config
from tests.support.monitoring import require_prometheus
from tests.support.service import Program, wait_for

T = 1717434005
SECRET = "k3y-of-the-agency"


@contextmanager
def serving(answer):
    """`answer` takes a request, and returns the status and the body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = answer(self)
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; version=0.0.4")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()


def probe(rtt_s):
    phases = {"resolve": 0.002, "rtt": rtt_s, "setup": 0.001}
    lines = [f'probe_icmp_duration_seconds{{phase="{phase}"}} {value}' for phase, value in phases.items()]
    return "\n".join([*lines, f"probe_success {int(rtt_s > 0)}", ""])


def cluster(now_ms):
    """Goldpinger, cAdvisor and kube-state-metrics. The counters began long ago, and grow with the stamp."""
    age_s, samples = now_ms / 1000 - T, {}
    pings = [
        ("ping", 1, 0.0001, 1),
        ("ping", 2, 0.02, 1),
        ("ping", 3, 0.03, 1),
        ("ping", 4, 1, 0),
        ("check", 2, 1, 1),
    ]
    for call, host, mean_s, each_s in pings:
        labels = (
            f'{{call_type="{call}",goldpinger_instance="n1",host_ip="10.0.0.{host}",pod_ip="10.1.0.{host}"}}'
        )
        samples[f"goldpinger_peers_response_time_s_sum{labels}"] = age_s * each_s * mean_s
        samples[f"goldpinger_peers_response_time_s_count{labels}"] = age_s * each_s
    for pod, host in [("x", 1), ("y", 2), ("z", 2)]:
        samples[f'kube_pod_info{{pod="{pod}",host_ip="10.0.0.{host}",node="n{host}"}}'] = 1
    used = [("p1", "app", 0.2), ("p1", "proxy", 0.1), ("p1", "", 0.4), ("p1", "POD", 0.1), ("p2", "app", 0.1)]
    for pod, container, cores in [*used, ("p3", "app", 0.7)]:
        labels = f'namespace="edge",pod="{pod}",container="{container}"'
        samples[f'container_cpu_usage_seconds_total{{{labels},cpu="total"}}'] = age_s * cores
        samples[f"container_spec_cpu_shares{{{labels}}}"] = 2 if pod == "p3" else 512
    for container, resource, amount in [("app", "cpu", 0.3), ("proxy", "cpu", 0.1), ("app", "memory", 9)]:
        labels = f'namespace="edge",pod="p1",container="{container}",resource="{resource}"'
        samples[f"kube_pod_container_resource_requests{{{labels}}}"] = amount
    samples['kube_pod_annotations{namespace="edge",pod="p1",annotation_pdma_stream_user="van"}'] = 1
    return "".join(f"{series} {value!r} {now_ms}\n" for series, value in samples.items())


EXPECTED = {
    "blackbox": {("fra", "ams"): 7.5},
    "goldpinger": {("n1", "n2"): 20, ("n1", "n3"): 30},
    "cadvisor": {("van",): 0.75, ("p2",): 0.2, ("p3",): 0.7},
}


def source_of(preset, url):
    lookup = {"lookup": {"b": {"10.0.0.3": "n3"}}} if preset == "goldpinger" else {}
    return {"kind": "prometheus", "url": url, "preset": preset, "every_s": 0.2} | lookup


def figures(events):
    """The last number for each link or user."""
    return {
        tuple(event[name] for name in ("a", "b", "user") if name in event): event.get("ms", event.get("cpu"))
        for event in events
    }


@pytest.mark.parametrize("preset", EXPECTED)
def test_a_scrape_in_a_file_gives_what_prometheus_gives(tmp_path, preset):
    sample, source = tmp_path / "scrape.prom", source_of(preset, "http://127.0.0.1")
    sample.write_text(probe(0.0075) + cluster((T + 100) * 1000) + cluster((T + 130) * 1000))
    outcome = try_sample(tmp_path, source, sample, "--label=source=fra", "--label=instance=ams")
    assert figures(shown_events(outcome)) == pytest.approx(EXPECTED[preset])
    assert " 0 rejected" in outcome.stderr


def test_the_presets_on_a_real_prometheus_that_is_killed_and_returns(pytestconfig, deployment, tmp_path):
    require_prometheus(pytestconfig)

    def exporter(request):
        pages = {"/ams": probe(0.0075), "/par": probe(0), "/metrics": cluster(int(time.time() * 1000))}
        return 200, pages[request.path].encode()

    address = f"{LOOPBACK}:{free_port()}"
    url = f"http://{address}"

    def start_prometheus(target):
        probes = [{"source": "fra", "instance": to, "__metrics_path__": f"/{to}"} for to in ("ams", "par")]
        job = {
            "job_name": "all",
            "static_configs": [{"targets": [target], "labels": x} for x in [*probes, {}]],
        }
        config = {"global": {"scrape_interval": "500ms"}, "scrape_configs": [job]}
        (tmp_path / "prometheus.yaml").write_text(json.dumps(config))
        flags = [f"--config.file={tmp_path / 'prometheus.yaml'}", f"--storage.tsdb.path={tmp_path / 'tsdb'}"]
        program = Program(
            ["prometheus", *flags, f"--web.listen-address={address}"], tmp_path / "prometheus.log"
        )
        deployment.callback(program.kill)
        return program

    def sent():
        return figures(deployment.messages("links") + deployment.messages("utilization"))

    with serving(exporter) as target:
        prometheus = start_prometheus(target)
        bridge = Bridge(deployment, *(source_of(preset, url) for preset in EXPECTED))
        expected = {subject: value for each in EXPECTED.values() for subject, value in each.items()}
        wait_for(lambda: sent().keys() >= expected.keys(), "an event for each link and pod")
        assert sent() == pytest.approx(expected, rel=1e-3)
        assert bridge.count("rejected") == 0

        def dry_run(source):
            return pdma_bridge(write_config(tmp_path, source), "--dry-run")

        own = {"kind": "prometheus", "url": url, "to": "latencies", "query": "probe_success == 1"}
        own["fields"] = {"user": "metric.source", "ms": "value[1]"}
        assert figures(wait_for(lambda: shown_events(dry_run(own)))) == {("fra",): 1}
        assert "parse error" in dry_run(own | {"query": "rate("}).stderr
        assert "instant vector" in dry_run(own | {"query": "up[1m]"}).stderr
        narrowed = dry_run(source_of("cadvisor", url) | {"selector": 'pod="p2"'})
        assert figures(shown_events(narrowed)).keys() == {("p2",)}

        prometheus.kill()
        wait_for(lambda: bridge.metric("pdma_bridge_source_up") == 0, "the loss to be noticed")
        before = bridge.count("events")
        start_prometheus(target)
        bridge.ready().await_count("events", before + 12)


def feed(**times):
    at = {"position": {"latitude": 1, "longitude": 2}}
    vehicles = [at | {"vehicle": {"id": name}, "timestamp": stamp} for name, stamp in times.items()]
    entities = [{"id": str(time.monotonic()), "vehicle": vehicle} for vehicle in vehicles]
    header = {"gtfs_realtime_version": "2.0", "timestamp": int(time.time())}
    return FeedMessage(header=header, entity=entities).SerializeToString()


def test_a_polls_repeated_fixes_are_sent_once_and_its_key_is_never_logged(deployment, tmp_path):
    answers = [
        (200, feed(a=T, b=T)),
        (500, b""),
        (200, feed(a=T + 1)),
        (200, b"junk"),
        (200, feed(a=T, b=T, c=T)),
    ]

    def agency(request):
        if request.path != f"/feed?format=pb&key={SECRET}":
            return 403, b""
        return answers.pop(0) if len(answers) > 1 else answers[0]

    (tmp_path / "feed.pb").write_bytes(feed(d=T))
    polled = {"kind": "gtfs-realtime", "every_s": 0.1}
    with serving(agency) as address:
        login = {"url": f"http://{address}/feed?format=pb", "token_env": "PDMA_KEY", "token_parameter": "key"}
        sources = polled | login | {"name": "web"}, polled | {"url": str(tmp_path / "feed.pb")}
        bridge = Bridge(deployment, *sources, variables={"PDMA_KEY": SECRET})
        bridge.await_count("events", 5)
        for name in ("web", "positions"):
            bridge.await_count("skipped", 8, source=name, reason="repeat")
    sent = sorted((event["user"], event["time"]) for event in deployment.messages("positions"))
    assert sent == [("a", T), ("a", T + 1), ("b", T), ("c", T), ("d", T)]
    wait_for(lambda: "cannot poll" in bridge.log, "the loss to be reported")
    assert "answers with status 500" in bridge.log
    assert "KEY" not in bridge.log
    assert SECRET not in bridge.log


@pytest.mark.server
@pytest.mark.parametrize(
    ("keys", "header", "value"),
    [
        ({"token_file": "secret"}, "Authorization", "Bearer abc"),
        ({"token_file": "secret", "token_header": "x-api-key"}, "x-api-key", "abc"),
        ({"username": "me", "password_file": "secret"}, "Authorization", "Basic bWU6YWJj"),
        ({"headers": {"X-Scope-OrgID": "edge"}}, "X-Scope-OrgID", "edge"),
    ],
)
def test_each_way_to_log_in_to_a_feed(tmp_path, keys, header, value):
    (tmp_path / "secret").write_text("abc\n")
    with serving(lambda request: (200 if request.headers[header] == value else 401, feed(a=T))) as address:
        config = write_config(tmp_path, {"kind": "gtfs-realtime", "url": f"http://{address}"} | keys)
        assert len(shown_events(pdma_bridge(config, "--dry-run"))) == 1


def test_the_memory_of_fixes_is_bounded_and_keeps_one_that_every_poll_repeats():
    recent, parked = RecentEvents(size=50), Event(b"", b"parked")
    recent.new_among([parked])
    for poll in range(100):
        moving = [Event(b"", f"{poll}/{number}".encode()) for number in range(30)]
        assert recent.new_among([parked, *moving]) == moving
        assert len(recent) <= 2 * (50 + 31)
