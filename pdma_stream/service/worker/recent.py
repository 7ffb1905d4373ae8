"""What the live page shows of a region. It is in no checkpoint, so a new owner starts it afresh."""

from collections import Counter, deque

from pdma_stream.model.results import TickFigures, TickResult
from pdma_stream.service.worker.server_entries import ServerColumns

MOST_TICKS = 360


class Recent:
    def __init__(self) -> None:
        self.ticks: deque[TickFigures] = deque(maxlen=MOST_TICKS)
        self.servers: ServerColumns | None = None
        self.moves: Counter[tuple[str | None, str | None]] = Counter()
        """The last tick's migrations, by source and target. Empty if that tick came from a checkpoint."""
        self._noted_time: int | None = None
        self._noted = self.moves

    def note_moves(self, tick: TickResult) -> None:
        """They are shown once `update` brings the servers that go with them."""
        self._noted_time = tick.figures.time
        self._noted = Counter(
            (each.source, each.target) for each in tick.commands if each.action == "migrate"
        )

    def update(self, servers: ServerColumns, last_tick: TickFigures | None) -> None:
        self.servers = servers
        if last_tick is None:
            return
        # Starting again from a checkpoint repeats ticks.
        while self.ticks and self.ticks[-1].time >= last_tick.time:
            self.ticks.pop()
        self.ticks.append(last_tick)
        self.moves = self._noted if self._noted_time == last_tick.time else Counter()
