"""Dry runs on samples: our own for each trap, and those in ../shared/feeds."""

import json
import time

import pytest
from google.transit.gtfs_realtime_pb2 import FeedMessage

from tests.support.bridge import shown_events, try_sample

T, ISO = 1717434005, "2024-06-03T17:00:05Z"
PROMETHEUS = {"kind": "prometheus", "url": "http://127.0.0.1"}


def fix(user, lat, lon, time=T):
    return {"time": time, "user": user, "lat": lat, "lon": lon}


@pytest.fixture
def through(tmp_path):
    """The events of these messages, none of which may be rejected."""

    def run(preset, *messages, flags=(), **keys):
        (tmp_path / "sample.jsonl").write_text("\n".join(map(json.dumps, messages)))
        source = {"kind": "webhook", "preset": preset} | keys
        outcome = try_sample(tmp_path, source, tmp_path / "sample.jsonl", *flags)
        assert (outcome.status, " 0 rejected" in outcome.stderr) == (0, True), outcome.stderr
        return shown_events(outcome)

    return run


def test_traccar_goes_by_the_fix_and_the_unique_id(through):
    position = {"fixTime": ISO, "deviceTime": "2024-06-03T18:00:00Z", "latitude": 0.0, "longitude": 9.5}
    messages = [
        {"position": position | {"valid": valid, "speed": speed}, "device": {"id": 4, "uniqueId": name}}
        for name, valid, speed in [("a", True, 9), ("b", False, 9), ("c", True, 0)]
    ]
    assert through("traccar", *messages) == [fix("a", 0, 9.5), fix("c", 0, 9.5)]
    assert through("traccar", *messages, where="position.speed > `0`") == [fix("a", 0, 9.5)]


def test_owntracks_takes_locations_only_and_the_user_from_the_topic(through):
    location = {"_type": "location", "lat": 3, "lon": 4, "tst": T, "tid": "ph", "topic": "owntracks/bo/phone"}
    messages = [location, location | {"_type": "waypoint"}, {"_type": "lwt", "tst": T}]
    assert through("owntracks", *messages, flags=["--topic=owntracks/al/phone"]) == [fix("al/phone", 3, 4)]
    assert through("owntracks", location) == [fix("bo/phone", 3, 4)]


def test_mec013_takes_points_areas_and_access_points(through):
    stamp = {"seconds": T, "nanoSeconds": 250_000_000}
    area = {"latitude": [1, 2, 3], "longitude": [5, 7, 6], "timestamp": stamp}
    terminals = [
        {"address": "a", "locationRetrievalStatus": "Retrieved", "currentLocation": area},
        {"address": "b", "locationRetrievalStatus": "NotRetrieved"},
    ]
    zonal = {"address": "c", "currentAccessPointId": "ap1", "timestamp": {"seconds": T}}
    types = ("Entering", "Leaving", "LEAVING")
    messages = [{"zonalPresenceNotification": zonal | {"userEventType": each}} for each in types]
    assert through("mec013", {"subscriptionNotification": {"terminalLocation": terminals}}, *messages) == [
        fix("a", 2, 6, T + 0.25),
        {"time": T, "user": "c", "station": "ap1"},
    ]


def test_a_dry_run_prints_any_name_in_any_locale_and_takes_any_line_ending(tmp_path):
    message = {"position": {"fixTime": T, "latitude": 1, "longitude": 2}, "device": {"uniqueId": "Zoë"}}
    (tmp_path / "sample").write_text(f"{json.dumps(message)}\n" * 2, newline="\r")
    outcome = try_sample(tmp_path, {"kind": "webhook", "preset": "traccar"}, tmp_path / "sample")
    assert (shown_events(outcome), outcome.stdout.isascii()) == ([fix("Zoë", 1, 2)] * 2, True)


def test_a_form_that_a_preset_does_not_know_is_reported(tmp_path):
    outcome = try_sample(tmp_path, {"kind": "webhook", "preset": "mec013"}, {"otherNotification": {}})
    assert (outcome.status, "each: gives no array or object" in outcome.stderr) == (1, True)


def test_nef_subtracts_the_age_and_falls_back_on_the_cell_and_the_clock(through):
    def report(location, **more):
        return {"monitoringType": "LOCATION_REPORTING", "locationInfo": location} | more

    point, corners = {"point": {"lat": 0, "lon": 4}}, [{"lat": n, "lon": 2 * n} for n in (1, 2, 3)]
    reports = [
        report(
            {"geographicArea": point, "cellId": "C1", "ageOfLocationInfo": 2}, externalId="a", eventTime=ISO
        ),
        report({"geographicArea": {"pointList": corners}}, msisdn="4917", eventTime=ISO),
        report({"trackingAreaId": "7"}, externalId="vague"),
        {"monitoringType": "LOSS_OF_CONNECTIVITY", "externalId": "lost"},
        report({"cellId": "C1"}, externalId="c"),
    ]
    messages = [
        {"subscription": "s", "monitoringEventReports": reports},
        {"subscription": "s", "cancelInd": True},
    ]
    before = time.time()
    *events, last = through("nef", *messages, lookup={"station": {"C1": "s1"}})
    assert events == [fix("a", 0, 4, T - 120), fix("4917", 2, 4)]
    assert before - 1 <= last.pop("time") <= time.time() + 1
    assert last == {"user": "c", "station": "s1"}


def test_gtfs_names_the_vehicle_and_rounds_its_coordinates(tmp_path):
    at = {"position": {"latitude": 60.1, "longitude": 24.93}}
    entities = [
        {"id": "1", "vehicle": at | {"vehicle": {"id": "tram"}, "timestamp": T - 9}},
        {"id": "2", "vehicle": at | {"vehicle": {"id": "bus"}}},
        {"id": "3", "vehicle": at},
        {"id": "4", "vehicle": at | {"vehicle": {"id": "gone"}}, "is_deleted": True},
        {"id": "5", "vehicle": {"vehicle": {"id": "unplaced"}}},
        {"id": "6", "alert": {}},
    ]
    feed = FeedMessage(header={"gtfs_realtime_version": "2.0", "timestamp": T}, entity=entities)
    sample, source = tmp_path / "feed.pb", {"kind": "gtfs-realtime", "url": "feed.pb"}
    sample.write_bytes(feed.SerializeToString())
    outcome = try_sample(tmp_path, source, sample)
    assert shown_events(outcome) == [fix("tram", 60.1, 24.93, T - 9), fix("bus", 60.1, 24.93)]
    assert "1 rejected, 3 skipped" in outcome.stderr
    sample.write_bytes(b"<html>Sign in</html>")
    assert "not a GTFS Realtime feed" in try_sample(tmp_path, source, sample).stderr


def by_paths(**keys):
    return {"kind": "kafka", "topic": "feed", "to": "positions"} | keys


HFP = by_paths(
    where="VP.lat && VP.long",
    fields={"time": "VP.tst", "user": "concat(VP.oper, '/', VP.veh)", "lat": "VP.lat", "lon": "VP.long"},
)
DEBEZIUM = by_paths(
    each="payload || @",
    where="after",
    fields={"time": "after.seen_at", "user": "after.vehicle", "lat": "after.lat", "lon": "after.lon"},
)
CLOUDEVENT = by_paths(
    fields={"time": "$headers.ce_time", "user": "$headers.ce_subject", "lat": "lat", "lon": "lon"}
)


@pytest.mark.parametrize(
    ("source", "message", "events"),
    [
        (HFP, {"VP": {"oper": 6, "veh": 7, "tst": ISO, "lat": 0, "long": 2}}, [fix("6/7", 0, 2)]),
        (HFP, {"VP": {"oper": 6, "veh": 7, "tst": ISO, "lat": None, "long": None}}, []),
        (
            DEBEZIUM,
            {"payload": {"after": {"vehicle": 7, "seen_at": ISO, "lat": 1, "lon": 2}}},
            [fix("7", 1, 2)],
        ),
        (DEBEZIUM, {"before": {"vehicle": 7}, "after": None, "op": "d"}, []),
        (
            CLOUDEVENT,
            {"headers": {"ce_time": ISO, "ce_subject": "a"}, "value": fix("b", 1, 2)},
            [fix("a", 1, 2)],
        ),
    ],
)
def test_forms_that_need_no_preset(tmp_path, source, message, events):
    outcome = try_sample(tmp_path, source, message)
    assert (outcome.status, shown_events(outcome)) == (0, events)


def test_every_shared_sample_gives_the_right_events(shared, tmp_path):
    def preset(name):
        return {"kind": "webhook", "preset": name}

    car, bus = fix("car-1", 45.01, 10.02), fix("bus-345", 45.01, 10.02, T - 4)
    goldpinger = PROMETHEUS | {"preset": "goldpinger", "lookup": {"b": {"192.0.2.12": "edge-12"}}}
    cases = {
        "traccar-forward.json": (preset("traccar"), car),
        "owntracks-location.json": (preset("owntracks"), car | {"user": "fleet/car-1"}),
        "gtfs-rt.pb": (preset("gtfs-realtime"), bus),
        "gtfs-rt.textproto": (preset("gtfs-realtime"), bus),
        "mec013-periodic.json": (preset("mec013"), car | {"user": "acr:192.0.2.7"}),
        "mec013-zonal-presence.json": (
            preset("mec013"),
            {"time": T, "user": "acr:192.0.2.7", "station": "s12"},
        ),
        "nef-monitoring-event.json": (preset("nef"), car | {"user": "car-1@fleet.example"}),
        "blackbox.prom": (PROMETHEUS | {"preset": "blackbox"}, {"a": "s7", "b": "s12", "ms": 12}),
        "goldpinger.prom": (goldpinger, {"a": "edge-7", "b": "edge-12", "ms": 12}),
        "cadvisor.prom": (
            PROMETHEUS | {"preset": "cadvisor"},
            {"time": T + 10, "user": "pdma-0a1b", "cpu": 0.5},
        ),
        "hfp-vp.json": (HFP, fix("12/345", 60.171, 24.942)),
        "debezium-update.json": (DEBEZIUM, car),
        "cloudevent-kafka-binary.json": (CLOUDEVENT, car),
    }
    samples = {path.name: path for path in (shared / "feeds").iterdir() if path.name in cases}
    # One reading of a counter has no rate, so a second is added.
    assert "two scrapes" in try_sample(tmp_path, cases["cadvisor.prom"][0], samples["cadvisor.prom"]).error()
    first, samples["cadvisor.prom"] = samples["cadvisor.prom"].read_text(), tmp_path / "twice.prom"
    samples["cadvisor.prom"].write_text(first + first.replace("812.4", "817.4").replace(f"{T}", f"{T + 10}"))
    flags = ["--topic=owntracks/fleet/car-1", "--label=source=s7", "--label=instance=s12"]
    for name, (source, expected) in cases.items():
        (event,) = shown_events(try_sample(tmp_path, source, samples[name], *flags))
        assert event == {"time": event["time"]} | expected, name
