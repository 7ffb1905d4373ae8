"""Messages as plain values and arrays, as logs and checkpoints hold them, and back."""

import math
from typing import Any

import numpy as np

from pdma_stream.events import KINDS, Links, ServerStates
from pdma_stream.model.stations import Stations
from pdma_stream.scheduler.regions.messages import (
    Claim,
    Crossing,
    Doubt,
    Grant,
    Grants,
    HandOver,
    Hosted,
    Message,
    RemoteService,
    Report,
    Room,
    RoutedEvents,
)
from pdma_stream.scheduler.state.presence import LiveInterval, Silence


def as_fields(message: Message) -> dict[str, Any]:
    """Under the stored format's names."""
    if isinstance(message, Report):
        by_recipient = {name: as_fields(each) for name, each in message.hand_overs.items()}
        return {"report": vars(message) | {"links": message.links.columns(), "hand_overs": by_recipient}}
    if isinstance(message, Grants):
        tables = {"paths": message.paths.columns(), "stations": message.stations.columns()}
        return {"grants": vars(message) | tables | {"hand_overs": list(map(as_fields, message.hand_overs))}}
    if isinstance(message, HandOver):
        return {
            "sender": message.sender,
            "time": message.time,
            "users": message.users,
            "lodgings": message.remote_services,
            "vacated": message.vacated,
            "others_mips": message.others_mips,
            "waiting_reports": message.waiting_reports,
            "doubts": message.doubts,
            "stations": message.stations.columns() if len(message.stations) else None,
            "servers": message.servers.columns() if len(message.servers) else None,
        }
    return {
        "directory": message.router,
        "since": message.since,
        "time": message.time,
        "is_tick": message.is_tick,
        "events": [[events.name, events.columns()] for events in message.events],
        "crossings": message.crossings,
        "live": message.live,
        "claims": message.claims,
        "copies": [[events.name, events.columns()] for events in message.copies],
        "needs_marked": message.needs_marked,
        "has_exchange": message.has_exchange,
        "stations": message.stations.columns() if len(message.stations) else None,
        "first_link_time": message.first_link_time,
        "down_shares": message.down_shares,
    }


def from_fields(fields: dict[str, Any]) -> Message:
    if "report" in fields:
        return _report_from(fields["report"])
    if "grants" in fields:
        return _grants_from(fields["grants"])
    return hand_over_from(fields) if "sender" in fields else _routed_events_from(fields)


def _report_from(fields: dict[str, Any]) -> Report:
    hand_overs = {name: hand_over_from(each) for name, each in fields["hand_overs"].items()}
    if "hosted" not in fields:  # The first reports of format 3 have neither this nor `Room.is_kept_off`.
        room, nobody = fields["room"], np.empty(0, object)
        none_kept_off = np.zeros(len(room[0]), bool)
        fields = fields | {"room": [*room, none_kept_off], "hosted": [nobody, nobody, np.empty(0)]}
    parts: dict[str, Any] = {
        "room": Room(*fields["room"]),
        "hosted": Hosted(*fields["hosted"]),
        "links": Links(**fields["links"]),
        "hand_overs": hand_overs,
    }
    return Report(**fields | parts)


def _grants_from(fields: dict[str, Any]) -> Grants:
    parts: dict[str, Any] = {
        "granted": [Grant(*grant) for grant in fields["granted"]],
        "paths": Links(**fields["paths"]),
        "stations": Stations(**fields["stations"]),
        "hand_overs": list(map(hand_over_from, fields["hand_overs"])),
    }
    return Grants(**fields | parts)


def hand_over_from(fields: dict[str, Any]) -> HandOver:
    return HandOver(
        fields["sender"],
        fields["time"],
        fields["users"],
        [RemoteService(*service) for service in fields["lodgings"]],
        fields["vacated"],
        fields["others_mips"],
        fields.get("waiting_reports", []),
        [Doubt(*doubt) for doubt in fields.get("doubts", ())],
        _stations_in(fields),
        ServerStates(**fields["servers"]) if fields.get("servers") else ServerStates.empty(),
    )


def _routed_events_from(fields: dict[str, Any]) -> RoutedEvents:
    live = None
    if fields.get("live"):
        has_positions, silence = fields["live"]
        live = LiveInterval(has_positions, Silence(*silence))
    return RoutedEvents(
        fields["directory"],
        fields["since"],
        fields["time"],
        fields["is_tick"],
        [KINDS[name](**columns) for name, columns in fields["events"]],
        [Crossing(*crossing) for crossing in fields["crossings"]],
        live,
        [Claim(*claim) for claim in fields.get("claims", ())],
        [KINDS[name](**columns) for name, columns in fields.get("copies", ())],
        fields.get("needs_marked", -math.inf),
        fields.get("has_exchange", False),
        _stations_in(fields),
        fields.get("first_link_time", math.inf),
        [(tick, share) for tick, share in fields.get("down_shares", ())],
    )


def _stations_in(fields: dict[str, Any]) -> Stations:
    return Stations(**fields["stations"]) if fields.get("stations") else Stations.empty()
