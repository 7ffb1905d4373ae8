"""Measured delays through Kafka, and what the person on call sees of them."""

import re
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Links, load_scenario, simulate
from pdma_stream.study.regions import with_regions
from pdma_stream.traces.city import START
from pdma_stream.traces.measured_city import generate_measured_city
from pdma_stream.traces.write import write_scenario
from pdma_stream.wire.topics import CLOCK_INPUTS
from tests.support.command import pdma
from tests.support.measured import measured
from tests.support.monitoring import Prometheus, queries, require_prometheus
from tests.support.service import wait_for

pytestmark = pytest.mark.apache_kafka

PANELS = ("Measured round trips", "Stale measurements")
FLAGS = {"network__delays": "measured", "network__max_age_s": 900, "lookahead__moves_per_user_hour": 6}


def city_whose_pings_fail(folder):
    """In three regions. The pings of one pair stop early, and another pair has only one without a time."""
    city = generate_measured_city(0)
    pings, pairs = city.links, city.links.a + city.links.b
    pings = pings[(pairs != "site-0site-2") & ((pairs != "site-0site-1") | (pings.time < START + 600))]
    pings = Links.concat([Links.of(a="site-0", b="site-2", ms=17), pings])
    write_scenario(replace(city, stations=with_regions(city.stations, 3), links=pings), folder)
    return folder


def test_regions_decide_as_simulate_does_through_a_kill_and_show_how_good_the_estimate_is(
    pytestconfig, deployment, tmp_path
):
    require_prometheus(pytestconfig)
    city, settings = city_whose_pings_fail(tmp_path / "city"), measured(900, policy="lookahead")
    expected = list(simulate(load_scenario(city, settings), settings))
    deployment.create_topics(CLOCK_INPUTS, 3)
    killed, worker = (
        deployment.worker(city / "stations.csv", policy="lookahead", regions__patience_s=120, **FLAGS)
        for _ in range(2)
    )
    wait_for(lambda: all(each.ready().metric("pdma_region_owned") for each in (killed, worker)))
    deployment.send("latencies", {"time": START, "user": "car-001", "ms": -5})
    deployment.replay(city, speed=400)
    deployment.await_tick(START + 1200)
    killed.kill()
    assert len(deployment.records("ticks")) < len(expected)
    deployment.await_tick(expected[-1].figures.time, regions=3)
    assert set(deployment.commands()) == {command.to_json() for tick in expected for command in tick.commands}
    last = [tick.figures for tick in expected[-3:]]
    sent = {(tick["time"], tick["region"]): tick["measured_ms"] for tick in deployment.messages("ticks")}
    assert sent == {(t.figures.time, t.figures.region): t.figures.measured_ms for t in expected}
    assert "ms must be a number from 0 to 60000, not -5" in str(deployment.messages("rejected"))

    wait_for(lambda: worker.metric("pdma_ticks_total") == len(expected))
    status = pdma("status", "--http", worker.http).stdout
    assert "pings are stale (network.max_age_s), such as site-0 and site-1: 1." in status
    assert "ms error of the estimate" in status
    explained = pdma("explain", "car-001", "--http", worker.http).stdout
    assert "ms = round trip" in explained
    assert re.search(r"from around here: \d+ samples?, the newest [\d,]+ s old", explained)
    assert worker.metric("pdma_links_generated") == 0

    prometheus = Prometheus(worker.http, tmp_path)
    deployment.callback(prometheus.kill)
    prometheus.await_ticks(len(expected) // 3)
    shown = {title: [prometheus.values(query) for query in queries()[title]] for title in PANELS}
    measured_ms = np.average(
        [each.measured_ms for each in last], weights=[each.measured_users for each in last]
    )
    assert shown["Measured round trips"][0] == [pytest.approx(measured_ms / 1000)]
    assert 0 < shown["Measured round trips"][1][0] < 0.03
    assert sorted(shown["Stale measurements"][0]) in ([0, 1], [0, 2])  # Each end's region counts the pair.
