"""Looks at processes from outside, to see what a run leaves behind."""

import subprocess
import time


def _running():
    """(pid, parent, command) of every process but zombies, which a container's init may never reap."""
    listing = subprocess.check_output(["ps", "-A", "-ww", "-o", "pid=,ppid=,stat=,args="], text=True)
    rows = (line.split(maxsplit=3) for line in listing.splitlines())
    return [(int(pid), int(parent), command) for pid, parent, state, command in rows if state[0] != "Z"]


def children_of(parent):
    return {pid: command for pid, its_parent, command in _running() if its_parent == parent}


def survivors(pids):
    return [command for pid, _, command in _running() if pid in pids]


def eventually(condition, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()
