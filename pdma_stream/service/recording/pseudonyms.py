"""Replaces users' ids by a keyed hash. The key is random and is never stored, so no id can be tried out."""

import math
import secrets
from hashlib import blake2b

import numpy as np

from pdma_stream.events import Acks, Events, Placements, Positions, Utilization
from pdma_stream.model import draws
from pdma_stream.scheduler.state.columns import COLUMNS
from pdma_stream.service.recording.ledger import Kind
from pdma_stream.settings import Settings
from pdma_stream.traces.scenario import SentCommands


class Pseudonyms:
    def __init__(self, settings: Settings) -> None:
        self._key, self._settings = secrets.token_bytes(32), settings
        self._names = {"": ""}
        """By real id."""
        self._first_seen: dict[str, float] = {}
        self._first_sized: dict[str, float] = {}

    def replaced(self, events: Kind) -> Kind:
        columns = events.columns()
        if "user" in columns:
            users = columns["user"].tolist()
            self._names |= {user: f"u-{self._hash(user)}" for user in set(users) if user not in self._names}
            columns["user"] = np.array([self._names[user] for user in users], object)
        if isinstance(events, SentCommands | Acks):
            columns["id"] = np.array([self._without_rank(each) for each in events.id.tolist()], object)
        return type(events)(**columns)

    def _without_rank(self, command_id: str) -> str:
        """A command's id ends in its place in the tick, which follows the order of the real ids."""
        return f"{command_id.rpartition('-')[0][:100]}-{self._hash(command_id)}"

    def _hash(self, text: str) -> str:
        return blake2b(text.encode(), key=self._key, digest_size=10).hexdigest()

    def note(self, events: Events) -> None:
        """Takes the events that are written."""
        if isinstance(events, Positions | Utilization | Placements):
            _note_first(self._first_seen, events)
        if isinstance(events, Utilization):
            _note_first(self._first_sized, events[events.given("mips")])

    def drawn_sizes(self, start: float) -> Utilization:
        """A size that no report gives is drawn from the user's id, so the new id would get another.

        `start` is the time of the first position.
        """
        settings, interval_s = self._settings, self._settings.time.interval_s
        unsized = {
            user: name
            for user, name in self._names.items()
            if name in self._first_seen
            and self._first_sized.get(name, math.inf)
            >= (max(self._first_seen[name], start) // interval_s + 1) * interval_s
        }
        if not unsized:
            return Utilization.empty()
        return Utilization.of(
            time=[max(self._first_seen[name] - 1, 0) for name in unsized.values()],  # Its own reports stand.
            user=list(unsized.values()),
            cpu=settings.services.initial_cpu,
            mips=COLUMNS["mips"].for_new_rows(settings, draws.keys_of(list(unsized))),
        )


def in_new_order(events: Events) -> Events:
    """Senders often go through their users in the order of the ids, which would give those away."""
    if "user" not in events.texts:
        return events
    return events[np.lexsort((np.unique(events.columns()["user"], return_inverse=True)[1], events.time))]


def _note_first(first: dict[str, float], events: Positions | Utilization | Placements) -> None:
    for user, time in zip(events.user.tolist(), events.time.tolist(), strict=True):
        if time < first.get(user, math.inf):
            first[user] = time
