"""The live page's table, map and drains, by keyboard on a small laptop and by tap on a phone."""

import pytest
from selenium.webdriver import ActionChains, Keys

from tests.support.live_page import Page
from tests.support.service import wait_for
from tests.support.worlds import START

MARKUP = "<b>x</b>"
# The map's marks go in the order of the ids. `a` is at its south edge, where a small screen ends.
STATIONS = f"""id,lat,lon,region,mips
a,0,0,west,1000
b,0.2,0,west,10000
{MARKUP},0.1,0.1,west,10000
e,0.2,0.2,east,10000
"""


def resize(page, width, height, is_phone):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": is_phone}
    page.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    page.browser.execute_cdp_cmd("Emulation.setTouchEmulationEnabled", {"enabled": is_phone})
    page.browser.refresh()
    page.shows("#servers", "431%")


def box(page, selector):
    return page.browser.execute_script(
        "return document.querySelector(arguments[0]).getBoundingClientRect().toJSON()", selector
    )


def is_in_view(page, selector):
    edges, (width, height) = (
        box(page, selector),
        page.browser.execute_script("return [innerWidth, innerHeight]"),
    )
    return (
        0 <= edges["top"] < edges["bottom"] <= height + 1 and 0 <= edges["left"] < edges["right"] <= width + 1
    )


def tap_at(page, x, y):
    for kind, points in (("touchStart", [{"x": x, "y": y}]), ("touchEnd", [])):
        page.browser.execute_cdp_cmd("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})


def tap(page, selector):
    page.browser.execute_script(
        "document.querySelector(arguments[0]).scrollIntoView({block: 'center'})", selector
    )
    edges = box(page, selector)
    tap_at(page, edges["left"] + 8, edges["top"] + edges["height"] / 2)


def press(page, *keys):
    ActionChains(page.browser).send_keys(*keys).perform()


def tab_to(page, text):
    for _ in range(30):
        press(page, Keys.TAB)
        if page.browser.execute_script(
            "return document.activeElement.ariaLabel ?? document.activeElement.textContent"
        ).startswith(text):
            return
    raise AssertionError(f"the Tab key never reaches {text!r}")


def lists(page, *ids):
    wait_for(lambda: page.texts("#servers tbody th") == list(ids), f"the table to list {ids}", 30)


def by_keyboard(page):
    resize(page, 1366, 657, is_phone=False)
    lists(page, "a", "b", MARKUP, "e")
    tab_to(page, "Map of the servers")
    press(page, Keys.ARROW_DOWN, Keys.ARROW_DOWN)
    page.shows(".pointed", "a: 431%, up, overloaded")
    page.shows("#chosen", "Server aStateup, overloadedLoad431%Memory8 of 80 GBServices1Regionwestann")
    assert is_in_view(page, ".pointed")
    tab_to(page, "ann")
    press(page, Keys.ENTER)
    page.shows("#explanation", "User ann in region west")
    tab_to(page, "Server")
    press(page, Keys.ENTER)
    lists(page, MARKUP, "a", "b", "e")
    press(page, Keys.ENTER)
    lists(page, "e", "b", "a", MARKUP)
    tab_to(page, MARKUP)
    press(page, Keys.ENTER)
    page.shows("#chosen h3", f"Server {MARKUP}")
    page.shows(".pointed", f"{MARKUP}: empty")
    assert is_in_view(page, "#chosen")
    page.enter("#search", "EAST")
    lists(page, "e")
    page.enter("#search", "east ")
    page.shows("#more", "No server matches “east ”.")
    assert page.texts("b") == []


def by_tap(page):
    resize(page, 360, 640, is_phone=True)
    assert page.browser.execute_script("return document.documentElement.scrollWidth") <= 360
    page.browser.execute_script("document.querySelector('.panel canvas').scrollIntoView({block: 'center'})")
    edges = box(page, ".panel canvas")
    tap_at(page, edges["left"] + 26 + 15, edges["bottom"] - 26 - 10)  # A finger misses by a little.
    page.shows("#chosen h3", "Server a")
    page.shows(".pointed", "a: 431%")
    assert is_in_view(page, ".pointed")
    assert is_in_view(page, "#chosen")
    tap(page, "#chosen .close")
    wait_for(lambda: not page.find("#chosen").is_displayed(), "the panel to close", 30)
    tap(page, "#servers thead th button")
    lists(page, MARKUP, "a", "b", "e")
    tap(page, "#servers tbody tr:last-child button")
    page.shows("#chosen h3", "Server e")
    assert is_in_view(page, "#chosen")


@pytest.mark.apache_kafka
def test_by_keyboard_and_by_tap(deployment, tmp_path, visitor):
    (tmp_path / "stations.csv").write_text(STATIONS)
    settings = {"acks__enabled": "true", "acks__timeout_ticks": 99, "policy": "never"}
    workers = [deployment.worker(tmp_path / "stations.csv", **settings) for _ in range(2)]
    wait_for(lambda: [worker.ready().metric("pdma_region_owned") for worker in workers] == [1, 1])
    west, east = sorted(workers, key=lambda worker: not worker.metric("pdma_region_owned", region="west"))
    mark = {"mark": START + 86_400}
    deployment.send("links", [{"a": "a", "b": end, "ms": 10} for end in ("b", "e", MARKUP)], mark)
    deployment.send("utilization", {"time": START, "user": "ann", "cpu": 4.31, "mips": 1000}, mark)
    deployment.send("placements", {"time": START, "user": "ann", "server": "a"})

    def tick(minute, **places):
        fixes = [
            {"time": START + 60 * minute - 1, "user": user, "station": at} for user, at in places.items()
        ]
        deployment.send("positions", fixes, {"mark": START + 60 * minute})
        deployment.await_tick(START + 60 * minute, regions=2)

    def complete_all():
        deployment.send(
            "acks", [{"id": each["id"], "status": "completed"} for each in deployment.messages("commands")]
        )

    tick(1, ann="a", **{f"u{number}": "b" for number in range(6)})
    deployment.send("servers", {"time": START + 60, "server": "b", "state": "draining"})
    tick(2, ann="a")
    page = Page(visitor, west)
    by_keyboard(page)
    by_tap(page)

    page.shows("#drains", "bis draining: 0 services left, 6 arriving.")
    assert "draining" in visitor.execute_script("return Object.values(overview.frame.states)")
    complete_all()
    tick(3, ann="a")
    page.shows("#drains", "bis draining: 6 services left.")
    complete_all()
    tick(4, ann="a")
    page.shows("#drains", "bis drained: nothing runs on it")

    east.kill()
    wait_for(lambda: page.texts(".pointed") + page.texts("#chosen dd")[:1] == ["e: no answer", "no answer"])
    west.kill()
    visitor.execute_script("scrollTo(0, document.body.scrollHeight)")
    page.shows("#stale", "The worker does not answer.")
    assert visitor.execute_script("return scrollY") > 0
    assert is_in_view(page, "#stale")
