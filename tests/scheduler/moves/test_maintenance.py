"""Servers that drain or go down, and limits on how much moves."""

import pytest

from tests.support.worlds import Town

TIGHT = {"migrations_per_tick": 0, "migrations_per_server": 0, "cooldown_ticks": 9}


@pytest.mark.parametrize(("state", "reason"), [("draining", "drain"), ("down", "server_down")])
def test_a_server_that_goes_away_empties_and_takes_nothing_until_it_is_up(state, reason):
    town = Town()
    town.tick(ann="a", cat="c")
    town.set(a=state)
    assert town.tick(bob="a", cat="a") == [f"ann a>b {reason}", "cat c>b delay", "bob >b new"]
    assert town.tick() == []
    town.set(a="up")
    assert town.tick() == ["ann b>a delay", "bob b>a delay", "cat b>a delay"]


def test_a_draining_server_keeps_a_service_until_another_has_room():
    town = Town(memory_gb=[8, 8, 0], time={"presence_s": 120})
    town.tick(ann="a", bob="b")
    town.set(a="draining")
    town.leave("bob")
    assert (town.tick(), town.figures.served) == ([], 2)
    assert town.tick() == ["bob b> departed", "ann a>b drain"]


def test_a_drain_prefers_a_server_that_fits_but_overloads_one_if_it_must():
    town = Town()
    town.use(["ann", "bob", "cat"], cpu=[4.4, 4.4, 8])
    town.tick(ann="a", bob="a", cat="b")
    town.set(a="draining")
    assert town.tick() == ["ann a>c drain", "bob a>c drain"]
    town.set(c="draining")
    assert town.tick() == ["ann c>b drain", "bob c>b drain"]


def test_a_service_on_a_down_server_is_released_if_no_other_has_room_and_placed_again_later():
    town = Town(memory_gb=[8, 0, 0])
    town.tick(ann="a")
    town.set(a="down")
    assert (town.ticks(2), town.figures.unserved) == ([["ann a> server_down"], []], 1)
    town.set(a="up")
    assert town.tick() == ["ann >a new"]


def test_placements_releases_and_moves_off_a_down_server_ignore_the_limits():
    town = Town(limits=TIGHT, time={"presence_s": 60})
    town.tick(ann="a", bob="a", cat="c")
    town.set(a="down")
    town.leave("cat")
    assert town.tick(dan="c") == [
        "cat c> departed",
        "ann a>b server_down",
        "bob a>b server_down",
        "dan >c new",
    ]
    town.set(b="down")
    assert town.tick() == ["ann b>c server_down", "bob b>c server_down"]


def test_a_draining_server_empties_within_the_limit():
    town = Town(limits={"migrations_per_tick": 2})
    town.tick(**dict.fromkeys(["ann", "bob", "cat", "dan", "eve"], "a"))
    town.set(a="draining")
    assert [(len(town.tick()), town.figures.deferred) for _ in range(4)] == [(2, 3), (2, 1), (1, 0), (0, 0)]


def test_drains_go_first_then_the_worst_off_and_the_rest_are_counted():
    town = Town({"a": 0, "b": 10, "c": 20, "d": 30}, limits={"migrations_per_tick": 1})
    town.tick(ann="a", bob="a", zoe="d")
    town.set(d="draining")
    town.go(ann="b", bob="c")
    assert [(town.tick(), town.figures.deferred) for _ in range(3)] == [
        (["zoe d>c drain"], 2),
        (["bob a>c delay"], 1),
        (["ann a>b delay"], 0),
    ]


def test_the_limit_per_server_counts_moves_in_and_out():
    town = Town({name: 10 * i for i, name in enumerate("abcde")}, limits={"migrations_per_server": 1})
    town.tick(ann="a", bob="b", cat="d")
    assert town.tick(ann="b", bob="c", cat="e") == ["ann a>b delay", "cat d>e delay"]
    assert town.figures.deferred == 1
    assert town.tick() == ["bob b>c delay"]


@pytest.mark.parametrize("drains", [False, True])
def test_a_service_rests_after_a_migration_but_not_after_its_placement(drains):
    town = Town(limits={"cooldown_ticks": 2})
    town.tick(ann="a")
    assert town.tick(ann="b") == ["ann a>b delay"]
    town.set(b="draining" if drains else "up")
    town.go(ann="c")
    moves = [(town.tick(), town.figures.deferred) for _ in range(3)]
    assert moves == [([], 1), ([], 1), ([f"ann b>c {'drain' if drains else 'delay'}"], 0)]


def test_room_promised_to_a_deferred_move_goes_to_a_waiting_user():
    town = Town(memory_gb=[8, 8, 0], limits={"migrations_per_tick": 0})
    town.tick(ann="a")
    assert town.tick(ann="b", bob="b") == ["bob >b new"]


def test_the_limit_per_server_holds_for_moves_out_to_different_targets():
    town = Town(limits={"migrations_per_server": 1})
    town.tick(ann="a", bob="a")
    assert town.tick(ann="b", bob="c") == ["bob a>c delay"]


def test_the_last_slot_goes_to_the_worst_off_on_a_draining_server():
    town = Town(memory_gb=[16, 8, 0])
    town.tick(ann="a", bob=1)
    town.set(a="draining")
    assert town.tick() == ["bob a>b drain"]


def test_a_drain_does_not_cut_a_user_off_from_a_working_service():
    town = Town(links={"b-c": 100})
    town.tick(ann="a")
    town.set(a="draining")
    assert (town.tick(), town.figures.served) == ([], 1)
