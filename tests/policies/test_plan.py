"""What a policy can ask of its plan, and what it can tell it."""

import numpy as np
import pytest

from pdma_stream import Policy
from pdma_stream.policies import BUILT_IN
from pdma_stream.service.api.user_view import user_view
from tests.support.worlds import Town

A, B, C = range(3)
ANN, BOB = range(2)


class Scripted(Policy):
    """Does whatever the test has last put in `act`. All regions share the one script."""

    def __init__(self):
        self.act = lambda plan: None

    def decide(self, plan):
        self.act(plan)

    def __deepcopy__(self, memo):
        return self


def with_ann_on_a(**options):
    policy = Scripted()
    town = Town(policy=policy, **options)
    town.report(ann="a")
    town.tick(ann="a")
    return town, policy


def in_a_tick(question, **options):
    """Ann's service of 1,000 MIPS and 8 GB runs on a, and she has gone to b."""
    town, policy = with_ann_on_a(**options)
    answers = []
    policy.act = lambda plan: answers.append(question(plan))
    town.use("ann", cpu=1)
    town.tick(ann="b")
    return answers[0]


def explained(town, user="ann"):
    regions = town.scheduler._all_regions
    states = [region.state for region in regions.regions.values()] if regions else [town.scheduler._state]
    view = next(filter(None, (user_view(state, user) for state in states)))
    return view["held_by"], view["why_not_moved"]


def test_an_estimate_by_hand():
    estimate, radio_ms = in_a_tick(
        lambda plan: (plan.estimate(ANN, [A, B, C]), plan.radio_ms[ANN]), mips=[2000, 4000, 500]
    )
    assert estimate.communication_ms == pytest.approx(radio_ms + np.array([100, 0, 100]))
    assert estimate.utilization == pytest.approx([0.5, 0.25, 2])
    # The task takes 60 ms, or twice that on c. A migration adds 20.
    assert estimate.delay_ms == pytest.approx(radio_ms + np.array([100 + 60, 60 + 20, 100 + 120 + 20]))
    assert estimate.migration_km == pytest.approx([0, 10, 20])
    assert estimate.free_gb == pytest.approx([72, 72, 72])


def test_the_estimate_is_what_the_tick_then_measures():
    town, policy = with_ann_on_a()
    estimates = []
    policy.act = lambda plan: (estimates.append(plan.estimate(ANN, C)), plan.move(ANN, C))
    town.tick(ann="b")
    assert town.figures.delay_ms == pytest.approx(estimates[0].delay_ms[0])
    assert town.figures.migration_km == pytest.approx(estimates[0].migration_km[0])


def test_a_station_without_a_server_has_no_finite_delay():
    assert in_a_tick(lambda plan: plan.estimate(ANN, C).delay_ms, mips=[2000, 2000, 0]) == [np.inf]


def test_fits_agrees_with_the_list_of_servers_with_room():
    def ask(plan):
        return [[plan.fits(ANN, server, most) for server in (A, B, C)] for most in (np.inf, 0.9)], [
            plan.servers_with_room(ANN, most).tolist() for most in (np.inf, 0.9)
        ]

    assert in_a_tick(ask, mips=[2000, 4000, 500]) == (
        [[False, True, True], [False, True, False]],
        [[B, C], [B]],
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda plan: plan.estimate(ANN, [3]),
        lambda plan: plan.estimate(ANN, -1),
        lambda plan: plan.estimate(1, A),
        lambda plan: plan.estimate(-1, A),
        lambda plan: plan.fits(-1, B),
        lambda plan: plan.fits(ANN, 3),
        lambda plan: plan.reserve(ANN, -1),
        lambda plan: plan.reserve(ANN, B, victim=7),
        lambda plan: plan.stay(-1, "why"),
        lambda plan: plan.stay(1, "why"),
        lambda plan: plan.stay([True, False], "why"),
        lambda plan: plan.backhaul.connects(A, [-1]),
    ],
)
def test_a_wrong_index_is_refused(call):
    with pytest.raises(IndexError):
        in_a_tick(call)


@pytest.mark.parametrize("reason", ["", "two\nlines", "x" * 201])
def test_a_reason_to_stay_is_one_short_line(reason):
    with pytest.raises(ValueError, match="1 to 200 printable characters"):
        in_a_tick(lambda plan: plan.stay(ANN, reason))


@pytest.mark.parametrize("region", [None, ["west", "west", "east"]])
def test_explain_gives_the_policys_own_reason_for_one_tick(region):
    town, policy = with_ann_on_a(region=region)
    policy.act = lambda plan: plan.stay(plan.late, "it is lunchtime")
    town.tick(ann="b")
    assert explained(town) == ("policy", "it is lunchtime")
    policy.act = lambda plan: None
    town.tick()
    assert explained(town) == ("policy", "the policy did not move it")


def test_a_lack_of_room_does_not_hide_the_policys_reason():
    town, policy = with_ann_on_a(memory_gb=[8, 0, 0])
    policy.act = lambda plan: plan.stay(plan.late, "it is lunchtime")
    town.tick(ann="b")
    no_room = "no other server of its region that is up has the memory for it"
    assert explained(town) == ("no_room", f"{no_room}; it is lunchtime")


def test_a_reason_for_a_service_that_is_on_time_is_shown_unless_it_then_moved():
    town, policy = with_ann_on_a(links={"a-b": 1, "b-c": 1})
    policy.act = lambda plan: plan.stay(ANN, "it is lunchtime")
    town.tick()
    assert explained(town) == ("policy", "it is lunchtime")
    policy.act = lambda plan: (plan.stay(ANN, "it is lunchtime"), plan.move(ANN, B))
    town.tick()
    assert explained(town) == (None, None)


def test_zones_that_narrow_the_choice_are_told_beside_the_policys_reason():
    town, policy = with_ann_on_a(zone=list("xxy"))
    policy.act = lambda plan: plan.stay(plan.late, "it is lunchtime")
    town.need("ann", zones="x")
    town.tick(ann="b")
    assert explained(town) == ("zones", "its zones limit where it can go; it is lunchtime")


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_policy_says_why_it_leaves_a_late_service(name):
    town = Town(
        policy=name, km={"a": 0, "b": 10, "c": 200}, links={"a-b": 100, "b-c": 500}, mips=[1e5, 0, 1e4]
    )
    town.report(ann="a")
    town.tick(ann="a")
    assert town.tick(ann="b") == []
    word, sentence = explained(town)
    assert word == "policy"
    assert sentence != "the policy did not move it"


def test_a_mask_selects_as_indices_do():
    def ask(plan):
        only_c = np.array([False, False, True])
        return plan.estimate(ANN, only_c).migration_km.round().tolist(), plan.by_priority(
            plan.movable
        ).tolist()

    assert in_a_tick(ask) == ([20], [ANN])


@pytest.mark.parametrize("name", ["pdma", "nearest"])
def test_a_reason_does_not_deny_the_room_outside_the_services_zones(name):
    town = Town(policy=name, zone=list("xyy"))
    town.need("ann", zones="x")
    town.tick(ann="a")
    town.tick(ann="b")
    word, sentence = explained(town)
    assert word == "zones"
    assert "allowed server" in sentence


def test_no_reservation_is_made_outside_the_services_zones():
    town, policy = with_ann_on_a(zone=list("xyx"))
    answers = []
    policy.act = lambda plan: answers.extend([plan.reserve(ANN, B), plan.reserve(ANN, C)])
    town.need("ann", zones="x")
    town.tick(ann="b")
    assert answers == [False, True]


def test_a_reservation_holds_memory_against_others_and_lapses_unless_renewed():
    town, policy = with_ann_on_a(memory_gb=[8, 8, 0])
    answers = []

    def reserve(plan):
        answers.extend([plan.reserve(ANN, A), plan.reserve(ANN, B), plan.reserve(ANN, B)])
        plan.move(BOB, B)

    policy.act = reserve
    assert town.tick(ann="b", bob="b") == []
    assert answers == [False, True, False]
    assert explained(town)[0] == "making_room"
    policy.act = lambda plan: (answers.append(plan.reserved_on[ANN]), plan.move(BOB, B))
    assert town.ticks(2) == [[], ["bob >b new"]]
    assert answers[3:] == [B, -1]
