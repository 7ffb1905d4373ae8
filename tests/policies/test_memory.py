"""What `mdp` and `lyapunov` learn outlasts a restart, and neither needs its servers to stay open."""

import numpy as np
import pytest

from pdma_stream import Links, Policy, Scheduler, Settings, load_policy, simulate
from pdma_stream.scheduler.state import snapshot
from pdma_stream.service.log.packing import pack, unpack
from tests.support.worlds import Town, lines, random_scenario, stations_at, with_maintenance

pytestmark = pytest.mark.parametrize("name", ["mdp", "lyapunov"])


def restarted(name, policy):
    fresh = load_policy(name)
    fresh.restore(unpack(pack(dict(policy.save()))))
    return fresh


class Restarting(Policy):
    def __init__(self, name, remembers):
        self.name, self.remembers, self.policy = name, remembers, load_policy(name)

    def decide(self, plan):
        self.policy = restarted(self.name, self.policy) if self.remembers else load_policy(self.name)
        self.policy.decide(plan)


@pytest.mark.parametrize("topology", ["geographic", "direct"])
def test_restoring_at_every_tick_changes_no_command(name, topology):
    forgetting_shows = False
    for seed, ms_per_km in enumerate([20, 30, 40]):
        world = with_maintenance(random_scenario(seed, ticks=14, given_links=False), seed)
        policy = load_policy(name)
        settings = Settings(network={"topology": topology}, mdp={"ms_per_km": ms_per_km})
        whole, restarting = lines(simulate(world, settings, policy)), Restarting(name, remembers=True)
        assert lines(simulate(world, settings, restarting)) == whole
        np.testing.assert_equal(restarting.policy.save(), policy.save())
        if not forgetting_shows:
            forgetting_shows = lines(simulate(world, settings, Restarting(name, remembers=False))) != whole
    assert forgetting_shows


def test_it_goes_on_as_before_when_stations_are_added_and_removed(name):
    def run(stations):
        policy = load_policy(name)
        town = Town({"b": 0, "c": 10, "d": 20, "e": 30}, policy=policy, mdp={"ms_per_km": 0})
        town.tick(ann="b", bob="d")
        assert len(town.tick(ann="c")) == 1
        state, policy = town.scheduler._state, restarted(name, policy)
        state = snapshot.reconfigured(state, stations_at(stations), state.settings, Links.empty())
        town.scheduler = Scheduler._resume(state, policy)
        return [town.tick(), town.tick(bob="c")], policy.save()

    same = run({"b": 0, "c": 10, "d": 20, "e": 30})
    np.testing.assert_equal(run({"a": -20, "aa": -10, "b": 0, "c": 10, "d": 20}), same)


def test_a_closed_server_gets_nothing_but_may_keep_or_lose_what_it_has(name):
    class Closing(Policy):
        """Server a stops accepting and is not emptied."""

        policy, closed = load_policy(name), False

        def decide(self, plan):
            plan.accepting.base[0] = not self.closed
            self.policy.decide(plan)

    town = Town(policy=(closing := Closing()), mdp={"ms_per_km": 0})
    town.tick(ann="a")
    closing.closed = True
    assert town.tick(bob="a") == ["bob >b new"]
    assert town.tick(ann="c")[0].startswith("ann a>c")
