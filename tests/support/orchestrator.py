"""An unreliable orchestrator in memory. It never checks for room, so that any overcommitment shows."""

import random
from collections import Counter, defaultdict, deque

from pdma_stream import Acks, Placements


class Orchestrator:
    """Works through each user's moves in order, from wherever the service really is."""

    def __init__(self, seed, server_gb, service_gb):
        self.rng, self.server_gb, self.service_gb = random.Random(seed), server_gb, service_gb
        self.host, self.queues, self.answers = {}, defaultdict(deque), []
        self.reliable, self.mishaps = False, Counter()
        self._known = set()

    def receive(self, commands):
        for command in (command for command in commands if command.user):
            self._known.add(command.user)
            if command.action == "release":
                self.queues.pop(command.user, None)
                self.host.pop(command.user, None)
            else:
                self.queues[command.user].append(command)

    def placements(self, now):
        """Where each service is. "Nowhere" would end a doubt, so it waits until no command is unfinished."""
        users = sorted(user for user in self._known if user in self.host or not self.queues.get(user))
        return Placements.of(time=now, user=users, server=[self.host.get(user) for user in users])

    def work(self, down, now=None):
        """One interval's work. Returns the answers that get through in it, each stamped when it was done."""
        for user in self.rng.sample(sorted(self.queues), len(self.queues)):
            while self.queues[user] and not self._happens("slow", 0.2):
                command = self.queues[user].popleft()
                failed = command.target in down or self._happens("failure", 0.2)
                if not failed:
                    self._move(user, command.target)
                for _ in range(0 if self._happens("lost", 0.15) else 1 + self._happens("repeated", 0.1)):
                    wait = self.rng.randint(1, 8) if self._happens("late", 0.15) else 0
                    self.answers.append((wait, command.id, "failed" if failed else "completed", now))
        due = [answer for answer in self.answers if answer[0] == 0]
        self.answers = [(wait - 1, *answer) for wait, *answer in self.answers if wait]
        return Acks.of(
            id=[answer[1] for answer in due], status=[answer[2] for answer in due], time=[a[3] for a in due]
        )

    def work_in_order(self, commands):
        """As it must without acks: a move may count on the memory that an earlier one freed."""
        self.queues.clear()
        for command in (command for command in commands if command.user and command.target):
            self._move(command.user, command.target)

    def _happens(self, mishap, chance):
        happens = not self.reliable and self.rng.random() < chance
        self.mishaps[mishap] += happens
        return happens

    def _move(self, user, target):
        self.host[user] = target
        used = sum(self.service_gb[other] for other, host in self.host.items() if host == target)
        assert used <= self.server_gb[target], f"{user} overcommits {target}"
