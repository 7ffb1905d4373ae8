"""What holds in every seeded random world."""

import math
from collections import Counter

import numpy as np
import pytest

from pdma_stream import Settings, simulate
from tests.support.properties import (
    assert_commands_follow_on_and_fit_in_memory,
    assert_order_changes_nothing,
    assert_pieces_equal_the_whole,
)
from tests.support.seeds import seeds
from tests.support.transcription import Transcription
from tests.support.worlds import lines, random_scenario

SEEDS = seeds(12, quick=range(3))


def assert_transcription_agrees(world, settings, ticks=math.inf):
    plain, reasons = Transcription(world, settings), Counter()
    for number, fast in enumerate(simulate(world, settings), 1):
        slow = plain.step()
        assert slow.time == fast.figures.time
        assert slow.commands == [(c.user, c.source, c.target, c.reason) for c in fast.commands]
        np.testing.assert_allclose(fast.delays_ms, slow.delays_ms, rtol=1e-6)
        reasons.update(command.reason for command in fast.commands)
        if number == ticks:
            return reasons
    assert plain.step() is None
    return reasons


@pytest.mark.parametrize("links", ["given", "geographic", "direct"])
def test_plain_loops_give_the_same_commands_and_delays_as_the_core(links, quick):
    reasons, network = Counter(), {} if links == "given" else {"topology": links, "max_ms": 90}
    for seed in range(4 if quick else 12):
        world = random_scenario(seed, given_links=links == "given")
        reasons += assert_transcription_agrees(world, Settings(seed=seed, network=network))
    assert min(reasons[reason] for reason in ("new", "delay", "overload", "departed")) >= 10


def test_plain_loops_agree_with_the_core_on_the_start_of_the_rush_hour(real):
    rush = real.scenario("rush")
    assert assert_transcription_agrees(rush, Settings(), ticks=8)["delay"] > 100


@pytest.mark.parametrize("limits", [{}, {"migrations_per_tick": 2}], ids=["unlimited", "limited"])
@pytest.mark.parametrize("seed", SEEDS)
def test_commands_in_order_start_where_the_service_is_and_never_overcommit_memory(seed, limits):
    assert_commands_follow_on_and_fit_in_memory(seed, limits)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_order_of_events_and_of_stations_changes_nothing(seed):
    assert_order_changes_nothing(seed)


@pytest.mark.parametrize("seed", SEEDS)
def test_submitting_in_pieces_equals_submitting_whole(seed):
    assert_pieces_equal_the_whole(seed)


def test_another_seed_gives_other_commands():
    world = random_scenario(0)
    assert lines(simulate(world, Settings(seed=1))) != lines(simulate(world, Settings(seed=2)))
