"""The policies' compiled loops, the figures and the bound all get their answers from `Costs`."""

import numpy as np
import pytest

from pdma_stream import Scenario, Settings, load_policy
from pdma_stream.scheduler.costs import Costs
from pdma_stream.study.bound_visits import VisitLog
from tests.support.worlds import START, Town, positions_at, stations_at


def with_migrations_of(monkeypatch, ms):
    usual = Costs.move_ms
    monkeypatch.setattr(Costs, "move_ms", lambda *given: np.full_like(usual(*given), ms))


@pytest.mark.parametrize("policy", ["chera", "lookahead", "lyapunov", "mdp"])
@pytest.mark.parametrize(("migration_ms", "moves"), [(20.0, 1), (1e6, 0)])
def test_a_policy_that_weighs_a_move_takes_its_delay_from_there(monkeypatch, policy, migration_ms, moves):
    with_migrations_of(monkeypatch, migration_ms)
    town = Town(policy=policy, km={"a": 0, "b": 3}, links={"a-b": 500})
    town.report(ann="a")
    town.tick(ann="a")
    assert len(town.tick(ann="b")) == moves


def test_the_figures_and_the_bound_do_too(monkeypatch):
    with_migrations_of(monkeypatch, 777.0)
    fixes = [positions_at(START + 60 * minute, {"ann": km}) for minute, km in enumerate([0, 10])]
    scenario, log = Scenario(stations_at({"a": 0, "b": 10}), fixes[0].concat(fixes)), VisitLog()
    ticks = list(log.simulate(scenario, Settings(), load_policy("nearest")))
    assert [tick.figures.migration_ms for tick in ticks] == [0, 777]
    assert log.visits().migration_ms.tolist() == [0, 777]
