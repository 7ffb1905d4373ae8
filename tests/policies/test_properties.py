"""The core's seeded properties, with each baseline standing in for the default policy."""

import pytest

from pdma_stream.policies import BUILT_IN
from tests.scheduler import test_properties as core

pytestmark = pytest.mark.parametrize("seed", range(3))


@pytest.fixture(autouse=True, params=[name for name in BUILT_IN if name != "pdma"])
def _as_the_default(request, monkeypatch):
    monkeypatch.setitem(BUILT_IN, "pdma", BUILT_IN[request.param])


@pytest.mark.parametrize("limits", [{}, {"migrations_per_tick": 2}], ids=["unlimited", "limited"])
def test_memory_is_never_overcommitted(seed, limits):
    core.test_commands_in_order_start_where_the_service_is_and_never_overcommit_memory(seed, limits)


def test_order_changes_nothing(seed):
    core.test_the_order_of_events_and_of_stations_changes_nothing(seed)


def test_pieces_equal_the_whole(seed):
    core.test_submitting_in_pieces_equals_submitting_whole(seed)
