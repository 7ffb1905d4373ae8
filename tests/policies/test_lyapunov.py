"""The virtual queue, the price that it sets, and the budget that it keeps."""

import numpy as np
import pytest

from pdma_stream import Settings, simulate
from pdma_stream.policies.lyapunov import ROUNDS, Lyapunov
from tests.support.plain_policies import Chera
from tests.support.worlds import Town, lines, random_scenario


def town_of(km_per_user_hour, v=1, **layout):
    policy = Lyapunov()
    return Town(policy=policy, lyapunov={"km_per_user_hour": km_per_user_hour, "v": v}, **layout), policy


def test_the_queue_gains_the_cost_loses_the_budget_and_stops_at_zero():
    town, policy = town_of(120)  # 2 km a tick for each of the two who are covered.
    town.tick(ann="a", bob="a", far=500)
    assert town.tick(ann="b") == ["ann a>b budgeted_delay"]
    queue = []
    for _ in range(4):
        town.tick()
        queue.append(policy.queue_km)
    assert queue == pytest.approx([6, 2, 0, 0])


@pytest.mark.parametrize(("v", "moves"), [(0.62, []), (0.63, ["ann b>c budgeted_delay"])])
def test_a_km_costs_the_queue_over_v(v, moves):
    """The move saves 100 − 20 ms, and costs 10 km × 10 km / (2 users × v): even at v = 0.625."""
    town, _ = town_of(0, v)
    town.tick(ann="a", bob="a")
    town.tick(ann="b")
    assert town.tick(ann="c") == moves


def test_a_drain_counts_and_a_move_that_is_put_off_does_not():
    town, policy = town_of(0, limits={"migrations_per_tick": 1})
    town.tick(ann="a", bob="b")
    town.set(a="draining")
    assert town.tick(bob="c") == ["ann a>b drain"]
    town.tick()
    assert policy.queue_km == pytest.approx(10)


def test_a_later_round_takes_the_room_that_an_earlier_one_freed():
    town, _ = town_of(0, memory_gb=8)
    town.tick(ann="a", bob="b")
    assert town.tick(ann="b", bob="c") == ["bob b>c budgeted_delay", "ann a>b budgeted_delay"]


def test_the_budget_is_kept_in_the_long_run():
    """Following every step would take about 52 km for each user-hour."""
    budget = 12
    rng, road = np.random.default_rng(0), {f"s{index}": 1.5 * index for index in range(8)}
    town, policy = town_of(budget, v=0.03, km=road)
    places, km = rng.integers(0, 8, 20), 0
    for _ in range(600):
        places = np.clip(places + rng.integers(-1, 2, 20), 0, 7)
        town.tick(**{f"u{user}": f"s{place}" for user, place in enumerate(places)})
        km += sum(command.distance_km or 0 for command in town.commands)
    town.tick()
    assert km <= budget * 20 * 10 + policy.queue_km + 1e-6
    assert km / (20 * 10) == pytest.approx(budget, rel=0.05)


class Plain(Chera):
    """Tries every server in every round, and adds up its own queue."""

    queue_km = 0

    def decide(self, plan):
        settings, covered = plan.settings.lyapunov, np.count_nonzero(plan.station >= 0)
        price, origin = self.queue_km / (settings.v * max(covered, 1)), plan.host.copy()
        backhaul_ms = {u: plan.communication_ms[u] - plan.radio_ms[u] for u in np.flatnonzero(plan.movable)}
        users = sorted(backhaul_ms, key=lambda user: (plan.station[user], -round(backhaul_ms[user], 9)))
        for user in users * ROUNDS:
            if plan.movable[user]:
                host, servers = plan.host[user], plan.servers_with_room(user)
                servers = np.array([host] * int(np.isfinite(backhaul_ms[user])) + [*servers], int)
                totals = [self.total_ms(plan, user, server) for server in servers]
                totals += price * plan.km_between(np.array([host]), servers) * (host >= 0)
                if np.isfinite(totals.min(initial=np.inf)):
                    plan.move(user, servers[totals.argmin()], "budgeted_delay")
        km = plan.km_between(origin[origin >= 0], plan.host[origin >= 0]).sum()
        self.queue_km = max(self.queue_km + km - settings.km_per_user_hour * covered / 60, 0)


@pytest.mark.parametrize("links", ["given", "geographic", "direct"])
def test_plain_loops_give_the_same_commands(links):
    network, migrations = {} if links == "given" else {"topology": links, "max_ms": 90}, 0
    for seed in range(3):
        world = random_scenario(seed, ticks=12, given_links=links == "given")
        settings = Settings(seed=seed, network=network)
        fast = lines(simulate(world, settings, Lyapunov()))
        assert fast == lines(simulate(world, settings, Plain()))
        migrations += str(fast).count("budgeted_delay")
    assert migrations > 20
