"""Runs audit.py, the independent scorer that comes with the real data, without repeating its slow parts."""

import hashlib
from functools import lru_cache
from types import ModuleType

import numpy as np


class Auditor:
    def __init__(self, program, verdicts=None):
        """`verdicts` is pytest's cache. With it, the same commands are not scored again in a later run."""
        self._program, self._verdicts = program, verdicts
        self._audit = ModuleType("audit")
        exec(compile(program.read_text(), program, "exec"), vars(self._audit))
        self._audit.World = lru_cache(maxsize=1)(_recording(self._audit.World))

    def score(self, scenario, commands_file):
        """The figures and the faults. They depend on nothing but the files that make up the digest."""
        inputs = self._program, *sorted(scenario.iterdir()), commands_file
        digest = "".join(hashlib.sha256(file.read_bytes()).hexdigest()[:16] for file in inputs)
        key = f"audit/{digest}"
        if self._verdicts and (verdict := self._verdicts.get(key, None)):
            return verdict
        verdict = self._audit.audit(scenario, commands_file)
        if self._verdicts:
            self._verdicts.set(key, verdict)
        return verdict


def _recording(world):
    class Recorded(world):
        """Where users are and what links cost is the same under every policy, so it is worked out once."""

        def __init__(self, folder):
            super().__init__(folder)
            self._ticks = [(time, self._state()) for time in super().__iter__()]

        def __iter__(self):
            for time, state in self._ticks:
                vars(self).update(state)
                yield time

        def _state(self):
            # The table of distances is large, and scoring does not read it.
            del self.dist
            # The columns of users are changed in place from tick to tick, while the matrices are replaced.
            return {
                name: value.copy() if np.ndim(value) == 1 else value for name, value in vars(self).items()
            }

    return Recorded
