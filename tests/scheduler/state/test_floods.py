"""Utilization of ids that have no position, and traces of any length."""

import numpy as np
import pytest

from pdma_stream import Policy, Positions, Scenario, Settings, Utilization, simulate
from pdma_stream.scheduler.state import early_reports, users
from tests.support.seeds import seeds
from tests.support.work import lines_run
from tests.support.worlds import START, Town, lines, random_scenario, stations_at, with_needs


class Onlooker(Policy):
    """It shares its notes with its copies in other regions."""

    def __init__(self):
        self.sizes, self.most_rows = {}, 0

    def __deepcopy__(self, memo):
        return self

    def decide(self, plan):
        self.most_rows = max(self.most_rows, len(plan.user_ids))
        self.sizes |= dict(zip(plan.user_ids[plan.covered], plan.request_mips[plan.covered], strict=True))


def flood(town, name, count):
    town.scheduler.submit(
        Utilization.of(time=town.now, user=[f"{name}{n}" for n in range(count)], cpu=1, mips=7)
    )


@pytest.mark.parametrize("region", [None, ["w", "e", "e"]])
def test_a_flood_of_ids_takes_no_rows_and_each_report_still_counts_once_its_user_comes(region):
    town = Town(policy=(seen := Onlooker()), region=region, time={"forget_s": 900})
    flood(town, "id", 50_000)
    town.tick(u="a")
    town.tick(id123="c")
    assert (seen.most_rows <= 2, seen.sizes["id123"]) == (True, 7)
    town.ticks(15)
    town.tick(id124="c")
    assert seen.sizes["id124"] != 7


def test_beyond_their_limit_the_earliest_and_the_latest_stay(monkeypatch):
    monkeypatch.setattr(early_reports, "MOST_IDS", 20)
    monkeypatch.setattr(users, "MOST_ROWS_FOR_REPORTS_ALONE", 0)
    town = Town(policy=(seen := Onlooker()))
    for name, count in {"early": 10, "flood": 500, "late": 10}.items():
        flood(town, name, count)
        town.tick(u="a")
    town.tick(early9="a", flood9="a", late9="a")
    assert [user for user, mips in seen.sizes.items() if mips == 7] == ["early9", "late9"]


@pytest.mark.parametrize("seed", seeds(6, quick=[0, 1]))
def test_doing_without_rows_changes_no_result(monkeypatch, seed):
    world, settings = (
        with_needs(random_scenario(seed), seed, regions=1 + seed % 2),
        Settings(time={"forget_s": 700}),
    )
    world = Scenario(world.stations, world.positions, world.utilization, world.links)
    with_rows = lines(simulate(world, settings))
    monkeypatch.setattr(users, "MOST_ROWS_FOR_REPORTS_ALONE", 0)
    assert lines(simulate(world, settings)) == with_rows


@pytest.mark.parametrize("region", [None, ["w", "e"]])
def test_a_tick_does_no_more_work_in_a_longer_trace(region):
    def work(minutes):
        fixes = Positions.of(time=START + 60 * np.arange(minutes), user="u", station="a")
        ticks = simulate(Scenario(stations_at({"a": 0, "b": 1}, region=region), fixes))
        for _ in range(4):
            next(ticks)
        return lines_run(lambda: next(ticks))

    assert work(5000) == work(10)
