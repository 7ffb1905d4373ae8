"""The live page: its data on the core itself, then one visit in Chromium to two real workers."""

import base64
from dataclasses import replace

import numpy as np
import orjson
import pytest
from selenium.webdriver import ActionChains

from pdma_stream import Settings, Stations
from pdma_stream.service.api.page.overview import Overview, part_of
from pdma_stream.service.worker.server_entries import server_entries
from pdma_stream.service.worker.status import MOST_TICKS, TickHistory
from pdma_stream.views.marks import EMPTY, IN_USE, MOST_MARKS, NO_SERVER, OFF
from tests.support.browser import requests
from tests.support.command import pdma
from tests.support.live_page import Page
from tests.support.service import wait_for
from tests.support.worlds import START, Town, stations_at

TOKEN = "tökén 123"
MARKUP = "<img src=x onerror=alert(1)>"
ODD_IDS = [MARKUP, "..", "a/b?c#d&e=f+g %2F", "Zoë  東京"]
LATITUDE = 0.00123457


def after_a_move():
    town, history = Town(), TickHistory()
    town.set(c="down")
    for place in "ab":
        town.tick(ann=place)
        history.add(town.figures, town.results[-1])
    return town, history


def part(town, history):
    return orjson.loads(orjson.dumps(part_of(server_entries(town.scheduler._state), history, [])))


def overview(stations, query=None, missing=(), **parts):
    return Overview(stations, Settings()).of(parts, [], list(missing), query or {})


def unpacked(text, dtype=np.uint8):
    return np.frombuffer(base64.b64decode(text), dtype).tolist()


def test_the_map_has_each_servers_load_and_the_last_ticks_moves():
    town, history = after_a_move()
    shown = overview(stations_at({"c": 20, "b": 10, "a": 0}), main=part(town, history))
    percent = int(np.ceil(server_entries(town.scheduler._state)[1]["utilization"] * 100))
    assert shown["layout"]["names"] == ["a", "b", "c"]
    assert unpacked(shown["frame"]["loads"]) == [EMPTY, IN_USE + percent, OFF]
    assert unpacked(shown["frame"]["routes"], "<u2") == [0, 1]
    assert shown["servers"] == {"up": 2, "cordoned": 0, "draining": 0, "down": 1, "no answer": 0}

    town.tick()
    history.add(town.figures, town.results[-1])
    assert overview(stations_at(town.km), main=part(town, history))["frame"]["routes"] == ""


def test_a_worker_with_other_stations_draws_those_that_it_knows():
    frame = overview(stations_at({"a": 0, "new": 5}), main=part(*after_a_move()))["frame"]
    assert (unpacked(frame["loads"]), frame["moves"], frame["drawn"]) == ([EMPTY, NO_SERVER], 1, 0)


def test_the_history_is_bounded_and_holds_no_tick_twice():
    town, history = after_a_move()
    times = [START + 60 * number for number in range(3, MOST_TICKS + 9)]
    for time in [*times, *times[-3:]]:
        history.add(replace(town.figures, time=time))
    assert [tick.time for tick in history.ticks] == times[-MOST_TICKS:]
    assert not history.moves


def test_regions_are_joined_over_the_ticks_that_all_have():
    town, west = after_a_move()
    other = replace(town.figures, served=3, delay_ms=200, migration_km=5, overloaded_servers=2)
    east = TickHistory()
    east.add(other)
    [point] = overview(stations_at(town.km), west=part(town, west), east=part(town, east))["history"]
    mean_ms = (town.figures.delay_ms + 3 * 200) / 4
    expected = {"time": START + 120, "delay_ms": mean_ms, "migration_km": 15, "overloaded_servers": 2}
    assert point == pytest.approx(expected | {"moved_gb": 16})


def test_the_95th_percentile_is_over_all_regions_users():
    town, west = after_a_move()
    east = TickHistory()
    east.add(replace(town.figures, served=99), replace(town.results[-1], delays_ms=np.full(99, 7.0)))
    assert overview(stations_at(town.km), west=part(town, west), east=part(town, east))["delay_p95_ms"] == 7


def test_a_worker_of_an_earlier_release_still_fills_the_map():
    town, history = after_a_move()
    earlier = {
        name: part(town, history)[name] for name in ("problems", "ticks", "ids", "codes", "counts", "moves")
    }
    shown = overview(stations_at(town.km), main=earlier)
    assert (shown["served"], shown["frame"]["active"], shown["table"]["rows"]) == (1, 1, [])


def test_a_dot_of_several_servers_opens_the_worst():
    town = Town({f"s{n:04}": n / 1000 for n in range(MOST_MARKS + 1)}, {})
    town.set(s0001="down")
    town.tick(ann=2)
    shown = overview(stations_at(town.km), {"mark": "0"}, main=part(town, TickHistory()))
    assert (shown["chosen"]["id"], len(shown["table"]["rows"]), shown["table"]["count"]) == (
        "s0001",
        50,
        2001,
    )


def test_the_answer_stays_small_at_10_000_servers():
    lat, lon = np.random.default_rng(0).random((2, 10_000))
    shown = overview(Stations.of(id=[f"station-{n}" for n in range(10_000)], lat=lat, lon=lon))
    assert shown["layout"]["merged"]
    assert 1000 < len(shown["layout"]["names"]) <= MOST_MARKS
    assert len(orjson.dumps(shown)) < 100_000


def start_two_regions(deployment, tmp_path):
    """A worker for each. Ann goes from a to b; the others stay in the east, at the middle of the map."""
    stations = tmp_path / "stations.csv"
    rows = ["a,0,0,west", "b,0,0.4,west", f"{MARKUP},0,0.2,east"]
    stations.write_text("id,lat,lon,region,mips\n" + "".join(f"{row},40000\n" for row in rows))
    workers = [deployment.worker(stations, variables={"PDMA_API_TOKEN": TOKEN}) for _ in range(2)]
    wait_for(lambda: [worker.ready().metric("pdma_region_owned") for worker in workers] == [1, 1])
    mark = {"mark": START + 86_400}
    deployment.send("links", [{"time": START, "a": "a", "b": end, "ms": 100} for end in ("b", MARKUP)], mark)
    deployment.send("utilization", mark)
    send_positions(deployment, START, ann=0, **dict.fromkeys(ODD_IDS, 0.2))
    return workers


def send_positions(deployment, time, **longitudes):
    positions = [{"time": time, "user": u, "lat": LATITUDE, "lon": lon} for u, lon in longitudes.items()]
    deployment.send("positions", positions, {"mark": time + 60})


def check_nothing_shows_without_the_token(page):
    for path in (
        "/page/overview",
        "/page/overview?own-regions",
        "/page/explanation?user=ann",
        "/page/services?server=a",
    ):
        assert page.worker.get(path)[0] == 401
    page.shows("#problems", "needs its token")
    page.enter("#token", "wrong")
    page.shows("#problems", "refuses this token")
    assert not page.find("#live").is_displayed()
    assert page.texts("#summary") == [""]


def check_figures(page, ticks):
    served = sum(tick["served"] for tick in ticks)
    delay_ms = sum(tick["delay_ms"] * tick["served"] for tick in ticks) / served
    page.shows("#summary", "21:22:00 UTC. Users: 5 served. Servers: 3 up, 0 draining, 0 down. No problem")
    page.shows(".trend output", f"{delay_ms:.1f} ms44.5 km0")
    assert page.texts("#figures dd")[:5] == ["5", "0", "0", "1", f"{delay_ms:.1f} ms"]
    assert page.texts("#figures dd")[6] == "75.0 ms"
    assert page.texts(".status") == ["2 active, 0 overloaded, 1 moved"]
    assert page.history() == [START + 60, START + 120]


def check_users_are_explained_as_by_the_command(page):
    for user in ["ann", *ODD_IDS]:
        page.enter("#user", user)
        page.shows("#explanation h3", f"User {user} in")
        facts = [
            f"  {a:<14}{b}"
            for a, b in zip(*map(page.texts, ("#explanation dt", "#explanation dd")), strict=True)
        ]
        printed = pdma("explain", "--http", page.worker.http, user, PDMA_API_TOKEN=TOKEN).stdout
        assert [*page.texts("#explanation h3"), *facts] == printed.splitlines()
    page.browser.execute_script("scrollTo(0, 0)")
    ActionChains(page.browser).move_to_element(page.find(".panel canvas")).perform()
    page.shows(".pointed", f"{MARKUP}: ")
    assert page.texts("img") == []
    page.enter("#user", "ann ")
    page.shows("#explanation", "No tick has seen the user 'ann '.")


def check_nothing_leaks(page, workers):
    asked = requests(page.browser)
    assert {url.split("/")[2] for url in asked} == {worker.http for worker in workers}
    assert {url.partition("?")[2].partition("=")[0] for url in asked} == {"", "user"}
    assert {entry["source"] for entry in page.browser.get_log("browser")} <= {"network"}  # 401 and 404.
    for path in ("/page/overview", "/page/explanation?user=ann"):
        status, body = page.worker.get(path, {"Authorization": f"Bearer {TOKEN}".encode()})
        assert status == 200
        assert "0.00123" not in body
    page.browser.execute_script(
        "document.head.append(Object.assign(document.createElement('style'), {textContent: 'p {}'}))"
    )
    wait_for(lambda: "Content Security Policy" in str(page.browser.get_log("browser")), "a refusal", 10)


@pytest.mark.apache_kafka
def test_a_visit_through_either_worker_and_a_takeover(deployment, tmp_path, visitor):
    workers = start_two_regions(deployment, tmp_path)
    page = Page(visitor, workers[0])
    check_nothing_shows_without_the_token(page)
    page.enter("#token", TOKEN)
    page.shows("#summary", "21:21:00 UTC")
    send_positions(deployment, START + 60, ann=0.4)
    deployment.await_tick(START + 120, regions=2)
    ticks = [tick for tick in deployment.messages("ticks") if tick["time"] == START + 120]
    check_figures(page, ticks)

    page = Page(visitor, workers[1])
    page.enter("#token", TOKEN)
    check_figures(page, ticks)
    check_users_are_explained_as_by_the_command(page)
    check_nothing_leaks(page, workers)
    visitor.refresh()
    check_figures(page, ticks)
    visitor.switch_to.new_window("tab")
    Page(visitor, workers[1]).shows("#problems", "needs its token")
    visitor.close()
    visitor.switch_to.window(visitor.window_handles[0])

    workers[0].kill()
    page.shows("#problems", "No answer from ")
    page.shows("#summary", "3 up, 0 draining, 0 down. No problem")
    assert page.history() == [START + 120]

    workers[1].kill()
    page.shows("#stale", "The worker does not answer. This is the last that it showed")
    assert "No problem" not in page.texts("#summary")[0]
