"""Tells a person at a command line how reading goes. A program that calls us hears nothing."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

QUIET_S = 3
TERMINAL_EVERY_S, LOG_EVERY_S = 0.2, 10
_ERASE_LINE = "\r\x1b[K"

_command: ContextVar[str | None] = ContextVar("command", default=None)


@contextmanager
def shown_as(command: str) -> Iterator[None]:
    token = _command.set(command)
    try:
        yield
    finally:
        _command.reset(token)


def say(line: str) -> None:
    if command := _command.get():
        print(f"{command}: {line}", file=sys.stderr, flush=True)


class Progress:
    """One line that is rewritten on a terminal, and a plain line now and then in a log."""

    def __init__(self) -> None:
        self._due = monotonic() + QUIET_S
        self._is_drawn = False

    def is_due(self) -> bool:
        return monotonic() >= self._due and _command.get() is not None

    def show(self, line: str) -> None:
        self._is_drawn = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._due = monotonic() + (TERMINAL_EVERY_S if self._is_drawn else LOG_EVERY_S)
        if self._is_drawn:
            fitting = line[: shutil.get_terminal_size().columns - 1]
            print(f"{_ERASE_LINE}{fitting}", end="\r", file=sys.stderr, flush=True)
        else:
            say(line)

    def close(self) -> None:
        if self._is_drawn:
            print(_ERASE_LINE, end="", file=sys.stderr, flush=True)
