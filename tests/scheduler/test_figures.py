"""What users feel, who is left out of the delays, and the warnings about them."""

import pytest

from pdma_stream import Policy, Positions, Scenario, Settings, simulate, summarize
from pdma_stream.traces.checks.gaps import warn_of_gaps
from tests.support.worlds import START, Town, brief, positions_at, stations_at


class Idle(Policy):
    def decide(self, plan):
        pass


@pytest.mark.parametrize("acks", [False, True])
def test_a_user_feels_the_old_server_for_a_tick_and_then_the_migration(acks):
    town, felt_ms = Town(acks={"enabled": acks}, delay={"migration_ms": 7}), []
    for place in "aabbb":
        town.tick(ann=place)
        town.ack()
        felt_ms.append(town.figures.felt_delay_ms)
    at_home = town.figures.delay_ms
    assert felt_ms == [None, *map(pytest.approx, [at_home, at_home + 100, at_home + 7, at_home])]
    assert summarize(town.results)["felt_delay_ms"] == pytest.approx(at_home + 107 / 4)


def test_a_service_that_cannot_be_reached_is_not_felt():
    town = Town(links={"a-b": 10})
    town.tick(ann="a", bob="a")
    town.tick(ann="c")
    assert (town.figures.judged, town.figures.reached) == (2, 1)
    assert town.figures.felt_delay_ms < 100


@pytest.mark.parametrize(("far", "warns"), [(0, False), (9, True)])
def test_the_summary_counts_users_and_warns_if_many_are_uncovered(caplog, far, warns):
    places = {f"u{number}": 50 * (number < far) for number in range(10)}
    summary = summarize(simulate(Scenario(stations_at({"a": 0}), positions_at(START, places))))
    assert (summary["users"], summary["uncovered_share"]) == (10, far / 10)
    assert ("9 of 10 user-ticks (90%) were uncovered" in caplog.text) == warns


@pytest.mark.parametrize(
    ("policy", "memory_gb", "warns"), [(Idle(), 80, True), (Idle(), 1, False), ("pdma", 8, False)]
)
def test_a_policy_that_leaves_users_unserved_is_named_only_if_there_was_room(
    caplog, policy, memory_gb, warns
):
    scenario = Scenario(stations_at({"a": 0}, memory_gb=memory_gb), positions_at(START, {"ann": 0, "bob": 0}))
    assert summarize(simulate(scenario, policy=policy))["unserved"] > 0
    assert ("Idle left users without a service in 2 user-ticks" in caplog.text) == warns
    assert ("without a service" in caplog.text) == warns


@pytest.mark.parametrize("count_gaps", [False, True])
def test_gaps_are_closed_up_with_a_warning_unless_they_count(caplog, count_gaps):
    positions = Positions.of(time=[START, START + 40 * 86_400], user=["ann", "bob"], lat=0, lon=0)
    settings = Settings(time={"count_gaps": count_gaps})
    warn_of_gaps(positions, settings)
    _, last = simulate(Scenario(stations_at({"a": 0}), positions), settings)
    assert brief(last.commands) == ["ann a> departed"] * count_gaps + ["bob >a new"]
    assert ("(1, the longest of 40 days); --set time.count_gaps=true" in caplog.text) != count_gaps
