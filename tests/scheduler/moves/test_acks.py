"""Moves that wait for the orchestrator's answer."""

from pdma_stream import Acks, Settings, simulate
from tests.support.worlds import Town, brief, random_scenario


def flying(limits=None, **options):
    """Ann's service runs on a, and has just been sent after her to b."""
    acks = {"enabled": True, "timeout_ticks": 3, "avoid_ticks": 4}
    town = Town(acks=acks, limits=limits or {}, **options)
    town.tick(ann="a")
    town.ack()
    assert town.tick(ann="b") == ["ann a>b delay"]
    return town


def test_a_service_runs_on_its_source_until_its_move_is_completed():
    town = flying()
    assert (town.figures.in_flight, town.figures.backhaul_ms, town.figures.migration_ms) == (1, 100, 0)
    town.ack()
    assert town.tick() == []
    assert (town.figures.in_flight, town.figures.backhaul_ms, town.figures.migration_ms) == (0, 0, 20)


def test_a_move_in_flight_holds_memory_on_both_servers():
    town = flying(memory_gb=[8, 8, 0])
    move = town.commands
    assert town.tick(bob="a") == []
    town.ack(commands=move)
    assert town.tick() == ["bob >a new"]


def test_a_move_in_flight_holds_cpu_on_both_servers():
    town = flying()
    town.use(["ann", "bob"], cpu=5)
    assert town.tick(bob="a") == ["bob >c new"]


def test_a_service_in_flight_gets_no_other_move():
    town = flying()
    move = town.commands
    town.set(a="draining")
    assert town.tick(ann="c") == []
    town.ack(commands=move)
    assert town.tick() == ["ann b>c delay"]


def test_a_failed_move_stays_on_its_source_and_avoids_that_target_for_a_while():
    town = flying()
    town.ack("failed")
    assert town.tick() == []
    assert (town.figures.failed, town.figures.in_flight, town.figures.backhaul_ms) == (1, 0, 100)
    assert town.ticks(4) == [[], [], [], ["ann a>b delay"]]


def test_a_failed_target_is_free_for_others_and_the_service_tries_elsewhere():
    town = flying(memory_gb=8)
    town.link({"b-c": 10})
    town.ack("failed")
    assert town.tick(bob="b") == ["ann a>c delay", "bob >b new"]


def test_a_failed_placement_is_made_elsewhere():
    town = Town(acks={"enabled": True})
    assert (town.tick(ann="a"), town.figures.unserved) == (["ann >a new"], 1)
    town.ack("failed")
    assert town.tick() == ["ann >b new"]


def test_an_unanswered_move_is_planned_again_under_a_new_id():
    town = flying(memory_gb=8)
    (first,) = town.commands
    assert town.ticks(3) == [[], [], ["ann a>b delay"]]
    assert town.figures.timed_out == 1
    assert town.commands[0].id != first.id


def test_a_timed_out_move_keeps_its_targets_memory_until_a_later_one_completes():
    town = flying(memory_gb=8)
    town.go(ann="c")
    assert town.ticks(3)[-1] == ["ann a>c delay"]
    move = town.commands
    assert town.tick(bob="b") == []
    town.ack(commands=move)
    assert town.tick() == ["bob >b new"]


def test_repeated_contradicting_and_unknown_acks_are_harmless():
    town = flying()
    move = town.commands
    for status in ("completed", "completed", "failed"):
        town.ack(status)
    town.scheduler.submit(Acks.of(id=["main-0-0", "nonsense"], status=["failed", "completed"]))
    assert (town.tick(), town.figures.failed, town.figures.backhaul_ms) == ([], 0, 0)
    assert town.tick(ann="c") == ["ann b>c delay"]
    town.ack()
    town.ack(commands=move)
    assert (town.tick(), town.figures.backhaul_ms) == ([], 0)


def test_a_late_completed_corrects_our_picture():
    town = flying()
    late = town.commands
    town.go(ann="c")
    assert town.ticks(3)[-1] == ["ann a>c delay"]
    town.ack("failed")
    town.ack(commands=late)
    assert (town.tick(), town.figures.backhaul_ms) == ([], 100)
    assert town.tick(ann="a") == ["ann b>a delay"]


def test_a_late_ack_does_not_undo_a_newer_move():
    town = flying()
    late = town.commands
    town.go(ann="c")
    town.ticks(3)
    town.ack()
    town.ack(commands=late)
    assert (town.tick(), town.figures.backhaul_ms) == ([], 0)


def test_a_user_who_leaves_in_flight_is_released_from_where_the_move_ended():
    town = flying(time={"presence_s": 60})
    move = town.commands
    town.leave("ann")
    assert town.tick(bob="c") == ["bob >c new"]
    town.ack(commands=move + town.commands)
    assert town.tick() == ["ann b> departed"]
    town.ack(commands=move)
    assert (town.tick(), town.figures.active_servers) == ([], 1)


def test_a_target_that_goes_down_is_not_waited_for():
    town = flying()
    town.link({"b-c": 10})
    town.set(b="down")
    assert town.tick() == ["ann a>c delay"]


def test_a_service_that_may_have_reached_a_down_server_is_called_back():
    town = flying(memory_gb=[8, 8, 0])
    town.set(b="down")
    assert town.tick() == ["ann b>a server_down"]
    town.ack()
    assert town.ticks(5) == [[]] * 5


def test_an_unanswered_placement_on_a_down_server_is_released_if_no_other_has_room():
    town = Town(memory_gb=[8, 0, 0], acks={"enabled": True})
    town.tick(ann="a")
    town.set(a="down")
    assert town.ticks(2) == [["ann a> server_down"], []]


def test_an_unanswered_placement_on_a_draining_server_stays_in_doubt_until_a_server_takes_it():
    town = Town(memory_gb=[8, 0, 0], acks={"enabled": True, "timeout_ticks": 1, "remember_ticks": 1})
    town.tick(zoe="a")
    town.set(a="draining")
    assert town.ticks(5) == [[]] * 5
    town.set(a="up")
    assert town.tick(ann="a") == ["zoe >a new"]


def test_a_source_that_goes_down_is_left_at_the_next_tick_unless_the_service_is_on_its_way():
    town = flying()
    move = town.commands
    town.set(a="down")
    assert town.tick() == []
    town.ack("failed", move)
    assert town.tick() == ["ann a>c server_down"]


def test_the_cool_down_starts_when_the_move_is_completed():
    town = flying({"cooldown_ticks": 2})
    move = town.commands
    town.tick(ann="c")
    town.ack(commands=move)
    assert town.ticks(3) == [[], [], ["ann b>c delay"]]


def test_with_acks_off_a_command_counts_as_done_whatever_is_answered():
    town = Town()
    town.tick(ann="a")
    town.ack("failed")
    assert (town.tick(), town.figures.served, town.figures.failed) == ([], 1, 0)


def test_a_simulation_with_acks_completes_every_move():
    ticks = list(simulate(random_scenario(0), Settings(acks={"enabled": True})))
    for tick in ticks:
        assert tick.figures.in_flight == sum(c.action != "release" for c in tick.commands)
    assert any("delay" in line for tick in ticks for line in brief(tick.commands))


def test_demand_that_is_already_leaving_makes_a_server_shed_nothing_more():
    town = flying()
    town.tick(bob="a")
    town.ack()
    town.link({"a-c": 10})
    town.use(["ann", "bob"], cpu=5)
    assert (town.tick(), town.figures.overloaded_servers) == ([], 1)


def test_a_service_that_may_have_reached_a_draining_server_is_called_back():
    town = flying(memory_gb=[8, 8, 0])
    town.set(b="draining")
    assert town.ticks(3) == [[], [], ["ann b>a drain"]]


def test_what_is_remembered_stays_bounded_when_nothing_is_ever_answered():
    town = Town(acks={"enabled": True, "timeout_ticks": 1, "remember_ticks": 3})
    town.go(ann="a")
    assert town.ticks(30) == [["ann >a new"]] * 30
    assert len(town.scheduler._state.flights.by_id) == 5
