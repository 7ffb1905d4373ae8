"""Policies and agents, when moves take time and bytes."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import AgentPolicy, Scenario, Services, Settings, simulate, summarize
from pdma_stream.gym import MigrationEnv
from pdma_stream.traces.city import generate_city
from tests.support.worlds import START, Town, links_of, positions_at, stations_at

CRIU = {"setup_s": 2.4, "s_per_gb": 30}


def test_lookahead_keeps_a_budget_of_gb_and_moves_light_services_more_often():
    city = generate_city(0)
    users = np.unique(city.positions.user)
    state_gb = dict(zip(users, np.resize([0.05, 2], len(users)), strict=True))
    city = replace(city, services=Services.of(time=0, user=users, state_gb=list(state_gb.values())))
    ticks = list(
        simulate(city, Settings(policy="lookahead", migration=CRIU, lookahead={"gb_per_user_hour": 2}))
    )
    user_hours = sum(tick.figures.served for tick in ticks) / 60
    assert summarize(ticks)["moved_gb"] / user_hours == pytest.approx(2, rel=0.1)
    moves = Counter(c.moved_gb for tick in ticks for c in tick.commands if c.action == "migrate")
    assert moves[0.05] > 3 * moves[2] > 0


@pytest.mark.parametrize("setup_s", [60, 180, 300])
def test_lookahead_aims_at_where_the_user_will_be_when_the_move_ends(setup_s):
    """Users follow each other along a road, at a station a tick."""
    km = {f"s{at:02}": 3 * at for at in range(30)}
    links = links_of({f"s{at:02}-s{at + 1:02}": 20 for at in range(29)})
    fixes = [
        positions_at(
            START + 60 * tick, {f"u{user}": 3 * (tick - user) for user in range(max(0, tick - 29), tick + 1)}
        )
        for tick in range(80)
    ]
    road = Scenario(stations_at(km, 10**6, 1000), type(fixes[0]).concat(fixes), links=links)
    settings = Settings(
        policy="lookahead", migration={"setup_s": setup_s}, lookahead={"gb_per_user_hour": 1000}
    )
    ahead = [
        int(command.target[1:]) - at
        for number, tick in list(enumerate(simulate(road, settings)))[50:]
        for command in tick.commands
        if command.action == "migrate" and (at := number - int(command.user[1:])) < 18
    ]
    assert setup_s / 60 <= np.median(ahead) <= setup_s / 60 + 3


def test_an_agent_sees_sizes_and_times_only_where_they_are_set():
    seen = []
    town = Town(
        policy=AgentPolicy(lambda rows: seen.append(rows) or 0), migration=CRIU | {"downtime_s_per_gb": 1}
    )
    town.need("ann", state_gb=2)
    town.tick(ann="a")
    town.tick()
    assert not seen[0][:, 7:].any()
    assert seen[1][:3, 7:] == pytest.approx(np.array([[0, 0, 0], [2, 62.4, 2], [2, 62.4, 2]]))
    scenario = Scenario(stations_at({"a": 0}), positions_at(START, {"ann": 0}))
    for settings, shape in ((Settings(), (9, 7)), (Settings(migration=CRIU), (9, 10))):
        env = MigrationEnv(scenario, settings)
        assert env.observation_space.shape == env.reset()[0].shape == env.step(1)[0].shape == shape
