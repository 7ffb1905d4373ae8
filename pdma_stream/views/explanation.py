"""An answer of `/v1/users/{id}` in words."""

from collections.abc import Iterator
from typing import Any

from pdma_stream.errors import quoted
from pdma_stream.notation import counted, utc

_STATUSES = {
    "served": "served",
    "unserved": "unserved: in range, but without a service that can be reached",
    "uncovered": "uncovered: out of every station's range",
    "absent": "absent: no recent position",
}
_REASONS = {
    "new": "the user had no service",
    "delay": "its communication delay had reached the limit",
    "overload": "its server was overloaded",
    "distance": "another server with memory was nearer to the user",
    "response_time": "the move lowered the sum of everyone's delay",
    "hops": "it was so many hops from the user that a move cost less than staying, or at mdp.max_hops",
    "budgeted_delay": "the delay saved was worth the distance, at the price that the migration budget set",
    "forecast": "the delay that it was expected to save over the next ticks paid for the move",
    "agent": "the agent chose this server",
    "consolidate": "its server was nearly empty, and was cleared so that it could be stopped",
    "drain": "its server was draining",
    "server_down": "its server was down",
    "zone": "it ran outside its zones",
    "make_room": "a service of higher priority needed its room",
    "overflow": "it had to leave its server, and no edge server could take it",
    "return": "an edge server had room, and less delay than the cloud",
    "on_device": "its user was uncovered, or no server could take it",
    "offload": "a server with room was faster than its user's device",
    "departed": "the user had left",
    "manual": "an operator asked for it",
    "forget": "an operator had the user forgotten",
}
_SOURCES = {
    "model": "the paper's model, over the links that were given",
    "generated": "the paper's model, over generated links",
    "device": "its own client's round trips",
    "place": "clients' round trips from around here",
    "pings": "pings between its nearest site and its server",
    "nearest_site": "no samples; it runs on its nearest site",
    "distance": "no samples; guessed from the distance between its nearest site and its server",
    "cloud": "no samples; the cloud's delay_ms, or else other sites' pings to it",
    "trial": "no samples; it is trying out this site, and the delay is what is hoped for",
}
_ANSWERS = {
    None: "",
    "completed": "; completed",
    "failed": "; failed",
    "none": "; no answer",
    "unknown": "; its answer was not found in time",
}
_SLOW_MODEM_MS = 5


def explanation(view: dict[str, Any]) -> Iterator[str]:
    yield heading(view)
    for label, text in facts(view):
        yield f"  {label:<14}{text}"
    if "history" in view:
        yield from _history(view)


def heading(view: dict[str, Any]) -> str:
    when = "" if view["time"] is None else f", as of the tick at {utc(view['time'])}"
    return f"User {view['user']} in region {view['region']}{when}"


def facts(view: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Status", _STATUSES[view["status"]]
    if behind_s := view.get("clock_behind_s"):
        yield (
            "Clock",
            f"about {behind_s:,} s slow, or its fixes take that long to arrive",
        )
    if view.get("release_held"):
        yield "Silent", "its release waits, since most devices fell silent at once (time.hold_releases_s)"
    if view["station"]:
        doubt = (
            ", as reported; its coordinates are far from there, and ignored" if view.get("misplaced") else ""
        )
        yield "Station", view["station"] + doubt
    yield "Server", _server(view)
    if address := view.get("address"):
        yield "Address", address
    if view["in_flight_to"]:
        yield "In flight to", view["in_flight_to"]
    if kept_until := view.get("kept_until"):
        yield "Kept there", f"by an operator's move, until {utc(kept_until)}"
    yield "Service", f"{view['cpu']:.0%} of {view['mips']:,.0f} MIPS, {view['memory_gb']:g} GB"
    if needs := list(_needs(view)):
        yield "Needs", "; ".join(needs)
    if session := view.get("session"):
        yield "Session", session
    if delay := view["delay_ms"]:
        yield from _delay(view, delay)
    if command := view["last_command"]:
        yield "Last command", _command(command, view)
        if (move := view.get("last_move")) and (move["duration_s"] or move["downtime_s"] or move["took_s"]):
            yield "Move", _move(move)
        yield "Because", _REASONS.get(command["reason"], command["reason"])
    if view["why_not_moved"]:
        yield "Not moved" if view["server"] else "Not placed", view["why_not_moved"]


def _server(view: dict[str, Any]) -> str:
    if not view["server"]:
        return "none; it runs on its user's device" if view.get("tier") == "device" else "none"
    return f"{view['server']} ({'a cloud, ' if view.get('tier') == 'cloud' else ''}{view['server_state']})"


def _move(move: dict[str, Any]) -> str:
    parts = [f"{move['moved_gb']:g} GB in an estimated {move['duration_s']:,g} s"]
    if move["downtime_s"]:
        parts.append(f"{move['downtime_s']:,g} s of downtime")
    if move["took_s"]:
        parts.append(f"by its ack, it took {move['took_s']:,g} s")
    return "; ".join(parts)


def _delay(view: dict[str, Any], delay: dict[str, float]) -> Iterator[tuple[str, str]]:
    if view.get("tier") == "device":
        yield "Delay", f"{delay['total']:,.1f} ms, all of it computation"
        return
    source = view.get("delay_source")  # A worker of an earlier release gives none.
    parts = {part: ms for part, ms in delay.items() if part != "total"}
    verdict = "yes: radio + backhaul reach" if view["late"] else "no: radio + backhaul are under"
    if source and source["source"] not in ("model", "generated"):
        parts = {
            "round trip" if part == "backhaul" else part: parts[part] for part in parts if part != "radio"
        }
        verdict = "yes: the round trip reaches" if view["late"] else "no: the round trip is under"
    yield (
        "Delay",
        f"{delay['total']:,.1f} ms = " + " + ".join(f"{part} {ms:,.1f}" for part, ms in parts.items()),
    )
    if source:
        yield "Source", _source(source)
    if source and (source["modem_ms"] or 0) >= _SLOW_MODEM_MS:
        yield "Modem", f"its own device seems to add {source['modem_ms']:,.0f} ms, on any server"
    whose = "its own" if view.get("has_own_limit") else "the"
    yield "Late", f"{verdict} {whose} limit of {view['threshold_ms']:g} ms"


def _source(source: dict[str, Any]) -> str:
    text = _SOURCES.get(source["source"], str(source["source"]))
    if not source["samples"]:
        return text
    age = "without a time" if source["age_s"] is None else f"the newest {source['age_s']:,.0f} s old"
    return f"{text}: {counted(source['samples'], 'sample')}, {age}"


def _needs(view: dict[str, Any]) -> Iterator[str]:
    if view.get("has_own_limit"):
        yield f"under {view['threshold_ms']:g} ms"
    if view.get("priority"):
        yield f"priority {view['priority']:,}"
    if view.get("state_gb", view["memory_gb"]) != view["memory_gb"]:
        yield f"{view['state_gb']:g} GB of state"
    if view.get("device_mips"):
        yield f"can run on its device, at {view['device_mips']:,.0f} MIPS"
    if view.get("pinned"):
        yield "pinned"
    if view.get("zones"):
        names = ", ".join(name if name.isprintable() else quoted(name) for name in view["zones"])
        yield f"zones {names}" + (", and it runs outside them" if view["outside_zones"] else "")


def _command(command: dict[str, Any], view: dict[str, Any]) -> str:
    is_undone = command["target"] and command["target"] not in (view["server"], view["in_flight_to"])
    outcome = "; it failed, got no answer, or was overtaken" if is_undone else ""
    return f"{_action(command)}, at {utc(command['time'])}{outcome}"


def _action(command: dict[str, Any]) -> str:
    source, target = command["source"], command["target"]
    if not target:
        return f"release from {source}"
    return f"migrate from {source} to {target}" if source else f"place on {target}"


def _history(view: dict[str, Any]) -> Iterator[str]:
    yield "Last commands" if view["history"] else "Kafka holds no command for this user"
    if not view["history_is_complete"]:
        yield "  (the search for earlier ones ran out of time)"
    for command in view["history"]:
        reason = command["reason"]
        reason += f": {_REASONS[reason]}" if reason in _REASONS else ""
        yield f"  {utc(command['time'])}  {_action(command)} ({reason}){_ANSWERS[command['answer']]}"
