"""The service's logs and state machines in memory, for any number of regions."""

import math
from dataclasses import replace

import numpy as np

from pdma_stream import Links, Positions, Settings
from pdma_stream.scheduler.regions.router import router_of
from pdma_stream.service.api.user_view import user_view
from pdma_stream.service.log import records
from pdma_stream.service.log.admission import Refused
from pdma_stream.service.log.layout import layout_for
from pdma_stream.service.log.packing import unpack
from pdma_stream.service.log.records import Batch, Close, Configuration, FirstLinks, Progress, Vote
from pdma_stream.service.log.state_machine import Outgoing
from tests.support.worlds import START


class Logs:
    """Every machine restarts from a checkpoint after each step, so that all state must be stored."""

    def __init__(self, stations, restarts_at=None, max_users=None, **settings):
        """Given an offset, `restarts_at` says whether to restart there instead."""
        self._restarts_at, self._max_users, self.refused = restarts_at, max_users, []
        self.stations, self.count = stations, len(stations.regions())
        layout = layout_for(self.count)
        self._logs = {(stage, n): [] for stage in layout.stages for n in range(self.count)}
        self._machines = {(stage, n): stage.machine(number=n) for stage, n in self._logs}
        self._input, self._region, self._offsets = layout.input, layout.region, {}
        self.ticks, self.now, self.stuck = [], START, set()
        configuration = self.configuration(**settings)
        for log in self._logs.values():
            log += records.encode(configuration)
        self.interval_s = configuration.settings.time.interval_s
        self.settle()

    def configuration(self, **settings):
        return Configuration(self.stations, Settings(**settings), Links.empty())

    @property
    def regions(self):
        return [self._machines[self._region, number] for number in range(self.count)]

    def router(self, number):
        return self._machines[self._input, number]

    def log_of_router(self, number):
        return self._logs[self._input, number]

    def log_of_region(self, number):
        return self._logs[self._region, number]

    def append(self, record, to=None):
        for number in range(self.count) if to is None else to:
            self._logs[self._input, number] += records.encode(record)

    def send(self, events):
        start, none = self._offsets.get(events.name, 0), np.empty(0, np.int64)
        self._offsets[events.name] = end = start + len(events)
        if isinstance(events, Links) and self.count > 1:
            self.append(FirstLinks(events))
        routers, offsets = router_of(events, self.count), np.arange(start, end)
        for n in range(self.count):
            share = events[routers == n], offsets[routers == n]
            batch = Batch(
                f"{events.name}/0", start, Progress(0, end), -math.inf, "", *share, none, none.astype(object)
            )
            self.append(replace(batch, max_users=self._max_users, indices=np.full(len(share[1]), -1)), [n])

    def report(self, places, clock_error_s=0):
        """From a mapping of users to stations."""
        if places:
            self.send(
                Positions.of(time=self.now + clock_error_s, user=list(places), station=list(places.values()))
            )

    def tick(self, places=None, intervals=1):
        """The wall clock closes so many intervals at once. Returns the commands."""
        self.report(places)
        self.now = (self.now // self.interval_s + intervals) * self.interval_s
        for number, region in enumerate(self.regions):
            self.append(Close(self.now, number, self.now + 1, region.has_pending_work()))
        return self.settle()

    def propose(self, configuration, number):
        """What a new worker does on taking this region."""
        self.append(self.router(number).request(configuration), [number])
        commands = self.settle()
        self.append(Vote(number, configuration.digest, self.router(number).state.closed))
        return commands + self.settle()

    def settle(self):
        first = len(self.ticks)
        while behind := [
            place
            for place, log in self._logs.items()
            if self._machines[place].offset < len(log) and (place[0], place[1]) not in self.stuck
        ]:
            for stage, number in behind:
                machine, log = self._machines[stage, number], self._logs[stage, number]
                while machine.offset < len(log):
                    for result in machine.apply(machine.offset, log[machine.offset]):
                        self._pass_on(result)
                    if self._restarts_at(machine.offset) if self._restarts_at else machine.offset == len(log):
                        machine = self._machines[stage, number] = stage.machine(
                            unpack(machine.save()), number
                        )
        return [command for tick in self.ticks[first:] for command in tick.commands]

    def hold_up_region(self, number):
        self.stuck.add((self._region, number))

    def explain(self, user):
        views = [user_view(region.state, user) for region in self.regions if user not in region.awaited()]
        return max(filter(None, views), key=lambda view: view["last_position_time"] or 0)

    def _pass_on(self, result):
        if isinstance(result, Refused):
            self.refused += [(result.source, offset) for offset in result.offsets.tolist()]
        elif isinstance(result, Outgoing):
            stage = self._region if result.log == self._region.log else self._input
            for number, message in result.messages:
                self._logs[stage, number] += records.encode(message)
        else:
            self.ticks.append(result)


def batch(events, start=0, epoch=0):
    """One event a message."""
    offsets, none = start + np.arange(len(events)), np.empty(0, np.int64)
    end = Progress(epoch, start + len(events))
    return Batch(f"{events.name}/0", start, end, -math.inf, "", events, offsets, none, none.astype(object))
