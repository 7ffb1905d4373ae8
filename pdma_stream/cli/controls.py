"""`pdma freeze`, `resume`, `drain`, `undrain`, `move` and `forget`."""

import asyncio
import getpass
import re
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

from pdma_stream import options
from pdma_stream.errors import InputError, quoted
from pdma_stream.events import FORGET, FREEZE, MAX_ID_LENGTH, MOVE, RESUME, Controls, ServerStates
from pdma_stream.notation import counted, utc

if TYPE_CHECKING:
    from pdma_stream.steering.session import Session

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_PART = r"(\d{1,6}(?:\.\d+)?)([smhd])"

User = Annotated[str, typer.Argument(metavar="USER", help="The user's id.")]
Server = Annotated[str, typer.Argument(metavar="SERVER", help="The server's id.")]


@dataclass(frozen=True)
class Flags(options.FlagGroup):
    broker: options.BrokerAddress = "127.0.0.1:9092"
    prefix: options.Prefix = "pdma"
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who asks, for the record; by default, your login.")
    ] = None
    timeout: Annotated[str, typer.Option(metavar="TIME", help="How long to wait for a tick.")] = "3m"
    config: options.ConfigFile = None
    assignments: options.Assignments = None

    @property
    def name(self) -> str:
        return _an_id("--by", self.by) if self.by is not None else _login()

    def run(self, work: Callable[["Session"], Awaitable[None]]) -> None:
        from pdma_stream.steering.session import session
        from pdma_stream.wire.connection import Connection
        from pdma_stream.wire.topics import Topics

        topics, timeout_s = Topics(self.prefix), _seconds("--timeout", self.timeout)
        kafka = options.settings_from(self.config, self.assignments).kafka
        connection = Connection(self.broker, kafka.waiting_at_most(timeout_s))

        async def in_a_session() -> None:
            async with session(connection, topics, timeout_s) as opened:
                await work(opened)

        asyncio.run(in_a_session())


@options.with_flags
def freeze(
    flags: Flags,
    duration: Annotated[
        str | None, typer.Option("--for", metavar="TIME", help="End it by itself after, say, 30m.")
    ] = None,
) -> None:
    """Stop all migrations and releases. New users are still placed."""
    _control(
        flags, FREEZE, "Frozen{everywhere}, from the tick at {time}{until}.", _optional("--for", duration)
    )


@options.with_flags
def resume(flags: Flags) -> None:
    """End a freeze."""
    _control(flags, RESUME, "Running{everywhere}, from the tick at {time}.")


@options.with_flags
def move(
    user: User,
    server: Server,
    flags: Flags,
    hold: Annotated[str | None, typer.Option(metavar="TIME", help="Keep it there for, say, 10m.")] = None,
) -> None:
    """Move a user's service to a server, if the rules for any move allow that."""
    done = "The service of {user} is to run on {server}, from the tick at {time}{until}."
    _control(flags, MOVE, done, _optional("--hold", hold), _an_id("USER", user), _an_id("SERVER", server))


@options.with_flags
def forget(user: User, flags: Flags) -> None:
    """Release a user's service, and drop all that the scheduler's state holds about the user."""
    _control(flags, FORGET, "Forgot {user}, at the tick at {time}.", user=_an_id("USER", user))


@options.with_flags
def drain(
    server: Server,
    flags: Flags,
    wait: Annotated[bool, typer.Option("--wait", help="Show progress until the server is empty.")] = False,
) -> None:
    """Empty a server, and give it no new service."""
    from pdma_stream.steering.drain import follow_drain

    server, by = _an_id("SERVER", server), flags.name

    async def work(session: "Session") -> None:
        state = ServerStates.of(time=session.now(), server=server, state="draining", requested_by=by)
        answer = await session.send(state)
        print(f"{server} is draining, from the tick at {utc(answer.time)}.", flush=True)
        if wait:
            async for progress in follow_drain(session, server, answer.time):
                print(progress, flush=True)

    flags.run(work)


@options.with_flags
def undrain(server: Server, flags: Flags) -> None:
    """Report a server up, so that it takes services again."""
    server, by = _an_id("SERVER", server), flags.name

    async def work(session: "Session") -> None:
        answer = await session.send(
            ServerStates.of(time=session.now(), server=server, state="up", requested_by=by)
        )
        print(f"{server} is up, from the tick at {utc(answer.time)}.")

    flags.run(work)


def _control(
    flags: Flags,
    action: str,
    done: str,
    lasts_s: float | None = None,
    user: str | None = None,
    server: str | None = None,
) -> None:
    """`done` is the template of what to print once it has taken effect."""
    by = flags.name

    async def work(session: "Session") -> None:
        now = session.now()
        until = now + lasts_s if lasts_s else None
        answer = await session.send(
            Controls.of(time=now, action=action, user=user, server=server, until=until, by=by)
        )
        print(
            done.format(
                user=user,
                server=server,
                time=utc(answer.time),
                until=_end(until, answer.time),
                everywhere=f" in all {counted(answer.regions, 'region')}" if answer.regions > 1 else "",
            )
        )

    flags.run(work)


def _end(until: float | None, tick_time: int) -> str:
    if until is None:
        return ""
    return f" until {utc(until)}" if until > tick_time else ". Its hold was over by then"


def _optional(flag: str, text: str | None) -> float | None:
    return None if text is None else _seconds(flag, text)


def _seconds(flag: str, text: str) -> float:
    """A bare number is seconds."""
    with_unit = text if text[-1:] in _SECONDS else f"{text}s"
    if re.fullmatch(f"({_PART}){{1,4}}", with_unit, re.ASCII):
        seconds = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_PART, with_unit))
        if 0 < seconds <= 10_000 * _SECONDS["d"]:
            return seconds
    raise InputError(f"{flag} takes a time such as 90s, 10m, 1h30m or 2d, not {quoted(text)}")


def _an_id(what: str, text: str) -> str:
    if not (0 < len(text) <= MAX_ID_LENGTH and text.isprintable()):
        raise InputError(f"{what} takes 1 to {MAX_ID_LENGTH} printable characters, not {quoted(text)}")
    return text


def _login() -> str:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        user = "someone"
    return "".join(filter(str.isprintable, f"{user}@{socket.gethostname()}"))[:MAX_ID_LENGTH]
