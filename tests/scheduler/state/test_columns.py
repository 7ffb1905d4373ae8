"""A user's column needs only its declaration to be stored, renumbered and handed over."""

import numpy as np
import pytest

from pdma_stream import Links, Settings
from pdma_stream.arrays import NONE
from pdma_stream.scheduler.state import snapshot
from pdma_stream.scheduler.state.columns import COLUMNS, Column, Holds
from pdma_stream.service.log.packing import pack, unpack
from tests.support.worlds import Town, stations_at


@pytest.fixture(autouse=True)
def _a_new_column(monkeypatch):
    monkeypatch.setitem(COLUMNS, "favourite", Column(NONE, Holds.STATION))


def favourite(state):
    return state.network.name(state.users.favourite[state.users.row_of["ann"]])


def test_it_is_stored_only_once_it_is_used():
    town = Town()
    town.tick(ann="a")
    state = town.scheduler._state
    assert "favourite" not in snapshot.save(state)["users"]
    assert favourite(snapshot.restore(unpack(pack(snapshot.save(state))))) is None
    state.users.favourite[0] = state.network.index_of["c"]
    assert favourite(snapshot.restore(unpack(pack(snapshot.save(state))))) == "c"


def test_it_follows_its_station_to_a_new_index():
    town = Town()
    town.tick(ann="a")
    state = town.scheduler._state
    state.users.favourite[0] = state.network.index_of["c"]
    assert (
        favourite(snapshot.reconfigured(state, stations_at({"a": 0, "c": 20}), Settings(), Links.empty()))
        == "c"
    )


def test_it_is_handed_over_with_its_user():
    town = Town(region=["west", "west", "east"])
    town.tick(ann="a")
    west, east = (town.scheduler._all_regions.regions[name].state for name in ("west", "east"))
    west.users.favourite[0] = west.network.index_of["b"]
    town.go(ann="c")
    town.ticks(3)
    assert "ann" not in west.users.row_of
    assert favourite(east) == "b"


def test_an_older_checkpoint_gets_a_new_columns_initial_values(monkeypatch):
    town = Town()
    town.tick(ann="a")
    older = pack(snapshot.save(town.scheduler._state))
    monkeypatch.setitem(COLUMNS, "credit", Column(initial=lambda settings, keys: np.full(len(keys), 2.5)))
    assert snapshot.restore(unpack(older)).users.credit.tolist() == [2.5]


def test_every_date_and_default_names_a_column():
    named = {name for column in COLUMNS.values() for name in (column.dated_by, column.defaults_to) if name}
    assert named <= COLUMNS.keys()
