"""Adding a site, retiring one, upgrading and rolling back, each as docs/changes.md gives it."""

import json
from collections import Counter

import pytest

from tests.support.releases import released
from tests.support.service import Deployment, wait_for
from tests.support.ticker import Ticker
from tests.support.worlds import KM_PER_DEGREE, START

pytestmark = pytest.mark.apache_kafka


def write_stations(path, regions, **km):
    rows = [f"{name},0,{east / KM_PER_DEGREE},{regions[name]}\n" for name, east in km.items()]
    path.write_text("id,lat,lon,region\n" + "".join(rows))
    return path


def at_km(east):
    return {"lat": 0, "lon": east / KM_PER_DEGREE}


def replace_worker(deployment, old, stations, **settings):
    new = deployment.worker(stations, **settings).ready()
    assert old.terminate() == 0
    wait_for(lambda: new.is_owner, "the new worker to take over")
    return new


def moves(deployment):
    return [(c["user"], c["source"], c["target"]) for c in map(json.loads, deployment.commands())]


def test_a_site_is_added_and_another_retired_with_nobody_unserved(deployment, tmp_path):
    regions = {"a": "west", "b": "east", "c": "east", "new": "east"}
    stations = write_stations(tmp_path / "stations.csv", regions, a=0, b=3, c=4)
    assert "this would be a new deployment" in deployment.check(stations).stdout
    assert "would create" in deployment.check(stations).stdout  # So the first check has created nothing.
    worker = deployment.worker(stations)
    deployment.send("links", [{"a": "a", "b": "b", "ms": 5}, {"a": "b", "b": "c", "ms": 5}])
    with Ticker(deployment, {"ann": at_km(1.3), "bob": at_km(4)}) as ticker:

        def run_on():
            deployment.await_tick(ticker.now + 180, regions=2)

        run_on()
        placed = moves(deployment)
        assert "Nothing would differ" in deployment.check(stations).stdout
        write_stations(stations, regions, a=0, b=3, c=4, new=1.3)
        checked = deployment.check(stations)
        assert checked.status == 0, checked
        assert "  stations added: 1\nThat would move 0 of 2 services." in checked.stdout
        assert "No link names new yet" in checked.stdout
        worker = replace_worker(deployment, worker, stations)
        run_on()
        assert (moves(deployment), worker.json("/v1/users/ann")["station"]) == (placed, "a")
        deployment.send("links", [{"a": "new", "b": end, "ms": 5} for end in "ab"])
        wait_for(lambda: worker.json("/v1/users/ann")["station"] == "new")

        [retired] = [target for user, _, target in placed if user == "bob"]
        write_stations(
            stations,
            regions,
            **{n: km for n, km in {"a": 0, "b": 3, "c": 4, "new": 1.3}.items() if n != retired},
        )
        assert "That would move 1 of 2 services: 1 for server_down." in deployment.check(stations).stdout
        assert deployment.steer("drain", retired, "--wait").status == 0
        run_on()
        assert "  stations removed: 1\nThat would move 0 of 2 services." in deployment.check(stations).stdout
        worker = replace_worker(deployment, worker, stations)
        run_on()
        assert retired not in {server["id"] for server in worker.json("/v1/servers")["servers"]}
    assert sum(tick["unserved"] + tick["uncovered"] for tick in deployment.messages("ticks")) == 0

    regions["b" if retired == "c" else "c"] = "west"
    write_stations(stations, regions, a=0, b=3, c=4, new=1.3)
    assert "not in the regions that they were stored in" in deployment.check(stations).error(1)


@pytest.mark.long
def test_an_upgrade_and_the_way_back_place_no_running_service_again(broker, prefix, tmp_path):
    """One region and then two, in one test, since the earlier release has to compile its loops first."""
    earlier = released(tmp_path / "released")
    for count in (1, 2):
        (folder := tmp_path / str(count)).mkdir()
        regions = {"a": "west", "b": "west", "c": "east" if count > 1 else "west"}
        stations = write_stations(folder / "stations.csv", regions, a=0, b=10, c=20)
        with Deployment(broker, f"{prefix}-{count}", folder) as deployment:
            upgrade_and_roll_back(deployment, stations, count, earlier)


def upgrade_and_roll_back(deployment, stations, regions, earlier):
    old = deployment.worker(stations, variables=earlier).ready()
    deployment.send("links", [{"a": "a", "b": "b", "ms": 100}, {"a": "b", "b": "c", "ms": 100}])
    deployment.send("placements", {"time": START, "user": "idle", "server": "c"})
    deployment.send("services", {"time": START, "user": "pin", "pinned": True})
    with Ticker(deployment, {"ann": "a", "pin": "a", "cy": "c", "gone": "c"}) as ticker:

        def run_on():
            deployment.await_tick(ticker.now + 180, regions)

        run_on()
        assert "a release before 0.2.0" in deployment.steer("resume").error(1)
        checked = deployment.check(stations, servers__max_down_share=0.9).stdout
        assert "of which 1 run other code" in checked
        assert "servers.max_down_share from None to 0.9\nThat would move 0 of 5 services." in checked
        new = replace_worker(deployment, old, stations, servers__max_down_share=0.9)
        ticker.places["bob"] = "b"
        del ticker.places["gone"]
        run_on()  # Or the cordon could overtake bob's first position, and a last position the `forget`.
        assert deployment.steer("move", "ann", "c", "--hold", "9d").status == 0
        deployment.send("servers", {"time": ticker.now, "server": "b", "state": "cordoned"})
        assert deployment.steer("drain", "a").status == 0
        assert deployment.steer("forget", "gone").status == deployment.steer("freeze").status == 0
        ticker.is_paused = True
        assert new.terminate() == 0

        # What Kafka no longer holds must come from the checkpoints.
        before = moves(deployment)
        for topic in ("commands", "placements", "services", "servers", "links"):
            deployment.expire(topic)
        recovered = deployment.recover(stations, "--write", "--state-format", 2)
        assert "5 services are placed" in recovered.stdout, recovered
        old = deployment.worker(stations, variables=earlier).ready()
        ticker.places |= {"pin": "b", "ann": "b"}
        ticker.is_paused = False
        wait_for(lambda: moves(deployment)[len(before) :], "the earlier release to move a service")
        run_on()
        assert moves(deployment)[len(before) :] == [("ann", "c", "b")]
        assert Counter(user for user, source, _ in moves(deployment) if not source).most_common(1)[0][1] == 1
        assert [old.json(f"/v1/users/{user}")["server"] for user in ("idle", "pin")] == ["c", "a"]
        assert old.json("/v1/users/pin")["server_state"] == "draining"
        assert old.get("/v1/users/gone")[0] == 404

        replace_worker(deployment, old, stations)
        run_on()
        assert "frozen" not in deployment.messages("ticks")[-1]
