"""Each rung of Algorithm 1, and both steps of Algorithm 2.

A server at x = 0.6 wins every trial and one at x = 0 none, so these cases need no luck.
"""

from collections import Counter

import pytest

from tests.support.worlds import Town

FOUR = {"a": 0, "b": 10, "c": 20, "d": 30}
SURE, IDLE, FULL = 0.6, 0, 0.88


def town_with(loads, from_a, **options):
    """A resident holds each named server at its load. Then the links from a are set."""
    town = Town(FOUR, {"a-b": 500, "a-c": 500, "a-d": 500}, **options)
    for server, x in loads.items():
        town.use(f"on-{server}", cpu=x, mips=10_000)
    town.tick(**{f"on-{server}": server for server in loads})
    town.link({f"a-{server}": ms for server, ms in from_a.items()})
    town.use("ann", cpu=0.5, mips=1000)
    return town


def test_rung_1_the_nearest_winner_beats_an_empty_server_and_a_faster_winner():
    town = town_with({"b": IDLE, "c": SURE, "d": SURE}, {"b": 10, "c": 60, "d": 20})
    assert town.tick(ann="a") == ["ann >c new"]


def test_rung_1_passes_over_a_winner_out_of_reach():
    town = town_with({"c": SURE, "d": SURE}, {"c": 74.9, "d": 74.7})  # The radio adds 0.264 ms.
    assert town.tick(ann="a") == ["ann >d new"]


@pytest.mark.parametrize(("cpu", "gb", "server"), [(2.9, 72, "b"), (3.1, 72, "a"), (2.9, 73, "a")])
def test_rung_1_passes_over_a_winner_without_cpu_or_memory(cpu, gb, server):
    town = town_with({"b": SURE}, {"b": 10})
    town.use("ann", cpu, memory_gb=gb)
    assert town.tick(ann="a") == [f"ann >{server} new"]


@pytest.mark.parametrize(("x", "chance"), [(0.3, 0.5), (0.15, 0.156)])
def test_rung_1_trials_are_won_as_often_as_eq_7_says(x, chance):
    town, crowd = town_with({"b": x}, {"b": 10}), [f"u{index}" for index in range(2000)]
    town.use(crowd, cpu=0, memory_gb=0)
    town.tick(**dict.fromkeys(crowd, "a"))
    assert Counter(c.target for c in town.commands)["b"] / 2000 == pytest.approx(chance, abs=0.035)


def test_rung_2_the_nearest_empty_server_beats_a_nearer_loser():
    town = town_with({"a": IDLE, "b": IDLE}, {"b": 10, "c": 60, "d": 20})
    assert town.tick(ann="a") == ["ann >c new"]


def test_rung_3_the_nearest_in_reach_that_fits():
    town = town_with({"a": FULL, "b": IDLE, "c": IDLE}, {"b": 60, "c": 10})
    assert town.tick(ann="a") == ["ann >b new"]


def test_nearest_is_measured_from_the_server_once_there_is_one():
    town = Town(FOUR, {"a-b": 10, "a-c": 60, "a-d": 500})
    town.tick(ann="d")
    assert town.tick(ann="a") == ["ann d>c delay"]


def test_rung_4_a_new_service_takes_the_fitting_server_with_the_least_delay():
    town = town_with({"a": FULL, "b": FULL}, {"b": 80, "c": 200, "d": 100})
    assert town.tick(ann="a") == ["ann >d new"]


@pytest.mark.parametrize(("ms", "commands"), [(99, ["ann d>c delay"]), (100, []), (101, [])])
def test_rung_4_a_late_service_moves_only_if_that_beats_staying(ms, commands):
    town = town_with({"a": FULL}, {"c": ms, "d": 100})
    town.tick(ann="d")
    assert town.tick(ann="a") == commands


def test_rung_5_a_new_service_that_fits_nowhere_takes_the_least_delay_with_memory():
    town = town_with(dict.fromkeys(FOUR, FULL), {"b": 90, "c": 80}, memory_gb=[8, 80, 80, 80])
    assert town.tick(ann="a") == ["ann >c new"]


@pytest.mark.parametrize(("ms", "commands"), [(74.99, []), (75, ["ann b>a delay"])])
def test_step_1_moves_a_service_from_the_threshold_on(ms, commands):
    town = Town(links={"a-b": ms}, delay={"task_bits": 0})
    town.tick(ann="b")
    assert town.tick(ann="a") == commands


def test_step_1_lifts_the_demand_of_all_late_services_first_so_two_can_swap():
    town = Town()
    town.use(["ann", "bob"], cpu=0.8, mips=10_000)
    town.tick(ann="a", bob="b")
    assert sorted(town.tick(ann="b", bob="a")) == ["ann a>b delay", "bob b>a delay"]


def test_step_1_assigns_late_services_before_new_ones():
    town = Town(memory_gb=8)
    town.tick(zoe="a")
    assert town.tick(zoe="c", ann="c") == ["zoe a>c delay", "ann >b new"]


def test_step_2_gives_up_the_highest_demands_until_the_overload_ends():
    town = Town()
    town.tick(**dict.fromkeys(["ann", "bob", "cat", "dan", "eve"], "a"))
    town.link({"a-b": 10})
    town.use(["ann", "bob", "cat", "dan", "eve"], cpu=[2.4, 3.1, 2.5, 3.2, 2.6])  # 1.38, 1.06, 0.75
    assert town.tick() == ["dan a>b overload", "bob a>b overload"]
    assert town.figures.overloaded_servers == 0


def test_step_2_does_not_move_a_service_that_step_1_just_moved():
    town = Town(servers={"overload_threshold": 0.01}, pdma={"beta": 0.001})
    town.tick(ann="a")
    assert town.tick(ann="b") == ["ann a>b delay"]
    assert town.figures.overloaded_servers == 1


@pytest.mark.parametrize(("x", "chance"), [(0.9, 0), (0.90625, 0.5), (0.95, 0.84), (1, 1)])
def test_step_2_trials_are_won_as_often_as_eq_9_says(x, chance):
    names = [f"s{index}" for index in range(600)]
    km = {name: 5 * index for index, name in enumerate(["spare", *names])}
    town = Town(km, {f"spare-{name}": 70 for name in names}, [1e9] + [10_000] * 600, [0] + [8] * 600)
    town.use(names, cpu=0, memory_gb=8)
    town.tick(**{name: name for name in names})
    town.use(names, cpu=x, mips=10_000, memory_gb=0)
    assert len(town.tick()) / 600 == pytest.approx(chance, abs=0.06 if 0 < chance < 1 else 0)
