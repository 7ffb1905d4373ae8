"""What a rollback writes has the fields of the samples that format 2's release stored."""

import struct
import zlib
from pathlib import Path

import pytest

from pdma_stream import Controls, InputError, ServerStates, Services
from pdma_stream.service.log.packing import unpack
from pdma_stream.service.log.single_region import SingleRegionMachine
from pdma_stream.service.recovery.format_2 import check_fits, in_format_2, what_is_lost
from tests.support.logs import Logs
from tests.support.worlds import links_of, stations_at, with_cloud

STORED = Path(__file__).with_name("stored")


def fields_of(saved):
    state = saved["state"]
    tables = {name: set(state[name]) for name in ("stations", "servers", "power", "links")}
    sections = {name: set(value) for name, value in state["settings"].items() if isinstance(value, dict)}
    return set(saved), set(state), tables, sections


def machine_with_all_that_is_new():
    settings = {"migration": {"setup_s": 600}, "servers": {"max_down_share": 0.9}}
    logs = Logs(stations_at({"a": 0, "b": 10, "c": 20}), **settings)
    logs.send(links_of({"a-b": 100, "b-c": 100}))
    logs.tick({"ann": "a"})
    logs.tick({"ann": "b"})
    logs.send(Controls.of(time=[logs.now, logs.now + 900], action=["freeze", "resume"]))
    logs.send(Services.of(time=logs.now + 900, user="ann", state_gb=1, priority=2))
    states = {
        "server": ["a", "c", "c"],
        "state": ["cordoned", "down", "up"],
        "by_orchestrator": [None, True, None],
    }
    logs.send(ServerStates.of(time=[logs.now, logs.now, logs.now + 1], **states))
    logs.tick({"ann": "b"})
    return logs.regions[0]


def test_it_has_the_released_fields_and_no_others():
    written = in_format_2(machine_with_all_that_is_new())
    sample = unpack(zlib.decompress((STORED / "format-2-servers.bin").read_bytes()))["checkpoint"].tobytes()
    assert struct.unpack_from("<I", written) == struct.unpack_from("<I", sample) == (2,)
    assert fields_of(unpack(written)) == fields_of(unpack(sample))
    assert {name: set(columns) for name, columns in unpack(written)["state"]["inbox"].items()} == {
        "services": {"time", "user", "max_delay_ms", "priority", "pinned", "zones", "session"}
    }


def test_a_move_under_way_counts_as_done_and_the_graver_state_stands():
    state = SingleRegionMachine(unpack(in_format_2(machine_with_all_that_is_new()))).state
    assert (state.users.host.tolist(), state.users.target.tolist()) == ([1], [-1])
    assert sorted(set(state.network.standing_states().state.tolist())) == ["down", "up"]
    assert state.network.down_share == 1 / 3


def test_the_operator_is_told_what_is_lost_and_a_cloud_is_refused():
    settings, freeze = what_is_lost(machine_with_all_that_is_new().state)
    assert settings.endswith("without them: migration.setup_s, servers.max_down_share")
    assert "knows no freeze" in freeze
    with pytest.raises(InputError, match="format 2 has no cloud; drain 'sky'"):
        check_fits(Logs(with_cloud(stations_at({"a": 0}))).regions[0].state)
