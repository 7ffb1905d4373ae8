"""`input.max_users`: who counts, and who is refused."""

import pytest

from pdma_stream import Placements, Positions, Services, Utilization
from pdma_stream.service.log.records import Close
from tests.support.logs import Logs
from tests.support.worlds import stations_at

KM = {"a": 0, "b": 10, "c": 20, "d": 30}


def names(prefix, count):
    return [f"{prefix}{number}" for number in range(count)]


def placed(commands):
    return {command.user for command in commands if command.action == "place"}


@pytest.fixture(params=[None, list("wxyz")], ids=["one region", "four regions"])
def logs(request):
    return Logs(stations_at(KM, mips=1e6, memory_gb=1e5, region=request.param), max_users=400)


def test_users_are_admitted_in_order_and_the_others_are_named_and_counted():
    logs = Logs(stations_at(KM), max_users=2)
    logs.tick({"old": "a"})
    logs.send(Positions.of(time=logs.now, user=["new", "extra", "old", "new"], station="a"))
    assert placed(logs.tick()) == {"new"}
    assert logs.refused == [("positions/0", 2)]
    totals = logs.router(0).totals
    assert (totals.rejected, totals.events["positions"]) == ({"too_many_users": 1}, 4)


@pytest.mark.parametrize("errors_s", [[1e8], [1e8, -1e8]])
def test_clocks_that_are_years_off_do_not_lift_the_limit_in_a_replay(errors_s):
    logs = Logs(stations_at(KM, mips=1e6, memory_gb=1e5), max_users=10)
    times = [logs.now + error_s for error_s in [0] * 100 + errors_s]
    logs.send(Positions.of(time=times, user=names("u", len(times)), station="a"))
    logs.append(Close(logs.now + 60, 0))
    assert placed(logs.settle()) & set(names("u", 100)) == set(names("u", 10))


def test_a_flood_of_positions_never_displaces_a_known_user(logs):
    sound = dict.fromkeys(names("u", 50), "a")
    logs.tick(sound)
    for number in range(12):
        logs.report(dict.fromkeys(names(f"flood{number}-", 300), "d"))
        assert not {c.user for c in logs.tick(sound) if c.action == "release"} & sound.keys()
    assert sum(len(logs.router(number).state.users) for number in range(logs.count)) <= 600
    assert all(logs.explain(user)["status"] == "served" for user in sound)


@pytest.mark.parametrize(
    ("kind", "fields"),
    [(Utilization, {"cpu": 1}), (Services, {"priority": 1}), (Placements, {"server": None})],
)
def test_ids_without_a_position_crowd_out_no_user(logs, kind, fields):
    logs.send(Services.of(time=logs.now, user="early", priority=7))
    for number in range(2):
        logs.send(kind.of(time=logs.now, user=names(f"flood{number}-", 2000), **fields))
        logs.tick({"first": "a"})
    assert bool(logs.refused) == (kind is not Utilization)
    sound = dict.fromkeys([*names("u", 300), "early"], "a")
    assert placed(logs.tick(sound)) == sound.keys()
    assert logs.explain("early")["priority"] == 7


@pytest.mark.parametrize("is_live", [True, False], ids=["live", "replay"])
def test_users_that_are_long_forgotten_do_not_count_though_no_tick_has_run_since(logs, is_live):
    def close():
        logs.now += 60
        for number in range(logs.count):
            logs.append(Close(logs.now, number, logs.now + 1 if is_live else None))
        return logs.settle()

    logs.report(dict.fromkeys(names("old", 1000), "a"))
    close()
    assert logs.refused
    logs.now += 8 * 86_400
    if is_live:
        close()
    logs.report(new := dict.fromkeys(names("new", 100), "a"))
    assert placed(close()) == new.keys()
