"""The compiled baselines against their rules as plain loops, which search nothing cleverly."""

import numpy as np
import pytest

from pdma_stream import Policy, Settings, load_policy, simulate
from tests.scheduler.test_properties import lines, with_maintenance
from tests.support.worlds import random_scenario


def choices(plan, user):
    """Its own server first, so that it wins a tie."""
    host = plan.host[user]
    return np.array([host] * int(host >= 0 and plan.accepting[host]) + [*plan.servers_with_room(user)], int)


class Nearest(Policy):
    def decide(self, plan):
        for user in self.users(plan):
            if len(servers := choices(plan, user)):
                plan.move(user, servers[plan.km_from_user(user, servers).argmin()], "distance")

    def users(self, plan):
        return np.flatnonzero(plan.movable)


class Never(Nearest):
    def users(self, plan):
        return plan.new


class TopK(Policy):
    def decide(self, plan):
        k = max(1, round(plan.settings.top_k.share * np.count_nonzero(plan.server_mips)))
        for user in [*plan.late, *plan.new]:
            busiest = sorted(choices(plan, user), key=lambda server: (-plan.utilization[server], server))[:k]
            if busiest:
                plan.move(user, busiest[int(plan.random("top-k")[user] * len(busiest))])


class Chera(Policy):
    def decide(self, plan):
        users, station = np.flatnonzero(plan.movable), plan.station
        backhaul_ms = {user: plan.communication_ms[user] - plan.radio_ms[user] for user in users}
        sizes = {user: np.count_nonzero(station[users] == station[user]) for user in users}
        for user in sorted(users, key=lambda u: (-sizes[u], station[u], -round(backhaul_ms[u], 9))):
            staying = [plan.host[user]] if np.isfinite(backhaul_ms[user]) else []
            totals = {s: self.total_ms(plan, user, s) for s in [*staying, *plan.servers_with_room(user)]}
            if np.isfinite(min(totals.values(), default=np.inf)):
                plan.move(user, min(totals, key=totals.get), "response_time")

    def total_ms(self, plan, user, server):
        """All of the tick's delay that this choice can change."""
        host, load = plan.host.copy(), plan.load_mips.copy()
        load[host[user]] -= plan.demand_mips[user] * (host[user] >= 0)
        load[server] += plan.demand_mips[user]
        moving_ms, host[user] = 20 * (server != host[user]), server
        on = host[host >= 0]
        slowed = np.maximum(1, load[on] / plan.server_mips[on])
        computation_ms = (60_000 / plan.request_mips[host >= 0] * slowed).sum()
        return plan.backhaul.between(plan.station[user], server)[0] + moving_ms + computation_ms


PLAIN = {"nearest": Nearest, "never": Never, "top-k": TopK, "chera": Chera}


@pytest.mark.parametrize("links", ["given", "geographic", "direct"])
@pytest.mark.parametrize("name", PLAIN)
def test_the_same_commands(name, links):
    network, commands = {} if links == "given" else {"topology": links, "max_ms": 90}, 0
    for seed in range(4):
        world = with_maintenance(random_scenario(seed, ticks=15, given_links=links == "given"), seed)
        settings = Settings(seed=seed, network=network, top_k={"share": 0.3}, acks={"enabled": seed == 3})
        fast = lines(simulate(world, settings, load_policy(name)))
        assert fast == lines(simulate(world, settings, PLAIN[name]()))
        commands += sum(len(tick) for tick, _ in fast)
    assert commands > 50
