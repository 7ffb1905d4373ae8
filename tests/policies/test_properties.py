"""The core's seeded properties, with each baseline standing in for the default policy."""

import pytest

from pdma_stream.policies import BUILT_IN
from tests.support.properties import (
    assert_commands_follow_on_and_fit_in_memory,
    assert_order_changes_nothing,
    assert_pieces_equal_the_whole,
)
from tests.support.seeds import seeds

pytestmark = pytest.mark.parametrize("seed", seeds(3, quick=[1]))


@pytest.fixture(autouse=True, params=[name for name in BUILT_IN if name != "pdma"])
def _as_the_default(request, monkeypatch):
    monkeypatch.setitem(BUILT_IN, "pdma", BUILT_IN[request.param])


@pytest.mark.parametrize("limits", [{}, {"migrations_per_tick": 2}], ids=["unlimited", "limited"])
def test_memory_is_never_overcommitted(seed, limits):
    assert_commands_follow_on_and_fit_in_memory(seed, limits)


def test_order_changes_nothing(seed):
    assert_order_changes_nothing(seed)


def test_pieces_equal_the_whole(seed):
    assert_pieces_equal_the_whole(seed)
