"""Joins ticks, commands, acks and reports into where services really ran.

They come on several topics and partitions, with repeats and in no common order. So they are gathered in a
scratch SQLite file, which sorts and joins a week of them in bounded memory.
"""

import heapq
import math
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pdma_stream.arrays import Floats
from pdma_stream.events import Acks, Events, Placements, ServerStates
from pdma_stream.service.recording.whereabouts import JUST_BEFORE_S, Move, Whereabouts
from pdma_stream.settings import Settings
from pdma_stream.traces.scenario import COMMAND_FIELDS, SentCommands

Kind = TypeVar("Kind", bound=Events)

_ROWS_AT_ONCE = 10_000
_STAMPED_WITHIN_S = 60
_COMMAND, _ACK, _REPORT = range(3)

# SQLite stores NaN as NULL. `sent` is always Kafka's timestamp of the message, in seconds.
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
CREATE TABLE ticks (region, time, sent, is_live, in_flight, PRIMARY KEY (region, time)) WITHOUT ROWID;
CREATE INDEX ticks_by_sent ON ticks (sent, time);
CREATE TABLE marks (sent, time, PRIMARY KEY (sent, time)) WITHOUT ROWID;
CREATE TABLE commands (
    number INTEGER PRIMARY KEY, time, id UNIQUE, region, action, user, source, target, reason, moved_gb,
    duration_s, sent, ack, ack_time, ack_is_stamped
);
CREATE TABLE ticks_with_acks (region, time, PRIMARY KEY (region, time)) WITHOUT ROWID;
CREATE TABLE reports (time, user, server);
CREATE TABLE failures (server, time, PRIMARY KEY (server, time)) WITHOUT ROWID;
CREATE TABLE placements (time, user, server);
CREATE TABLE arrivals (number INTEGER PRIMARY KEY, time);
CREATE VIEW judged AS SELECT *, action IN ('place', 'migrate') AND EXISTS (
    SELECT 1 FROM ticks_with_acks t WHERE t.region = commands.region AND t.time = commands.time
) AS awaits_ack FROM commands;
"""
_STEPS = f"""
SELECT user, time, {_COMMAND}, number, source, target, duration_s, awaits_ack, ack FROM judged
    WHERE user != ''
UNION ALL SELECT user, ack_time, {_ACK}, number, ack, ack_is_stamped, 0, 0, 0 FROM judged
    WHERE awaits_ack AND ack IS NOT NULL
UNION ALL SELECT user, time, {_REPORT}, rowid, server, 0, 0, 0, 0 FROM reports
ORDER BY 1, 2, 3, 4
"""
# Besides those of the period: the moves that end in it, and each server's last start or stop before it.
_COMMANDS = """
SELECT c.time, id, region, action, user, source, target, reason, moved_gb, duration_s,
    CASE WHEN awaits_ack THEN coalesce(ack, 'none') END, CASE WHEN awaits_ack THEN ack_time END, a.time
FROM judged c LEFT JOIN arrivals a USING (number)
WHERE c.time <= :last AND (c.time > :start OR a.time > :start OR number IN (
    SELECT number FROM (
        SELECT number, max(time) FROM commands WHERE user = '' AND time <= :start GROUP BY source || target
    )
))
ORDER BY c.time, user, number
"""


class Tick(NamedTuple):
    region: str
    time: float
    sent: float
    is_live: bool
    in_flight: int | None


class Ledger:
    """Add the ticks first, and commands and marks before acks. Then `settle`, and read the results."""

    def __init__(self, file: Path, settings: Settings) -> None:
        self._db, self._settings = sqlite3.connect(file), settings
        self._db.executescript(_SCHEMA)

    def close(self) -> None:
        self._db.close()

    def add_ticks(self, ticks: Iterable[Tick]) -> None:
        self._db.executemany("INSERT OR IGNORE INTO ticks VALUES (?, ?, ?, ?, ?)", ticks)

    def tick_before(self, sent: float) -> Tick | None:
        """The last that had been sent by this time of the wall clock."""
        query = "SELECT * FROM ticks WHERE sent <= ? ORDER BY sent DESC, time DESC LIMIT 1"
        row = self._db.execute(query, [sent]).fetchone()
        return Tick(*row) if row else None

    def add_marks(self, marks: Iterable[tuple[float, float]]) -> None:
        """Those of the positions, each as when it was sent and its time."""
        self._db.executemany("INSERT OR IGNORE INTO marks VALUES (?, ?)", marks)

    def _closed_by(self, sent: float, tick: Tick) -> float:
        """A replay's mark closes its tick, whose message may come well after that.

        Marks that are far ahead of the ticks are a backlog, which the workers have not read yet.
        """
        query = "SELECT time FROM marks WHERE sent < ? ORDER BY sent DESC, time DESC LIMIT 1"
        (mark,) = self._db.execute(query, [sent]).fetchone() or (tick.time,)
        return float(mark) if tick.time < mark <= tick.time + self._settings.timeout_s else tick.time

    def live_period(self) -> tuple[float, float]:
        """From when to when the wall clock closed the ticks."""
        first, last = self._db.execute("SELECT min(sent), max(sent) FROM ticks WHERE is_live").fetchone()
        if first is None:
            return math.inf, math.inf
        newest = self.tick_before(math.inf)
        return first, math.inf if newest and newest.is_live else last

    def add_commands(self, commands: SentCommands, sent: Floats) -> None:
        names = COMMAND_FIELDS
        self._db.executemany(
            f"INSERT OR IGNORE INTO commands ({', '.join(names)}, sent) VALUES (?{', ?' * len(names)})",
            zip(*(getattr(commands, name).tolist() for name in names), sent.tolist(), strict=True),
        )

    def add_acks(self, acks: Acks, sent: Floats) -> None:
        """Only a command's first ack counts."""
        columns = acks.id.tolist(), acks.status.tolist(), acks.time.tolist(), sent.tolist()
        for command_id, status, stamp, ack_sent in zip(*columns, strict=True):
            query = "SELECT number, time, sent FROM commands WHERE id = ? AND ack IS NULL"
            if command := self._db.execute(query, [command_id]).fetchone():
                number, commanded, command_sent = command
                time, is_stamped = self._time_of_ack(stamp, ack_sent, commanded, command_sent)
                self._db.execute(
                    "UPDATE commands SET ack = ?, ack_time = ?, ack_is_stamped = ? WHERE number = ?",
                    [status, max(time, commanded), is_stamped, number],
                )

    def _time_of_ack(
        self, stamp: float, sent: float, commanded: float, command_sent: float
    ) -> tuple[float, bool]:
        """An ack without a usable stamp counted at the first tick after it was sent."""
        settings, interval_s, tick = self._settings, self._settings.time.interval_s, self.tick_before(sent)
        reached = max(commanded, tick.time) if tick else commanded
        if tick.is_live if tick else abs(command_sent - commanded) < settings.time.presence_s:
            latest = reached + interval_s - JUST_BEFORE_S if tick else math.inf
            return (min(sent, latest), False) if math.isnan(stamp) else (stamp, True)
        reached = max(reached, self._closed_by(sent, tick)) if tick else reached
        # An orchestrator may stamp its answers to a replay by the wall clock.
        ticks_ahead = (stamp - reached) / interval_s
        is_wall_clock = ticks_ahead > 2 and abs(stamp - sent) < _STAMPED_WITHIN_S
        is_wall_clock |= ticks_ahead > 1 + settings.acks.timeout_ticks + settings.acks.remember_ticks
        return (reached, False) if math.isnan(stamp) or is_wall_clock else (stamp, True)

    def add_reports(self, reports: Placements) -> None:
        rows = zip(reports.time.tolist(), reports.user.tolist(), reports.server.tolist(), strict=True)
        self._db.executemany("INSERT INTO reports VALUES (?, ?, ?)", rows)

    def add_server_states(self, states: ServerStates) -> None:
        down = states[states.state == "down"]
        rows = zip(down.server.tolist(), down.time.tolist(), strict=True)
        self._db.executemany("INSERT OR IGNORE INTO failures VALUES (?, ?)", rows)

    @property
    def has_acks(self) -> bool:
        return bool(self._db.execute("SELECT 1 FROM commands WHERE ack IS NOT NULL LIMIT 1").fetchone())

    def settle(self, end: float, *, assumes_acks: bool, lacks_beginning: bool = False) -> None:
        """The input reaches up to `end`. `assumes_acks` decides where the ticks do not show it.

        If the recording `lacks_beginning`, a service ran on the source of its first command until then.
        """
        self._find_ticks_with_acks(assumes_acks)
        end = max(end, self._db.execute("SELECT coalesce(max(time), 0) FROM ticks").fetchone()[0])
        (first_command,) = self._db.execute("SELECT min(time) FROM commands").fetchone()
        for user, steps in groupby(self._db.execute(_STEPS), itemgetter(0)):
            service = Whereabouts(self._settings.timeout_s)
            for place, (_, time, kind, number, *fields) in enumerate(steps):
                if lacks_beginning and not place and kind == _COMMAND and fields[0]:
                    service.report(max(first_command - JUST_BEFORE_S, 0), fields[0])
                if kind == _REPORT:
                    service.report(time, fields[0])
                elif kind == _ACK:
                    service.ack(number, time, is_completed=fields[0] == "completed", is_stamped=fields[1])
                elif fields[1]:
                    service.move(self._move(number, time, *fields))
                else:
                    service.release(number, time)
                self._keep(user, service)
            service.finish(end)
            self._keep(user, service)

    def _find_ticks_with_acks(self, assumes_acks: bool) -> None:
        """`acks.enabled` may have changed on the way, and only each tick's `in_flight` shows it.

        With acks, every move of a tick is in flight after it. Without, only moves that take time can be.
        """
        query = """SELECT region, time, duration_s, in_flight
            FROM commands LEFT JOIN ticks USING (region, time)
            WHERE action IN ('place', 'migrate') ORDER BY region, time"""
        for region, of_region in groupby(self._db.execute(query), itemgetter(0)):
            has_acks, ends = assumes_acks, list[float]()
            for (time, in_flight), moves in groupby(of_region, itemgetter(1, 3)):
                durations = [move[2] or 0 for move in moves]
                for seconds in durations:
                    heapq.heappush(ends, time + seconds)
                while ends and ends[0] <= time:
                    heapq.heappop(ends)
                if in_flight is not None:
                    has_acks = in_flight >= len(durations) and (has_acks or in_flight > len(ends))
                if has_acks:
                    self._db.execute("INSERT INTO ticks_with_acks VALUES (?, ?)", [region, time])

    def _move(
        self,
        number: int,
        time: float,
        source: str,
        target: str,
        seconds: float | None,
        awaits_ack: bool,
        ack: str | None,
    ) -> Move:
        closes = time + (self._settings.timeout_s if awaits_ack else seconds or 0)
        if closes > time and not closes % self._settings.time.interval_s:
            closes -= JUST_BEFORE_S
        # A move ends when its target goes down. If its source does, nothing is left to copy.
        target_fails = self._failure(target, time, closes)
        source_fails = math.inf if awaits_ack else self._failure(source, time, closes)
        arrives = not awaits_ack and target_fails == math.inf
        return Move(
            number, time, target, awaits_ack, bool(ack), min(closes, target_fails, source_fails), arrives
        )

    def _failure(self, server: str, start: float, end: float) -> float:
        """When the server first went down in this period, or infinity."""
        query = "SELECT min(time) FROM failures WHERE server = ? AND time >= ? AND time < ?"
        time = self._db.execute(query, [server, start, end]).fetchone()[0] if start < end else None
        return math.inf if time is None else float(time)

    def _keep(self, user: str, service: Whereabouts) -> None:
        for time, server, command in service.take():
            self._db.execute("INSERT INTO placements VALUES (?, ?, ?)", [time, user, server])
            if command is not None:
                self._db.execute("INSERT OR IGNORE INTO arrivals VALUES (?, ?)", [command, time])

    def first_service_time(self) -> float:
        """A time in the interval of the first tick that found or placed a service."""
        query = """SELECT min(time) FROM (
            SELECT time FROM placements WHERE server != '' UNION ALL SELECT time - ? FROM commands
        )"""
        return float(self._db.execute(query, [JUST_BEFORE_S]).fetchone()[0] or 0)

    def placements(self) -> Iterator[Placements]:
        return _tables(Placements, self._db.execute("SELECT * FROM placements ORDER BY time, rowid"))

    def commands(self, start: float, last_tick: float) -> Iterator[SentCommands]:
        return _tables(SentCommands, self._db.execute(_COMMANDS, {"start": start, "last": last_tick}))


def _tables(kind: type[Kind], cursor: sqlite3.Cursor) -> Iterator[Kind]:
    while rows := cursor.fetchmany(_ROWS_AT_ONCE):
        columns: dict[str, Any] = dict(zip(kind.column_names(), zip(*rows, strict=True), strict=True))
        yield kind.of(**columns)
