"""What really happened, as a folder tells it, and the start that each policy gets from that."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from pdma_stream.arrays import Floats, Texts
from pdma_stream.errors import InputError
from pdma_stream.events import KINDS, Latencies, Placements
from pdma_stream.events.base import numbered
from pdma_stream.settings import Settings
from pdma_stream.settings.service import Files
from pdma_stream.settings.sources import load_settings
from pdma_stream.traces.folder import RECORDED_LOSSES, RECORDED_SETTINGS
from pdma_stream.traces.formats.tabular import read_table
from pdma_stream.traces.scenario import Scenario, SentCommands
from pdma_stream.traces.text.files import named, reporting_os_errors
from pdma_stream.traces.time_order import by_time

AS_RUN = "as-run"
_OF_THE_NETWORK = (
    "seed",
    "time",
    "radio",
    "delay",
    "migration",
    "network",
    "servers",
    "services",
    "acks",
    "power",
)
"""The settings that `as-run` depends on. The others are the policies', and are there to be varied."""


@dataclass(frozen=True)
class Recording:
    scenario: Scenario
    commands: SentCommands
    interval_s: int
    incomplete: tuple[str, ...] = ()
    """The topics of which some or all messages could not be recorded."""
    other_settings: tuple[str, ...] = ()
    """The settings in which this comparison differs from the recorded deployment."""

    @classmethod
    def read(cls, folder: Path | None, scenario: Scenario, settings: Settings) -> Self:
        """Only the scenario's placements are needed. The rest is there if `pdma record` made the folder."""
        recording = cls(scenario, SentCommands.empty(), settings.time.interval_s)
        running = scenario.placements[scenario.placements.given("server")]
        if not (running.time <= recording.ticks[-1]).any():
            raise InputError(
                "--what-if needs to know where services really ran, and this period has no placement; "
                "report them to the topic placements and use `pdma record`, or give --placements"
            )
        if folder is None:
            return recording
        return replace(
            recording,
            commands=_read_commands(folder / f"{SentCommands.name}.csv", scenario),
            incomplete=_read_losses(folder / RECORDED_LOSSES),
            other_settings=_differences(folder / RECORDED_SETTINGS, settings),
        )

    @cached_property
    def ticks(self) -> Floats:
        return (np.unique(self.scenario.positions.time // self.interval_s) + 1) * self.interval_s

    def start(self) -> Placements:
        """The placements that the first tick sees."""
        return self.scenario.placements[self.scenario.placements.time < self.ticks[0]]

    def for_policies(self, scenario: Scenario) -> Scenario:
        return replace(scenario, placements=self.start(), latencies=self._samples_with_servers)

    @cached_property
    def _samples_with_servers(self) -> Latencies:
        """A sample without a server was measured where the service really ran, not where a policy has it."""
        samples = self.scenario.latencies
        samples = replace(
            samples, server=np.where(samples.given("server"), samples.server, self._sample_hosts)
        )
        return samples[samples.given("server")]

    @cached_property
    def _sample_hosts(self) -> Texts:
        return self.hosts_at(self.scenario.latencies.time, self.scenario.latencies.user)

    def probe_share(self) -> float:
        """Of the samples, those of another server than the one on which the service ran."""
        samples = self.scenario.latencies
        is_probe = (
            samples.given("server") & (self._sample_hosts != "") & (samples.server != self._sample_hosts)
        )
        return float(is_probe.mean()) if len(samples) else 0.0

    def hosts_at(self, times: Floats, ids: Texts) -> Texts:
        """Where each of these users' services really ran at its time, or empty."""
        placements = self.scenario.placements
        users = numbered([*placements.user.tolist(), *ids.tolist()])
        order = np.lexsort((np.append(placements.time, times), users))
        is_asked = order >= len(placements)
        latest = order[np.maximum.accumulate(np.where(is_asked, 0, np.arange(len(order))))]
        is_placed = is_asked & (latest < len(placements)) & (users[latest] == users[order])
        hosts = np.full(len(ids), "", object)
        hosts[order[is_placed] - len(placements)] = placements.server[latest[is_placed]]
        return hosts

    def commands_in_period(self) -> SentCommands:
        time = self.commands.time
        return self.commands[(time > self.ticks[0] - self.interval_s) & (time <= self.ticks[-1])]


def _read_commands(path: Path, scenario: Scenario) -> SentCommands:
    """The reading flags are for other people's files. A cut leaves the commands of its own users."""
    if not path.exists():
        return SentCommands.empty()
    commands = by_time(read_table(SentCommands, path, scenario.stations.ids(), Files(time_unit="s")))
    known = {"", *scenario.positions.user.tolist(), *scenario.placements.user.tolist()}
    return commands[np.array([user in known for user in commands.user.tolist()], bool)]


def _read_losses(path: Path) -> tuple[str, ...]:
    if not path.exists():
        return ()
    with reporting_os_errors(path):
        content = path.read_bytes()
    try:
        losses = json.loads(content)
        names = {*losses["expired"], *losses["denied"]}
    except (ValueError, RecursionError, KeyError, TypeError):
        raise InputError(f"{named(path)}: is not as `pdma record` wrote it; restore or remove it") from None
    return tuple(name for name in (*KINDS, SentCommands.name) if name in names)


def _differences(path: Path, settings: Settings) -> tuple[str, ...]:
    if not path.exists():
        return ()
    ours, theirs = settings.model_dump(), load_settings(path, [], {}).model_dump()
    names: list[str] = []
    for section in _OF_THE_NETWORK:
        if isinstance(ours[section], dict):
            names += [
                f"{section}.{key}" for key, value in ours[section].items() if value != theirs[section][key]
            ]
        elif ours[section] != theirs[section]:
            names.append(section)
    return tuple(names)
