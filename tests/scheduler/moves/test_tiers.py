"""The cloud and the device."""

import pytest

from pdma_stream import InputError, Positions, Scheduler, Stations, load_policy
from pdma_stream.policies import BUILT_IN
from pdma_stream.service.api.user_view import user_view
from pdma_stream.views.explanation import facts
from tests.support.worlds import START, Town, positions_at, stations_at, with_cloud

ONE = {"km": {"a": 0}, "memory_gb": 8}
"""One server, for one service."""
SLOW_DEVICE = 100  # A task of 60 million instructions takes 600 ms.


def said(town, user):
    return dict(facts(user_view(town.scheduler._state, user)))


def delay_of(town, user):
    [result] = [each for each in town.results if each.figures.time == town.now and user in each.users]
    return result.delays_ms[list(result.users).index(user)]


@pytest.mark.parametrize("policy", BUILT_IN)
def test_a_service_without_room_goes_to_the_cloud_and_comes_back(policy):
    town = Town(**ONE, cloud={}, policy=load_policy(policy))
    assert town.tick(ann="a") == ["ann >a new"]
    assert town.tick(bob="a") == ["bob >sky new"]
    figures = town.figures
    assert (figures.served, figures.cloud_share, figures.backhaul_ms) == (2, 0.5, 75)
    assert (figures.active_servers, figures.powered_servers, figures.overloaded_servers) == (1, 1, 0)
    assert town.ticks(3) == [[]] * 3
    assert said(town, "bob")["Server"] == "sky (a cloud, up)"
    assert "no edge server with room" in said(town, "bob")["Not moved"]
    town.need("ann", session="closed")
    town.leave("ann")
    assert town.tick() == ["ann a> departed", "bob sky>a return"]
    assert (town.commands[1].distance_km, town.figures.migrations, town.figures.cloud_share) == (0, 1, 0)


@pytest.mark.parametrize("policy", BUILT_IN)
def test_no_policy_takes_a_near_and_fast_cloud_for_an_edge_server(policy):
    cloud = {"lat": 0, "lon": 0, "delay_ms": 1}
    town = Town(mips=[0, 10_000, 10_000], cloud=cloud, policy=load_policy(policy))
    town.tick(ann="a")
    town.ticks(3)
    assert said(town, "ann")["Station"] == "a"
    assert not [c for result in town.results for c in result.commands if c.target == "sky"]


@pytest.mark.parametrize("state", ["draining", "down"])
def test_a_service_that_must_leave_and_has_nowhere_else_overflows(state):
    town = Town(**ONE, cloud={})
    town.tick(ann="a")
    town.set(a=state)
    assert town.tick() == ["ann a>sky overflow"]
    town.set(a="up")
    assert town.tick() == ["ann sky>a return"]


def test_a_server_that_comes_and_goes_does_not_make_a_service_flap():
    town, moves = Town(**ONE, cloud={}), []
    town.tick(ann="a")
    for tick in range(60):
        town.set(a="up" if tick % 2 else "down")
        moves += [tick] * len(town.tick())
    assert moves == [0, 1, 2, 17, 18, 49, 50]
    assert "did not last" in said(town, "ann")["Not moved"]


def test_a_service_returns_only_for_less_delay_and_within_the_limits():
    town = Town(mips=[0, 10_000, 10_000], cloud={}, limits={"migrations_per_tick": 1})
    town.set(b="down", c="down")
    town.need("bob", priority=1)
    town.tick(ann="a", bob="a")
    town.set(c="up")  # It is 200 ms away.
    assert town.tick() == []
    town.set(b="up")
    assert town.ticks(3) == [["bob sky>b return"], ["ann sky>b return"], []]


def test_zones_hold():
    town = Town(**ONE, zone="near", cloud={"zone": "far"})
    town.need("bob", zones="near")
    town.need("cy", zones="far")
    town.tick(ann="a")
    assert town.tick(bob="a", cy="a") == ["cy >sky new"]
    assert town.figures.unserved == 1


@pytest.mark.parametrize(
    ("links", "cloud", "expected_ms"),
    [
        ({}, {}, [150, 150, 150]),
        ({"a-sky": 20}, {}, [20, 120, 150]),
        ({"a-sky": 400}, {}, [400, 150, 150]),
        ({"a-sky": None}, {}, [None, 150, 150]),
        ({"a-sky": 20}, {"delay_ms": None}, [20, 120, 220]),
    ],
)
def test_links_say_otherwise(links, cloud, expected_ms):
    town = Town(mips=0, cloud=cloud, links={"a-b": 100, "b-c": 100} | links)
    town.tick(ann="a", bob="b", cy="c")
    views = [user_view(town.scheduler._state, user) for user in ("ann", "bob", "cy")]
    assert [view["delay_ms"] and view["delay_ms"]["backhaul"] for view in views] == expected_ms


def test_no_path_leads_through_a_cloud():
    town = Town(mips=[10_000, 0, 0], cloud={}, links={"a-b": 100, "b-c": 100, "a-sky": 1, "c-sky": 1})
    assert town.tick(ann="c") == ["ann >a new"]
    assert town.figures.backhaul_ms == 200


def test_a_link_to_the_cloud_leaves_the_others_generated():
    town = Town(mips=[10_000, 0, 0], cloud={}, links={"a-sky": 1})
    assert town.tick(ann="b") == ["ann >a new"]
    assert 5 <= town.figures.backhaul_ms <= 50


def test_of_two_clouds_the_nearer_fills_first():
    stations = with_cloud(
        stations_at({"a": 0}, mips=0), id=["far", "near"], delay_ms=[90, 40], memory_gb=[None, 8]
    )
    scheduler = Scheduler(stations)
    scheduler.submit(positions_at(START, {"ann": 0, "bob": 0}))
    assert [command.target for command in scheduler.step().commands] == ["near", "far"]


def test_a_cloud_is_never_stopped_and_a_server_is_started_to_take_a_service_back():
    town = Town(**ONE, cloud={}, power={"enabled": True, "startup_s": 120, "min_off_s": 0})
    town.go(ann=50)
    assert [each for each in town.ticks(5) if each] == [["None a> idle"]]
    assert town.tick(ann="a") == ["None >a scale_up", "ann >sky new"]
    assert [each for each in town.ticks(8) if each] == [["ann sky>a return"]]


def test_with_measured_delays_a_cloud_has_its_delay_until_a_ping_says_otherwise():
    town = Town(mips=0, cloud={}, network={"delays": "measured"})
    assert town.tick(ann="a") == ["ann >sky new"]
    assert town.figures.backhaul_ms == 150
    town.link({"a-sky": 60})
    town.tick()
    assert town.figures.backhaul_ms == 60


def test_every_region_uses_the_cloud_at_once_and_borrows_room_to_leave_it():
    town = Town(memory_gb=8, region=["A", "B", "C"], cloud={})
    assert town.tick(ann="c", bob="c") == ["ann >c new", "bob >sky new"]
    assert town.ticks(3) == [[], ["bob sky>b return"], []]


def test_regions_share_a_small_cloud_without_overfilling_it():
    town = Town(mips=0, region=["A", "B", "C"], cloud={"memory_gb": 32})
    town.tick(ann="a", bob="a", cy="a", dee="b", eve="c")
    assert town.total("in_cloud") == 3
    town.ticks(4)
    assert (town.total("in_cloud"), town.total("unserved")) == (4, 1)


@pytest.mark.parametrize(
    ("cloud", "cause"),
    [
        ({"delay_ms": None}, "nothing reaches the cloud 'sky'; give it a delay_ms, or a link"),
        ({"delay_ms": -1}, "delay_ms must be a number from 0"),
        ({"tier": "fog", "lat": 0, "lon": 0}, "tier must be edge or cloud"),
    ],
)
def test_a_cloud_that_cannot_be_used_is_refused(cloud, cause):
    with pytest.raises(InputError, match=cause):
        Town(cloud=cloud).tick(ann="a")


def test_no_user_attaches_to_a_cloud():
    with pytest.raises(InputError, match="every station is a cloud"):
        Scheduler(with_cloud(Stations.empty()))
    with pytest.raises(InputError, match="station must be an edge station, not 'sky'"):
        Town(cloud={}).scheduler.submit(Positions.of(time=START, user="ann", station="sky"))


@pytest.mark.parametrize("need", ["state_gb", "device_mips"])
def test_negative_needs_are_refused(need):
    with pytest.raises(InputError, match=f"{need} must be a number from 0"):
        Town().need("ann", **{need: -1})


@pytest.mark.parametrize("policy", BUILT_IN)
def test_a_service_stays_on_a_device_that_no_server_beats(policy):
    town = Town(policy=load_policy(policy), cloud={})
    town.need("ann", device_mips=3000)
    town.use("ann", 0.5, mips=2000)  # 30 ms on a server, against 20.
    assert [town.tick(ann="a"), town.tick(ann=50)] == [[], []]
    figures = town.figures
    assert (figures.served, figures.uncovered, figures.unserved, figures.device_share) == (1, 0, 0, 1)
    assert (figures.delay_ms, figures.felt_delay_ms, figures.radio_ms, figures.backhaul_ms) == (20, 20, 0, 0)
    assert said(town, "ann")["Delay"] == "20.0 ms, all of it computation"


@pytest.mark.parametrize("policy", BUILT_IN)
def test_a_service_is_offloaded_and_goes_back_while_its_user_is_uncovered(policy):
    town = Town(policy=load_policy(policy))
    town.need("ann", device_mips=SLOW_DEVICE)
    assert town.tick(ann="a") == ["ann >a offload"]
    assert town.figures.on_device == 0
    assert town.tick(ann=50) == ["ann a> on_device"]
    assert (town.commands[0].action, town.figures.served, town.figures.delay_ms) == ("release", 1, 600)
    assert town.tick(ann="b") == ["ann >b offload"]
    assert town.commands[0].action == "place"


@pytest.mark.parametrize("state", ["draining", "down"])
def test_a_service_that_no_server_can_take_goes_to_its_device(state):
    town = Town(**ONE)
    town.need("ann", device_mips=SLOW_DEVICE)
    town.tick(ann="a")
    town.set(a=state)
    assert town.ticks(2) == [["ann a> on_device"], []]
    assert (town.figures.served, town.figures.unserved) == (1, 0)
    assert "no server with room would be faster" in said(town, "ann")["Not placed"]


@pytest.mark.parametrize(("device_mips", "expected"), [(SLOW_DEVICE, ["ann >sky offload"]), (500, [])])
def test_scarce_room_goes_to_a_service_without_a_device_and_the_cloud_must_be_faster(device_mips, expected):
    town = Town(**ONE, cloud={})
    town.need("ann", device_mips=device_mips)
    assert town.tick(ann="a", bob="a") == ["bob >a new", *expected]


def test_a_service_runs_on_its_device_until_its_placement_is_answered():
    town = Town(acks={"enabled": True})
    town.need("ann", device_mips=SLOW_DEVICE)
    assert town.tick(ann="a") == ["ann >a offload"]
    assert (town.figures.on_device, town.figures.unserved) == (1, 0)
    town.ack()
    town.tick()
    assert town.figures.on_device == 0


def test_no_server_is_started_for_a_device_that_is_faster():
    town = Town(**ONE, power={"enabled": True, "startup_s": 60, "min_off_s": 0})
    town.need("ann", device_mips=10**6)
    town.go(ann="a")
    assert [each for each in town.ticks(8) if each] == [["None a> idle"]]


def test_a_device_borrows_a_faster_server_from_another_region():
    town = Town(memory_gb=[0, 8, 8], region=["A", "B", "C"])
    town.need("ann", device_mips=SLOW_DEVICE)
    assert [town.tick(ann="a"), town.tick()] == [[], ["ann >b offload"]]


def test_in_shadow_it_is_all_advice():
    town = Town(**ONE, cloud={}, shadow=True, migration={"setup_s": 100})
    town.report(ann="a", bob="sky")
    town.set(a="draining")
    assert [town.tick(ann="a", bob="a") for _ in range(2)] == [["ann a>sky overflow"]] * 2
    assert (town.figures.in_cloud, town.figures.in_flight) == (1, 0)


@pytest.mark.parametrize("limits", [{"cooldown_ticks": 20}, {"moves_in_flight": 0}])
def test_a_service_that_is_cut_off_and_may_not_migrate_goes_to_its_device(limits):
    town = Town(km={"a": 0, "b": 10}, cloud={}, limits=limits)
    town.need("ann", device_mips=SLOW_DEVICE)
    town.tick(ann="a")
    town.tick(ann="b")
    town.link({"a-b": None})
    [released] = town.tick(ann="a" if "cooldown_ticks" in limits else "b")
    assert released.endswith("> on_device")
    assert (town.figures.served, town.figures.deferred) == (1, 0)


def test_a_device_gets_room_in_a_cloud_that_is_too_small_to_share_equally():
    town = Town(mips=0, region=["A", "B", "C"], cloud={"memory_gb": 16})
    town.need("ann", device_mips=SLOW_DEVICE)
    assert [town.tick(ann="b"), town.tick()] == [[], ["ann >sky offload"]]


def test_a_service_leaves_a_near_cloud_whose_cpu_is_short():
    town = Town(mips=[0, 10_000, 0], cloud={"mips": 100, "delay_ms": 10})
    town.set(b="down")
    town.tick(ann="a")
    town.set(b="up")
    assert town.tick() == ["ann sky>b return"]


def test_explain_names_what_keeps_a_service_in_the_cloud_or_out_of_it():
    town = Town(
        **ONE, zone="near", cloud={"zone": "far"}, acks={"enabled": True}, network={"delays": "measured"}
    )
    town.need("bob", zones="near")
    town.report(ann="sky", cy="a")
    town.tick(ann="a", bob="a", cy="a")
    assert "zones" in said(town, "bob")["Not placed"]
    assert "the cloud's delay_ms" in said(town, "ann")["Source"]
    for user in ("bob", "cy"):
        town.leave(user)
        town.need(user, session="closed")
    assert "ann sky>a return" in town.tick()
    town.ack("failed")
    town.tick()
    assert "a move to them failed" in said(town, "ann")["Not moved"]
