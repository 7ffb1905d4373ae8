"""The region as a function of its log: checkpoints, repeats, and changes of configuration."""

import math
import struct
from dataclasses import replace

import numpy as np
import pytest

from pdma_stream import Acks, Links, Positions, Settings, Stations, Utilization
from pdma_stream.errors import StateError
from pdma_stream.service.api.user_view import user_view
from pdma_stream.service.log import records
from pdma_stream.service.log.packing import pack, unpack
from pdma_stream.service.log.records import Batch, Close, Configuration
from pdma_stream.service.log.single_region import SingleRegionMachine
from pdma_stream.traces.city import generate_city
from tests.support.logs import batch

LINE = Stations.of(id=["a", "b", "c"], lat=0, lon=[0, 0.02, 0.04])


def configuration(stations=LINE, links=None, **settings):
    return Configuration(stations, Settings(**settings), links or Links.empty())


class Log:
    def __init__(self, *first, restarts=False):
        self.region, self.restarts, self._offsets = SingleRegionMachine(), restarts, {}
        self.append(*first)

    def append(self, *entries):
        commands = []
        for entry in entries:
            if not isinstance(entry, Batch | Close | Configuration):
                entry = batch(entry, self._offsets.get(entry.name, 0))
                self._offsets[entry.events.name] = entry.end.offset
            for message in records.encode(entry):
                commands += [c for t in self.region.apply(self.region.offset, message) for c in t.commands]
                if self.restarts:
                    self.region = SingleRegionMachine(unpack(self.region.save()))
        return commands

    def tick(self, time, lon=0):
        commands = self.append(Positions.of(time=time - 1, user="u", lat=0, lon=lon), Close(time))
        return [(c.action, c.source, c.target, c.reason) for c in commands]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "acks": {"enabled": True, "timeout_ticks": 2},
            "limits": {"migrations_per_tick": 9, "cooldown_ticks": 2},
        },
    ],
)
def test_a_restart_after_every_record_changes_no_command(settings):
    city = generate_city(1)
    start = int(city.positions.time[0]) // 60 * 60

    def run(restarts):
        log, sent, random = (
            Log(configuration(city.stations, **settings), restarts=restarts),
            [],
            np.random.default_rng(0),
        )
        log.append(city.utilization)
        for time in range(start + 60, start + 1260, 60):
            commands = log.append(city.positions[city.positions.time // 60 == time // 60 - 1], Close(time))
            heard = [command.id for command in commands if random.random() < 0.8]
            log.append(Acks.of(id=heard, status=random.choice(["completed"] * 3 + ["failed"], len(heard))))
            sent += commands
        return sent, log.region.totals.save()

    undisturbed = run(restarts=False)
    assert undisturbed[1]["migrations"]["delay"] > 50
    assert run(restarts=True) == undisturbed


def test_batches_that_overlap_count_once_and_one_after_a_gap_not_at_all():
    fixes = Positions.of(time=range(10), user=list("0123456789"), lat=0, lon=0)
    log = Log(configuration(), batch(fixes[:4]), batch(fixes[:4]), batch(fixes[2:6], 2), batch(fixes[8:], 8))
    assert log.region.totals.events["positions"] == log.region.sources["positions/0"].offset == 6
    assert sorted(command.user for command in log.append(Close(60), Close(60))) == list("012345")


def test_a_topic_that_was_made_anew_is_read_from_its_start_and_the_old_one_no_more():
    fixes = Positions.of(time=0, user=list("0123"), lat=0, lon=0)
    log = Log(configuration(), batch(fixes[:2]), batch(fixes[2:3], epoch=1), batch(fixes[3:], 2))
    assert sorted(command.user for command in log.append(Close(60))) == list("012")


def test_time_begins_at_the_first_tick_so_a_link_without_a_time_stands_before_all_others():
    log = Log(configuration(), Positions.of(time=610, user="u", lat=0, lon=0), Close(600))
    log.append(Links.of(time=[None, 5], a="a", b="b", ms=[1, 2]), Close(660))
    assert log.region.state.network.standing_links().ms.tolist() == [2]


def test_a_large_record_is_cut_up_and_survives_a_restart_and_another_writer_between_its_parts():
    messages = records.encode(batch(Positions.of(time=0, user=np.arange(30_000), lat=0, lon=0)))
    assert len(messages) > 2
    assert max(map(len, messages)) < 600_000
    region = Log(configuration()).region
    for message in [messages[0], *records.encode(Close(0)), *messages]:
        list(region.apply(region.offset, message))
        region = SingleRegionMachine(unpack(region.save()))
    assert region.totals.events["positions"] == 30_000


@pytest.mark.parametrize("restarts", [False, True])
class TestANewConfiguration:
    def placed(self, restarts, **options):
        log = Log(configuration(**options), restarts=restarts)
        assert log.tick(60) == [("place", None, "a", "new")]
        return log

    def test_with_an_added_station_keeps_the_placements(self, restarts):
        log = self.placed(restarts)
        log.append(configuration(Stations.concat([Stations.of(id="0", lat=1, lon=1), LINE]), seed=5))
        assert log.tick(120) == []
        assert user_view(log.region.state, "u")["server"] == "a"

    def test_without_a_station_moves_its_services_and_drops_its_waiting_events(self, restarts):
        log = self.placed(restarts)
        log.append(Positions.of(time=70, user="w", station="a"), Links.of(time=70, a="a", b="c", ms=1))
        log.append(configuration(LINE[1:]), Positions.of(time=71, user="w", station="a"))
        assert log.tick(120, lon=0.015) == [("migrate", "a", "b", "server_down")]
        log.append(configuration(LINE[1:], seed=1))
        assert log.region.state.network.stations.id.tolist() == ["b", "c"]

    def test_with_another_interval_never_repeats_a_tick(self, restarts):
        log = self.placed(restarts)
        log.append(configuration(time={"interval_s": 25}), Positions.of(time=1, user="w", lat=0, lon=0))
        assert [command.time for command in log.append(Close(50), Close(100))] == [75]

    def test_without_acks_counts_moves_in_flight_as_done(self, restarts):
        log = self.placed(restarts, acks={"enabled": True})
        log.append(configuration())
        assert log.tick(120) == []
        assert user_view(log.region.state, "u")["server"] == "a"

    def test_with_another_links_file_replaces_only_the_old_files_links(self, restarts):
        log = self.placed(restarts, links=Links.of(a="a", b="b", ms=1))
        log.append(Links.of(time=70, a="b", b="c", ms=2), configuration(links=Links.of(a="a", b="c", ms=3)))
        log.tick(120)
        assert log.region.state.network.standing_links().ms.tolist() == [3, 2]

    def test_with_the_same_links_file_keeps_what_the_topic_said_since(self, restarts):
        links = Links.of(a="a", b="b", ms=1)
        log = self.placed(restarts, links=links)
        log.append(Links.of(time=70, a="a", b="b", ms=2), Close(120), configuration(links=links, seed=1))
        log.tick(180)
        assert log.region.state.network.standing_links().ms.tolist() == [2]


def test_the_order_of_the_stations_file_is_no_change():
    assert configuration(LINE[::-1]).digest == configuration().digest != configuration(seed=1).digest


def test_users_that_only_wait_in_the_inbox_are_known():
    assert Log(configuration(), Utilization.of(time=1e6, user="u", cpu=1)).region.known_users() == {"u"}


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (b"", "damaged"),
        (struct.pack("<I", 99) + pack({"close": 60})[4:], "format 99"),
        (pack({"close": 60})[:-1], "damaged"),
        (pack({"something": 1}), "no known kind"),
        (pack({"batch": {}}), "damaged"),
        (records.encode(replace(batch(Acks.empty()), offsets=np.arange(9)))[0][:-9], "damaged"),
    ],
)
def test_a_record_that_cannot_be_read_is_refused_and_never_skipped(message, cause):
    region = SingleRegionMachine()
    with pytest.raises(StateError, match=f"record 0 of the region log cannot be read: .*{cause}"):
        list(region.apply(0, message))
    assert region.offset == 0


def test_packing_keeps_values_and_arrays():
    arrays = [
        np.arange(6.0).reshape(2, 3).T,
        np.array([True]),
        np.array(["é", ""], object),
        np.empty(0, object),
    ]
    back = unpack(pack({"arrays": arrays, "plain": [-math.inf, None, 2**63, np.int64(3), "x"]}))
    assert back["plain"] == [-math.inf, None, 2**63, 3, "x"]
    assert [(a.dtype, a.tolist()) for a in back["arrays"]] == [(a.dtype, a.tolist()) for a in arrays]
