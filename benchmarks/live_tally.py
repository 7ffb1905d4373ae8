"""A live feed has no expected commands. So they are held against the ticks, each other, and the devices."""

import json
import math
from collections import Counter
from typing import NamedTuple


class LiveTally(NamedTuple):
    commands: int
    repeated: int
    releases: int
    lost: int
    """Counted by a tick's message, and never delivered."""
    conflicting: int
    """Commands and ticks that came with two contents."""
    contradicted: int
    """Commands whose source is not where the user's last command left the service."""
    false_releases: int
    """Of users who were still reporting, or had left less than half the presence period before."""
    never_released: int
    timed_out: int

    @property
    def is_clean(self):
        faults = (self.lost, self.conflicting, self.contradicted, self.false_releases, self.never_released)
        return self.commands > 0 and not any(faults)


def live_tally(delivered, tick_messages, left_at, presence_s):
    """One user's commands are in order. `left_at` has each sound user's last report, or infinity."""
    commands = [json.loads(line) for line in dict.fromkeys(delivered)]
    ticks = [json.loads(line) for line in dict.fromkeys(tick_messages)]
    names = Counter(command["id"] for command in commands) + Counter((t["region"], t["time"]) for t in ticks)
    sent = {(command["region"], command["time"], command["seq"]) for command in commands}
    host, contradicted = {}, 0
    of_sound_users = [command for command in commands if command["user"] in left_at]
    for command in of_sound_users:
        contradicted += command["source"] != host.get(command["user"])
        host[command["user"]] = command["target"]
    releases = [command for command in of_sound_users if command["action"] == "release"]
    return LiveTally(
        commands=len(commands),
        repeated=len(delivered) - len(commands),
        releases=len(releases),
        lost=sum((t["region"], t["time"], seq) not in sent for t in ticks for seq in range(t["commands"])),
        conflicting=sum(count > 1 for count in names.values()),
        contradicted=contradicted,
        false_releases=sum(c["time"] < left_at[c["user"]] + presence_s / 2 for c in releases),
        never_released=sum(bool(server) and left_at[user] < math.inf for user, server in host.items()),
        timed_out=sum(tick["timed_out"] for tick in ticks),
    )
