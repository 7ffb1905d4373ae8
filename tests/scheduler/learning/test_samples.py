"""What the scheduler learns from the round trips that clients measure."""

import numpy as np
import pytest

from pdma_stream import Acks, InputError, Latencies, Placements, summarize
from pdma_stream.scheduler.learning import votes
from pdma_stream.scheduler.learning.staleness import Staleness
from pdma_stream.scheduler.state import compaction
from pdma_stream.scheduler.state.measurements import MOST_SAMPLES_A_TICK
from tests.support.measured import Sites, crowd, parked_fleet, slow_down
from tests.support.worlds import START, Town, lines

USUAL = {"a": 20, "b": 40, "c": 50}
SLOW_A = {"a": 120, "b": 25, "c": 90}
REGIONS = pytest.mark.parametrize("region", [None, ["x", "x", "y"]], ids=["one region", "two"])
POLICIES = pytest.mark.parametrize("policy", ["pdma", "lookahead"])


def start_on_a(sites):
    """`pdma` would take any server that is in reach."""
    sites.scheduler.submit(Placements.of(time=sites.now, user=list(sites.where), server="a"))
    sites.host |= dict.fromkeys(sites.where, "a")


def plus(truth, ms):
    return {site: usual_ms + ms for site, usual_ms in truth.items()}


@REGIONS
@pytest.mark.parametrize("policy", ["pdma", "lookahead", "chera", "lyapunov", "mdp"])
def test_one_users_samples_help_the_next_who_comes_there_and_nobody_elsewhere(policy, region):
    sites = Sites(policy=policy, stations={"region": region})
    sites.add("ann", 2, SLOW_A, probes="abc")
    sites.ticks(5)
    sites.leave("ann")
    sites.add("bob", 2.05)
    sites.add("cy", -4)
    assert "bob >b new" in sites.tick()
    assert sites.round_trip_ms("cy") == {"a": 0, "b": 20, "c": 30}[sites.host["cy"]]
    assert sites.view("bob")["delay_source"]["source"] == "place"
    assert not [command for command in sites.ticks(8) if not command.startswith("ann")]


@POLICIES
def test_a_slow_place_is_left_without_probes_and_a_fast_one_beside_it_is_not(policy):
    sites = Sites(policy=policy)
    sites.add(crowd(20), -3, USUAL)
    sites.add(crowd(5, "slow"), 3, SLOW_A)
    start_on_a(sites)
    sites.ticks(30)
    assert sorted(sites.moves) == crowd(5, "slow").split()
    assert {sites.host[user] for user in sites.moves} == {"b"}


@POLICIES
@pytest.mark.parametrize("probes", ["", "b", "abc"])
@pytest.mark.parametrize("km", [0, 3], ids=["among others", "alone"])
@pytest.mark.parametrize("after_ticks", [0, 20])
def test_a_slow_modem_moves_nobody(policy, probes, km, after_ticks):
    sites = Sites(policy=policy)
    sites.add(crowd(6), 0, USUAL, probes)
    sites.add("slow", km, USUAL, probes)
    start_on_a(sites)
    sites.ticks(after_ticks)
    sites.truth["slow"] = plus(USUAL, 100)
    sites.ticks(40)
    sites.add("next", km)
    sites.tick()
    # One who turns slow where nobody else is cannot be told from a slow place, except by trying another site.
    assert sites.moves.pop("slow", 0) <= (3 if km and after_ticks and not probes else 0)
    assert not sites.moves
    assert sites.view("slow")["delay_source"]["modem_ms"] == pytest.approx(100, abs=10)
    assert sites.round_trip_ms("slow") == pytest.approx(100 + USUAL[sites.host["slow"]], abs=5)
    assert sites.round_trip_ms("next") == pytest.approx(USUAL[sites.host["next"]], abs=8)
    assert sites.host["next"] == "a" or policy == "pdma"


def test_a_modem_is_known_in_the_next_region():
    sites = Sites(stations={"region": ["x", "x", "y"]})
    sites.add(crowd(6), 0, USUAL)
    sites.add("slow", 0, plus(USUAL, 40))
    sites.ticks(20)
    del sites.truth["slow"]
    sites.add("slow", "c")
    sites.ticks(3)
    view = sites.view("slow")
    assert (view["region"], view["delay_source"]["modem_ms"]) == ("y", pytest.approx(40, abs=2))


@POLICIES
@REGIONS
@pytest.mark.parametrize("users", [1, 2, 10])
def test_a_site_that_only_clients_see_slow_down_is_left(policy, region, users):
    sites = Sites(policy=policy, stations={"region": region})
    sites.add(crowd(users), 1, USUAL)
    start_on_a(sites)
    sites.ticks(30)
    for truth in sites.truth.values():
        truth["a"] += 70
    sites.ticks(4)
    assert "a" not in sites.host.values()
    assert not sites.ticks(30)


@POLICIES
def test_one_spike_of_a_client_moves_nobody(policy):
    sites = Sites(policy=policy)
    sites.add("ann", 1, USUAL)
    sites.tick()
    for ticks_before in (0, 3, 20):
        sites.ticks(ticks_before)
        sites.truth["ann"] = plus(USUAL, 500)
        sites.tick()
        sites.truth["ann"] = USUAL
    sites.ticks(5)
    assert (sites.moves["ann"], sites.round_trip_ms("ann")) == (0, pytest.approx(20, abs=1))


@POLICIES
@REGIONS
def test_without_probes_a_site_that_nobody_uses_is_found(policy, region):
    """The pings speak for b, and against c."""
    sites = Sites(policy=policy, stations={"region": region and ["x", "y", "x"]})
    sites.add(crowd(30), 1, {"a": 90, "b": 110, "c": 20})
    sites.ticks(30)
    assert set(sites.host.values()) == {"c"}
    assert sites.moves.total() <= 30 + 6
    assert not sites.ticks(120)


def test_trials_that_find_nothing_are_rationed():
    km = {f"s{number}": 3 * number for number in range(40)}
    sites = Sites(km, {}, "lookahead")
    sites.add(crowd(40), 0, dict.fromkeys(km, 70) | {"s0": 50})
    sites.ticks(240)
    assert 0 < sites.moves.total() <= 40 * 0.75


def test_a_trial_waits_for_a_device_that_reports_seldom():
    sites, truth = Sites(pings={}, policy="lookahead"), {"a": 60, "b": 15, "c": 70}
    sites.add(crowd(24), 1)
    for number in range(60):
        sites.truth = dict.fromkeys(sites.where, truth) if number % 5 == 0 else {}
        sites.tick()
    assert set(sites.host.values()) == {"b"}


LIES = {
    "its server is slow": lambda random: ([5000] * 1000, "a"),
    "another is fast": lambda random: ([0] * 1000, "c"),
    "both": lambda random: ([60_000, 0] * 500, ["a", "c"] * 500),
    "nonsense": lambda random: (random.uniform(0, 60_000, 1000), random.choice(list("abc"), 1000)),
}


@POLICIES
@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("others", [1, 2, 12])
@pytest.mark.parametrize("truth", [USUAL, None], ids=["others measure", "others are silent"])
def test_a_device_that_floods_and_lies_harms_only_itself(policy, lie, others, truth):
    def run(tells):
        sites, random = Sites(policy=policy), np.random.default_rng(0)
        sites.add(crowd(others), 1, truth)
        if others < 4:  # So few would take one device's word as they arrive.
            sites.tick()
        sites.add("zed", 1)
        for _ in range(20):
            if tells:
                sites.send("zed", *LIES[lie](random))
            sites.tick()
        del sites.moves["zed"], sites.host["zed"]
        return sites.host, sites.moves, [sites.round_trip_ms(user) for user in sites.host]

    (*outcome, round_trips_ms), (*outcome_with_lies, with_lies_ms) = run(tells=False), run(tells=True)
    assert outcome_with_lies == outcome
    if truth or others > 3:  # A few silent users have only the liar's word, which may flatter their server.
        assert with_lies_ms == pytest.approx(round_trips_ms, abs=3)


def test_a_flood_is_cut_alike_whether_or_not_the_inbox_was_compacted(monkeypatch):
    def run():
        sites, random = Sites(), np.random.default_rng(1)
        sites.add("ann bob", 1, USUAL)
        sites.tick()
        for _ in range(8):
            sites.send("bob", random.uniform(0, 90, 300), seconds_ago=random.integers(50, size=300))
        waiting = sites.scheduler._state.inbox.count
        sites.ticks(2)
        return waiting, lines(sites.results)

    waiting, uncompacted = run()
    monkeypatch.setattr(compaction, "LEAST_EVENTS", 100)
    assert run() == (MOST_SAMPLES_A_TICK, uncompacted)
    assert waiting == 2400


def test_what_is_remembered_is_bounded(monkeypatch):
    monkeypatch.setattr(votes, "LEAST_AVERAGES", 50)
    sites, random = Sites(), np.random.default_rng(0)
    for _ in range(30):
        for user in crowd(20).split():
            sites.add(user, random.uniform(-500, 500), USUAL, probes="abc")
        sites.send(crowd(50, "stranger").split(), 10, "a")
        sites.tick()
    [state] = sites.states()
    learned = state.measurements
    assert (len(learned.places.key), len(learned.devices.key), len(state.users)) == (100, 60, 20)


def test_samples_lose_their_weight_with_age_and_are_then_stale():
    sites = Sites(policy="chera", max_age_s=600)
    sites.add(crowd(4), 1, USUAL)
    sites.ticks(10)
    source = sites.view("u0")["delay_source"]
    assert (source["source"], source["samples"], source["age_s"]) == ("device", 9, 1)
    sites.truth = {}
    sites.ticks(11)
    assert sites.view("u0")["delay_source"]["source"] == "nearest_site"
    assert Staleness.of(sites.states()[0]) == Staleness(samples=True)
    sites.send("u0", 500, seconds_ago=700)
    sites.tick()
    assert sites.figures.measured_ms is None


def test_the_error_is_judged_before_a_sample_is_learned_and_each_user_counts_once():
    sites = Sites(policy="lookahead", stations={"mips": [0, 1e6, 1e6]})
    sites.add("ann bob", "a")
    sites.tick()
    assert (sites.figures.measured_ms, sites.figures.estimate_error_ms) == (None, None)
    assert "measured_ms" not in summarize(sites.results)
    sites.send("ann", [30] * 50)
    sites.send("bob", [50, 90], ["b", "c"])
    sites.send("stranger", 999, "b")
    sites.tick()
    assert (sites.figures.measured_users, sites.figures.measured_ms) == (2, (30 + 50) / 2)
    assert sites.figures.estimate_error_ms == (10 + (30 + 60) / 2) / 2
    sites.send("ann", 70)
    sites.tick()
    assert summarize(sites.results)["measured_ms"] == (30 + 50 + 70) / 3


@pytest.mark.parametrize("how", ["command", "ack", "placement"])
def test_a_sample_without_a_server_is_for_where_the_service_ran_at_that_time(how):
    sites = Sites(acks={"enabled": how == "ack"}, pings={"a-b": 20, "a-c": 30}, shadow=how == "placement")
    sites.add("ann", "a")
    sites.scheduler.submit(Placements.of(time=sites.now, user="ann", server="a"))
    sites.tick()
    if how == "placement":
        sites.scheduler.submit(Placements.of(time=sites.now + 30, user="ann", server="b"))
    else:
        sites.set(a="draining")
        assert sites.tick() == ["ann a>b drain"]
        sites.scheduler.submit(Acks.of(id=sites.commands[0].id, status="completed", time=sites.now + 30))
    sites.send("ann", [1, 22], seconds_ago=np.array([70 if how == "command" else 40, 0]))
    sites.tick()
    assert (sites.figures.measured_ms, sites.figures.estimate_error_ms) == (11.5, 1.5)


def test_with_the_papers_model_samples_steer_nothing_and_check_it():
    def run(has_samples):
        town = Town()
        for place in "aabbc":
            if has_samples:
                town.scheduler.submit(Latencies.of(time=town.now, user="ann", server=[None, "c"], ms=[7, 0]))
            town.tick(ann=place)
        return town.results

    with_samples, without = run(True), run(False)
    assert [tick.commands for tick in with_samples] == [tick.commands for tick in without]
    second = with_samples[1].figures
    assert second.measured_ms == 7
    assert second.estimate_error_ms == pytest.approx((7 - second.radio_ms + 200 + second.radio_ms) / 2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ms": -1}, "ms must be a number from 0 to 60000"),
        ({"ms": float("nan")}, "ms must be a number"),
        ({"ms": 1e9}, "ms must be a number"),
        ({"server": "nowhere"}, "server must be a known station"),
        ({"user": ""}, "user must be"),
    ],
)
def test_a_bad_sample_is_refused_with_its_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        Sites().scheduler.submit(Latencies.of(**{"time": START, "user": "ann", "ms": 5} | change))


@POLICIES
@pytest.mark.parametrize("users", [1, 2])
@pytest.mark.parametrize("km", [{"a": 0, "b": 10}, None], ids=["two sites", "three"])
def test_a_few_users_leave_a_nearest_site_that_slows_down_for_pings_and_clients_alike(policy, users, km):
    sites = Sites(km, {"a-b": 20} if km else None, policy)
    sites.add(crowd(users), 1, USUAL)
    start_on_a(sites)
    sites.ticks(20)
    slow_down(sites, "a", 60)
    sites.ticks(3)
    assert "a" not in sites.host.values()


def test_with_two_sites_a_user_stays_when_it_is_the_other_that_slows_down():
    sites = Sites({"a": 0, "b": 10}, {"a-b": 20}, "lookahead")
    sites.add("ann", 1, USUAL)
    sites.ticks(20)
    slow_down(sites, "b", 60)
    assert not sites.ticks(20)


def test_a_few_late_users_need_not_wait_hours_for_their_first_trial():
    sites = Sites(pings={"a-b": 10, "a-c": 40, "b-c": 40}, policy="lookahead")
    sites.add(crowd(4), 1, {"a": 90, "b": 100, "c": 20})
    sites.ticks(30)
    assert set(sites.host.values()) == {"c"}


@POLICIES
def test_a_parked_fleet_that_is_late_anywhere_does_not_tour_the_sites(policy):
    sites = parked_fleet(policy, seed=1, users=60)
    sites.truth = {user: plus(truth, 60) for user, truth in sites.truth.items()}
    sites.ticks(240)
    assert sites.moves.total() <= 60


def test_the_jitter_of_a_gps_does_not_make_a_parked_user_a_driver():
    sites, random = Sites(), np.random.default_rng(0)
    for _ in range(100):
        sites.add("ann", 2 + random.normal(0, 0.06), USUAL)
        sites.tick()
    assert sites.view("ann")["delay_source"]["samples"] > 80


def test_a_device_that_is_far_beyond_all_others_is_left_out_of_the_figures():
    sites = Sites(policy="lookahead")
    sites.add(crowd(4), 1, USUAL)
    sites.add("liar", 1, {"a": 60_000})
    sites.ticks(2)
    assert (sites.figures.measured_users, sites.figures.measured_ms) == (4, 20)
    assert (sites.figures.checked_users, sites.figures.estimate_error_ms) == (4, 20)


def test_a_flood_with_one_time_is_cut_alike_in_any_order():
    def measured_ms(order):
        sites = Sites()
        sites.add("ann", 1)
        sites.tick()
        sites.send("ann", np.arange(1000)[order])
        sites.tick()
        return sites.figures.measured_ms

    assert measured_ms(slice(None)) == measured_ms(slice(None, None, -1))
