"""Sites and the pings between them, when delays are measured."""

import math

import pytest

from pdma_stream import Links, Policy, Positions, Services
from pdma_stream.scheduler.learning.staleness import Staleness
from tests.support.measured import Sites, slow_down
from tests.support.worlds import links_of

ONLY_C = {"mips": [0, 0, 1e6]}
NOT_A = {"mips": [0, 1e6, 1e6]}


def test_a_user_belongs_to_the_nearest_site_however_far_and_has_no_radio_delay():
    sites = Sites(policy="lookahead")
    sites.add("ann", 3000)
    assert sites.tick() == ["ann >c new"]
    assert (sites.figures.uncovered, sites.figures.radio_ms, sites.view("ann")["station"]) == (0, 0, "c")


def test_the_jitter_of_a_gps_changes_no_site_and_driving_on_does():
    sites, seen = Sites(), []
    for km in (4.99, 5.02, 4.98, 5.03, 5.1):
        sites.add("ann", km)
        sites.tick()
        seen.append(sites.view("ann")["station"])
    assert seen == ["a", "a", "a", "a", "b"]


def test_a_reported_site_is_believed_beside_distant_coordinates():
    sites = Sites()
    sites.scheduler.submit(Positions.of(time=sites.now, user="ann", lat=1, lon=1, station="b"))
    sites.tick()
    assert (sites.view("ann")["station"], sites.results[-1].misplaced) == ("b", 0)


def test_pings_are_never_chained():
    sites = Sites(pings={"a-b": 6, "b-c": 6, "a-c": 120}, stations=ONLY_C)
    sites.add("ann", "a")
    sites.tick()
    assert sites.round_trip_ms("ann") == 120


def test_a_pair_that_was_never_measured_is_guessed_from_its_distance_and_the_other_pings():
    sites = Sites({"a": 0, "b": 1000, "c": 2000}, {"a-b": 25, "b-c": 25}, stations=ONLY_C)
    sites.add("ann", "a")
    assert sites.tick() == ["ann >c new"]
    assert sites.round_trip_ms("ann") == pytest.approx(10 + 30, abs=0.5)
    assert sites.view("ann")["delay_source"]["source"] == "distance"


def test_with_no_measurement_at_all_users_are_served_and_that_is_a_problem():
    sites = Sites(pings={})
    sites.add("ann", 12)
    assert sites.tick() == ["ann >b new"]
    assert Staleness.of(sites.states()[0]) == Staleness(has_nothing=True)


@pytest.mark.parametrize("policy", ["pdma", "lookahead", "chera", "lyapunov", "mdp"])
@pytest.mark.parametrize("region", [None, ["x", "x", "y"]], ids=["one region", "two"])
def test_a_pair_that_is_down_is_unreachable_until_it_is_pinged_again(policy, region):
    sites = Sites(pings={"a-b": 10, "b-c": 5, "a-c": 60}, policy=policy, stations=NOT_A | {"region": region})
    sites.add("ann", "a")
    sites.tick()
    sites.pings["a-b"] = None
    sites.ticks(3)
    assert (sites.host["ann"], sites.round_trip_ms("ann")) == ("c", 60)
    sites.pings |= {"a-c": None}
    sites.ticks(3)
    assert sites.view("ann")["status"] == "unserved"
    assert not any(result.unplaced_despite_room for result in sites.results)
    sites.pings["a-b"] = 12
    sites.ticks(3)
    assert (sites.host["ann"], sites.round_trip_ms("ann")) == ("b", 12)


def test_the_users_around_a_dead_site_are_served_by_the_others():
    sites = Sites()
    sites.add("ann", 1)
    sites.tick()
    sites.set(a="down")
    sites.pings |= {"a-b": None, "a-c": None}
    assert sites.tick() == ["ann a>b server_down"]
    assert sites.view("ann")["status"] == "served"


@pytest.mark.parametrize("policy", ["pdma", "lookahead", "chera", "lyapunov", "mdp", "top-k"])
@pytest.mark.parametrize("spike_ms", [600, 0.1])
def test_one_spike_moves_nobody(policy, spike_ms):
    sites = Sites(pings={"a-b": 40, "a-c": 70}, policy=policy, stations=NOT_A)
    sites.add("ann", "a")
    sites.tick()
    pair = "a-b" if spike_ms > 100 else "a-c"
    for ticks_before in (0, 3, 20):
        sites.ticks(ticks_before)
        usual_ms, sites.pings[pair] = sites.pings[pair], spike_ms
        sites.tick()
        sites.pings[pair] = usual_ms
    sites.ticks(3)
    assert (sites.host["ann"], sites.moves["ann"], sites.round_trip_ms("ann")) == ("b", 0, 40)


def test_a_first_ping_that_was_a_spike_gives_way_to_the_next_two():
    sites = Sites(pings={"a-c": 300}, stations=ONLY_C)
    sites.add("ann", "a")
    sites.tick()
    sites.pings["a-c"] = 30
    sites.ticks(2)
    assert sites.round_trip_ms("ann") == 30


@pytest.mark.parametrize("policy", ["pdma", "lookahead", "chera", "lyapunov"])
def test_a_lasting_change_shows_in_three_ticks(policy):
    sites = Sites(
        pings={"a-b": 20, "a-c": 40}, policy=policy, stations=NOT_A, lyapunov={"km_per_user_hour": 1e6}
    )
    sites.add("ann", "a")
    sites.ticks(60)
    sites.pings["a-b"] = 80
    assert [len(sites.tick()) for _ in range(3)] == [0, 0, 1]
    assert sites.host["ann"] == "c"


@pytest.mark.parametrize(
    "policy", ["pdma", "lookahead", "chera", "lyapunov", "mdp", "examples.own_policy:Quickest"]
)
@pytest.mark.parametrize(("other_ms", "moves"), [(97, 0), (40, 1)])
def test_a_late_service_moves_only_for_a_gain_beyond_the_noise(policy, other_ms, moves):
    free = {"delay": {"migration_ms": 0}, "mdp": {"ms_per_km": 0}, "lyapunov": {"km_per_user_hour": 1e6}}
    sites = Sites(pings={"a-b": 100, "a-c": other_ms, "b-c": 1}, policy=policy, stations=NOT_A, **free)
    sites.add("ann", "a")
    sites.set(c="cordoned")
    sites.ticks(10)
    sites.set(c="up")
    sites.ticks(30)
    assert sites.moves["ann"] == moves


def test_a_ping_loses_its_weight_with_age_and_is_then_stale():
    sites = Sites(pings={"a-c": 200, "a-b": 20}, stations=ONLY_C, max_age_s=600, time={"forget_s": 1200})
    sites.add("ann", "a")
    sites.ticks(20)
    del sites.pings["a-c"]
    sites.ticks(9)
    source = sites.view("ann")["delay_source"]
    assert (source["source"], source["samples"], source["age_s"]) == ("pings", 20, 570)
    assert Staleness.of(sites.states()[0]) == Staleness()
    sites.tick()
    assert sites.round_trip_ms("ann") == pytest.approx(20.15, abs=0.01)
    assert Staleness.of(sites.states()[0]) == Staleness(pairs=1, example=("a", "c"))
    sites.ticks(20)
    assert Staleness.of(sites.states()[0]) == Staleness()
    sites.pings["a-c"] = 90
    sites.tick()
    assert sites.round_trip_ms("ann") == 90


def test_a_list_of_pings_without_times_never_ages_and_gives_way_to_a_newer_ping():
    sites = Sites(pings={}, stations=ONLY_C, max_age_s=120)
    sites.scheduler.submit(links_of({"a-c": 55}))
    sites.add("ann", "a")
    sites.ticks(10)
    assert (sites.round_trip_ms("ann"), Staleness.of(sites.states()[0])) == (55, Staleness())
    sites.scheduler.submit(Links.of(a="a", b="c", ms=33))
    sites.tick()
    assert sites.round_trip_ms("ann") == 33


def test_a_services_own_limit_is_a_round_trip():
    sites = Sites(pings={"a-b": 30, "a-c": 10}, stations=NOT_A)
    sites.scheduler.submit(Services.of(time=sites.now, user="ann", max_delay_ms=25))
    sites.add("ann bob", "a")
    assert sites.tick() == ["ann >c new", "bob >b new"]


def test_a_policys_backhaul_has_the_pings():
    seen = []

    class Watcher(Policy):
        def decide(self, plan):
            stations, ms = plan.backhaul.around(0, 100)
            seen.extend(
                [plan.backhaul.between(0, [0, 1, 2]), plan.backhaul.connects(0, [1, 2]), stations, ms]
            )

    sites = Sites(pings={"a-b": None, "b-c": 1, "a-c": 30}, policy=Watcher())
    sites.add("ann", "a")
    sites.tick()
    assert [each.tolist() for each in seen] == [[0, math.inf, 30], [False, True], [0, 2], [0, 30]]


@pytest.mark.parametrize("policy", ["pdma", "lookahead"])
def test_pings_alone_show_that_a_users_nearest_site_has_slowed_down_and_recovered(policy):
    sites = Sites(policy=policy, delay={"threshold_ms": 19})
    sites.add("ann", "a")
    sites.ticks(20)
    slow_down(sites, "a", 60)
    assert sites.ticks(3) == [f"ann a>b {'delay' if policy == 'pdma' else 'forecast'}"]
    assert sites.round_trip_ms("ann") == pytest.approx(20, abs=1)
    slow_down(sites, "a", -60)
    sites.ticks(3)
    assert sites.host["ann"] == "a"
